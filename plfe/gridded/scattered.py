"""Evaluation at scattered targets: sort them by patch, then contract each with its window."""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.lattice import BLANK, COAST, COLUMN, KIND, RECT, ROW, SLICE
from plfe.gridded.block import D_DX, D_DY, ERROR, VALUE
from plfe.gridded.targets import Output, Ruler, nearest_nodes, put, split_target
from plfe.lanes import LANES, aligned_zeros, fma, load, peek, splat, store, total
from plfe.reference.tables import STRIDE
from plfe.solvers import interior
from plfe.solvers.interior import ENTRY, LEVEL, MEAN, NODES, START, Field, Solution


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
    _evaluate(field, points, codes, out, interior.solution_scratch(), aligned_zeros(STRIDE))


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
def _contract(
    tables: tuple[Floats, Floats],
    rows: tuple[int, int],
    fraction: tuple[float, float],
    code: int,
    solved: Solution,
    column: Floats,
) -> float:
    height, width, window = solved.axes[NODES, 0], solved.axes[NODES, 1], solved.window
    for node in range(0, height, LANES):
        store(
            column, node, interior.weights_at(tables[0], rows[0], node, fraction[0], code == D_DY)
        )
    a = b = c = d = splat(0.0)
    for j in range(height):
        weight = splat(peek(column, j))
        a = fma(weight, load(window, j * STRIDE), a)
        b = fma(weight, load(window, j * STRIDE + LANES), b)
        c = fma(weight, load(window, j * STRIDE + 2 * LANES), c)
        d = fma(weight, load(window, j * STRIDE + 3 * LANES), d)
    value = splat(0.0)
    for node in range(0, width, LANES):
        part = a if node == 0 else b if node == LANES else c if node == 2 * LANES else d
        value = fma(
            part, interior.weights_at(tables[1], rows[1], node, fraction[1], code == D_DX), value
        )
    return total(value)


@borrowing_kernel
def _evaluate(
    field: Field, points: Points, codes: Ints, out: Output, solved: Solution, column: Floats
) -> None:
    table, axes, (y, x) = field.patches.table, solved.axes, points.rulers
    for patch in range(len(table)):
        kind, layer = table[patch, KIND], table[patch, SLICE]
        if kind == BLANK:
            continue
        interior.solve_patch(field, patch, solved)
        level = axes[LEVEL, 0]
        tables = (field.sides[0].tables[level].weights, field.sides[1].tables[level].weights)
        bucket = _bucket(table[patch, ROW], table[patch, COLUMN], points.columns)
        for k in range(points.bounds[bucket], points.bounds[bucket + (4 if kind == RECT else 1)]):
            if kind == COAST:
                low, high = nearest_nodes(points.given[k, 0], y)
                near_rows = interior.nearest_rows(low, high, solved)
                low, high = nearest_nodes(points.given[k, 1], x)
                if not interior.owns(
                    field, patch, near_rows, interior.nearest_columns(low, high, solved)
                ):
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
                    value = _contract(tables, rows, (up, right), code, solved, column)
                    value += solved.numbers[MEAN] if code == VALUE else 0.0
                put(
                    out, quantity * out.strides[0] + layer * out.strides[1] + points.order[k], value
                )
