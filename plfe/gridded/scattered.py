"""Evaluation at scattered targets: a run of a patch's targets at a time, on slice after slice.

A run is located once, and weighed once for each spectrum that its slices have chosen.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import (
    LANES,
    Lanes,
    aligned_empty,
    aligned_zeros,
    fma,
    load,
    only,
    peek,
    poke,
    splat,
    store,
    total,
    totals,
    unrolled,
)
from plfe._jit.quads import load_quad, plus, scaled, store_quad, zeros
from plfe.arrays import Floats, Ints
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.flat_output import FlatOutput, prefetch_output, put
from plfe.gridded.locator import nearest_nodes, split_target
from plfe.gridded.sorted_points import SortedPoints, bucket_of
from plfe.patches.grid.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW
from plfe.patches.grid.nearest import owned
from plfe.reference.weight_tables import STRIDE
from plfe.solvers.grid import separable
from plfe.solvers.grid.separable import (
    ENTRY,
    LEVEL,
    NODES,
    SLICE,
    SPECTRUM,
    START,
    STENCIL,
    PreparedBlock,
    SolvedPatch,
    first_node,
    weights_at,
)

_RUN = 32  # Targets go through each stage together, so that their long chains of sums overlap.
_SLICES = 32  # Those that share a run's weights. More would not stay in the cache.
_SPECTRA = 63  # One bit of a word for each.
# The longest stencil has one more node than this, which is not worth a vector. Its weight follows
# from the sum of them all, and its column is copied out of the window.
_MOST = 3 * LANES


class _PointScratch(NamedTuple):
    solved: SolvedPatch
    last_column: Floats
    place: Ints  # (_RUN,): of each target in the output
    node: Ints  # (axis, _RUN), like the next
    fraction: Floats
    weighed: Ints  # (axis,): a bit for each spectrum that the next two hold
    first: Ints  # (axis, spectrum, _RUN): where each stencil starts in the window
    weights: Floats  # (axis, spectrum, _RUN · STRIDE): the targets' stencils, in whole vectors
    sums: Floats  # (_RUN, LANES)
    results: Floats


def evaluate_scattered(
    batches: Iterable[PreparedBlock], points: SortedPoints, codes: Ints, out: FlatOutput
) -> None:
    """Write the targets that have a value, and leave the others as they are."""
    scratch = _PointScratch(
        solved=separable.solution_scratch(),
        last_column=aligned_zeros(2 * STRIDE),
        place=np.zeros(_RUN, np.int64),
        node=np.zeros((2, _RUN), np.int64),
        fraction=np.zeros((2, _RUN)),
        weighed=np.zeros(2, np.int64),
        first=np.empty((2, _SPECTRA, _RUN), np.int64),
        weights=aligned_empty(2, _SPECTRA, _RUN * STRIDE),
        sums=aligned_zeros(_RUN, LANES),
        results=aligned_zeros(_RUN),
    )
    for prepared in batches:
        layers = prepared.patches.by_mask().layers
        starts = np.flatnonzero(prepared.slices[layers, 2] % _SLICES == 0)
        _evaluate(prepared, layers, np.append(starts, len(layers)), points, codes, out, scratch)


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
def _take_run(
    prepared: PreparedBlock,
    patch: int,
    points: SortedPoints,
    left: tuple[int, int],
    work: _PointScratch,
) -> tuple[int, int, bool]:
    """Locate a patch's next targets among those `left`.

    Return their number, the first that is left after them, and whether any is on a node.
    """
    (k, stop), count, on_node = left, 0, False
    coast = prepared.patches.table[patch, KIND] == COAST
    while k < stop and count < _RUN:
        if not coast or _owns(prepared, patch, points, k, work.solved):
            poke(work.place, count, peek(points.order, k))
            past = 0.0
            for axis in unrolled(2):
                place = peek(points.straight, 2 * k + axis)
                node, fraction = split_target(place, points.locators[axis])
                poke(work.node, axis * _RUN + count, node)
                poke(work.fraction, axis * _RUN + count, fraction)
                past += fraction
            count, on_node = count + 1, on_node | (past == 0)
        k += 1
    return count, k, on_node


@step
def _pitch(stencil: int) -> int:
    return (stencil + LANES - 1) & -LANES


@step
def _weigh(table: Floats, axis: int, count: int, slope: bool, work: _PointScratch) -> None:
    """The run's weights along one axis, for the spectrum of the window in hand."""
    axes = work.solved.axes
    start, entry, stencil = axes[START, axis], axes[ENTRY, axis], axes[STENCIL, axis]
    first, stored = work.first[axis, axes[SPECTRUM, axis]], work.weights[axis, axes[SPECTRUM, axis]]
    for k in range(count):
        node, fraction = peek(work.node, axis * _RUN + k), peek(work.fraction, axis * _RUN + k)
        poke(first, k, first_node(axes, axis, node))
        row, at = entry + node - start, k * _pitch(stencil)
        # Each branch computes only the vectors that it stores.
        if stencil <= LANES:
            store_quad(stored, at, weights_at(table, row, fraction, slope), 1)
        elif stencil <= 2 * LANES:
            store_quad(stored, at, weights_at(table, row, fraction, slope), 2)
        else:
            weights = weights_at(table, row, fraction, slope)
            store_quad(stored, at, weights, 3)
            if stencil > _MOST:
                whole = total(weights[0] + weights[1] + weights[2])
                poke(stored, at + _MOST, (not slope) - whole)


