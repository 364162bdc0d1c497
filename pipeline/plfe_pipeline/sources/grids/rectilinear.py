"""A grid with one axis for each coordinate: geographic, rotated, projected or plain."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.frames import METRES_PER_DEGREE
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.footprints import Footprint, RowBand, RowInterpolation, bands_of, compact
from plfe_pipeline.sources.grids.ordering import closed_at_poles, coordinate_axis
from plfe_pipeline.sources.source import Source

_STENCIL = 10


class RectilinearGrid(Source):
    """The grid whose columns are at `x` and whose rows are at `y`."""

    separable = True

    def __init__(self, layout: Layout, x: xr.DataArray, y: xr.DataArray) -> None:
        spherical = layout.frame.spherical
        self.layout = layout
        self.x = coordinate_axis(x, "longitude" if spherical else None)
        self.y = coordinate_axis(y, "latitude" if spherical else None)
        if self.x.periodic:
            self.y = closed_at_poles(self.y)
        self.axes = (self.y.axis, self.x.axis)
        self.rows, self.columns = self.y.stored, self.x.stored
        self.extent = (self.y.extent, self.x.extent)

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize(repr(self.frame), self.x.labels, self.y.labels, self.rows, self.columns)

    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        return self.y.locate(y), self.x.locate(x)

    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        x, y = np.broadcast_arrays(self.x.position(tx), self.y.position(ty))
        return x, y

    def jacobian(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
        east, north = self._unit_lengths(ty)
        return self.x.slope(tx) * east, np.zeros(()), np.zeros(()), self.y.slope(ty) * north

    def slopes(self, d_dx: Any, d_dy: Any, ty: Floats, tx: Floats) -> tuple[Any, Any]:
        east, north = self._unit_lengths(ty)
        east = np.where(east > 1e-12 * north, east, np.nan)  # A pole has no length to the east.
        return d_dx / (self.x.fit_unit * east), d_dy / (self.y.fit_unit * north)

    def footprint(self, rows: tuple[int, int], columns: tuple[int, int]) -> Footprint:
        wanted = np.arange(*columns)
        bands = []
        for shown, crossings, void in bands_of(rows, len(self.y), self.y.mirrors):
            across = crossings % 2 == 1
            read, interpolation = self._opposite(wanted) if across else (wanted, None)
            stored = compact(self.rows[shown]), compact(self.columns[read % len(self.x)])
            bands.append(RowBand(*stored, across, void, interpolation))
        return Footprint(tuple(bands), (rows[0], columns[0]))

    def refined(self, factor: int) -> tuple[Floats, Floats]:
        return self.y.refined(factor), self.x.refined(factor)

    def _unit_lengths(self, ty: ArrayLike) -> tuple[Any, float]:
        """The length of one unit of x, and of y."""
        if not self.frame.spherical:
            return 1.0, 1.0
        return METRES_PER_DEGREE * np.cos(np.radians(self.y.position(ty))), METRES_PER_DEGREE

    def _opposite(self, columns: Ints) -> tuple[Ints, RowInterpolation | None]:
        """The columns half a turn away, or those from which to interpolate there."""
        size = len(self.x)
        if self.x.even and size % 2 == 0:
            return columns + size // 2, None
        t = self.x.locate(self.x.nodes[columns % size] + 180)
        west = np.floor(t + 1e-9).astype(int)
        near = west[:, None] + np.arange(_STENCIL) - (_STENCIL // 2 - 1)
        offsets = self.x.position(near) - self.x.position(t)[:, None]
        gaps = offsets[:, None, :] - offsets[:, :, None]
        same = np.eye(_STENCIL, dtype=bool)
        weights = np.where(same, 1, offsets[:, None, :] / np.where(same, 1, gaps)).prod(-1)
        read, place = np.unique(near % size, return_inverse=True)
        return read, RowInterpolation(place.reshape(near.shape), weights, np.round(t - west, 9))
