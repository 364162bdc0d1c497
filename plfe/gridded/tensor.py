"""Evaluation on a tensor product of targets: each window along x, and then along y."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import LANES, aligned_zeros, peek, poke, splat
from plfe.arrays import Floats, Ints
from plfe.gridded.axis_targets import HIGH, LOW, NODE, NODES_BEFORE, ON_NODE, AxisTargets
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.flat_output import FlatOutput, flat_output, prefetch_output, put, put_lanes
from plfe.gridded.sweep import RowOutput, sweep
from plfe.gridded.sweep_plans import NO_TARGET, RUN, SweepPlans, find_plan, no_plans
from plfe.patches.grid import nearest
from plfe.patches.grid.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW
from plfe.reference.weight_tables import STRIDE
from plfe.solvers.grid import separable
from plfe.solvers.grid.separable import (
    LEVEL,
    SLICE,
    START,
    STENCIL,
    PreparedBlock,
    SolvedPatch,
    first_node,
)
from plfe.solvers.grid.window_copy import turn

_NEAR_NODE, _NEAR_WATER, _NEAR_WET = range(3)
Run = tuple[int, int]  # Of targets: the first, and the one past the last.


class _TensorScratch(NamedTuple):
    solved: SolvedPatch
    plans: tuple[SweepPlans, SweepPlans]  # y, x
    across: FlatOutput  # (target column, window row): the window evaluated along x
    rows_across: Ints  # The places of its rows.
    partial: Floats  # (window row, RUN): its transpose
    near: Ints  # A bit for each target column: near a window column, or near water in a row.
    everything: Ints  # (RUN + 1,): a RowOutput's `owned`, in open water
    owned: Ints  # The same for the coast patch in hand.


def evaluate_tensor(
    batches: Iterable[PreparedBlock], y: AxisTargets, x: AxisTargets, codes: Ints, out: FlatOutput
) -> None:
    everything = np.where(np.arange(RUN + 1) == NO_TARGET, 0, -1)
    scratch = _TensorScratch(
        solved=separable.solution_scratch(),
        plans=(no_plans(), no_plans()),
        across=flat_output(aligned_zeros(RUN + 1, STRIDE)),
        rows_across=np.arange(RUN) * STRIDE,
        partial=aligned_zeros(STRIDE + 1, RUN),
        near=np.zeros((3, STRIDE), np.int64),
        everything=everything,
        owned=everything.copy(),
    )
    for prepared in batches:
        _evaluate(prepared, (y, x), codes, out, scratch)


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
    prepared: PreparedBlock,
    patch: int,
    targets: tuple[AxisTargets, AxisTargets],
    rows: Run,
    columns: Run,
    work: _TensorScratch,
) -> None:
    """Which targets of a coast patch are in its own water."""
    (y, x), near, axes = targets, work.near, work.solved.axes
    top, left = axes[START, 0], axes[START, 1]
    first, last = x.nodes[LOW, columns[0]] - left, x.nodes[HIGH, columns[1] - 1] - left
    for i in range(first, last + 1):
        poke(near, i, 0)
    for k in range(columns[0], columns[1]):
        for side in (LOW, HIGH):
            i = peek(x.nodes, side * x.nodes.shape[1] + k) - left
            poke(near, i, peek(near, i) | 1 << (k - columns[0]))
    for j in range(y.nodes[LOW, rows[0]] - top, y.nodes[HIGH, rows[1] - 1] - top + 1):
        water, wet = prepared.patches.water[patch, j], prepared.patches.wet[patch, j]
        near_water = _near_any(near, water, first, last)
        near_wet = near_water if wet == water else _near_any(near, wet, first, last)
        poke(near, _NEAR_WATER * STRIDE + j, near_water)
        poke(near, _NEAR_WET * STRIDE + j, near_wet)
    for k in range(rows[0], rows[1]):
        above = peek(y.nodes, HIGH * y.nodes.shape[1] + k) - top
        below = peek(y.nodes, LOW * y.nodes.shape[1] + k) - top
        bits = nearest.owned(
            peek(near, _NEAR_WATER * STRIDE + above),
            peek(near, _NEAR_WET * STRIDE + above),
            peek(near, _NEAR_WATER * STRIDE + below),
        )
        poke(work.owned, k - rows[0], bits)


@step
def _along_x(
    prepared: PreparedBlock,
    patch: int,
    targets: tuple[AxisTargets, AxisTargets],
    rows: Run,
    columns: Run,
    code: int,
    work: _TensorScratch,
) -> None:
    """Fill those rows of `work.partial` that carry weight for the target `rows`."""
    (y, x), axes, plans = targets, work.solved.axes, work.plans[1]
    low = first_node(axes, 0, peek(y.nodes, rows[0])) & -LANES
    height = first_node(axes, 0, peek(y.nodes, rows[1] - 1)) + axes[STENCIL, 0] - low
    table, half = (
        prepared.sides[1].tables[axes[LEVEL, 1]].weights,
        prepared.patches.table[patch, COLUMN],
    )
    plan = find_plan(plans, x, table, axes, 1, half, columns, code == D_DX, prepared.interpolates)
    output = RowOutput(work.across, work.rows_across, 0, 0, work.everything, -1, 0.0, 0)
    layout = (low, STRIDE, axes[STENCIL, 1])
    sweep(
        (plans.jobs, plans.weights), plan, work.solved.window, layout, height, code == D_DX, output
    )
    shape = (columns[1] - columns[0], height)
    turn(work.across.double, (0, STRIDE), shape, 0.0, work.partial, (low * RUN, RUN))


@step
def _along_y(
    prepared: PreparedBlock,
    patch: int,
    y: AxisTargets,
    rows: Run,
    width: int,
    code: int,
    output: RowOutput,
    work: _TensorScratch,
) -> None:
    axes, plans = work.solved.axes, work.plans[0]
    table, half = (
        prepared.sides[0].tables[axes[LEVEL, 0]].weights,
        prepared.patches.table[patch, ROW],
    )
    plan = find_plan(plans, y, table, axes, 0, half, rows, code == D_DY, prepared.interpolates)
    layout = (0, RUN, axes[STENCIL, 0])
    sweep((plans.jobs, plans.weights), plan, work.partial, layout, width, code == D_DY, output)


@step
def _restore_nodes(
    values: Floats,
    layer: int,
    targets: tuple[AxisTargets, AxisTargets],
    rows: Run,
    columns: Run,
    output: RowOutput,
) -> None:
    """Taking a level off and putting it back can change a node's last bit."""
    y, x = targets
    listed = ON_NODE * x.nodes.shape[1]
    first, stop = x.nodes[NODES_BEFORE, columns[0]], x.nodes[NODES_BEFORE, columns[1]]
    for row in range(y.nodes[NODES_BEFORE, rows[0]], y.nodes[NODES_BEFORE, rows[1]]):
        j = peek(y.nodes, ON_NODE * y.nodes.shape[1] + row)
        source = (layer * values.shape[1] + peek(y.nodes, j)) * values.shape[2]
        at, bits = output.base + peek(y.offset, j), peek(output.owned, j - rows[0])
        for column in range(listed + first, listed + stop):
            k = peek(x.nodes, column)
            if bits >> (k - columns[0]) & 1:
                put(output.out, at + k - columns[0], peek(values, source + peek(x.nodes, k)))


