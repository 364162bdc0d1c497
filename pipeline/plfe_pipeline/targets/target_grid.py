"""The grid of a result: its coordinates, and where its nodes are on the source's grid."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import Frame, same_frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.indices import MappedIndices, TensorIndices
from plfe_pipeline.sources.nodes import NodePositions
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class TargetGrid:
    """A target grid. `coords` holds its axes and whatever else describes it."""

    layout: Layout
    nodes: NodePositions
    targets: TensorIndices | MappedIndices
    coords: dict[Hashable, xr.Variable]
    same_axes: bool  # its x and y point the way that the source's do
    steps: tuple[float | None, float | None] = (None, None)  # (dx, dy), if they were given

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape


def targets_on(
    grid: Source, layout: Layout, nodes: NodePositions, reach: int
) -> TensorIndices | MappedIndices:
    """Where another grid's nodes are on `grid`: a product of two axes wherever that is so."""
    aligned = not layout.curvilinear and same_frame(grid.frame, layout.frame)
    if aligned and isinstance(grid, RectilinearGrid):
        x, y = nodes(slice(0, 1), slice(None))[0][0], nodes(slice(None), slice(0, 1))[1][:, 0]
        return TensorIndices(grid.y.locate(y), grid.x.locate(x))
    identity = grid, nodes, layout.frame, reach
    return MappedIndices(layout.shape, _Locator(grid, nodes, layout.frame, reach), identity)


class _Locator:
    """Locates parts of a grid, and keeps the last few: each slice and variable asks again."""

    _KEPT_POINTS = 2**23

    def __init__(self, grid: Source, nodes: NodePositions, frame: Frame, reach: int) -> None:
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
