"""The spectra of every window of a block, chosen before any target is evaluated."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage
from plfe._jit.lanes import LANES, aligned_zeros
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import LEVELS, TIGHT
from plfe.patches.grid.lattice import BLANK, COAST, COLUMN, KIND, MASK, ROW, GridPatches
from plfe.solvers.coast.completion import Completion
from plfe.solvers.grid.block_axis import BlockAxis
from plfe.solvers.grid.spectrum_choice import ChoiceScratch, choice_scratch, choose_spectra
from plfe.solvers.grid.window_copy import INTERLEAVED_ROW, interleave


class BlockSpectra(NamedTuple):
    first: Ints  # (patches,): the number of a patch's window in its first slice. The others follow.
    spectra: Ints  # (window, axis)
    scores: Floats  # The same: a line's variance times its length


class _Windows(NamedTuple):
    """Those of one kind and one pair of spacings, which can be chosen for together."""

    values: Floats
    completed: Floats
    sides: tuple[BlockAxis, BlockAxis]
    corners: Ints  # (LANES,): where each starts, in `completed` for a COAST and else in `values`
    numbers: Ints
    interleaved: Floats
    choice: ChoiceScratch


def choose_for_block(
    values: Floats,
    patches: GridPatches,
    completion: Completion,
    sides: tuple[BlockAxis, BlockAxis],
) -> BlockSpectra:
    table = patches.table
    counts = np.bincount(patches.masks)[table[:, MASK]] * (table[:, KIND] != BLANK)
    shape = (counts.sum(), 2)
    result = BlockSpectra(np.cumsum(counts) - counts, np.empty(shape, np.uint8), np.empty(shape))
    level = np.minimum(table[:, KIND], TIGHT)
    y, x = (
        np.stack([side.spacings[each].which for each in LEVELS])[level, table[:, half]]
        for side, half in zip(sides, (ROW, COLUMN), strict=True)
    )
    order = np.lexsort((x, y, table[:, KIND], table[:, MASK]))
    listed = np.column_stack([table[order, KIND], y[order], x[order], order])
    corners, numbers = np.zeros((2, LANES), np.int64)
    interleaved = aligned_zeros(INTERLEAVED_ROW // LANES, INTERLEAVED_ROW)
    windows = _Windows(
        values, completion.values, sides, corners, numbers, interleaved, choice_scratch()
    )
    _choose_all(table, listed, patches.of_slices(), completion.slot, windows, result)
    return result


@stage
def _choose(
    windows: _Windows, count: int, kind: int, spacings: tuple[int, int], result: BlockSpectra
) -> None:
    level, (y, x) = min(kind, TIGHT), windows.sides
    shape = y.strip.nodes[level], x.strip.nodes[level]
    for spare in range(count, LANES):
        windows.corners[spare] = windows.corners[0]
    if kind == COAST:
        interleave(windows.completed, windows.corners, shape, windows.interleaved)
    else:
        interleave(windows.values, windows.corners, shape, windows.interleaved)
    tables = y.tables[level].scoring, x.tables[level].scoring
    choose_spectra(windows.interleaved, count, tables, spacings, windows.choice)
    for window in range(count):
        for axis in range(2):
            result.spectra[windows.numbers[window], axis] = windows.choice.spectra[axis, window]
            result.scores[windows.numbers[window], axis] = windows.choice.scores[axis, window]


@kernel
def _choose_all(
    table: Ints, listed: Ints, slices: Ints, slots: Ints, windows: _Windows, result: BlockSpectra
) -> None:
    """`listed` has each patch's kind, spacings and row of `table`, with like ones together."""
    (y, x), (_, rows, pitch) = windows.sides, windows.values.shape
    size = windows.completed.shape[1] * windows.completed.shape[2]
    for layer, (first, stop, rank) in enumerate(slices):
        count = 0
        for k in range(first, stop):
            kind, y_spacing, x_spacing, patch = listed[k]
            if kind == BLANK:
                break
            level = min(kind, TIGHT)
            top = y.strip.window[level, table[patch, ROW]]
            corner = (layer * rows + top) * pitch + x.strip.window[level, table[patch, COLUMN]]
            windows.corners[count] = (slots[patch] + rank) * size if kind == COAST else corner
            windows.numbers[count] = result.first[patch] + rank
            count += 1
            later = listed[min(k + 1, stop - 1)]
            unlike = (later[0], later[1], later[2]) != (kind, y_spacing, x_spacing)
            if count == LANES or k + 1 == stop or unlike:
                _choose(windows, count, kind, (y_spacing, x_spacing), result)
                count = 0
