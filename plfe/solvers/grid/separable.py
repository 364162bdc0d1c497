"""The separable solve of a whole window: its spectra, its weights and its standard error."""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import step
from plfe._jit.lanes import LANES, Lanes, aligned_zeros, backwards, fma, load, peek, prefetch, splat
from plfe._jit.quads import Quad, load_quad, scaled, times
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import TIGHT
from plfe.patches.grid.lattice import COAST, COLUMN, KIND, ROW, GridPatches
from plfe.reference.weight_tables import SPREAD_STEPS, STRIDE, TERMS, stencil_start
from plfe.solvers.coast.completion import Completion
from plfe.solvers.grid.block_axis import BlockAxis
from plfe.solvers.grid.block_spectra import BlockSpectra
from plfe.solvers.grid.window_copy import read_window, turn_window

# Fields are rougher at the shore than in the water that a completion learns from.
_SHORE_FACTOR = 2.0


class PreparedBlock(NamedTuple):
    """All that the patches of a block need in order to be solved."""

    values: Floats  # (slice, row, column)
    patches: GridPatches
    slices: Ints  # As `GridPatches.of_slices` gives them.
    completion: Completion
    spectra: BlockSpectra
    sides: tuple[BlockAxis, BlockAxis]  # y, x
    interpolates: bool


class SolvedPatch(NamedTuple):
    """One solved patch. It is overwritten by the next."""

    window: Floats  # (2, STRIDE, STRIDE): less its level and padded with zeros; then its transpose
    axes: Ints  # (LEVEL … ENTRY, axis)
    place: Ints  # Its SLICE, and the SLOT of its window if that was completed.
    offset: Floats  # (1,): what was taken off the window
    variance: Floats  # Along y and x.


# ENTRY is the table row of the window's cell 0.
LEVEL, START, NODES, SYMMETRIC, STENCIL, ENTRY = range(6)
SLICE, SLOT = range(2)


def solution_scratch() -> SolvedPatch:
    window = aligned_zeros(2, STRIDE, STRIDE)
    axes, place = np.zeros((6, 2), np.int64), np.zeros(2, np.int64)
    return SolvedPatch(window, axes, place, np.zeros(1), np.zeros(2))


@step
def solve_patch(prepared: PreparedBlock, patch: int, layer: int, solved: SolvedPatch) -> None:
    table, axes = prepared.patches.table, solved.axes
    level = min(table[patch, KIND], TIGHT)
    y, x = prepared.sides
    top, left = (
        y.strip.window[level, table[patch, ROW]],
        x.strip.window[level, table[patch, COLUMN]],
    )
    height, width = y.strip.nodes[level], x.strip.nodes[level]
    wet, completion, rank = height * width, prepared.completion, prepared.slices[layer, 2]
    solved.place[SLICE], solved.place[SLOT] = layer, completion.slot[patch] + rank
    if table[patch, KIND] == COAST:
        layout = solved.place[SLOT] * height * width, width
        wet -= completion.filled[solved.place[SLOT]]
        solved.offset[0] = read_window(completion.values, layout, (height, width), solved.window)
    else:
        _, rows, pitch = prepared.values.shape
        layout = (layer * rows + top) * pitch + left, pitch
        solved.offset[0] = read_window(prepared.values, layout, (height, width), solved.window)
    turn_window((height, width), solved.window)

    if patch + 2 < len(table) and table[patch + 2, KIND] == COAST:  # Slots are in another order.
        size = completion.values.shape[1] * completion.values.shape[2]
        for at in range(0, size + LANES - 1, LANES):
            prefetch(completion.values, (completion.slot[patch + 2] + rank) * size + at)

    spacing = (
        y.spacings[level].which[table[patch, ROW]],
        x.spacings[level].which[table[patch, COLUMN]],
    )
    window = prepared.spectra.first[patch] + rank
    spectra = prepared.spectra.spectra[window]
    for axis in range(2):
        weights = prepared.sides[axis].tables[level].weights
        nodes = weights.shape[2] - 1
        axes[LEVEL, axis] = level
        axes[START, axis] = left if axis else top
        axes[NODES, axis] = nodes
        axes[SYMMETRIC, axis] = prepared.sides[axis].tables[level].symmetric[spacing[axis]]
        axes[STENCIL, axis] = (
            prepared.sides[axis].tables[level].stencil[spacing[axis], spectra[axis]]
        )
        axes[ENTRY, axis] = (spacing[axis] * weights.shape[1] + spectra[axis]) * (nodes + 1) + 1
        # Completed values are smoother than measured ones, and add little to a score.
        score = prepared.spectra.scores[window, axis] * (height * width / wet) ** 2
        solved.variance[axis] = score / max(nodes - 1, 1)


