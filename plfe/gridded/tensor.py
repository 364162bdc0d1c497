"""Evaluation on a tensor product of targets: two small matrix products for each patch."""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.axis import LARGE
from plfe.geometry.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, SLICE
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.targets import Output, prefetch_output, put_row
from plfe.gridded.ticks import HIGH, LOW, NEXT_ON_NODE, NODE, Ticks, patch_weights
from plfe.lanes import LANES, aligned_zeros, load, peek, poke, splat, store
from plfe.reference.tables import STRIDE
from plfe.solvers import interior
from plfe.solvers.interior import LEVEL, START, STENCIL, Field, Solution, first_node
from plfe.solvers.products import BLOCK, WIDTH, four_rows

_AHEAD = 8  # A patch writes too many rows at once for the processor to foresee them.
_SPARE = 4 * WIDTH  # The row of `strip` that takes no product.
_NEAR_NODE, _NEAR_WATER, _NEAR_WET = range(3)


class _Scratch(NamedTuple):
    solved: Solution
    partial: Floats  # (window row, WIDTH): the window evaluated along x
    strip: Floats  # (5, WIDTH): rows of the result
    near: Ints  # A bit for each target column: near a window column, or near water in a row.


def evaluate_tensor(field: Field, y: Ticks, x: Ticks, codes: Ints, out: Output) -> None:
    partial, strip = aligned_zeros(STRIDE, WIDTH), aligned_zeros(5, WIDTH)
    near = np.zeros((3, STRIDE), np.int64)
    _evaluate(
        field, (y, x), codes, out, _Scratch(interior.solution_scratch(), partial, strip, near)
    )


@step
def _all_bits(width: int) -> int:
    return -1 if width == WIDTH else (1 << width) - 1


@step
def _spread_mask(
    field: Field, patch: int, x: Ticks, columns: tuple[int, int], work: _Scratch
) -> None:
    (left, width), near, start = columns, work.near, work.solved.axes[START, 1]
    first, last = x.nodes[LOW, left] - start, x.nodes[HIGH, left + width - 1] - start
    for i in range(first, last + 1):
        poke(near, i, 0)
    for k in range(width):
        near[_NEAR_NODE, x.nodes[LOW, left + k] - start] |= 1 << k
        near[_NEAR_NODE, x.nodes[HIGH, left + k] - start] |= 1 << k
    for j in range(field.patches.water.shape[1]):
        water, wet = field.patches.water[patch, j], field.patches.wet[patch, j]
        near_water = near_wet = 0
        for i in range(first, last + 1):
            near_water |= peek(near, i) & -(water >> i & 1)
            near_wet |= peek(near, i) & -(wet >> i & 1)
        near[_NEAR_WATER, j], near[_NEAR_WET, j] = near_water, near_wet


@step
def _next_between_nodes(y: Ticks, j: int, bottom: int, skip: bool) -> int:
    j += 1
    while skip and j < bottom and peek(y.fraction, j) == 0:
        j += 1
    return min(j, bottom - 1)


@step
def _row_on_nodes(
    field: Field, patch: int, row: int, x: Ticks, columns: tuple[int, int], work: _Scratch
) -> None:
    """Values along a row of nodes, where each node keeps its own to the last bit."""
    (left, width), values = columns, field.values
    at = (row - work.solved.axes[START, 0]) * WIDTH
    for k in range(0, width, LANES):
        level = splat(work.solved.offset[0])
        store(work.strip, _SPARE + k, load(work.partial, at + k) + level)
    source = (field.patches.table[patch, SLICE] * values.shape[1] + row) * values.shape[2]
    k = x.nodes[NEXT_ON_NODE, left]
    while k < left + width:
        poke(work.strip, _SPARE + k - left, peek(values, source + peek(x.nodes, k)))
        k = peek(x.nodes, NEXT_ON_NODE * x.nodes.shape[1] + k + 1)


