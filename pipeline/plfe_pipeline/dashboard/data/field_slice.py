"""One horizontal slice of a field, evaluated on the pixels of a viewport."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import plfe
from plfe.arrays import Floats, Ints
from plfe.patches.graph import PatchGraph
from plfe_pipeline.dashboard.data.node_reader import NodeReader, ShowProgress
from plfe_pipeline.dashboard.drawing.viewport import Viewport
from plfe_pipeline.sources.fields import prepare_field
from plfe_pipeline.sources.source import Source

_SHORT_UNITS = {"degrees_east": "°E", "degrees_north": "°N", "degC": "°C"}


class FieldSlice:
    """A 2-D `field` on `grid`. `axes` holds the `x=` and `y=` with which the grid was found."""

    def __init__(
        self,
        field: xr.DataArray,
        grid: Source,
        axes: Mapping[str, Any] | None = None,
        overviews: Mapping[int, Any] | None = None,
    ) -> None:
        self.field, self.grid, self.axes = field, grid, dict(axes or {})
        self.nodes = NodeReader(prepare_field(field, grid).data, overviews)

    @cached_property
    def bare(self) -> xr.DataArray:
        """The field without the coordinates that a change of grid would warn of."""
        kept = (self.grid.layout.x.name, self.grid.layout.y.name)
        extra = [name for name, c in self.field.coords.items() if c.ndim and name not in kept]
        return self.field.drop_vars(extra).rename("field")

    def seen_through(self, viewport: Viewport) -> "VisibleSlice | None":
        """The pixels that fall on the grid, or None if none do."""
        pixels = viewport.within(self.grid.bounds())
        if pixels is None:
            return None
        sight = VisibleSlice(self, pixels, *self.grid.locate(pixels.x[None, :], pixels.y[:, None]))
        return sight if sight.covered.any() else None


@dataclass(frozen=True, eq=False)
class VisibleSlice:
    """A slice on the pixels of `viewport`, whose fractional node indices are `ty` and `tx`."""

    plane: FieldSlice
    viewport: Viewport
    ty: Floats
    tx: Floats

    @cached_property
    def covered(self) -> Any:
        return self.plane.grid.covers(self.ty, self.tx)

    @cached_property
    def spacing(self) -> float:
        """Nodes per pixel."""
        ty, tx = np.broadcast_arrays(self.ty, self.tx)
        steps = (np.hypot(np.diff(ty, axis=k), np.diff(tx, axis=k)) for k in (0, 1))
        along, across = (step[np.isfinite(step)] for step in steps)
        if not (along.size and across.size):
            return np.inf
        return float(np.sqrt(np.median(along) * np.median(across)))

    @property
    def node_count(self) -> float:
        """About how many nodes are in view."""
        return min(self.spacing**2 * self.covered.sum(), self.plane.field.size)

    def nearest(self, report: ShowProgress = lambda share: None) -> Floats:
        """The stored values, with nothing fitted."""
        stored = self._stored(*(np.rint(_or_inside(t)) for t in (self.ty, self.tx)))
        values = self.plane.nodes.at(*stored, min(self.spacing, 1e9), report)
        return np.where(self.covered & np.isfinite(values), values, np.nan)

    def bilinear(self) -> Floats:
        """Mask-aware bilinear interpolation, with plfe's coast."""
        from plfe import baselines  # SciPy can wait until the first zoom.

        (rows, ty), (columns, tx) = (_cells(_or_inside(t)) for t in (self.ty, self.tx))
        block = self.plane.nodes.at(*self._stored(rows[:, None], columns[None, :]))
        ty, tx = np.broadcast_arrays(ty, tx)
        wet = np.isfinite(block[np.rint(ty).astype(int), np.rint(tx).astype(int)])
        return np.where(self.covered & wet, baselines.bilinear(block, ty, tx, grid=False), np.nan)

    def fitted(self) -> Floats:
        """plfe's patches."""
        return self._image(plfe.regrid(self.plane.bare, like=self._window, **self.plane.axes))

    def error(self) -> Floats:
        """The estimated standard error of `fitted`."""
        result = plfe.regrid(self.plane.bare, like=self._window, error=True, **self.plane.axes)
        return self._image(result["field_error"])

    def slope(self) -> Floats:
        """The length of the gradient."""
        slope = plfe.gradient(self.plane.bare, like=self._window, **self.plane.axes)
        return self._image(np.hypot(slope["d_dx"], slope["d_dy"]))

    def patches(self) -> tuple[PatchGraph, Ints]:
        """The patches in view, and each pixel's patch or -1."""
        plane, grid = self.plane, self.plane.grid
        # Cores stop at the outermost nodes, and their patches give the half cell beyond too.
        ty, tx = (
            t if axis.periodic else np.clip(t, 1e-6, axis.size - 1 - 1e-6)
            for t, axis in zip(map(_or_inside, (self.ty, self.tx)), grid.axes, strict=True)
        )
        view = self.viewport.bounds if grid.along_frame else None
        graph, period = plfe.partition(plane.field, bounds=view, **plane.axes), grid.patch_period
        # Each pixel looks up the middle of its cell, in the terms of the graph's bounds.
        ty, tx = np.broadcast_arrays(np.floor(ty) + 0.5, np.floor(tx) + 0.5)
        middles = grid.patch_bounds(np.stack([tx, ty, tx, ty], -1).reshape(1, -1, 4), view)
        x, y = (middles[0, :, side].reshape(tx.shape) for side in (0, 1))
        (ys, j), (xs, i) = (np.unique(place, return_inverse=True) for place in (y, x))
        owner = np.max([graph.paint(xs + turn, ys) for turn in {-period, 0, period}], axis=0)
        owner = owner[j.reshape(y.shape), i.reshape(x.shape)]
        return graph, np.where(np.isnan(self.nearest()), -1, owner)

    @property
    def _window(self) -> xr.Dataset:
        x, y = axis_names(self.plane.grid)
        return xr.Dataset(coords={x: self.viewport.x, y: self.viewport.y})

    def _image(self, array: Any) -> Floats:
        return array.transpose(*axis_names(self.plane.grid)[::-1]).to_numpy().astype(float)

    def _stored(self, rows: Any, columns: Any) -> tuple[Ints, Ints]:
        grid = self.plane.grid
        mode: Any = "wrap" if grid.axes[1].periodic else "clip"
        return (
            grid.rows.take(rows.astype(int), mode="clip"),
            grid.columns.take(columns.astype(int), mode=mode),
        )


