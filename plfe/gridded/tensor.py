"""Evaluation on a tensor product of targets: each window along x, and then along y."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import borrowing_kernel, step
from plfe._jit.lanes import LANES, aligned_zeros, peek, poke, splat
from plfe.arrays import Floats, Ints
from plfe.geometry.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, SLICE
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.recipes import NO_TARGET, RUN, Recipes, find_recipe, no_recipes
from plfe.gridded.sweep import Sink, sweep
from plfe.gridded.targets import Output, flat_output, prefetch_output, put, put_lanes
from plfe.gridded.ticks import HIGH, LOW, NODE, NODES_BEFORE, ON_NODE, Ticks
from plfe.reference.tables import STRIDE
from plfe.solvers import interior
from plfe.solvers.interior import LEVEL, START, STENCIL, Field, Solution, first_node
from plfe.solvers.windows import turn

_NEAR_NODE, _NEAR_WATER, _NEAR_WET = range(3)
Run = tuple[int, int]  # Of targets: the first, and the one past the last.


class _Scratch(NamedTuple):
    solved: Solution
    books: tuple[Recipes, Recipes]  # y, x
    across: Output  # (target column, window row): the window evaluated along x
    rows_across: Ints  # The places of its rows.
    partial: Floats  # (window row, RUN): its transpose
    near: Ints  # A bit for each target column: near a window column, or near water in a row.
    everything: Ints  # (RUN + 1,): a Sink's `owned`, in open water
    owned: Ints  # The same for the coast patch in hand.


def evaluate_tensor(field: Field, y: Ticks, x: Ticks, codes: Ints, out: Output) -> None:
    everything = np.where(np.arange(RUN + 1) == NO_TARGET, 0, -1)
    scratch = _Scratch(
        solved=interior.solution_scratch(),
        books=(no_recipes(), no_recipes()),
        across=flat_output(aligned_zeros(RUN + 1, STRIDE)),
        rows_across=np.arange(RUN) * STRIDE,
        partial=aligned_zeros(STRIDE + 1, RUN),
        near=np.zeros((3, STRIDE), np.int64),
        everything=everything,
        owned=everything.copy(),
    )
    _evaluate(field, (y, x), codes, out, scratch)


@step
def _all_bits(run: Run) -> int:
    return -1 if run[1] - run[0] == RUN else (1 << (run[1] - run[0])) - 1


@step
def _near_any(near: Ints, nodes: int, first: int, last: int) -> int:
    """The target columns that are near one of the `nodes` from `first` to `last`."""
    found, i, left = 0, first, (nodes & ((2 << last) - 1)) >> first
    while left:
        found |= peek(near, i) & -(left & 1)
        i, left = i + 1, left >> 1
    return found


@step
def _find_owned(
    field: Field, patch: int, ticks: tuple[Ticks, Ticks], rows: Run, columns: Run, work: _Scratch
) -> None:
    """Which targets of a coast patch are in its own water."""
    (y, x), near, axes = ticks, work.near, work.solved.axes
    top, left = axes[START, 0], axes[START, 1]
    first, last = x.nodes[LOW, columns[0]] - left, x.nodes[HIGH, columns[1] - 1] - left
    for i in range(first, last + 1):
        poke(near, i, 0)
    for k in range(columns[0], columns[1]):
        for side in (LOW, HIGH):
            i = peek(x.nodes, side * x.nodes.shape[1] + k) - left
            poke(near, i, peek(near, i) | 1 << (k - columns[0]))
    for j in range(y.nodes[LOW, rows[0]] - top, y.nodes[HIGH, rows[1] - 1] - top + 1):
        water, wet = field.patches.water[patch, j], field.patches.wet[patch, j]
        near_water = _near_any(near, water, first, last)
        near_wet = near_water if wet == water else _near_any(near, wet, first, last)
        poke(near, _NEAR_WATER * STRIDE + j, near_water)
        poke(near, _NEAR_WET * STRIDE + j, near_wet)
    for k in range(rows[0], rows[1]):
        above = peek(y.nodes, HIGH * y.nodes.shape[1] + k) - top
        below = peek(y.nodes, LOW * y.nodes.shape[1] + k) - top
        bits = interior.owned(
            peek(near, _NEAR_WATER * STRIDE + above),
            peek(near, _NEAR_WET * STRIDE + above),
            peek(near, _NEAR_WATER * STRIDE + below),
        )
        poke(work.owned, k - rows[0], bits)


@step
def _along_x(
    field: Field,
    patch: int,
    ticks: tuple[Ticks, Ticks],
    rows: Run,
    columns: Run,
    code: int,
    work: _Scratch,
) -> None:
    """Fill those rows of `work.partial` that carry weight for the target `rows`."""
    (y, x), axes, book = ticks, work.solved.axes, work.books[1]
    low = first_node(axes, 0, peek(y.nodes, rows[0])) & -LANES
    height = first_node(axes, 0, peek(y.nodes, rows[1] - 1)) + axes[STENCIL, 0] - low
    table, half = field.sides[1].tables[axes[LEVEL, 1]].weights, field.patches.table[patch, COLUMN]
    recipe = find_recipe(book, x, table, axes, 1, half, columns, code == D_DX, field.interpolates)
    sink = Sink(work.across, work.rows_across, 0, 0, work.everything, -1, 0.0, 0)
    layout = (STRIDE * STRIDE + low, STRIDE, axes[STENCIL, 1])
    sweep((book.jobs, book.weights), recipe, work.solved.window, layout, height, code == D_DX, sink)
    shape = (columns[1] - columns[0], height)
    turn(work.across.double, (0, STRIDE), shape, work.partial, (low * RUN, RUN))


@step
def _along_y(
    field: Field, patch: int, y: Ticks, rows: Run, width: int, code: int, sink: Sink, work: _Scratch
) -> None:
    axes, book = work.solved.axes, work.books[0]
    table, half = field.sides[0].tables[axes[LEVEL, 0]].weights, field.patches.table[patch, ROW]
    recipe = find_recipe(book, y, table, axes, 0, half, rows, code == D_DY, field.interpolates)
    layout = (0, RUN, axes[STENCIL, 0])
    sweep((book.jobs, book.weights), recipe, work.partial, layout, width, code == D_DY, sink)


@step
def _restore_nodes(
    values: Floats, layer: int, ticks: tuple[Ticks, Ticks], rows: Run, columns: Run, sink: Sink
) -> None:
    """Taking a level off and putting it back can change a node's last bit."""
    y, x = ticks
    listed = ON_NODE * x.nodes.shape[1]
    first, stop = x.nodes[NODES_BEFORE, columns[0]], x.nodes[NODES_BEFORE, columns[1]]
    for row in range(y.nodes[NODES_BEFORE, rows[0]], y.nodes[NODES_BEFORE, rows[1]]):
        j = peek(y.nodes, ON_NODE * y.nodes.shape[1] + row)
        source = (layer * values.shape[1] + peek(y.nodes, j)) * values.shape[2]
        at, bits = sink.base + peek(y.offset, j), peek(sink.owned, j - rows[0])
        for column in range(listed + first, listed + stop):
            k = peek(x.nodes, column)
            if bits >> (k - columns[0]) & 1:
                put(sink.out, at + k - columns[0], peek(values, source + peek(x.nodes, k)))


