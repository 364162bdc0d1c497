"""The separable solve of a whole window: its spectra, its weights and its standard error."""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import step
from plfe._jit.lanes import (
    LANES,
    aligned_zeros,
    peek,
    prefetch,
    splat,
    unrolled,
)
from plfe._jit.quads import Quad, load_quad, scaled, times
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import TIGHT
from plfe.patches.grid.lattice import COAST, COLUMN, KIND, ROW, GridPatches
from plfe.reference.weight_tables import SPREAD_STEPS, STRIDE, TERMS, stencil_start
from plfe.solvers.coast.completion import Completion
from plfe.solvers.grid.block_axis import BlockAxis
from plfe.solvers.grid.block_spectra import BlockSpectra
from plfe.solvers.grid.window_copy import read_window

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

    window: Floats  # (STRIDE, STRIDE): less its level, by rows or by columns
    axes: Ints  # (LEVEL … ENTRY, axis)
    place: Ints  # Its SLICE, its SLOT in the completion, and its WINDOW among the block's spectra.
    offset: Floats  # (1,): what was taken off the window


# ENTRY is the table row of the window's cell 0.
LEVEL, START, NODES, SPACING, SYMMETRIC, SPECTRUM, STENCIL, ENTRY = range(8)
SLICE, SLOT, WINDOW = range(3)


def solution_scratch() -> SolvedPatch:
    window = aligned_zeros(STRIDE, STRIDE)
    axes, place = np.zeros((ENTRY + 1, 2), np.int64), np.zeros(WINDOW + 1, np.int64)
    return SolvedPatch(window, axes, place, np.zeros(1))


@step
def enter_patch(prepared: PreparedBlock, patch: int, solved: SolvedPatch) -> None:
    """Note what a patch's windows have in common."""
    table, axes = prepared.patches.table, solved.axes
    level = min(table[patch, KIND], TIGHT)
    for axis in unrolled(2):
        side, half = prepared.sides[axis], table[patch, COLUMN if axis else ROW]
        axes[LEVEL, axis], axes[NODES, axis] = level, side.strip.nodes[level]
        axes[START, axis] = side.strip.window[level, half]
        axes[SPACING, axis] = side.spacings[level].which[half]
        axes[SYMMETRIC, axis] = side.tables[level].symmetric[axes[SPACING, axis]]


@step
def enter_slice(
    prepared: PreparedBlock, patch: int, layer: int, solved: SolvedPatch, turned: bool
) -> None:
    """Read one slice's window of the patch last entered, and take up its spectra."""
    table, axes, completion = prepared.patches.table, solved.axes, prepared.completion
    (height, width), rank = axes[NODES], prepared.slices[layer, 2]
    slot, window = completion.slot[patch] + rank, prepared.spectra.first[patch] + rank
    solved.place[SLICE], solved.place[SLOT], solved.place[WINDOW] = layer, slot, window
    if table[patch, KIND] == COAST:
        layout = slot * height * width, width
        solved.offset[0] = read_window(
            completion.values, layout, (height, width), solved.window, turned
        )
    else:
        _, rows, pitch = prepared.values.shape
        layout = (layer * rows + axes[START, 0]) * pitch + axes[START, 1], pitch
        solved.offset[0] = read_window(
            prepared.values, layout, (height, width), solved.window, turned
        )
        for at in range(layout[0] + width, layout[0] + width + height * pitch, pitch):
            prefetch(prepared.values, at + LANES // 2)  # The next patch is usually to the right.
            prefetch(prepared.values, at + LANES + LANES // 2)
    if patch + 2 < len(table) and table[patch + 2, KIND] == COAST:  # Slots are in another order.
        size = completion.values.shape[1] * completion.values.shape[2]
        for at in range(0, size + LANES - 1, LANES):
            prefetch(completion.values, (completion.slot[patch + 2] + rank) * size + at)
    for axis in unrolled(2):
        stencils = prepared.sides[axis].tables[axes[LEVEL, axis]].stencil
        spectrum = peek(prepared.spectra.spectra, 2 * window + axis)
        row = axes[SPACING, axis] * stencils.shape[1] + spectrum
        axes[SPECTRUM, axis], axes[STENCIL, axis] = spectrum, peek(stencils, row)
        axes[ENTRY, axis] = row * (axes[NODES, axis] + 1) + 1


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
        score = prepared.spectra.scores[solved.place[WINDOW], axis]
        variance += score / max(axes[NODES, axis] - 1, 1) * error**2
    if prepared.patches.table[patch, KIND] == COAST:
        # Completed values are smoother than measured ones, and add little to a score.
        size = axes[NODES, 0] * axes[NODES, 1]
        variance *= (size / (size - prepared.completion.filled[solved.place[SLOT]])) ** 2
        completed = 0.0
        for corner in range(4):
            up, right = corner >> 1, corner & 1
            j = min(max(node[0] - axes[START, 0] + up, 0), axes[NODES, 0] - 1)
            i = min(max(node[1] - axes[START, 1] + right, 0), axes[NODES, 1] - 1)
            share = abs(1 - up - fraction[0]) * abs(1 - right - fraction[1])
            completed += share * prepared.completion.error[solved.place[SLOT], j, i]
        variance += (_SHORE_FACTOR * completed) ** 2
    return math.sqrt(variance)
