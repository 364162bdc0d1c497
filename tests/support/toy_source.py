"""A new kind of source in one module: a fan of beams and ranges, as a radar or a sonar has."""

import numpy as np
import xarray as xr

from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.source import Source


class Fan(Source):
    """Rows at even ranges and columns at even angles, from an origin in a plane."""

    def __init__(self, obj):
        self.ranges, self.angles = obj["range"].values, obj["beam"].values
        dims = ("range", "beam")
        x, y = self.position(*np.indices([obj.sizes[dim] for dim in dims]))
        x, y = xr.DataArray(x, dims=dims, name="x"), xr.DataArray(y, dims=dims, name="y")
        super().__init__(Layout(x, y, dims, Frame("plane")))

    def position(self, ty, tx):
        distance = self.ranges[0] + np.asarray(ty) * (self.ranges[1] - self.ranges[0])
        angle = self.angles[0] + np.asarray(tx) * (self.angles[1] - self.angles[0])
        return distance * np.sin(angle), distance * np.cos(angle)

    def locate(self, x, y, reach=0):
        ty = (np.hypot(x, y) - self.ranges[0]) / (self.ranges[1] - self.ranges[0])
        return ty, (np.arctan2(x, y) - self.angles[0]) / (self.angles[1] - self.angles[0])


def detect_fan(obj, x, y):
    return [Fan(obj)] if {"range", "beam"} <= set(obj.dims) else []