@step
def _put_errors(
    prepared: PreparedBlock,
    patch: int,
    targets: tuple[AxisTargets, AxisTargets],
    rows: Run,
    columns: Run,
    output: RowOutput,
    solved: SolvedPatch,
) -> None:
    y, x = targets
    for j in range(rows[0], rows[1]):
        for k in range(columns[0], columns[1]):
            if output.owned[j - rows[0]] >> (k - columns[0]) & 1:
                node, fraction = (
                    (y.nodes[NODE, j], x.nodes[NODE, k]),
                    (y.fraction[j], x.fraction[k]),
                )
                error = separable.standard_error(prepared, patch, solved, node, fraction)
                put(output.out, output.base + y.offset[j] + k - columns[0], error)


@step
def _put_blanks(out: FlatOutput, base: int, y: AxisTargets, rows: Run, columns: Run) -> None:
    bits, width = _all_bits(columns), columns[1] - columns[0]
    for j in range(rows[0], rows[1]):
        at = base + peek(y.offset, j)
        for k in range(0, width, LANES):
            prefetch_output(out, at + width + k)
            put_lanes(out, at + k, splat(np.nan), bits >> k)


@step
def _evaluate_columns(
    prepared: PreparedBlock,
    patch: int,
    targets: tuple[AxisTargets, AxisTargets],
    rows: Run,
    columns: Run,
    code: int,
    out: FlatOutput,
    base: int,
    work: _TensorScratch,
) -> None:
    """One quantity of the solved patch, on all its target rows and a run of its columns."""
    y, width, table = targets[0], columns[1] - columns[0], prepared.patches.table
    shift = work.solved.offset[0] if code == VALUE else 0.0
    if code != ERROR:
        _along_x(prepared, patch, targets, rows, columns, code, work)
    for top in range(rows[0], rows[1], RUN):
        run, owned = (top, min(top + RUN, rows[1])), work.everything
        if table[patch, KIND] == COAST:
            _find_owned(prepared, patch, targets, run, columns, work)
            owned = work.owned
        output = RowOutput(out, y.offset, top, base, owned, _all_bits(columns), shift, width)
        if code == ERROR:
            _put_errors(prepared, patch, targets, run, columns, output, work.solved)
        else:
            _along_y(prepared, patch, y, run, width, code, output, work)
        if code == VALUE and prepared.interpolates:
            _restore_nodes(prepared.values, work.solved.place[SLICE], targets, run, columns, output)


@kernel
def _evaluate(
    prepared: PreparedBlock,
    targets: tuple[AxisTargets, AxisTargets],
    codes: Ints,
    out: FlatOutput,
    work: _TensorScratch,
) -> None:
    for layer, (first, stop, _) in enumerate(prepared.slices):
        _evaluate_slice(prepared, layer, (first, stop), targets, codes, out, work)


@step
def _evaluate_slice(
    prepared: PreparedBlock,
    layer: int,
    patches: Run,
    targets: tuple[AxisTargets, AxisTargets],
    codes: Ints,
    out: FlatOutput,
    work: _TensorScratch,
) -> None:
    y, x = targets
    table = prepared.patches.table
    for patch in range(*patches):
        kind, row, column = table[patch, KIND], table[patch, ROW], table[patch, COLUMN]
        halves = 2 if kind in (RECT, BLANK) else 1
        if kind != BLANK:
            separable.enter_patch(prepared, patch, work.solved)
            separable.enter_slice(prepared, patch, layer, work.solved, turned=True)
        rows, stop = (y.bounds[row], y.bounds[row + halves]), x.bounds[column + halves]
        for quantity in range(len(codes)):
            for left in range(x.bounds[column], stop, RUN):
                base = quantity * out.strides[0] + layer * out.strides[1]
                base, columns = base + x.offset[left], (left, min(left + RUN, stop))
                if kind == BLANK:
                    _put_blanks(out, base, y, rows, columns)
                else:
                    code = codes[quantity]
                    _evaluate_columns(
                        prepared, patch, targets, rows, columns, code, out, base, work
                    )
