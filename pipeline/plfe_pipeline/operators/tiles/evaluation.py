"""Evaluating a field at targets, tile by tile. Every gridded operation runs through here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from plfe.errors import InputError
from plfe_pipeline.engine.graph.chunk_plan import Tile, most_joined
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Chunks, edges_of, region_of, regular_chunks
from plfe_pipeline.engine.memory.budget import choose_chunks, following_steps
from plfe_pipeline.engine.memory.machine import memory_limit
from plfe_pipeline.operators.tiles import target_groups
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.operators.tiles.plan import EvaluationPlan
from plfe_pipeline.operators.tiles.planning import slice_steps
from plfe_pipeline.operators.tiles.poles import (
    NO_POLES,
    meridian_targets,
    pole_values,
    shared_poles,
)
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import (
    MappedIndices,
    PointIndices,
    TargetIndices,
    TensorIndices,
)

MAX_TILES = 50_000_000
_HALOS = 48  # nodes that a block has beyond its targets, both sides together
_IN_MEMORY_NODES = 2**25  # in the slices of one block
_IN_MEMORY_POINTS = 2**25  # in the slices of one scattered tile
_MAPPED_SIDE = 1024
_LOCATING_BYTES = 200  # for each target


def evaluate(
    field: Field,
    targets: TargetIndices,
    method: BlockMethod,
    *,
    chunks: Sequence[int | None] | None = None,
    patches_per_task: int | None = None,
    label: str = "regrid",
) -> Any:
    """Return the array (quantities, *other dimensions, *targets), in the field's type.

    It is lazy if the field is, or if there are `chunks`: a size or None for each dimension after
    the first.
    """
    if field.grid.layout.mesh:
        from plfe_pipeline.operators.meshes.evaluation import MeshPlan, evaluate_on_mesh

        return evaluate_on_mesh(
            field, MeshPlan(field.grid, targets, method, patches_per_task), chunks, label
        )
    plan, sources = _plan(field, targets, method, patches_per_task), [field.data]
    if around := _around_poles(field, plan, chunks):
        sources.append(pole_values(_tiled("pole", around[0], [field.data], around[1])))
    if not isinstance(targets, PointIndices):
        return _tiled(label, plan, sources, chunks)
    if not patches_per_task and target_groups.is_compact(targets.ty, targets.tx, field.grid.shape):
        return _tiled(label, plan, sources, chunks)
    # Points that are sorted by place make tiles that each read a small part of the source.
    ty, tx = (
        plan.usable(*pair) for pair in zip(field.grid.axes, (targets.ty, targets.tx), strict=True)
    )
    groups = (
        target_groups.cell_groups(field.grid.axes, ty, tx)
        if patches_per_task
        else target_groups.block_groups(ty, tx)
    )
    order = np.argsort(groups, kind="stable")
    result = _tiled(
        label, replace(plan, targets=PointIndices(ty[order], tx[order])), sources, chunks
    )
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return result[..., back]


def tasks_of_first_slice(
    field: Field,
    targets: TargetIndices,
    method: BlockMethod,
    chunks: Sequence[int | None] | None,
    patches_per_task: int | None,
) -> Iterator[list[Tile]]:
    """The tiles of each task that `evaluate` would run on the field's first slice."""
    main = _plan(field, targets, method, patches_per_task)
    for plan, asked in filter(None, [(main, chunks), _around_poles(field, main, chunks)]):
        sizes = _chunks(plan, field.data, asked)
        edges, count = edges_of(sizes[-len(plan.targets.shape) :]), len(plan.targets.shape)
        first = (slice(0, sizes[0][0]), *[slice(0, 1)] * (field.data.ndim - 2))
        for position in np.ndindex(*map(len, sizes[-count:])):
            tiles = plan((*first, *region_of(edges, position)))
            joined = len(tiles) <= most_joined(sizes, plan.patches_per_task)
            yield from [tiles] if joined else ([tile] for tile in tiles)


def _plan(
    field: Field, targets: TargetIndices, method: BlockMethod, patches_per_task: int | None
) -> EvaluationPlan:
    poles = shared_poles(field, targets, method)
    return EvaluationPlan(field.grid, targets, method, field.sign, patches_per_task, poles)


def _around_poles(
    field: Field, plan: EvaluationPlan, chunks: Sequence[int | None] | None
) -> tuple[EvaluationPlan, Sequence[int | None] | None] | None:
    """The plan and the chunks of the fits from which the poles get their values, if any do."""
    if np.isnan(plan.poles).all():
        return None
    ring = replace(plan, targets=meridian_targets(field.grid, plan.poles), poles=NO_POLES)
    return ring, None if chunks is None else [*chunks[: field.data.ndim - 2], None]


def _is_lazy(data: Any, chunks: Sequence[int | None] | None) -> bool:
    return chunks is not None or not isinstance(data, np.ndarray)


def _chunks(plan: EvaluationPlan, data: Any, asked: Sequence[int | None] | None) -> Chunks:
    shape = (len(plan.method.quantities), *data.shape[:-2], *plan.targets.shape)
    itemsize = data.dtype.itemsize
    if _is_lazy(data, asked):
        task_bytes = partial(_task_bytes, plan, _spans(plan), itemsize)
        asked = following_steps(data, asked or [None] * (len(shape) - 1))
        return _lazy_chunks(plan, shape, asked, itemsize, task_bytes)
    _check_fits(shape, itemsize)
    return _in_memory_chunks(plan, shape)


