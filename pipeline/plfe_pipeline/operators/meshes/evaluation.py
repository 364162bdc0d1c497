"""Evaluating a field that is on a mesh, in tasks that each hold many slices of one place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from plfe.arrays import Ints
from plfe.geometry.mesh.ordering import spatial_order
from plfe_pipeline.cf.frames import embedded
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Chunks, regular_chunks
from plfe_pipeline.operators.meshes.plan import PART_BYTES, TILE_SITES, MeshPlan
from plfe_pipeline.operators.tiles.planning import slice_steps
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import PointIndices

_VALUES = 2**23  # that a task reads, and that it gives
_SLICES = 24  # So many slices share a patch's factors before a chunk is made smaller in space.
_FEW_TARGETS = 2**14  # in a task, however many workers there are
_TASKS = 8


def evaluate_on_mesh(
    field: Field, plan: MeshPlan, chunks: Sequence[int | None] | None, label: str
) -> Any:
    """The array (quantities, *other dimensions, *targets), as `evaluate` describes it."""
    plan, back = in_spatial_order(plan)
    sizes, lazy = mesh_chunks(field, plan, chunks), field.lazy or chunks is not None
    largest = [max(along) for along in sizes]
    count = len(plan.targets.shape)
    slices, points = math.prod(largest[1:-count]), math.prod(largest[-count:])
    sites = min(field.grid.shape[1], 1.3 * TILE_SITES, 2 * points * _density(field, plan) + 1000)
    each = slices * (field.data.dtype.itemsize + 10)
    result = tiled_array(
        label,
        plan,
        chunks=sizes,
        dtype=field.data.dtype,
        sources=[field.data],
        identity=(plan.grid, plan.targets.identity, plan.method) if lazy else None,
        task_bytes=int(sites * (PART_BYTES + each) + points * _spread(plan) * (200 + 2 * each)),
        lazy=lazy,
        fill_value=plan.method.blank,
        tiling=plan.patches_per_task,
    )
    return result if back is None else result[..., back]


def in_spatial_order(plan: MeshPlan) -> tuple[MeshPlan, Ints | None]:
    """Points that are sorted by place make tiles that each read a small part of the source.

    Also returns the index that puts the results back in the order that was given.
    """
    points = plan.targets
    if not isinstance(points, PointIndices) or len(points.ty) <= (
        0 if plan.patches_per_task else _FEW_TARGETS
    ):
        return plan, None
    order = spatial_order(np.nan_to_num(embedded(points.tx, points.ty, plan.grid.frame)))
    return replace(plan, targets=PointIndices(points.ty[order], points.tx[order])), np.argsort(
        order
    )


def mesh_chunks(field: Field, plan: MeshPlan, asked: Sequence[int | None] | None) -> Chunks:
    """Chunks are large, since each one of a badly numbered mesh reads from all over its file."""
    others, shape = field.data.shape[:-2], plan.targets.shape
    given = [
        size if own == -1 else own
        for own, size in zip(
            asked or [None] * len((*others, *shape)), (*others, *shape), strict=True
        )
    ]
    density, total = _density(field, plan), math.prod(shape)
    room = _VALUES // min(max(math.prod(others), 1), _SLICES)
    points = min(min(TILE_SITES, room) / density, min(room, 2**20) / _spread(plan))
    if field.lazy or asked is not None:
        points = min(points, max(total / _TASKS, _FEW_TARGETS / max(density, 0.25)))
    side = max(int(points ** (1 / len(shape))), 1)
    rows = [-(-size // -(-size // side)) for size in shape[:-1]]
    columns = max(int(points / math.prod(rows)), 1)
    sides = [*rows, -(-shape[-1] // max(-(-shape[-1] // columns), 1))]
    sides = [own or usual for own, usual in zip(given[len(others) :], sides, strict=True)]
    held = math.prod(map(min, sides, shape)) * max(density, _spread(plan))
    steps = slice_steps(others, max(int(_VALUES / max(held, 1)), 1))
    sizes = [*(own or usual for own, usual in zip(given, steps, strict=False)), *sides]
    quantities = len(plan.method.quantities)
    return regular_chunks((quantities, *others, *shape), (quantities, *(max(n, 1) for n in sizes)))


def _density(field: Field, plan: MeshPlan) -> float:
    """About how many sites there are for each target, if the targets cover the mesh."""
    return min(field.grid.shape[1] / max(math.prod(plan.targets.shape), 1), 32)


def _spread(plan: MeshPlan) -> int:
    """How many numbers a fit gives for each target. Derivatives take eight places around it."""
    return 8 if "d_dx" in plan.method.quantities else len(plan.method.quantities)
