"""One horizontal slice of a field, evaluated on the pixels of a viewport."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

import plfe
from plfe.arrays import Floats, Ints
from plfe.patches.graph import PatchGraph
from plfe_pipeline.cf.frames import transform
from plfe_pipeline.dashboard.data.node_reader import NodeReader, ShowProgress
from plfe_pipeline.dashboard.data.projection import Projection
from plfe_pipeline.dashboard.drawing.viewport import Viewport, inside
from plfe_pipeline.sources.fields import prepare_field
from plfe_pipeline.sources.source import Source

_PROBES = 96  # pixels each way, by which a view is judged before all of them are located


class FieldSlice:
    """A `field` with no dimensions but those of `grid`, and NaN for land.

    `options` are what the public calls need to find that grid, such as `x=` and `y=`.
    """

    def __init__(
        self,
        field: xr.DataArray,
        grid: Source,
        options: Mapping[str, Any] | None = None,
        overviews: Mapping[int, Any] | None = None,
        *,
        holds_labels: bool = False,
    ) -> None:
        self.field, self.grid, self.options = field, grid, dict(options or {})
        self.holds_labels = holds_labels  # such as flags, between which nothing is fitted
        self._overviews = overviews

    @cached_property
    def nodes(self) -> NodeReader:
        return NodeReader(prepare_field(self.field, self.grid).data, self._overviews)

    def seen_through(
        self, viewport: Viewport, projection: Projection | None = None
    ) -> "VisibleSlice | None":
        """The pixels that fall on the grid, or None if none do."""
        projection = projection or Projection.of(self.grid)
        viewport_on_grid = viewport.within(projection.extent)
        if viewport_on_grid is None:
            return None
        pixels = _pixels(self.grid, projection, viewport_on_grid)
        kind = VisibleMesh if self.grid.layout.mesh else VisibleSlice
        return kind(self, pixels) if pixels.share_covered else None


@dataclass(frozen=True, eq=False)
class Pixels:
    """Where the pixels of a map fall on a grid, which is the same for all of its slices."""

    grid: Source
    projection: Projection
    viewport: Viewport

    @cached_property
    def indices(self) -> tuple[Floats, Floats]:
        """The fractional row and column of each pixel."""
        x, y = self.viewport.x[None, :], self.viewport.y[:, None]
        return self.grid.locate(*transform(x, y, self.projection.frame, self.grid.frame))

    @cached_property
    def covered(self) -> Any:
        return self.grid.covers(*self.indices)

    @cached_property
    def share_covered(self) -> float:
        return float(self._probes.covered.mean() or self.covered.mean())

    @cached_property
    def spacing(self) -> float:
        """Nodes per pixel."""
        if self.grid.layout.mesh:
            return self._mesh_spacing()
        probes = self._probes
        ty, tx = np.broadcast_arrays(*probes.indices)
        steps = (np.hypot(np.diff(ty, axis=k), np.diff(tx, axis=k)) for k in (0, 1))
        along, across = (step[np.isfinite(step)] for step in steps)
        if not (along.size and across.size):
            return np.inf
        share = ty.size / (self.viewport.width * self.viewport.height)
        return float(np.sqrt(np.median(along) * np.median(across) * share))

    def _mesh_spacing(self) -> float:
        x, y = self.projection.place(*self.grid.node_coordinates(), self.grid.frame)
        view = self.viewport
        count = np.count_nonzero(inside(view.bounds, x, y))
        return float(np.sqrt(count / (self.share_covered * view.width * view.height)))

    @cached_property
    def window(self) -> xr.Dataset:
        return self.projection.window(self.viewport)

    @cached_property
    def regridders(self) -> dict[Any, Any]:
        """Those made so far for these pixels, so that the next slice need not locate them again."""
        return {}

    @cached_property
    def _probes(self) -> "Pixels":
        return replace(self, viewport=replace(self.viewport, width=_PROBES, height=_PROBES))


_pixels = lru_cache(maxsize=3)(Pixels)


@dataclass(frozen=True, eq=False)
class VisibleSlice:
    """A slice on some pixels."""

    plane: FieldSlice
    pixels: Pixels

    @property
    def viewport(self) -> Viewport:
        return self.pixels.viewport

    @property
    def node_count(self) -> float:
        """About how many nodes are in view."""
        covered = self.pixels.share_covered * self.viewport.width * self.viewport.height
        return min(self.pixels.spacing**2 * covered, self.plane.field.size)

    @property
    def magnified(self) -> bool:
        """Whether there are pixels between the nodes. If not, every method shows the same."""
        return self.pixels.spacing < 1

    @property
    def is_fitted(self) -> bool:
        return self.magnified and not self.plane.holds_labels

    def best(self, report: ShowProgress = lambda share: None) -> Floats:
        """The fit where it can be seen, and else the stored values."""
        return self.fitted() if self.is_fitted else self.nearest(report)

    def nearest(self, report: ShowProgress = lambda share: None) -> Floats:
        """The stored values, with nothing fitted."""
        stored = self._stored(*(np.rint(_or_inside(t)) for t in self.pixels.indices))
        values = self.plane.nodes.at(*stored, min(self.pixels.spacing, 1e9), report)
        return np.where(self.pixels.covered & np.isfinite(values), values, np.nan)

    def bilinear(self) -> Floats:
        """Mask-aware bilinear interpolation, with plfe's coast."""
        from plfe import baselines  # SciPy can wait until this map is asked for.

        (rows, ty), (columns, tx) = (_cells(_or_inside(t)) for t in self.pixels.indices)
        block = self.plane.nodes.at(*self._stored(rows[:, None], columns[None, :]))
        ty, tx = np.broadcast_arrays(ty, tx)
        wet = self.pixels.covered & np.isfinite(
            block[np.rint(ty).astype(int), np.rint(tx).astype(int)]
        )
        return np.where(wet, baselines.bilinear(block, ty, tx, grid=False), np.nan)

    def fitted(self) -> Floats:
        """plfe's patches."""
        return self._image(self._regridded())

    def error(self) -> Floats:
        """The estimated standard error of `fitted`."""
        return self._image(self._regridded(error=True)["field_error"])

    def slope(self) -> Floats:
        """The length of the gradient."""
        slope = plfe.gradient(self._source, **self._options)
        return self._image(np.hypot(slope["d_dx"], slope["d_dy"]))

    def patches(self) -> tuple[PatchGraph, Ints]:
        """The patches in view, and each pixel's patch or -1."""
        plane, grid = self.plane, self.plane.grid
        # Cores stop at the outermost nodes, and their patches give the half cell beyond too.
        ty, tx = (
            t if axis.periodic else np.clip(t, 1e-6, axis.size - 1 - 1e-6)
            for t, axis in zip(map(_or_inside, self.pixels.indices), grid.axes, strict=True)
        )
        view = self.viewport.bounds if self.is_a_box_of_nodes else None
        graph, period = plfe.partition(plane.field, bounds=view, **plane.options), grid.patch_period
        # Each pixel looks up the middle of its cell, in the terms of the graph's bounds.
        ty, tx = np.broadcast_arrays(np.floor(ty) + 0.5, np.floor(tx) + 0.5)
        middles = grid.patch_bounds(np.stack([tx, ty, tx, ty], -1).reshape(1, -1, 4), view)
        x, y = (middles[0, :, side].reshape(tx.shape) for side in (0, 1))
        (ys, j), (xs, i) = (np.unique(place, return_inverse=True) for place in (y, x))
        owner = np.max([graph.paint(xs + turn, ys) for turn in {-period, 0, period}], axis=0)
        owner = owner[j.reshape(y.shape), i.reshape(x.shape)]
        return graph, np.where(np.isnan(self.nearest()), -1, owner)

    @property
    def is_a_box_of_nodes(self) -> bool:
        """Whether the map's axes are those of the grid."""
        return self.plane.grid.along_frame and not self.pixels.projection.pole

    @property
    def _source(self) -> xr.DataArray:
        return self.plane.field.rename("field")

    @property
    def _options(self) -> dict[str, Any]:
        return {"like": self.pixels.window, "vectors": [], **self.plane.options}

    def _regridded(self, **options: Any) -> Any:
        made, key = self.pixels.regridders, tuple(options.items())
        if key not in made:
            made[key] = plfe.Regridder(self._source, **self._options, **options)
        return made[key](self._source)

    def _image(self, array: Any) -> Floats:
        return array.transpose(*self.pixels.projection.names[::-1]).to_numpy().astype(float)

    def _stored(self, rows: Any, columns: Any) -> tuple[Ints, Ints]:
        grid = self.plane.grid
        mode: Any = "wrap" if grid.axes[1].periodic else "clip"
        return (
            grid.rows.take(rows.astype(int), mode="clip"),
            grid.columns.take(columns.astype(int), mode=mode),
        )


class VisibleMesh(VisibleSlice):
    """A mesh has no rows and columns to read, so its stored values come from `regrid` too."""

    def nearest(self, report: ShowProgress = lambda share: None) -> Floats:
        return self._image(self._regridded(nearest=True))


def _or_inside(t: Floats) -> Floats:
    """Indices, with those of pixels that have none replaced by one that is needed anyway."""
    return np.where(np.isfinite(t), t, np.nanmax(t))


def _cells(t: Floats) -> tuple[Floats, Floats]:
    """The nodes on either side of the indices `t`, and the indices among those nodes alone."""
    low = np.floor(t)
    nodes = np.union1d(low, low + 1)
    return nodes, np.searchsorted(nodes, low) + (t - low)
