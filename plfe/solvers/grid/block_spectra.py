"""The spectra of every window of a block, chosen before any target is evaluated."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage, step
from plfe._jit.lanes import LANES, aligned_zeros
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import LEVELS, TIGHT
from plfe.patches.grid.lattice import (
    BLANK,
    COAST,
    COLUMN,
    KIND,
    MASK,
    ROW,
    GridPatches,
    SlicesByMask,
)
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
    keys = np.stack([x, y, table[:, KIND], table[:, MASK]])
    order = np.lexsort(keys)
    order = order[table[order, KIND] != BLANK]
    runs = np.flatnonzero(np.diff(keys[:, order], prepend=-1, append=-1).any(axis=0))
    corners, numbers = np.zeros((2, LANES), np.int64)
    interleaved = aligned_zeros(INTERLEAVED_ROW // LANES, INTERLEAVED_ROW)
    windows = _Windows(
        values, completion.values, sides, corners, numbers, interleaved, choice_scratch()
    )
    _choose_all(table, order, runs, patches.by_mask(), completion.slot, windows, result)
    return result


@stage
def _choose(windows: _Windows, count: int, patch: Ints, result: BlockSpectra) -> None:
    """Choose for the `count` windows in hand, which are like that of one row of the table."""
    level, (y, x) = min(patch[KIND], TIGHT), windows.sides
    shape = y.strip.nodes[level], x.strip.nodes[level]
    for spare in range(count, LANES):
        windows.corners[spare] = windows.corners[0]
    if patch[KIND] == COAST:
        interleave(windows.completed, windows.corners, shape, windows.interleaved)
    else:
        interleave(windows.values, windows.corners, shape, windows.interleaved)
    tables = y.tables[level].scoring, x.tables[level].scoring
    spacings = y.spacings[level].which[patch[ROW]], x.spacings[level].which[patch[COLUMN]]
    choose_spectra(windows.interleaved, count, tables, spacings, windows.choice)
    for window in range(count):
        for axis in range(2):
            result.spectra[windows.numbers[window], axis] = windows.choice.spectra[axis, window]
            result.scores[windows.numbers[window], axis] = windows.choice.scores[axis, window]


@step
def _corner(windows: _Windows, patch: Ints, layer: int, slot: int) -> int:
    if patch[KIND] == COAST:
        return slot * windows.completed.shape[1] * windows.completed.shape[2]
    (y, x), (_, rows, pitch), level = windows.sides, windows.values.shape, patch[KIND]
    top, left = y.strip.window[level, patch[ROW]], x.strip.window[level, patch[COLUMN]]
    return (layer * rows + top) * pitch + left


@kernel
def _choose_all(
    table: Ints,
    order: Ints,
    runs: Ints,
    slices: SlicesByMask,
    slots: Ints,
    windows: _Windows,
    result: BlockSpectra,
) -> None:
    """`runs` cuts the patches in `order` into those of one mask, kind and pair of spacings."""
    for run in range(len(runs) - 1):
        alike, count = order[runs[run] : runs[run + 1]], 0
        first = table[alike[0]]
        layers = slices.layers[slices.bounds[first[MASK]] : slices.bounds[first[MASK] + 1]]
        # Windows are taken in the order in which they lie in memory.
        inner = len(layers) if first[KIND] == COAST else len(alike)
        for outer in range(len(alike) * len(layers) // inner):
            for k in range(inner):
                patch, rank = (alike[outer], k) if first[KIND] == COAST else (alike[k], outer)
                corner = _corner(windows, table[patch], layers[rank], slots[patch] + rank)
                windows.corners[count], windows.numbers[count] = corner, result.first[patch] + rank
                count += 1
                if count == LANES:
                    _choose(windows, count, first, result)
                    count = 0
        if count:
            _choose(windows, count, first, result)