@step
def _band(axes: Ints, axis: int, ticks: Ticks, first: int, last: int) -> tuple[int, int]:
    """The window's nodes that carry weight for a run of targets."""
    low, high = peek(ticks.nodes, first), peek(ticks.nodes, last)
    return first_node(axes, axis, low), first_node(axes, axis, high) + axes[STENCIL, axis]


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
    """One quantity of the solved patch, on all its target rows and up to WIDTH of its columns."""
    (y, x), (left, width), solved = ticks, columns, work.solved
    table, axes = field.patches.table, work.solved.axes
    row, column, level = table[patch, ROW], table[patch, COLUMN], axes[LEVEL, 0]
    top, bottom = y.bounds[row], y.bounds[row + 1 + (level == LARGE)]
    for j in range(top, min(top + _AHEAD, bottom)):
        for k in range(0, width + LANES - 1, LANES):
            prefetch_output(out, base + y.offset[j] + k)
    y_table, x_table = field.sides[0].tables[level].weights, field.sides[1].tables[level].weights
    y_at, y_pitch = patch_weights(y, y_table, axes, 0, row, code == D_DY)
    x_at, x_pitch = patch_weights(x, x_table, axes, 1, column, code == D_DX)
    low, high = _band(axes, 0, y, top, bottom - 1)
    for k in range(0, 0 if code == ERROR else width, BLOCK):
        layout = (x_at + left + k - x.bounds[column], x_pitch)
        band = _band(axes, 1, x, left + k, left + min(k + BLOCK, width) - 1)
        for j in range(low, high, 4):
            rows, at = (
                (j * STRIDE, (j + 1) * STRIDE, (j + 2) * STRIDE, (j + 3) * STRIDE),
                j * WIDTH + k,
            )
            four_rows(
                solved.window, rows, 1, x.weights, layout, band, width - k, 0.0, work.partial, at
            )
    if table[patch, KIND] == COAST:
        _spread_mask(field, patch, x, columns, work)

    shift = solved.offset[0] if code == VALUE else 0.0
    exact, used, bits = code == VALUE and field.interpolates, 4, _all_bits(width)
    y_at -= top
    for j in range(top, bottom):
        for k in range(0, width + LANES - 1, LANES):
            prefetch_output(out, base + peek(y.offset, min(j + _AHEAD, bottom - 1)) + k)
        at = _SPARE
        if code == ERROR:
            for k in range(left, left + width):
                node = (y.nodes[NODE, j], x.nodes[NODE, k])
                fraction = (y.fraction[j], x.fraction[k])
                error = interior.standard_error(field, patch, solved, node, fraction)
                poke(work.strip, at + k - left, error)
        elif exact and peek(y.fraction, j) == 0:
            _row_on_nodes(field, patch, y.nodes[NODE, j], x, columns, work)
        else:
            if used == 4:
                second = _next_between_nodes(y, j, bottom, exact)
                third = _next_between_nodes(y, second, bottom, exact)
                fourth = _next_between_nodes(y, third, bottom, exact)
                rows, used = (y_at + j, y_at + second, y_at + third, y_at + fourth), 0
                band = _band(axes, 0, y, j, fourth)
                for k in range(0, width, BLOCK):
                    four_rows(
                        y.weights,
                        rows,
                        y_pitch,
                        work.partial,
                        (k, WIDTH),
                        band,
                        width - k,
                        shift,
                        work.strip,
                        k,
                    )
            at = used * WIDTH
            used += 1
        if table[patch, KIND] == COAST:
            near, start = work.near, axes[START, 0]
            above, below = y.nodes[HIGH, j] - start, y.nodes[LOW, j] - start
            bits = interior.owned(
                near[_NEAR_WATER, above], near[_NEAR_WET, above], near[_NEAR_WATER, below]
            )
        put_row(out, base + peek(y.offset, j), work.strip, at, width, bits)


@borrowing_kernel
def _evaluate(
    field: Field, ticks: tuple[Ticks, Ticks], codes: Ints, out: Output, work: _Scratch
) -> None:
    y, x = ticks
    table = field.patches.table
    for patch in range(len(table)):
        kind, row, column = table[patch, KIND], table[patch, ROW], table[patch, COLUMN]
        halves = 2 if kind in (RECT, BLANK) else 1
        if kind == BLANK:
            for k in range(0, WIDTH, LANES):
                store(work.strip, k, splat(np.nan))
        else:
            interior.solve_patch(field, patch, work.solved)
        stop = x.bounds[column + halves]
        for quantity in range(len(codes)):
            for left in range(x.bounds[column], stop, WIDTH):
                base = quantity * out.strides[0] + table[patch, SLICE] * out.strides[1]
                base, width = base + x.offset[left], min(WIDTH, stop - left)
                if kind == BLANK:
                    for j in range(y.bounds[row], y.bounds[row + halves]):
                        put_row(out, base + y.offset[j], work.strip, 0, width, _all_bits(width))
                else:
                    code = codes[quantity]
                    _evaluate_columns(field, patch, ticks, code, (left, width), out, base, work)