@step
def first_node(axes: Ints, axis: int, node: int) -> int:
    """Where, in the window, the stencil starts for the targets just past a node of the block."""
    return stencil_start(node - axes[START, axis], axes[STENCIL, axis], axes[NODES, axis])


@step
def weights_at(weights: Floats, row: int, fraction: float, slope: bool) -> Quad:
    """The weights of a stencil, and zeros after it, at a fraction of the cell in a table's row."""
    at, v = row * TERMS * STRIDE, splat(2 * fraction - 1)
    value = load_quad(weights, at + (TERMS - 1) * STRIDE)
    if slope:
        value = times(splat(2.0 * (TERMS - 1)), value)
        for term in range(TERMS - 2, 0, -1):
            value = scaled(
                v, value, times(splat(2.0 * term), load_quad(weights, at + term * STRIDE))
            )
    else:
        for term in range(TERMS - 2, -1, -1):
            value = scaled(v, value, load_quad(weights, at + term * STRIDE))
    return value


@step
def centred_weights(weights: Floats, row: int, fraction: float) -> tuple[Lanes, Lanes]:
    """The first and last eight weights of a symmetric stencil, for a target in its middle cell."""
    at, v = (row * TERMS + TERMS - 2) * STRIDE, splat(2 * fraction - 1)
    even, odd = load(weights, at), load(weights, at + STRIDE)
    for term in range(2, TERMS, 2):
        even = fma(even, v * v, load(weights, at - term * STRIDE))
        odd = fma(odd, v * v, load(weights, at + (1 - term) * STRIDE))
    return fma(odd, v, even), backwards(fma(odd, splat(1 - 2 * fraction), even))


@step
def standard_error(
    prepared: PreparedBlock,
    patch: int,
    solved: SolvedPatch,
    node: tuple[int, int],
    fraction: tuple[float, float],
) -> float:
    """That of the fit along each axis, and that of the completed values around the target."""
    axes = solved.axes
    variance = 0.0
    for axis in range(2):
        spread = prepared.sides[axis].tables[axes[LEVEL, axis]].spread
        steps = fraction[axis] * SPREAD_STEPS
        whole = min(int(steps), SPREAD_STEPS - 1)
        at = (axes[ENTRY, axis] + node[axis] - axes[START, axis]) * (SPREAD_STEPS + 1) + whole
        error = peek(spread, at) + (steps - whole) * (peek(spread, at + 1) - peek(spread, at))
        variance += solved.variance[axis] * error**2
    if prepared.patches.table[patch, KIND] == COAST:
        completed = 0.0
        for corner in range(4):
            up, right = corner >> 1, corner & 1
            j = min(max(node[0] - axes[START, 0] + up, 0), axes[NODES, 0] - 1)
            i = min(max(node[1] - axes[START, 1] + right, 0), axes[NODES, 1] - 1)
            share = abs(1 - up - fraction[0]) * abs(1 - right - fraction[1])
            completed += share * prepared.completion.error[solved.place[SLOT], j, i]
        variance += (_SHORE_FACTOR * completed) ** 2
    return math.sqrt(variance)
