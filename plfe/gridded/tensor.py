"""Evaluation on a tensor product of targets: two small matrix products for each patch."""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, SLICE
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.targets import Output, Ruler, nearest_nodes, split_target
from plfe.lanes import LANES, Lanes, aligned_zeros, fma, load, peek, poke, splat, store, store_where
from plfe.reference.tables import STRIDE
from plfe.solvers import interior
from plfe.solvers.interior import ENTRY, LEVEL, MEAN, NODES, SPECTRUM, START, Field, Solution

_WIDTH = 64  # Target columns handled at once: one bit each in a word.
_SLOTS = 4  # Spectra whose weights are remembered for each cell.
_NODE, _LOW, _HIGH = range(3)


class Ticks(NamedTuple):
    """The ascending targets along one axis, and the weights that patches have asked for."""

    given: Floats  # Decides the mask.
    straight: Floats  # Decides the value: the same target as the solvers see it.
    ruler: Ruler
    offset: Ints  # In the output.
    bounds: Ints  # (half cells + 1,): the targets of each
    nodes: Ints  # (_NODE … _HIGH, target)
    fraction: Floats
    weights: Floats  # Blocks of (node, target).
    held: Ints  # (half cell, level, derivative, _SLOTS + 1): spectra, then the next slot to reuse


class _Scratch(NamedTuple):
    solved: Solution
    partial: Floats  # (window row, _WIDTH): the window evaluated along x
    strip: Floats  # (4, _WIDTH): four rows of the result
    column: Floats


def make_ticks(given: Floats, straight: Floats, offset: Ints, ruler: Ruler, halves: int) -> Ticks:
    count = len(given)
    ticks = Ticks(
        given,
        straight,
        ruler,
        offset,
        bounds=np.zeros(halves + 1, np.int64),
        nodes=np.empty((3, count), np.int64),
        fraction=np.empty(count),
        weights=aligned_zeros(4 * _SLOTS * STRIDE * (count + LANES * (halves + 1))),
        held=np.full((halves, 2, 2, _SLOTS + 1), -1),
    )
    _place(ticks)
    return ticks


def evaluate_tensor(field: Field, y: Ticks, x: Ticks, codes: Ints, out: Output) -> None:
    partial, strip = aligned_zeros(STRIDE, _WIDTH), aligned_zeros(4, _WIDTH)
    scratch = _Scratch(interior.solution_scratch(), partial, strip, aligned_zeros(STRIDE))
    _evaluate(field, (y, x), codes, out, scratch)


@borrowing_kernel
def _place(ticks: Ticks) -> None:
    for k in range(len(ticks.given)):
        ticks.bounds[ticks.ruler.half[split_target(ticks.given[k], ticks.ruler)[0] + 1] + 1] += 1
        ticks.nodes[_NODE, k], ticks.fraction[k] = split_target(ticks.straight[k], ticks.ruler)
        ticks.nodes[_LOW, k], ticks.nodes[_HIGH, k] = nearest_nodes(ticks.given[k], ticks.ruler)
    for half in range(1, len(ticks.bounds)):
        ticks.bounds[half] += ticks.bounds[half - 1]