@step
def _contract(count: int, vectors: int, work: _PointScratch) -> None:
    """Apply the run's weights to the window, whose stencils along x take so many `vectors`."""
    window, axes = work.solved.window, work.solved.axes
    height, width = axes[STENCIL, 0], axes[STENCIL, 1]
    tops, down = work.first[0, axes[SPECTRUM, 0]], work.weights[0, axes[SPECTRUM, 0]]
    lefts, along = work.first[1, axes[SPECTRUM, 1]], work.weights[1, axes[SPECTRUM, 1]]
    for k in range(count):
        at, own = peek(tops, k) * STRIDE + peek(lefts, k), k * _pitch(height)
        even = odd = zeros()
        for j in range(own, own + height - 1, 2):
            even = scaled(splat(peek(down, j)), load_quad(window, at), even)
            odd = scaled(splat(peek(down, j + 1)), load_quad(window, at + STRIDE), odd)
            at += 2 * STRIDE
        if height & 1:
            even = scaled(splat(peek(down, own + height - 1)), load_quad(window, at), even)
        columns, weights = plus(even, odd), load_quad(along, k * _pitch(width))
        value = columns[0] * weights[0]
        for vector in unrolled(vectors - 1):
            value = fma(columns[vector + 1], weights[vector + 1], value)
        if vectors > 2 and width > _MOST:
            last = _down_a_column(work.last_column, peek(tops, k), down, own, height)
            value = fma(last, splat(peek(along, k * STRIDE + _MOST)), value)
        store(work.sums, k * LANES, value)


@step
def _down_a_column(column: Floats, top: int, weights: Floats, own: int, height: int) -> Lanes:
    last = splat(0.0)
    for j in range(0, min(height, _MOST), LANES):
        last = fma(load(weights, own + j), load(column, top + j), last)
    if height > _MOST:
        last = last + only(splat(peek(weights, own + _MOST) * peek(column, _MOST)), 1)
    return last


@step
def _interpolate(prepared: PreparedBlock, count: int, code: int, work: _PointScratch) -> None:
    """The run's values or slopes in the window in hand."""
    axes, shift = work.solved.axes, work.solved.offset[0] if code == VALUE else 0.0
    for axis in range(2):
        if not work.weighed[axis] >> axes[SPECTRUM, axis] & 1:
            table = prepared.sides[axis].tables[axes[LEVEL, axis]].weights
            _weigh(table, axis, count, code == (D_DX if axis else D_DY), work)
            work.weighed[axis] |= 1 << axes[SPECTRUM, axis]
    if axes[STENCIL, 1] <= LANES:
        _contract(count, 1, work)
    elif axes[STENCIL, 1] <= 2 * LANES:
        _contract(count, 2, work)
    else:
        _contract(count, 3, work)
    for k in range(0, count, LANES):
        vectors = load_quad(work.sums, k * LANES) + load_quad(work.sums, (k + 4) * LANES)
        store(work.results, k, totals(vectors) + splat(shift))


@step
def _evaluate_run(
    prepared: PreparedBlock, patch: int, count: int, on_node: bool, code: int, work: _PointScratch
) -> None:
    if code != ERROR:
        _interpolate(prepared, count, code, work)
    if code == ERROR or (code == VALUE and on_node and prepared.interpolates):
        for k in range(count):
            node = (peek(work.node, k), peek(work.node, _RUN + k))
            fraction = (peek(work.fraction, k), peek(work.fraction, _RUN + k))
            if code == ERROR:
                error = separable.standard_error(prepared, patch, work.solved, node, fraction)
                work.results[k] = error
            elif fraction[0] + fraction[1] == 0:
                work.results[k] = prepared.values[work.solved.place[SLICE], node[0], node[1]]


@step
def _evaluate_patch(
    prepared: PreparedBlock,
    patch: int,
    layers: Ints,
    points: SortedPoints,
    codes: Ints,
    out: FlatOutput,
    work: _PointScratch,
) -> None:
    table, axes, held = prepared.patches.table, work.solved.axes, -1
    separable.enter_patch(prepared, patch, work.solved)
    bucket = bucket_of(table[patch, ROW], table[patch, COLUMN], points.columns)
    k, stop = (
        points.bounds[bucket],
        points.bounds[bucket + (4 if table[patch, KIND] == RECT else 1)],
    )
    while k < stop:
        count, k, on_node = _take_run(prepared, patch, points, (k, stop), work)
        for quantity in range(len(codes) if count else 0):
            work.weighed[0] = work.weighed[1] = 0
            for layer in layers:
                base = quantity * out.strides[0] + layer * out.strides[1]
                for target in range(count):  # The processor cannot foresee unsorted places.
                    prefetch_output(out, base + peek(work.place, target))
                if layer != held:
                    separable.enter_slice(prepared, patch, layer, work.solved, turned=False)
                    for j in range(axes[NODES, 0] if axes[STENCIL, 1] > _MOST else 0):
                        poke(work.last_column, j, peek(work.solved.window, j * STRIDE + _MOST))
                    held = layer
                _evaluate_run(prepared, patch, count, on_node, codes[quantity], work)
                for target in range(count):
                    put(out, base + peek(work.place, target), peek(work.results, target))


@kernel
def _evaluate(
    prepared: PreparedBlock,
    layers: Ints,
    groups: Ints,
    points: SortedPoints,
    codes: Ints,
    out: FlatOutput,
    work: _PointScratch,
) -> None:
    """`groups` cuts `layers` into runs of slices that have one mask."""
    for group in range(len(groups) - 1):
        alike = layers[groups[group] : groups[group + 1]]
        first, stop, _ = prepared.slices[alike[0]]
        for patch in range(first, stop):
            if prepared.patches.table[patch, KIND] != BLANK:
                _evaluate_patch(prepared, patch, alike, points, codes, out, work)
