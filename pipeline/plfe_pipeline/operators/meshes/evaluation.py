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
from plfe_pipeline.operators.tiles.planning import chosen_sizes, slice_steps
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import PointIndices

_VALUES = 2**23  # that a task reads, and that it gives
_SLICES = 24  # So many slices share a patch's factors before a chunk is made smaller in space.
_FEW_TARGETS = 2**14  # in a task, however many workers there are
_MOST_TARGETS = 2**20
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
    points, few = plan.targets, 0 if plan.patches_per_task else _FEW_TARGETS
    if not isinstance(points, PointIndices) or len(points.ty) <= few:
        return plan, None
    order = spatial_order(np.nan_to_num(embedded(points.tx, points.ty, plan.grid.frame)))
    ordered = PointIndices(points.ty[order], points.tx[order])
    return replace(plan, targets=ordered), np.argsort(order)


def mesh_chunks(field: Field, plan: MeshPlan, asked: Sequence[int | None] | None) -> Chunks:
    """Chunks are large, since each one of a badly numbered mesh reads from all over its file."""
    others, targets = field.data.shape[:-2], plan.targets.shape
    density, room = _density(field, plan), _VALUES // min(max(math.prod(others), 1), _SLICES)
    points = min(min(TILE_SITES, room) / density, min(room, _MOST_TARGETS) / _spread(plan))
    if field.lazy or asked is not None:
        points = min(points, max(math.prod(targets) / _TASKS, _FEW_TARGETS / max(density, 0.25)))
    asked = asked or [None] * (len(others) + len(targets))
    sides = chosen_sizes(asked[len(others) :], _even_sides(targets, points), targets)
    held = math.prod(sides) * max(density, _spread(plan))
    steps = chosen_sizes(asked[: len(others)], slice_steps(others, int(_VALUES / held)), others)
    quantities = len(plan.method.quantities)
    return regular_chunks((quantities, *others, *targets), (quantities, *steps, *sides))


def _even_sides(shape: Sequence[int], points: float) -> list[int]:
    """The sides of a chunk that is about square, holds so many points, and cuts `shape` evenly."""
    sides = []
    for axis, size in enumerate(shape):
        wanted = max(points ** (1 / (len(shape) - axis)), 1)
        sides.append(max(math.ceil(size / max(math.ceil(size / wanted), 1)), 1))
        points /= sides[-1]
    return sides


def _density(field: Field, plan: MeshPlan) -> float:
    """About how many sites there are for each target, if the targets cover the mesh."""
    return min(field.grid.shape[1] / max(math.prod(plan.targets.shape), 1), 32)


def _spread(plan: MeshPlan) -> int:
    """How many numbers a fit gives for each target. Derivatives take eight places around it."""
    return 8 if "d_dx" in plan.method.quantities else len(plan.method.quantities)