@step
def _weights(
    field: Field, ticks: Ticks, axis: int, half: int, slope: bool, work: _Scratch
) -> tuple[int, int]:
    """The offset and row length of the (node, target) weights of the solved patch along an axis."""
    axes = work.solved.axes
    level, spectrum, slope_index = axes[LEVEL, axis], axes[SPECTRUM, axis], int(slope)
    first, stop = ticks.bounds[half], ticks.bounds[half + 2 - level]
    pitch = (stop - first + LANES - 1) // LANES * LANES
    held = ticks.held[half, level, slope_index]
    slot = 0
    while slot < _SLOTS and held[slot] != spectrum:
        slot += 1
    known = slot < _SLOTS
    if not known:
        slot = held[_SLOTS] = (held[_SLOTS] + 1) % _SLOTS
        held[slot] = spectrum
    page = ((slope_index * 2 + level) * _SLOTS + slot) * (len(ticks.weights) // (4 * _SLOTS))
    at = page + (first + LANES * half) * STRIDE
    table = field.sides[axis].tables[level].weights
    for k in range(0 if known else stop - first):
        row = axes[ENTRY, axis] + ticks.nodes[_NODE, first + k] - axes[START, axis]
        for node in range(0, axes[NODES, axis], LANES):
            fraction = ticks.fraction[first + k]
            store(work.column, node, interior.weights_at(table, row, node, fraction, slope))
        for node in range(axes[NODES, axis]):
            poke(ticks.weights, at + node * pitch + k, peek(work.column, node))
    return at, pitch


@step
def _four_rows(
    left: Floats,
    left_layout: tuple[int, int, int],
    right: Floats,
    right_layout: tuple[int, int],
    depth: int,
    width: int,
    shift: float,
    out: Floats,
    out_at: int,
) -> None:
    """Four rows of left·right + shift. A layout is an offset, then the steps that are not 1."""
    left_at, row, inner = left_layout
    right_at, pitch = right_layout
    for column in range(0, width - LANES, 2 * LANES):
        a = b = c = d = e = f = g = h = splat(0.0)
        for k in range(depth):
            at = right_at + k * pitch + column
            low, high = load(right, at), load(right, at + LANES)
            at = left_at + k * inner
            factor = splat(peek(left, at))
            a, e = fma(factor, low, a), fma(factor, high, e)
            factor = splat(peek(left, at + row))
            b, f = fma(factor, low, b), fma(factor, high, f)
            factor = splat(peek(left, at + 2 * row))
            c, g = fma(factor, low, c), fma(factor, high, g)
            factor = splat(peek(left, at + 3 * row))
            d, h = fma(factor, low, d), fma(factor, high, h)
        _store_four(out, out_at + column, shift, a, b, c, d)
        _store_four(out, out_at + column + LANES, shift, e, f, g, h)
    if (width - 1) % (2 * LANES) < LANES:
        column = (width - 1) // LANES * LANES
        a = b = c = d = splat(0.0)
        for k in range(depth):
            low, at = load(right, right_at + k * pitch + column), left_at + k * inner
            a = fma(splat(peek(left, at)), low, a)
            b = fma(splat(peek(left, at + row)), low, b)
            c = fma(splat(peek(left, at + 2 * row)), low, c)
            d = fma(splat(peek(left, at + 3 * row)), low, d)
        _store_four(out, out_at + column, shift, a, b, c, d)


@step
def _store_four(out: Floats, at: int, shift: float, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(out, at, a + splat(shift))
    store(out, at + _WIDTH, b + splat(shift))
    store(out, at + 2 * _WIDTH, c + splat(shift))
    store(out, at + 3 * _WIDTH, d + splat(shift))


@step
def _write_row(out: Output, at: int, strip: Floats, strip_at: int, width: int, bits: int) -> None:
    for k in range(0, width, LANES):
        if not bits >> k & 255:
            continue
        if len(out.single):
            store_where(out.single, at + k, load(strip, strip_at + k), bits >> k)
        else:
            store_where(out.double, at + k, load(strip, strip_at + k), bits >> k)


@step
def _owned(
    field: Field, patch: int, x: Ticks, left: int, width: int, rows: int, solved: Solution
) -> int:
    bits = 0
    for k in range(width):
        columns = interior.nearest_columns(
            x.nodes[_LOW, left + k], x.nodes[_HIGH, left + k], solved
        )
        bits |= np.int64(interior.owns(field, patch, rows, columns)) << k
    return bits


@step
def _evaluate_columns(
    field: Field,
    patch: int,
    ticks: tuple[Ticks, Ticks],
    code: int,
    columns: tuple[int, int],
    out: Output,
    base: int,
    work: _Scratch,
) -> None:
    """One quantity of the solved patch, on all its target rows and up to _WIDTH of its columns."""
    (y, x), (left, width), solved = ticks, columns, work.solved
    table, axes, strip = field.patches.table, work.solved.axes, work.strip
    row, column = table[patch, ROW], table[patch, COLUMN]
    top, bottom = y.bounds[row], y.bounds[row + 2 - axes[LEVEL, 0]]
    y_at, y_pitch = _weights(field, y, 0, row, code == D_DY, work)
    x_at, x_pitch = _weights(field, x, 1, column, code == D_DX, work)
    for j in range(0, 0 if code == ERROR else axes[NODES, 0], 4):
        window, weights = (j * STRIDE, STRIDE, 1), (x_at + left - x.bounds[column], x_pitch)
        depth = axes[NODES, 1]
        _four_rows(
            solved.window, window, x.weights, weights, depth, width, 0.0, work.partial, j * _WIDTH
        )

    shift = solved.numbers[MEAN] if code == VALUE else 0.0
    bits, nearest = -1 if width == _WIDTH else (1 << width) - 1, -1
    for j in range(top, bottom):
        at = (j - top) % 4 * _WIDTH
        if at == 0 and code != ERROR:
            layout, partial = (y_at + j - top, 1, y_pitch), (0, _WIDTH)
            _four_rows(
                y.weights, layout, work.partial, partial, axes[NODES, 0], width, shift, strip, 0
            )
        if table[patch, KIND] == COAST:
            rows = interior.nearest_rows(y.nodes[_LOW, j], y.nodes[_HIGH, j], solved)
            if rows != nearest:
                bits, nearest = _owned(field, patch, x, left, width, rows, solved), rows
        if code == ERROR:
            for k in range(left, left + width):
                node, fraction = (
                    (y.nodes[_NODE, j], x.nodes[_NODE, k]),
                    (y.fraction[j], x.fraction[k]),
                )
                poke(
                    strip,
                    at + k - left,
                    interior.standard_error(field, patch, solved, node, fraction),
                )
        elif code == VALUE and field.interpolates and y.fraction[j] == 0:
            values = field.values
            source = (table[patch, SLICE] * values.shape[1] + y.nodes[_NODE, j]) * values.shape[2]
            for k in range(left, left + width):
                if peek(x.fraction, k) == 0:  # A source node keeps its value to the last bit.
                    poke(strip, at + k - left, peek(values, source + peek(x.nodes, k)))
        _write_row(out, base + y.offset[j] + x.offset[left], strip, at, width, bits)


@borrowing_kernel
def _evaluate(
    field: Field, ticks: tuple[Ticks, Ticks], codes: Ints, out: Output, work: _Scratch
) -> None:
    y, x = ticks
    table = field.patches.table
    for patch in range(len(table)):
        kind, row, column = table[patch, KIND], table[patch, ROW], table[patch, COLUMN]
        halves = 2 if kind == RECT or kind == BLANK else 1
        if kind == BLANK:
            for k in range(0, _WIDTH, LANES):
                store(work.strip, k, splat(np.nan))
        else:
            interior.solve_patch(field, patch, work.solved)
        stop = x.bounds[column + halves]
        for quantity in range(len(codes)):
            base = quantity * out.strides[0] + table[patch, SLICE] * out.strides[1]
            for left in range(x.bounds[column], stop, _WIDTH):
                width = min(_WIDTH, stop - left)
                if kind != BLANK:
                    code = codes[quantity]
                    _evaluate_columns(field, patch, ticks, code, (left, width), out, base, work)
                    continue
                bits = -1 if width == _WIDTH else (1 << width) - 1
                for j in range(y.bounds[row], y.bounds[row + halves]):
                    at = base + y.offset[j] + x.offset[left]
                    _write_row(out, at, work.strip, 0, width, bits)
