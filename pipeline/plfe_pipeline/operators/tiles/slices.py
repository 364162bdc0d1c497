"""Evaluating each point on its own slices of a field: at its time, depth or member."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.operators.meshes.plan import MeshPlan
from plfe_pipeline.operators.tiles import target_groups
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.operators.tiles.plan import EvaluationPlan
from plfe_pipeline.operators.tiles.planning import slice_steps
from plfe_pipeline.operators.tiles.poles import meridian_targets, pole_values, shared_poles
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import PointIndices

_VALUES = 2**23  # that one task reads or gives
_TILES_PER_TASK = 16


def evaluate_on_slices(
    field: Field, ty: Floats, tx: Floats, positions: Mapping[Hashable, Floats], method: BlockMethod
) -> Any:
    """Return (quantities, *remaining dimensions, points), lazily if the field is lazy.

    `positions` gives each point's index along some of the other dimensions, or NaN for none. A
    fractional index interpolates linearly. Only slices with a weight are read, and only near
    their points.
    """
    along = {axis: positions[dim] for axis, dim in enumerate(field.other_dims) if dim in positions}
    if not along:
        return evaluate(field, PointIndices(ty, tx), method, label="sample")
    if not method.interpolates:
        along = {axis: np.floor(t + 0.5) for axis, t in along.items()}
    sizes = [field.data.shape[axis] for axis in along]
    placed = field.grid.covers(ty, tx, method.reach)
    point, layer, weight = _terms(list(along.values()), sizes, placed)
    order = np.lexsort((target_groups.block_groups(ty[point], tx[point]), layer))
    point, layer, weight = point[order], layer[order], weight[order]
    terms = _on_own_slices(field, PointIndices(ty[point], tx[point]), tuple(along), layer, method)
    total = partial(
        _weighted_sums, tuple(axis + 1 for axis in along), point, weight, len(ty), method
    )
    if not field.lazy:
        return total(terms)
    import dask.array as da

    axes = tuple(range(terms.ndim))
    kept = [axis for axis in axes[:-1] if axis - 1 not in along]
    return da.blockwise(
        total,
        (*kept, terms.ndim),
        terms,
        axes,
        new_axes={terms.ndim: len(ty)},
        concatenate=True,
        token="sample",
        meta=np.empty((0,) * (len(kept) + 1), terms.dtype),
    )


def _terms(positions: list[Floats], sizes: list[int], placed: Any) -> tuple[Ints, Ints, Floats]:
    """The point, the flat index of the slice and the weight of each term of the interpolation."""
    for t, size in zip(positions, sizes, strict=True):
        placed = placed & (t >= 0) & (t <= size - 1)
    point = np.flatnonzero(placed)
    layer, weight = np.zeros(len(point), np.int64), np.ones(len(point))
    for t, size in zip(positions, sizes, strict=True):
        share, below = np.modf(t[point])
        layer, between = layer * size + below.astype(np.int64), share > 0
        point = np.concatenate([point, point[between]])
        layer = np.concatenate([layer, layer[between] + 1])
        weight = np.concatenate([weight * (1 - share), (weight * share)[between]])
    return point, layer, weight


def _weighted_sums(
    axes: tuple[int, ...], point: Ints, weight: Floats, count: int, method: BlockMethod, terms: Any
) -> Any:
    terms = terms.squeeze(axes)
    result = np.full((*terms.shape[:-1], count), method.blank, terms.dtype)
    if not method.interpolates:
        result[..., point] = terms
        return result
    reached = np.bincount(point, minlength=count) > 0
    for index in np.ndindex(terms.shape[:-1]):
        np.copyto(result[index], np.bincount(point, terms[index] * weight, count), where=reached)
    return result


def _on_own_slices(
    field: Field, targets: PointIndices, axes: tuple[int, ...], layer: Ints, method: BlockMethod
) -> Any:
    """Each target on the slice that `layer` gives, with one entry along each of `axes`."""
    grid, data, count = field.grid, field.data, len(layer)
    sources, poles = [data], shared_poles(field, targets, method)
    if not np.isnan(poles).all():
        meridians = evaluate(field, meridian_targets(grid, poles), method, label="pole")
        sources.append(pole_values(meridians))
    others = [1 if axis in axes else size for axis, size in enumerate(data.shape[:-2])]
    nodes = min(
        math.prod(n + 48 for n in grid.shape), target_groups.MOST_BLOCKS * target_groups.BLOCK**2
    )
    quantities = len(method.quantities)
    steps = slice_steps(others, _VALUES // max(quantities * count, nodes))
    slices, shape = math.prod(steps), (quantities, *others, count)
    held = data.dtype.itemsize * (_VALUES + 2 * nodes * slices + 2 * quantities * count * slices)
    plan: EvaluationPlan | MeshPlan = EvaluationPlan(grid, targets, method, field.sign, None, poles)
    if grid.layout.mesh:
        plan = MeshPlan(grid, targets, method)
    return tiled_array(
        "sample",
        _SlicePlan(plan, axes, tuple(data.shape[axis] for axis in axes), layer),
        chunks=regular_chunks(shape, (quantities, *steps, max(count, 1))),
        dtype=data.dtype,
        sources=sources,
        shared=None if grid.layout.mesh else method.shared,
        identity=(grid, targets.identity, axes, layer, method, field.sign) if field.lazy else None,
        task_bytes=held + 40 * count + method.working_bytes(nodes, count, slices),
        lazy=field.lazy,
        fill_value=method.blank,
    )


@dataclass(frozen=True, eq=False)
class _SlicePlan:
    """Plans each run of targets that share a slice as `plan` does, and bundles the small tiles."""

    plan: EvaluationPlan | MeshPlan
    axes: tuple[int, ...]
    sizes: tuple[int, ...]
    layer: Ints  # ascending

    def __call__(self, region: Region) -> list[Tile]:
        whole = tuple(slice(0, part.stop - part.start) for part in region[:-1])
        slices = math.prod(part.stop for part in whole[1:])
        bundles: list[list[tuple[slice, Tile]]] = []
        held = _VALUES
        for span, tile in self._tiles(region):
            size = slices * sum(_nodes(read.index[-2:]) for read in tile.reads)
            if held + size > _VALUES or len(bundles[-1]) == _TILES_PER_TASK:
                bundles.append([])
                held = 0
            bundles[-1].append((span, tile))
            held += size
        return [self._bundled(bundle, whole) for bundle in bundles]

    def _tiles(self, region: Region) -> Iterator[tuple[slice, Tile]]:
        starts = np.flatnonzero(np.diff(self.layer, prepend=-1)).tolist()
        for start, stop in itertools.pairwise([*starts, len(self.layer)]):
            own = [*region[:-1], slice(start, stop)]
            for axis, at in zip(
                self.axes, np.unravel_index(self.layer[start], self.sizes), strict=True
            ):
                own[1 + axis] = slice(int(at), int(at) + 1)
            for tile in self.plan(tuple(own)):
                part = tile.region[-1] if tile.region else slice(0, stop - start)
                yield slice(start + part.start, start + part.stop), tile

    def _bundled(self, bundle: list[tuple[slice, Tile]], whole: Region) -> Tile:
        first, last = bundle[0][0].start, bundle[-1][0].stop
        parts = [
            (slice(span.start - first, span.stop - first), len(tile.reads), replace(tile, reads=()))
            for span, tile in bundle
        ]
        reads = tuple(read for _, tile in bundle for read in tile.reads)
        return Tile(
            run_bundle, (parts, self.plan.method.blank), reads, (*whole, slice(first, last))
        )


def run_bundle(shared: Any, blocks: Sequence[Any], out: Any, parts: list[Any], blank: Any) -> None:
    out[...] = blank
    unread = iter(blocks)
    for span, count, tile in parts:
        tile.function(shared, list(itertools.islice(unread, count)), out[..., span], *tile.args)


def _nodes(index: Sequence[Any]) -> int:
    return math.prod(
        part.stop - part.start if isinstance(part, slice) else len(part) for part in index
    )
