"""The grid of a result: its coordinates, and where its nodes are on a source."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import Frame, same_frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.engine.graph.tabulation import chunks_over
from plfe_pipeline.sources.cells.edges import Cells, Steps, target_cells
from plfe_pipeline.sources.directions import directions
from plfe_pipeline.sources.domains import domain_mask
from plfe_pipeline.sources.indices import GridIndices, MappedIndices, TensorIndices
from plfe_pipeline.sources.nodes import NodePositions
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target import Target


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetGrid(Target):
    """Targets in rows and columns."""

    layout: Layout
    nodes: NodePositions
    steps: Steps = (None, None)  # (dx, dy), if they were given
    coarseness: dict[Source, float] = field(default_factory=dict)  # beside each source

    @property
    def dims(self) -> tuple[Hashable, Hashable]:
        return self.layout.dims

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def frame(self) -> Frame:
        return self.layout.frame

    @property
    def mapping(self) -> xr.DataArray | None:
        return self.layout.mapping

    @property
    def cell_bounds(self) -> list[xr.DataArray]:
        return [b for b in (self.layout.x_bounds, self.layout.y_bounds) if b is not None]

    @property
    def has_compass_axes(self) -> bool:
        return super().has_compass_axes and not self.layout.has_own_axes

    def cells(self) -> Cells:
        if self.layout.mesh:
            from plfe_pipeline.sources.cells.mesh_cells import MeshCells  # It loads SciPy.
            from plfe_pipeline.sources.meshes import mesh_of

            return MeshCells.of(mesh_of(self.layout), self.frame, self.shape[1], repeats=True)
        return target_cells(self.layout, self.nodes, self.steps)

    def directions(self, compass: bool, result: Any) -> list[list[Any]]:
        return directions(self.layout, self.nodes, compass, chunks_over(result))

    def inside(self, domain: Any, source: Layout, result: Any) -> Any:
        return domain_mask(domain, self.nodes, self.shape, self.frame, source, chunks_over(result))

    def _locate(self, grid: Source) -> GridIndices:
        """A product of two axes wherever that is so, and otherwise part by part on demand."""
        nodes, first, every = self.nodes, slice(0, 1), slice(None)
        if grid.along_frame and not self.layout.curvilinear and same_frame(grid.frame, self.frame):
            x, y = nodes(first, every)[0][0], nodes(every, first)[1][:, 0]
            return TensorIndices(*grid.locate(x, y))
        identity = grid, nodes, self.frame, self.reach
        return MappedIndices(self.shape, _Locator(*identity), identity)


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
