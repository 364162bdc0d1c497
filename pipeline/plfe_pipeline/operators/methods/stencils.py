"""Values from a short stencil of nodes around each target: a linear operator, and a sparse one."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe.reference.priors import PriorOption
from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.engine.memory.budget import following_steps
from plfe_pipeline.engine.memory.machine import memory_limit
from plfe_pipeline.operators.methods.method import Chunking, Limits, Method
from plfe_pipeline.operators.tiles.planning import chosen_sizes, slice_steps
from plfe_pipeline.operators.weights.stencil_table import (
    MaskTable,
    MeshStencilTable,
    StencilTable,
    assembled,
)
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

MAX_STENCIL = 12
_MOST_WEIGHTS = 2**31 - 1
_BYTES_A_WEIGHT = 24  # while the matrix is being made
_MOST_FIELDS = 8  # that have a say in the spectra of one source
_VALUES = 2**22  # in all the slices of a task


@dataclass(frozen=True, eq=False)
class Stencils(Method):
    """Kriging on at most `size` × `size` nodes, with the covariances that `choices` has fixed."""

    size: int
    prior: PriorOption = "auto"
    reach: int = 0
    limits: Limits | None = None
    choices: dict[Source, Ints] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        options = {"prior": self.prior, "extend": self.reach, "limits": self.limits}
        return options | {"stencil": self.size}

    def fitted_to(self, inventory: Inventory, target: TargetGrid, domain: Any) -> Self:
        if (count := math.prod(target.shape) * self.size**2) > 2**24 and count > (
            most := min(_MOST_WEIGHTS, memory_limit() // _BYTES_A_WEIGHT)
        ):
            raise InputError(
                f"stencil={self.size} would take {count:,} weights, and the limit on this machine "
                f"is {most:,}. Use a smaller stencil or target, or leave stencil out."
            )
        choices = {}
        for step in inventory.steps or [inventory]:
            apart: list[Hashable] = [*step.labels, *step.angles]
            for grid in step.grids:
                own = [v for k, v in step.variables.items() if v.grid is grid and k not in apart]
                real = [v for v in own if v.array.dtype.kind != "c" and v.array.size]
                choices[grid] = self._chosen(grid, real[:_MOST_FIELDS], domain)
        return replace(self, choices=choices)

    def _chosen(self, grid: Source, variables: list[GridVariable], domain: Any) -> Ints:
        from plfe.stencils.choice import choose_covariances
        from plfe.stencils.covariances import stencil_covariances

        if grid.mesh and grid.cores:
            from plfe.meshes.stencils import choose_blends

            rows = (each.field(domain).first_slice()[0] for each in variables)
            return choose_blends(grid.mesh, grid.cores, rows, self.prior)  # type: ignore[return-value]
        whole = grid.footprint((0, grid.shape[0]), (0, grid.shape[1]))
        fields = (assembled(whole, each.field(domain).first_slice()) for each in variables)
        return choose_covariances(fields, grid.axes, stencil_covariances(self.prior))

    def choices_on(self, grid: Source) -> Ints:
        return self.choices[grid] if grid in self.choices else self._chosen(grid, [], None)

    def table(self, grid: Source, target: TargetGrid) -> StencilTable:
        """The stencils, which every variable on that source shares."""
        grid = grid.original
        if grid not in target.stencils:
            located = target.indices_on(grid).locate(*(slice(0, n) for n in target.shape))
            ty, tx = (np.broadcast_to(t, target.shape).ravel() for t in located)
            options = self.size, self.reach, self.prior, self.choices_on(grid)
            kind = MeshStencilTable if grid.layout.mesh else StencilTable
            target.stencils[grid] = kind(grid, ty, tx, *options)
        return target.stencils[grid]

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        matrix = self.table(grid, target).matrix(wet)
        return matrix, (np.diff(matrix.indptr) > 0).astype(float)

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        table, data = self.table(field.grid, target), field.data
        others, asked = data.shape[:-2], chunking.chunks(field, target)
        values = math.prod(data.shape[-2:]) + math.prod(target.shape)
        given = following_steps(data, asked or [None] * data.ndim)
        usual = (*slice_steps(others, max(_VALUES // values, 1)), *target.shape)
        sizes = chosen_sizes(given, usual, (*others, *target.shape))
        lazy, solving = field.lazy or asked is not None, 4 * self.size**2 * 2**19
        result = tiled_array(
            "stencil",
            WholeSlices(data.shape, stencil_tile, (field.sign,)),
            chunks=regular_chunks((*others, *target.shape), (*sizes[:-2], *target.shape)),
            dtype=data.dtype,
            sources=[data],
            shared=Shared(itself, (table,)),
            identity=(table, field.sign) if lazy else None,
            task_bytes=values * (data.dtype.itemsize * math.prod(sizes[:-2]) + 48)
            + min(solving, 32 * self.size**2 * len(table.ty))
            + _BYTES_A_WEIGHT * self.size**2 * len(table.ty),
            lazy=lazy,
        )
        if asked and any(asked[-2:]):
            result = result.rechunk(tuple(sizes))
        return [self.limited(result)]


def itself(table: MaskTable) -> MaskTable:
    return table


@dataclass(frozen=True)
class WholeSlices:
    """A matrix takes a whole slice to a whole slice, so tasks divide only the other dimensions."""

    shape: tuple[int, ...]  # of the field. The result may have one more dimension before these.
    function: Callable[..., None]
    args: tuple[Any, ...]

    def __call__(self, region: Region) -> list[Tile]:
        others, whole = region[-len(self.shape) : -2], (slice(0, n) for n in self.shape[-2:])
        return [Tile(self.function, self.args, (Read(0, (*others, *whole)),))]


def stencil_tile(table: StencilTable, blocks: Sequence[Floats], out: Floats, sign: int) -> None:
    from plfe.stencils.products import multiply

    slices = blocks[0].reshape(-1, *blocks[0].shape[-2:])
    flat = out.reshape(len(slices), math.prod(out.shape[-2:]))
    alike: dict[bytes, list[int]] = {}
    for layer, values in enumerate(slices):
        alike.setdefault(np.packbits(np.isfinite(values)).tobytes(), []).append(layer)
    for layers in alike.values():
        matrix = table.matrix(np.isfinite(slices[layers[0]]), sign)
        multiply(matrix, slices.reshape(len(slices), -1), layers, flat)
    if not np.may_share_memory(flat, out):
        out[...] = flat.reshape(out.shape)
