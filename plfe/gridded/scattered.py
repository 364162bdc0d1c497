"""Evaluation at scattered targets: sort them by patch, then contract each with its window."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    fma,
    load,
    peek,
    poke,
    prefetch,
    splat,
    store,
    total,
    totals,
)
from plfe._jit.quads import load_quad, plus, scaled, store_quad, zeros
from plfe.arrays import Bools, Floats, Ints
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.flat_output import FlatOutput, prefetch_output, put
from plfe.gridded.locator import TargetLocator, nearest_nodes, split_target
from plfe.patches.grid.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, Wanted
from plfe.patches.grid.nearest import owned
from plfe.reference.weight_tables import STRIDE, stencil_start
from plfe.solvers.grid import separable
from plfe.solvers.grid.separable import (
    ENTRY,
    LEVEL,
    NODES,
    SLICE,
    START,
    STENCIL,
    SYMMETRIC,
    PreparedBlock,
    SolvedPatch,
    centred_weights,
    weights_at,
)

_BATCH = 16  # Targets go through each stage together, so that their long chains of sums overlap.
# The longest stencil has one more node than this, which is not worth a vector. Its weight follows
# from the sum of them all, and its column is read from the transposed window.
_MOST = 3 * LANES
_DENSE = 24  # With so many targets in a half cell, nearly all its water has one.
_PADDED = LANES + STRIDE  # A target's weights have zeros on both sides.


class SortedPoints(NamedTuple):
    """Targets sorted by half cell, with the four of a lattice cell side by side."""

    locators: tuple[TargetLocator, TargetLocator]
    columns: int  # Of lattice cells.
    bounds: Ints
    order: Ints
    given: Floats  # (target, axis), sorted. Decides the mask.
    straight: Floats  # The same as the solvers see them.


class _PointScratch(NamedTuple):
    solved: SolvedPatch
    node: Ints  # (axis, _BATCH), like the next two
    fraction: Floats
    first: Ints
    weights: Floats  # (axis, _BATCH, _PADDED)
    off_centre: Ints
    sums: Floats  # (_BATCH, LANES)
    results: Floats


def sort_points(
    given: tuple[Floats, Floats],
    straight: tuple[Floats, Floats],
    locators: tuple[TargetLocator, TargetLocator],
    halves: tuple[int, int],
) -> SortedPoints:
    count = len(given[0])
    bounds = np.zeros(halves[0] * halves[1] + 2, np.int64)
    places = np.empty((count, 2))
    points = SortedPoints(
        locators, halves[1] // 2, bounds, np.empty(count, np.int64), places, places
    )
    _sort(given[0], given[1], np.empty(count, np.int32), points)
    if straight[0] is given[0] and straight[1] is given[1]:
        return points
    order = points.order[: bounds[-1]]
    return points._replace(straight=np.stack([straight[0][order], straight[1][order]], axis=1))


def wanted_by(points: SortedPoints) -> Wanted:
    filled = (np.diff(points.bounds[:-1]) > 0).reshape(-1, points.columns, 2, 2)
    halves = np.ascontiguousarray(filled.transpose(0, 2, 1, 3)).reshape(-1, 2 * points.columns)
    shape = tuple(locator.last + 1 for locator in points.locators)
    if points.bounds[-1] > _DENSE * np.count_nonzero(halves):
        return Wanted(halves, np.ones(shape, bool))
    _mark_nearest(points, nodes := np.zeros(shape, bool))
    return Wanted(halves, nodes)


def evaluate_scattered(
    batches: Iterable[PreparedBlock], points: SortedPoints, codes: Ints, out: FlatOutput
) -> None:
    """Write the targets that have a value, and leave the others as they are."""
    scratch = _PointScratch(
        solved=separable.solution_scratch(),
        node=np.zeros((2, _BATCH), np.int64),
        fraction=np.zeros((2, _BATCH)),
        first=np.zeros((2, _BATCH), np.int64),
        weights=aligned_zeros(2, _BATCH, _PADDED),
        off_centre=np.zeros(_BATCH + 1, np.int64),
        sums=aligned_zeros(_BATCH, LANES),
        results=aligned_zeros(_BATCH),
    )
    for prepared in batches:
        _evaluate(prepared, points, codes, out, scratch)


@step
def _bucket(row: int, column: int, columns: int) -> int:
    return ((row >> 1) * columns + (column >> 1)) * 4 + (row & 1) * 2 + (column & 1)


@kernel
def _sort(ty: Floats, tx: Floats, buckets: Ints, points: SortedPoints) -> None:
    (y, x), bounds = points.locators, points.bounds
    for k in range(len(ty)):
        bucket, up, right = -1, peek(ty, k), peek(tx, k)
        if y.low <= up <= y.high and x.low <= right <= x.high:
            row = peek(y.half, split_target(up, y)[0] + 1)
            bucket = _bucket(row, peek(x.half, split_target(right, x)[0] + 1), points.columns)
            poke(bounds, bucket + 2, peek(bounds, bucket + 2) + 1)
        poke(buckets, k, bucket)
    for bucket in range(2, len(bounds)):
        bounds[bucket] += bounds[bucket - 1]
    for k in range(len(ty)):
        ahead = peek(bounds, peek(buckets, min(k + _BATCH, len(ty) - 1)) + 1)
        prefetch(points.order, ahead)
        prefetch(points.given, 2 * ahead)
        bucket = peek(buckets, k)
        if bucket >= 0:
            at = peek(bounds, bucket + 1)
            poke(bounds, bucket + 1, at + 1)
            poke(points.order, at, k)
            poke(points.given, 2 * at, peek(ty, k))
            poke(points.given, 2 * at + 1, peek(tx, k))


@kernel
def _mark_nearest(points: SortedPoints, nodes: Bools) -> None:
    for k in range(points.bounds[-1]):
        for row in nearest_nodes(points.given[k, 0], points.locators[0]):
            for column in nearest_nodes(points.given[k, 1], points.locators[1]):
                nodes[row, column] = True


@step
def _locate(
    places: Floats, locator: TargetLocator, axis: int, run: tuple[int, int], work: _PointScratch
) -> None:
    """The cells along one axis of a run of targets, and where their stencils start."""
    axes = work.solved.axes
    start, stencil, nodes = axes[START, axis], axes[STENCIL, axis], axes[NODES, axis]
    for k in range(run[1] - run[0]):
        node, fraction = split_target(peek(places, 2 * (run[0] + k) + axis), locator)
        slot = axis * _BATCH + k
        poke(work.first, slot, stencil_start(node - start, stencil, nodes))
        poke(work.node, slot, node)
        poke(work.fraction, slot, fraction)


@step
def _weigh(table: Floats, axis: int, count: int, slope: bool, work: _PointScratch) -> None:
    """The weights along one axis of the targets last located."""
    axes = work.solved.axes
    start, entry, stencil = axes[START, axis], axes[ENTRY, axis], axes[STENCIL, axis]
    folds = axes[SYMMETRIC, axis] != 0 and LANES <= stencil <= 2 * LANES and not stencil & 1
    folds, middle, others = folds and not slope, (stencil >> 1) - 1, 0
    if folds:  # For every target, since sorting them first would cost more.
        for slot in range(axis * _BATCH, axis * _BATCH + count):
            low, high = centred_weights(table, entry + middle, peek(work.fraction, slot))
            at = slot * _PADDED + LANES
            store(work.weights, at + LANES, splat(0.0))
            store(work.weights, at + 2 * LANES, splat(0.0))
            poke(work.weights, at + _MOST, 0.0)
            store(work.weights, at + stencil - LANES, high)
            store(work.weights, at, low)
    for slot in range(axis * _BATCH, axis * _BATCH + count):
        poke(work.off_centre, others, slot)
        others += (not folds) | (peek(work.node, slot) - start - peek(work.first, slot) != middle)
    for k in range(others):
        slot = peek(work.off_centre, k)
        row, fraction = entry + peek(work.node, slot) - start, peek(work.fraction, slot)
        at = slot * _PADDED + LANES
        if stencil <= 2 * LANES:  # Each branch computes only the vectors that it stores.
            store_quad(work.weights, at, weights_at(table, row, fraction, slope), 2)
            store(work.weights, at + 2 * LANES, splat(0.0))
            poke(work.weights, at + _MOST, 0.0)
            continue
        weights = weights_at(table, row, fraction, slope)
        store_quad(work.weights, at, weights, _MOST // LANES)
        whole = total(weights[0] + weights[1] + weights[2])
        poke(work.weights, at + _MOST, (not slope) - whole if stencil > _MOST else 0.0)


@step
def _contracted(k: int, vectors: int, work: _PointScratch) -> Lanes:
    """A target's weights applied to the window's `vectors`, whole ones, that hold its stencil."""
    window, weights, axes = work.solved.window, work.weights, work.solved.axes
    first, height = peek(work.first, _BATCH + k), axes[STENCIL, 0]
    left = min(first & -LANES, ((axes[NODES, 1] + LANES - 1) & -LANES) - vectors * LANES)
    left = max(left, 0)
    at, own = peek(work.first, k) * STRIDE + left, k * _PADDED + LANES
    even = odd = zeros()
    for j in range(own, own + height - 1, 2):
        even = scaled(splat(peek(weights, j)), load_quad(window, at), even)
        odd = scaled(splat(peek(weights, j + 1)), load_quad(window, at + STRIDE), odd)
        at += 2 * STRIDE
    if height & 1:
        even = scaled(splat(peek(weights, own + height - 1)), load_quad(window, at), even)
    columns, along = plus(even, odd), load_quad(weights, own + _BATCH * _PADDED + left - first)
    value = fma(columns[1], along[1], columns[0] * along[0])
    value = fma(columns[2], along[2], value) if vectors > 2 else value
    if vectors > 2 and axes[STENCIL, 1] > _MOST:
        at = (STRIDE + _MOST) * STRIDE + peek(work.first, k)
        last = splat(0.0)
        for j in range(0, height, LANES):
            last = fma(load(weights, own + j), load(window, at + j), last)
        value = fma(last, splat(peek(weights, own + _BATCH * _PADDED + _MOST)), value)
    return value


@step
def _contract(count: int, shift: float, work: _PointScratch) -> None:
    axes, sums = work.solved.axes, work.sums
    reach = min(axes[STENCIL, 1] + LANES - 1, axes[NODES, 1])
    for k in range(count):
        if reach > 2 * LANES:
            store(sums, k * LANES, _contracted(k, 3, work))
        else:
            store(sums, k * LANES, _contracted(k, 2, work))
    for k in range(0, count, LANES):
        vectors = load_quad(sums, k * LANES) + load_quad(sums, (k + 4) * LANES)
        store(work.results, k, totals(vectors) + splat(shift))


@step
def _owns(
    prepared: PreparedBlock, patch: int, points: SortedPoints, k: int, solved: SolvedPatch
) -> bool:
    water, wet = prepared.patches.water, prepared.patches.wet
    top, start = solved.axes[START, 0], solved.axes[START, 1]
    below, above = nearest_nodes(points.given[k, 0], points.locators[0])
    left, right = nearest_nodes(points.given[k, 1], points.locators[1])
    columns = 1 << (left - start) | 1 << (right - start)
    mine = owned(
        int(water[patch, above - top] & columns != 0),
        int(wet[patch, above - top] & columns != 0),
        int(water[patch, below - top] & columns != 0),
    )
    return mine != 0


@step
def _evaluate_run(
    prepared: PreparedBlock,
    patch: int,
    points: SortedPoints,
    run: tuple[int, int],
    code: int,
    work: _PointScratch,
) -> None:
    level, count = work.solved.axes[LEVEL, 0], run[1] - run[0]
    for axis in range(2):
        table, slope = prepared.sides[axis].tables[level].weights, code == (D_DX if axis else D_DY)
        _locate(points.straight, points.locators[axis], axis, run, work)
        _weigh(table, axis, count, slope, work)
    if code != ERROR:
        _contract(count, work.solved.offset[0] if code == VALUE else 0.0, work)
    for k in range(count):
        node = (peek(work.node, k), peek(work.node, _BATCH + k))
        fraction = (peek(work.fraction, k), peek(work.fraction, _BATCH + k))
        if code == ERROR:
            work.results[k] = separable.standard_error(prepared, patch, work.solved, node, fraction)
        elif code == VALUE and fraction[0] + fraction[1] == 0 and prepared.interpolates:
            work.results[k] = prepared.values[work.solved.place[SLICE], node[0], node[1]]


@kernel
def _evaluate(
    prepared: PreparedBlock, points: SortedPoints, codes: Ints, out: FlatOutput, work: _PointScratch
) -> None:
    for layer, (first, stop, _) in enumerate(prepared.slices):
        _evaluate_slice(prepared, layer, (first, stop), points, codes, out, work)


@step
def _evaluate_slice(
    prepared: PreparedBlock,
    layer: int,
    patches: tuple[int, int],
    points: SortedPoints,
    codes: Ints,
    out: FlatOutput,
    work: _PointScratch,
) -> None:
    table = prepared.patches.table
    for patch in range(*patches):
        kind = table[patch, KIND]
        if kind == BLANK:
            continue
        separable.solve_patch(prepared, patch, layer, work.solved)
        bucket = _bucket(table[patch, ROW], table[patch, COLUMN], points.columns)
        stop = points.bounds[bucket + (4 if kind == RECT else 1)]
        for first in range(points.bounds[bucket], stop, _BATCH):
            last = min(first + _BATCH, stop)
            for quantity in range(len(codes)):
                base = quantity * out.strides[0] + layer * out.strides[1]
                for k in range(first, last):  # The processor cannot foresee unsorted places.
                    prefetch_output(out, base + peek(points.order, k))
                _evaluate_run(prepared, patch, points, (first, last), codes[quantity], work)
                for k in range(first, last):
                    if kind != COAST or _owns(prepared, patch, points, k, work.solved):
                        put(out, base + peek(points.order, k), peek(work.results, k - first))