def _or_inside(t: Floats) -> Floats:
    """Indices, with those of pixels that have none replaced by one that is needed anyway."""
    return np.where(np.isfinite(t), t, np.nanmax(t))


def _cells(t: Floats) -> tuple[Floats, Floats]:
    """The nodes on either side of the indices `t`, and the indices among those nodes alone."""
    low = np.floor(t)
    nodes = np.union1d(low, low + 1)
    return nodes, np.searchsorted(nodes, low) + (t - low)


def axis_names(grid: Source) -> tuple[str, str]:
    """Names under which plfe reads coordinates as the grid's own."""
    return ("lon", "lat") if grid.frame.kind == "geographic" else ("x", "y")


def axis_labels(grid: Source) -> tuple[str, str]:
    """The titles of a map's axes."""
    if grid.frame.kind == "geographic":
        return "longitude [°E]", "latitude [°N]"
    return label(grid.layout.x), label(grid.layout.y)


def label(array: xr.DataArray) -> str:
    """An array's name, with its units."""
    return with_units(str(array.attrs.get("long_name") or array.name), units(array))


def units(array: xr.DataArray) -> str:
    text = str(array.attrs.get("units", ""))
    return _SHORT_UNITS.get(text, text)


def with_units(name: str, units: str) -> str:
    return f"{name} [{units}]" if units else name