@step
def _put_errors(
    field: Field,
    patch: int,
    ticks: tuple[Ticks, Ticks],
    rows: Run,
    columns: Run,
    sink: Sink,
    solved: Solution,
) -> None:
    y, x = ticks
    for j in range(rows[0], rows[1]):
        for k in range(columns[0], columns[1]):
            if sink.owned[j - rows[0]] >> (k - columns[0]) & 1:
                node, fraction = (
                    (y.nodes[NODE, j], x.nodes[NODE, k]),
                    (y.fraction[j], x.fraction[k]),
                )
                error = interior.standard_error(field, patch, solved, node, fraction)
                put(sink.out, sink.base + y.offset[j] + k - columns[0], error)


@step
def _put_blanks(out: Output, base: int, y: Ticks, rows: Run, columns: Run) -> None:
    bits, width = _all_bits(columns), columns[1] - columns[0]
    for j in range(rows[0], rows[1]):
        at = base + peek(y.offset, j)
        for k in range(0, width, LANES):
            prefetch_output(out, at + width + k)
            put_lanes(out, at + k, splat(np.nan), bits >> k)


@step
def _evaluate_columns(
    field: Field,
    patch: int,
    ticks: tuple[Ticks, Ticks],
    rows: Run,
    columns: Run,
    code: int,
    out: Output,
    base: int,
    work: _Scratch,
) -> None:
    """One quantity of the solved patch, on all its target rows and a run of its columns."""
    y, width, table = ticks[0], columns[1] - columns[0], field.patches.table
    shift = work.solved.offset[0] if code == VALUE else 0.0
    if code != ERROR:
        _along_x(field, patch, ticks, rows, columns, code, work)
    for top in range(rows[0], rows[1], RUN):
        run, owned = (top, min(top + RUN, rows[1])), work.everything
        if table[patch, KIND] == COAST:
            _find_owned(field, patch, ticks, run, columns, work)
            owned = work.owned
        sink = Sink(out, y.offset, top, base, owned, _all_bits(columns), shift, width)
        if code == ERROR:
            _put_errors(field, patch, ticks, run, columns, sink, work.solved)
        else:
            _along_y(field, patch, y, run, width, code, sink, work)
        if code == VALUE and field.interpolates:
            _restore_nodes(field.values, table[patch, SLICE], ticks, run, columns, sink)


@borrowing_kernel
def _evaluate(
    field: Field, ticks: tuple[Ticks, Ticks], codes: Ints, out: Output, work: _Scratch
) -> None:
    y, x = ticks
    table = field.patches.table
    for patch in range(len(table)):
        kind, row, column = table[patch, KIND], table[patch, ROW], table[patch, COLUMN]
        halves = 2 if kind in (RECT, BLANK) else 1
        if kind != BLANK:
            interior.solve_patch(field, patch, work.solved)
        rows, stop = (y.bounds[row], y.bounds[row + halves]), x.bounds[column + halves]
        for quantity in range(len(codes)):
            for left in range(x.bounds[column], stop, RUN):
                base = quantity * out.strides[0] + table[patch, SLICE] * out.strides[1]
                base, columns = base + x.offset[left], (left, min(left + RUN, stop))
                if kind == BLANK:
                    _put_blanks(out, base, y, rows, columns)
                else:
                    code = codes[quantity]
                    _evaluate_columns(field, patch, ticks, rows, columns, code, out, base, work)
