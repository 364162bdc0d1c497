"""The plane on which a field is drawn: its own coordinates, or a polar projection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, crs_of, transform
from plfe_pipeline.dashboard.data.captions import label
from plfe_pipeline.dashboard.drawing.viewport import Bounds, Viewport
from plfe_pipeline.sources.source import Source

# The polar stereographic projection of each hemisphere, by the sign of its latitudes.
_POLAR = {1: "EPSG:3995", -1: "EPSG:3031"}
_LOWEST = 20.0  # degrees of latitude; a polar map of a global field stops here
_OPENING = 50.0  # and opens on what is poleward of this


@dataclass(frozen=True)
class Projection:
    """A map's plane. `pole` is 1 or -1 for a polar one, in kilometres."""

    frame: Frame
    extent: Bounds
    labels: tuple[str, str]
    pole: int = 0

    @classmethod
    def of(cls, grid: Source, pole: int = 0) -> "Projection":
        """The plane of `grid` itself, or a polar one around what it has in that hemisphere."""
        if not pole:
            labels = label(grid.layout.x), label(grid.layout.y)
            if grid.frame.kind == "geographic":
                labels = "longitude [°E]", "latitude [°N]"
            return cls(grid.frame, grid.bounds(), labels)
        frame = Frame("projected", (("crs_wkt", _POLAR[pole]),), "km")
        lon, lat = transform(*_some_places(grid), grid.frame, GEOGRAPHIC)
        near = pole * lat >= _LOWEST
        if not near.any():
            side = "north" if pole > 0 else "south"
            raise InputError(f"The field has nothing {side} of {_LOWEST:g}°{side[0].upper()}.")
        x, y = transform(lon[near], lat[near], GEOGRAPHIC, frame)
        extent = (float(x.min()), float(y.min()), float(x.max()), float(y.max()))
        return cls(frame, extent, (f"x of {_POLAR[pole]} [km]", "y [km]"), pole)

    @property
    def opening(self) -> Bounds:
        """What a new map shows."""
        if self.pole:
            reach = float(np.hypot(*self.from_degrees(np.zeros(1), np.full(1, _OPENING)))[0])
            if min(-self.extent[0], -self.extent[1], *self.extent[2:]) > reach:
                return -reach, -reach, reach, reach
        return self.extent

    @property
    def names(self) -> tuple[str, str]:
        """Names under which plfe reads coordinates as being on this plane."""
        return axis_names(self.frame)

    def window(self, pixels: Viewport) -> xr.Dataset:
        """The pixels, as a grid to give as `like`."""
        if not self.pole:
            return xr.Dataset(coords=dict(zip(self.names, (pixels.x, pixels.y), strict=True)))
        km = {"units": "km"}
        axes = {"x": ("x", pixels.x, km), "y": ("y", pixels.y, km)}
        return xr.Dataset(coords=axes | {"crs": ((), 0, {"crs_wkt": _POLAR[self.pole]})})

    def window_calls(self, pixels: Viewport) -> list[str]:
        """Python that makes that grid `window`."""
        (x, y), (xs, ys) = self.names, pixels.calls
        coords = f"{x!r}: {x}, {y!r}: {y}"
        if self.pole:
            crs = f"'crs': ((), 0, {{'crs_wkt': {_POLAR[self.pole]!r}}})"
            coords = f"'x': ('x', x, {{'units': 'km'}}), 'y': ('y', y, {{'units': 'km'}}), {crs}"
        return [f"{x} = {xs}", f"{y} = {ys}", f"window = xr.Dataset(coords={{{coords}}})"]

    def place(self, x: Floats, y: Floats, frame: Frame) -> tuple[Floats, Floats]:
        """Where points of another frame are on the map."""
        x, y = transform(x, y, frame, self.frame)
        if self.frame.spherical:
            west = sum(self.extent[::2]) / 2 - 180
            x = (x - west) % 360 + west
        return x, y

    def from_degrees(self, lon: Floats, poleward: Floats) -> tuple[Floats, Floats]:
        return transform(lon, self.pole * poleward, GEOGRAPHIC, self.frame)

    @cached_property
    def graticule(self) -> list[Floats]:
        """For a polar map, a parallel every 10° and a meridian every 30°."""
        if not self.pole:
            return []
        around = np.linspace(0, 360, 181)
        lines = [(around, np.full(181, lat)) for lat in np.arange(_LOWEST, 90, 10)]
        lines += [(np.full(2, lon), np.array([_LOWEST, 80])) for lon in around[:-1:15]]
        return [np.column_stack(self.from_degrees(*line)) for line in lines]

    def described(self, pixels: Viewport, grid: Source) -> xr.Dataset:
        """The pixels' coordinates, with all that a file needs to place them."""
        x, y = pixels.x, pixels.y
        if self.pole:
            axes = {
                name: (
                    name,
                    1e3 * km,
                    {"units": "m", "standard_name": f"projection_{name}_coordinate"},
                )
                for name, km in (("x", x), ("y", y))
            }
            return xr.Dataset(coords=axes | {"crs": ((), 0, crs_of(self.frame).to_cf())})
        layout = grid.layout.with_positions(x, y, self.names)
        coords = {str(axis.name): axis.variable for axis in (layout.x, layout.y)}
        if layout.mapping is not None:
            coords["crs"] = xr.Variable((), 0, layout.mapping.attrs)
        return xr.Dataset(coords=coords)


def axis_names(frame: Frame) -> tuple[str, str]:
    return ("lon", "lat") if frame.kind == "geographic" else ("x", "y")


def _some_places(grid: Source) -> tuple[Floats, Floats]:
    """Points that show how far the grid reaches."""
    if not grid.along_frame:
        return grid.node_coordinates()
    xmin, ymin, xmax, ymax = grid.bounds()
    x, y = np.meshgrid(np.linspace(xmin, xmax, 181), np.linspace(ymin, ymax, 181))
    return x, y
