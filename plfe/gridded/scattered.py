"""Evaluation at scattered targets: sort them by patch, then contract each with its window."""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, SLICE
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.targets import Output, Ruler, nearest_nodes, prefetch_output, put, split_target
from plfe.lanes import LANES, aligned_zeros, fma, load, peek, splat, store, total
from plfe.reference.tables import DIFFERENCES, STRIDE
from plfe.solvers import interior
from plfe.solvers.interior import ENTRY, LEVEL, NODES, START, Field, Solution

_AHEAD = 8  # Results go back to their unsorted places, which the processor cannot foresee.
_LAST_ROW, _LAST_COLUMN, _ROW_WEIGHTS = range(3)


class Points(NamedTuple):
    """Targets sorted by half cell, with the four of a lattice cell side by side."""

    rulers: tuple[Ruler, Ruler]
    columns: int  # Of lattice cells.
    bounds: Ints
    order: Ints
    given: Floats  # (target, axis), sorted. Decides the mask.
    straight: Floats  # The same as the solvers see them.


def sort_points(
    given: tuple[Floats, Floats],
    straight: tuple[Floats, Floats],
    rulers: tuple[Ruler, Ruler],
    halves: tuple[int, int],
) -> Points:
    count = len(given[0])
    bounds = np.zeros(halves[0] * halves[1] + 2, np.int64)
    places = np.empty((count, 2))
    points = Points(rulers, halves[1] // 2, bounds, np.empty(count, np.int64), places, places)
    _sort(given[0], given[1], np.empty(count, np.int32), points)
    if straight[0] is given[0] and straight[1] is given[1]:
        return points
    order = points.order[: bounds[-1]]
    return points._replace(straight=np.stack([straight[0][order], straight[1][order]], axis=1))


def occupied_halves(points: Points) -> Bools:
    filled = (np.diff(points.bounds[:-1]) > 0).reshape(-1, points.columns, 2, 2)
    return np.ascontiguousarray(filled.transpose(0, 2, 1, 3)).reshape(-1, 2 * points.columns)


def evaluate_scattered(field: Field, points: Points, codes: Ints, out: Output) -> None:
    """Write the targets that have a value, and leave the others as they are."""
    _evaluate(field, points, codes, out, interior.solution_scratch(), aligned_zeros(3, STRIDE))


@step
def _bucket(row: int, column: int, columns: int) -> int:
    return ((row >> 1) * columns + (column >> 1)) * 4 + (row & 1) * 2 + (column & 1)


@borrowing_kernel
def _sort(ty: Floats, tx: Floats, buckets: Ints, points: Points) -> None:
    (y, x), bounds = points.rulers, points.bounds
    for k in range(len(ty)):
        buckets[k] = -1
        if y.low <= ty[k] <= y.high and x.low <= tx[k] <= x.high:
            row, column = (
                y.half[split_target(ty[k], y)[0] + 1],
                x.half[split_target(tx[k], x)[0] + 1],
            )
            buckets[k] = _bucket(row, column, points.columns)
            bounds[buckets[k] + 2] += 1
    for bucket in range(2, len(bounds)):
        bounds[bucket] += bounds[bucket - 1]
    for k in range(len(ty)):
        if buckets[k] >= 0:
            at = bounds[buckets[k] + 1]
            bounds[buckets[k] + 1] += 1
            points.order[at], points.given[at, 0], points.given[at, 1] = k, ty[k], tx[k]


@step
def _take_off_edges(solved: Solution, edges: Floats) -> float:
    """Make the window relative to its last row and column, and return the corner's value.

    Weights sum to one, so the last node's is then not needed, and 25 nodes fit three vectors.
    """
    last_row, last_column, window = (
        solved.axes[NODES, 0] - 1,
        solved.axes[NODES, 1] - 1,
        solved.window,
    )
    corner = window[0, last_row, last_column]
    for k in range(DIFFERENCES):
        edges[_LAST_ROW, k] = window[0, last_row, k] - corner if k < last_column else 0.0
        edges[_LAST_COLUMN, k] = window[0, k, last_column] - corner if k < last_row else 0.0
    for j in range(DIFFERENCES):
        end = splat(window[0, j, last_column])
        for i in range(0, DIFFERENCES, LANES):
            relative = load(window, j * STRIDE + i) - end - load(edges, _LAST_ROW * STRIDE + i)
            store(window, j * STRIDE + i, relative if j < last_row else splat(0.0))
    return corner


@step
def _contract(
    tables: tuple[Floats, Floats],
    rows: tuple[int, int],
    fraction: tuple[float, float],
    code: int,
    solved: Solution,
    edges: Floats,
) -> float:
    """A value relative to the window's corner, or a derivative."""
    window, along_edge = solved.window, splat(0.0)
    for node in range(0, DIFFERENCES, LANES):
        weights = interior.weights_at(tables[0], rows[0], node, fraction[0], code == D_DY)
        store(edges, _ROW_WEIGHTS * STRIDE + node, weights)
        along_edge = fma(weights, load(edges, _LAST_COLUMN * STRIDE + node), along_edge)
    first = interior.weights_at(tables[1], rows[1], 0, fraction[1], code == D_DX)
    second = interior.weights_at(tables[1], rows[1], LANES, fraction[1], code == D_DX)
    third = interior.weights_at(tables[1], rows[1], 2 * LANES, fraction[1], code == D_DX)
    a = b = c = d = e = f = splat(0.0)
    if code != D_DY:
        at = _LAST_ROW * STRIDE
        a, b, c = load(edges, at), load(edges, at + LANES), load(edges, at + 2 * LANES)
    for j in range(0, DIFFERENCES, 2):
        at, weight = j * STRIDE, splat(peek(edges, _ROW_WEIGHTS * STRIDE + j))
        a = fma(weight, load(window, at), a)
        b = fma(weight, load(window, at + LANES), b)
        c = fma(weight, load(window, at + 2 * LANES), c)
        at, weight = at + STRIDE, splat(peek(edges, _ROW_WEIGHTS * STRIDE + j + 1))
        d = fma(weight, load(window, at), d)
        e = fma(weight, load(window, at + LANES), e)
        f = fma(weight, load(window, at + 2 * LANES), f)
    value = fma(a + d, first, splat(0.0) if code == D_DX else along_edge)
    return total(fma(c + f, third, fma(b + e, second, value)))


@step
def _owns(field: Field, patch: int, points: Points, k: int, solved: Solution) -> bool:
    water, wet = field.patches.water, field.patches.wet
    top, start = solved.axes[START, 0], solved.axes[START, 1]
    below, above = nearest_nodes(points.given[k, 0], points.rulers[0])
    left, right = nearest_nodes(points.given[k, 1], points.rulers[1])
    columns = 1 << (left - start) | 1 << (right - start)
    mine = interior.owned(
        int(water[patch, above - top] & columns != 0),
        int(wet[patch, above - top] & columns != 0),
        int(water[patch, below - top] & columns != 0),
    )
    return mine != 0


@borrowing_kernel
def _evaluate(
    field: Field, points: Points, codes: Ints, out: Output, solved: Solution, edges: Floats
) -> None:
    table, axes, (y, x) = field.patches.table, solved.axes, points.rulers
    for patch in range(len(table)):
        kind, layer = table[patch, KIND], table[patch, SLICE]
        if kind == BLANK:
            continue
        interior.solve_patch(field, patch, solved)
        corner = _take_off_edges(solved, edges) + solved.choice.level[0]
        level = axes[LEVEL, 0]
        tables = (field.sides[0].tables[level].weights, field.sides[1].tables[level].weights)
        bucket = _bucket(table[patch, ROW], table[patch, COLUMN], points.columns)
        for k in range(points.bounds[bucket], points.bounds[bucket + (4 if kind == RECT else 1)]):
            ahead = points.order[min(k + _AHEAD, points.bounds[-1] - 1)]
            prefetch_output(out, layer * out.strides[1] + ahead)
            if kind == COAST and not _owns(field, patch, points, k, solved):
                continue
            j, up = split_target(points.straight[k, 0], y)
            i, right = split_target(points.straight[k, 1], x)
            rows = (axes[ENTRY, 0] + j - axes[START, 0], axes[ENTRY, 1] + i - axes[START, 1])
            for quantity in range(len(codes)):
                code = codes[quantity]
                if code == ERROR:
                    value = interior.standard_error(field, patch, solved, (j, i), (up, right))
                elif code == VALUE and up == 0 and right == 0 and field.interpolates:
                    value = field.values[layer, j, i]
                else:
                    value = _contract(tables, rows, (up, right), code, solved, edges)
                    value += corner if code == VALUE else 0.0
                put(
                    out, quantity * out.strides[0] + layer * out.strides[1] + points.order[k], value
                )
