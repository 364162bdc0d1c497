"""The separable solve of a whole window: its spectra, its weights and its standard error."""

import math
from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import step
from plfe.geometry.axis import LARGE, SMALL
from plfe.geometry.lattice import COAST, COLUMN, KIND, RECT, ROW, SLICE, Patches, Strip
from plfe.lanes import LANES, Lanes, aligned_zeros, fma, load, peek, poke, splat, store
from plfe.reference.tables import SPREAD_STEPS, STRIDE, TERMS, Tables
from plfe.solvers.choice import ChoiceScratch, choice_scratch, choose_spectra
from plfe.solvers.coast import Completion


class Side(NamedTuple):
    """One axis of a block: its lattice, and the references of its windows."""

    strip: Strip
    spacing: Ints  # (level, half cell): into the tables' first dimension
    tables: tuple[Tables, Tables]  # By level.


class Field(NamedTuple):
    """All that the patches of a block need in order to be solved."""

    values: Floats  # (slice, row, column)
    patches: Patches
    completion: Completion
    sides: tuple[Side, Side]  # y, x
    interpolates: bool


class Solution(NamedTuple):
    """One solved patch. It is overwritten by the next."""

    window: Floats  # (STRIDE, STRIDE), less `numbers[MEAN]`
    axes: Ints  # (LEVEL … ENTRY, axis)
    numbers: Floats  # The variance along y and x, and MEAN.
    choice: ChoiceScratch


LEVEL, START, NODES, SPECTRUM, ENTRY = range(5)  # ENTRY is the table row of the window's cell 0.
MEAN = 2


def solution_scratch() -> Solution:
    window = aligned_zeros(STRIDE, STRIDE)
    return Solution(window, np.zeros((5, 2), np.int64), np.zeros(3), choice_scratch())


@step
def solve_patch(field: Field, patch: int, solved: Solution) -> None:
    table, axes = field.patches.table, solved.axes
    level = LARGE if table[patch, KIND] == RECT else SMALL
    y, x = field.sides
    top, left = (
        y.strip.window[level, table[patch, ROW]],
        x.strip.window[level, table[patch, COLUMN]],
    )
    height, width = y.strip.nodes[level], x.strip.nodes[level]
    wet = height * width
    if table[patch, KIND] == COAST:
        source, pitch = field.completion.values, width
        corner = field.completion.slot[patch] * height * width
        wet = 0
        for j in range(height):
            bits = field.patches.water[patch, j]
            while bits:
                bits &= bits - 1
                wet += 1
    else:
        source, pitch = field.values, field.values.shape[2]
        corner = (table[patch, SLICE] * source.shape[1] + top) * pitch + left

    # Without its level taken off first, a field at 300 K would lose digits.
    mean = peek(source, corner + height // 2 * pitch + width // 2)
    whole = width // LANES * LANES
    for j in range(height):
        for i in range(0, whole, LANES):
            store(solved.window, j * STRIDE + i, load(source, corner + j * pitch + i) - splat(mean))
        for i in range(whole, STRIDE, LANES):
            store(solved.window, j * STRIDE + i, splat(0.0))
        for i in range(whole, width):
            poke(solved.window, j * STRIDE + i, peek(source, corner + j * pitch + i) - mean)
    solved.numbers[MEAN] = mean

    spacing = (y.spacing[level, table[patch, ROW]], x.spacing[level, table[patch, COLUMN]])
    spectra = choose_spectra(
        solved.window, y.tables[level], spacing[0], x.tables[level], spacing[1], solved.choice
    )
    for axis in range(2):
        weights = field.sides[axis].tables[level].weights
        nodes = weights.shape[2] - 1
        axes[LEVEL, axis] = level
        axes[START, axis] = left if axis else top
        axes[NODES, axis] = nodes
        axes[SPECTRUM, axis] = spectra[axis]
        axes[ENTRY, axis] = (spacing[axis] * weights.shape[1] + spectra[axis]) * (nodes + 1) + 1
        # Completed values are smoother than measured ones, and add little to a score.
        score = solved.choice.scores[axis, spectra[axis]] * height * width / wet
        solved.numbers[axis] = score / max(nodes - 1, 1)


@step
def weights_at(weights: Floats, row: int, first: int, fraction: float, slope: bool) -> Lanes:
    """The weights of eight nodes from `first`, at a fraction of the cell in one row of a table."""
    at, v = row * TERMS * STRIDE + first, splat(2 * fraction - 1)
    value, derivative = load(weights, at + (TERMS - 1) * STRIDE), splat(0.0)
    for term in range(TERMS - 2, -1, -1):
        derivative = fma(derivative, v, value)
        value = fma(value, v, load(weights, at + term * STRIDE))
    return derivative + derivative if slope else value


@step
def owns(field: Field, patch: int, rows: int, columns: int) -> bool:
    """Whether a coast patch's water owns a target whose nearest nodes are given as window bits.

    On a tie between separate waters the greater row wins. Two in one row are never separate.
    """
    water, wet = field.patches.water, field.patches.wet
    upper, lower = rows >> 8, rows & 255
    if wet[patch, upper] & columns:
        return water[patch, upper] & columns != 0
    return water[patch, lower] & columns != 0


@step
def nearest_rows(low: int, high: int, solved: Solution) -> int:
    start = solved.axes[START, 0]
    return (high - start) << 8 | (low - start)


@step
def nearest_columns(low: int, high: int, solved: Solution) -> int:
    start = solved.axes[START, 1]
    return 1 << (low - start) | 1 << (high - start)


@step
def standard_error(
    field: Field, patch: int, solved: Solution, node: tuple[int, int], fraction: tuple[float, float]
) -> float:
    """That of the fit along each axis, and that of the completed values around the target."""
    axes = solved.axes
    variance = 0.0
    for axis in range(2):
        spread = field.sides[axis].tables[axes[LEVEL, axis]].spread
        steps = fraction[axis] * SPREAD_STEPS
        whole = min(int(steps), SPREAD_STEPS - 1)
        at = (axes[ENTRY, axis] + node[axis] - axes[START, axis]) * (SPREAD_STEPS + 1) + whole
        error = peek(spread, at) + (steps - whole) * (peek(spread, at + 1) - peek(spread, at))
        variance += solved.numbers[axis] * error**2
    if field.patches.table[patch, KIND] == COAST:
        completed = 0.0
        for corner in range(4):
            up, right = corner >> 1, corner & 1
            j = min(max(node[0] - axes[START, 0] + up, 0), axes[NODES, 0] - 1)
            i = min(max(node[1] - axes[START, 1] + right, 0), axes[NODES, 1] - 1)
            share = abs(1 - up - fraction[0]) * abs(1 - right - fraction[1])
            completed += share * field.completion.error[field.completion.slot[patch], j, i]
        variance += completed**2
    return math.sqrt(variance)
