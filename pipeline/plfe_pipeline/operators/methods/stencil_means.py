"""Smooth cell means from a short stencil around each source cell: linear, and sparse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe_pipeline.engine.graph.chunk_plan import Shared
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks
from plfe_pipeline.engine.memory.budget import following_steps
from plfe_pipeline.engine.memory.machine import memory_limit
from plfe_pipeline.operators.means.cutting import Sums
from plfe_pipeline.operators.methods.cell_means import CellMeans, overlaps_with
from plfe_pipeline.operators.methods.method import Chunking, Limits
from plfe_pipeline.operators.methods.stencils import Stencils, WholeSlices, itself
from plfe_pipeline.operators.tiles.planning import chosen_sizes, slice_steps
from plfe_pipeline.operators.weights.mean_table import GridMeanTable, MeanTable, MeshMeanTable
from plfe_pipeline.sources.cells.axis_cells import AxisCells
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

_BYTES_A_WEIGHT = 36  # while the matrix is being made
_VALUES = 2**22  # in all the slices of a task


@dataclass(frozen=True, eq=False)
class StencilMeans(CellMeans):
    """Each cell is fitted to at most `size` × `size` means, with the covariances of `choices`."""

    size: int = 0
    choices: dict[Source, Ints] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        return super().parameters | {"smooth": True, "stencil": self.size}

    def fitted_to(self, inventory: Inventory, target: TargetGrid, domain: Any) -> Self:
        count = self._weights_needed(inventory.grid, target, bool(self.limits))
        if count > 2**24 and count > (most := min(2**31 - 1, memory_limit() // _BYTES_A_WEIGHT)):
            raise InputError(
                f"stencil={self.size} would take about {count:,} weights, and the limit on this "
                f"machine is {most:,}. Use a smaller stencil or target, or leave stencil out."
            )
        points = Stencils(self.size, self.prior).fitted_to(inventory, target, domain)
        return replace(self, choices=points.choices)

    def _weights_needed(self, grid: Source, target: TargetGrid, by_piece: bool) -> int:
        spans = overlaps_with(grid, target).plan.spans
        sides = ((span + 1) * self.size if by_piece else span + self.size for span in spans)
        return int(math.prod(target.shape) * math.prod(sides))

    def table(self, grid: Source, target: TargetGrid, by_piece: bool = False) -> MeanTable:
        """The matrices, which every variable on that source shares."""
        grid = grid.original
        if by_piece not in (tables := target.stencils.setdefault(grid, {})):
            both = overlaps_with(grid, target)
            choices = Stencils(self.size, self.prior, choices=self.choices).choices_on(grid)
            options = grid, both.plan, target.shape, self.size, self.prior, choices, by_piece
            if grid.layout.mesh:
                tables[by_piece] = MeshMeanTable(*options, both.mesh_fits)
            else:
                tables[by_piece] = GridMeanTable(
                    *options, AxisCells.both(grid, both.source.box_cells)
                )
        return tables[by_piece]

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        return self.table(grid, target).matrix(wet)

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        table, data = self.table(field.grid, target, bool(self.limits)), field.data
        others, asked = data.shape[:-2], chunking.chunks(field, target)
        values = math.prod(data.shape[-2:]) + 2 * math.prod(target.shape)
        usual = (*slice_steps(others, max(_VALUES // values, 1)), *target.shape)
        given = following_steps(data, asked or [None] * data.ndim)
        sizes = chosen_sizes(given, usual, (*others, *target.shape))
        lazy = field.lazy or asked is not None
        result = tiled_array(
            "cell_mean",
            WholeSlices(data.shape, stencil_means_tile, (field.sign, self.limits)),
            chunks=regular_chunks((2, *others, *target.shape), (2, *sizes[:-2], *target.shape)),
            dtype=data.dtype,
            sources=[data],
            shared=Shared(itself, (table,)),
            identity=(table, field.sign, self.limits) if lazy else None,
            task_bytes=values * (data.dtype.itemsize * math.prod(sizes[:-2]) + 48)
            + _BYTES_A_WEIGHT * self._weights_needed(field.grid, target, table.by_piece),
            lazy=lazy,
        )
        mean, fraction = unstack(
            result.rechunk((2, *sizes)) if asked and any(asked[-2:]) else result
        )
        return [self.limited(mean), fraction]


def stencil_means_tile(
    table: MeanTable, blocks: Sequence[Floats], out: Floats, sign: int, limits: Limits | None
) -> None:
    for index in np.ndindex(out.shape[1:-2]):
        values, own = blocks[0][index], out[:, *index]
        solved, values = table.matrix(np.isfinite(values), sign), values.astype(float).ravel()
        if table.by_piece:
            sums = Sums(own)
            for pieces, nodes, fits in solved:
                limited = pieces.values(values[nodes, None], (fits @ values)[:, None], limits)
                sums.add(pieces.targets, pieces.coverage, limited, slice(None))
            sums.finish()
        else:
            matrix, fraction = solved
            own[0] = np.where(fraction > 0, matrix @ values, np.nan).reshape(own.shape[1:])
            own[1] = fraction.reshape(own.shape[1:])