def _tiled(
    label: str, plan: EvaluationPlan, sources: list[Any], chunks: Sequence[int | None] | None
) -> Any:
    data = sources[0]
    sizes, lazy = _chunks(plan, data, chunks), _is_lazy(data, chunks)
    largest = tuple(max(along) for along in sizes)
    return tiled_array(
        label,
        plan,
        chunks=sizes,
        dtype=data.dtype,
        sources=sources,
        shared=plan.method.shared,
        identity=(plan.grid, plan.targets.identity, plan.method, plan.sign) if lazy else None,
        task_bytes=_task_bytes(plan, _spans(plan), data.dtype.itemsize, largest),
        lazy=lazy,
        fill_value=plan.method.blank,
        tiling=plan.patches_per_task,
    )


def _spans(plan: EvaluationPlan) -> tuple[float, ...]:
    """How many source nodes one step along each axis of a tensor grid covers."""
    if not isinstance(plan.targets, TensorIndices):
        return ()
    spans = []
    for t in (plan.targets.ty, plan.targets.tx):
        steps = np.abs(np.diff(t[:: max(len(t) // 1000, 1)])) / max(len(t) // 1000, 1)
        spans.append(float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else 0)
    return tuple(spans)


def _task_bytes(
    plan: EvaluationPlan, spans: tuple[float, ...], itemsize: int, chunk: tuple[int, ...]
) -> int:
    horizontal = chunk[-len(plan.targets.shape) :]
    slices, targets = math.prod(chunk[1 : -len(horizontal)]), math.prod(horizontal)
    halos = _HALOS + 2 * plan.method.reach
    if spans:
        sides = zip(horizontal, spans, plan.grid.shape, strict=True)
        nodes = math.prod(
            int(min(n * span, target_groups.SIDE, size)) + halos for n, span, size in sides
        )
    else:
        nodes = math.prod(size + halos for size in plan.grid.shape)
        nodes = min(nodes, target_groups.MOST_BLOCKS * (target_groups.BLOCK + halos) ** 2)
    held = itemsize * (2 * nodes * slices + math.prod(chunk))
    if plan.is_costly:  # A task may locate its own targets, and its process keeps some of them.
        held += _LOCATING_BYTES * targets + 16 * min(math.prod(plan.targets.shape), 2**23)
    if not isinstance(plan.targets, TensorIndices):
        return held + 24 * targets + plan.method.working_bytes(nodes, targets, slices)
    if (np.diff(plan.targets.tx[:3]) < 0).any():  # Descending columns are solved in a buffer.
        held += itemsize * math.prod(chunk)
    return held + plan.method.grid_bytes(nodes, targets, slices)


def _lazy_chunks(
    plan: EvaluationPlan,
    shape: tuple[int, ...],
    chunks: Sequence[int | None],
    itemsize: int,
    task_bytes: Any,
) -> Chunks:
    fixed = {0: shape[0]}
    horizontal = range(len(shape) - len(plan.targets.shape), len(shape))
    spans = _spans(plan)
    for axis, span in zip(horizontal, spans, strict=False):
        if span > 1:  # Coarsening: a chunk should not wait on much more than one tile.
            fixed[axis] = max(2 ** int(math.log2(max(target_groups.SIDE / span, 1))), 64)
    if isinstance(plan.targets, MappedIndices):
        fixed |= dict.fromkeys(horizontal, _MAPPED_SIDE // 2)
    for axis, size in enumerate(chunks, 1):
        if size is not None:
            fixed[axis] = shape[axis] if size == -1 else size
    # Under strong refinement a chunk needs more points before its halo is a small part of it.
    least = int(np.clip(128 / max(*spans, 1e-3), 512, 2048)) if spans else 512
    nodes = math.prod(plan.grid.shape)
    sizes = choose_chunks(
        shape,
        horizontal=horizontal,
        itemsize=itemsize,
        task_bytes=task_bytes,
        fixed=fixed,
        least_side=least,
        read_per_slice=min(nodes, target_groups.SIDE**2) * (nodes > math.prod(plan.targets.shape)),
    )
    if (count := math.prod(map(len, sizes))) > MAX_TILES:
        raise InputError(
            f"The result would have {count:,} chunks, and the limit is {MAX_TILES:,}. Use larger "
            "chunks, or select a part of the source first."
        )
    return sizes


def _in_memory_chunks(plan: EvaluationPlan, shape: tuple[int, ...]) -> Chunks:
    """Chunks that are one tile each, so that the output is written once and never filled first."""
    targets = plan.targets
    horizontal: Chunks
    if isinstance(targets, TensorIndices):
        cuts = [
            target_groups.runs(axis, target_groups.continuous(axis, plan.usable(axis, t)))
            for axis, t in zip(plan.grid.axes, (targets.ty, targets.tx), strict=True)
        ]
        horizontal = tuple(tuple(run.stop - run.start for run in along) for along in cuts)
        room = _IN_MEMORY_NODES // math.prod(
            min(n, target_groups.SIDE) + _HALOS for n in plan.grid.shape
        )
    else:
        side = _MAPPED_SIDE if len(targets.shape) == 2 else _IN_MEMORY_POINTS // 8
        horizontal = regular_chunks(targets.shape, [side] * len(targets.shape))
        points = max(math.prod(max(along) for along in horizontal), 1)
        room = _IN_MEMORY_POINTS // max(
            points, min(math.prod(plan.grid.shape), target_groups.SIDE**2)
        )
    others = shape[1 : -len(horizontal)]
    return ((shape[0],), *regular_chunks(others, slice_steps(others, room)), *horizontal)


def _check_fits(shape: tuple[int, ...], itemsize: int) -> None:
    size = math.prod(shape) * itemsize
    if size > 2**28 and size > (limit := memory_limit()):
        raise InputError(
            f"The result would take {size / 1e9:,.0f} GB, and this machine has {limit / 1e9:,.0f} "
            'GB. Make it lazy with chunks="auto", and stream it to a store with plfe.write.'
        )
