"""The grid of a result: its coordinates, and where its nodes are on the source's grid."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import Frame, same_frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.nodes import Nodes
from plfe_pipeline.sources.source import Grid
from plfe_pipeline.targets.locations import MappedTargets, TensorTargets


@dataclass(frozen=True, eq=False)
class Destination:
    """A target grid. `coords` holds its axes and whatever else describes it."""

    layout: Layout
    nodes: Nodes
    targets: TensorTargets | MappedTargets
    coords: dict[Hashable, xr.Variable]
    same_axes: bool  # its x and y point the way that the source's do
    steps: tuple[float | None, float | None] = (None, None)  # (dx, dy), if they were given

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape


def targets_on(
    grid: Grid, layout: Layout, nodes: Nodes, reach: int
) -> TensorTargets | MappedTargets:
    """Where another grid's nodes are on `grid`: a product of two axes wherever that is so."""
    aligned = not layout.curvilinear and same_frame(grid.frame, layout.frame)
    if aligned and isinstance(grid, RectilinearGrid):
        x, y = nodes(slice(0, 1), slice(None))[0][0], nodes(slice(None), slice(0, 1))[1][:, 0]
        return TensorTargets(grid.y.locate(y), grid.x.locate(x))
    identity = grid, nodes, layout.frame, reach
    return MappedTargets(layout.shape, _Locator(grid, nodes, layout.frame, reach), identity)


class _Locator:
    """Locates parts of a grid, and keeps the last few: each slice and variable asks again."""

    _KEPT_POINTS = 2**23

    def __init__(self, grid: Grid, nodes: Nodes, frame: Frame, reach: int) -> None:
        self._grid, self._nodes, self._frame, self._reach = grid, nodes, frame, reach
        self._kept: dict[tuple[int, ...], tuple[Floats, Floats]] = {}

    def __reduce__(self) -> Any:
        return _Locator, (self._grid, self._nodes, self._frame, self._reach)

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        key, kept = (rows.start, rows.stop, columns.start, columns.stop), dict(self._kept)
        if key not in kept:
            while sum(ty.size for ty, _ in kept.values()) > self._KEPT_POINTS:
                del kept[next(iter(kept))]
            x, y = transform(*self._nodes(rows, columns), self._frame, self._grid.frame)
            kept[key] = self._grid.locate(x, y, self._reach)
            self._kept = kept
        return kept[key]
