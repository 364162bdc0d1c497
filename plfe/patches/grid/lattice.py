"""The patches of a masked grid.

A lattice cell whose whole window is wet is one large patch. Any other cell is split in four, and
each quarter has a small patch for each body of water that reaches its core. Land has none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import LANES, finite_bits, peek, poke
from plfe.arrays import Bools, Floats, Ints
from plfe.patches.graph import PatchGraph
from plfe.patches.grid.axis import CORE_CELLS, LARGE, SMALL, TIGHT, WINDOW_NODES, Axis
from plfe.patches.grid.connectivity import flood

GRID_KINDS = ("rect", "coast")

# The first three kinds are all wet, and are numbered like the level of their window. A COAST patch
# has a TIGHT window that needs completing. A BLANK row stands before the patches of a split cell.
RECT, SHORE, INSHORE, COAST, BLANK = range(5)
KIND, MASK, ROW, COLUMN = range(4)


class LatticeStrip(NamedTuple):
    """A run of lattice cells along one axis, in half cells, with nodes counted from the block's.

    The arrays are (level, half cell). At the LARGE level both halves describe the whole cell.
    """

    first: Ints  # The core's first node.
    last: Ints  # Its last, which is below `first` for a half that the axis's end leaves empty.
    window: Ints  # The window's first node.
    nodes: Ints  # (level,) The window's length.
    ghosts: Ints  # (2, half cell) Nodes below and above the core that may own a target in it.


class SlicesByMask(NamedTuple):
    layers: Ints  # The slices, with those of one mask together and in order.
    bounds: Ints  # (masks + 1,): where each mask's are in `layers`


class GridPatches(NamedTuple):
    """Patches, with those of one mask and of one lattice cell together.

    Slices that have the same mask have the same patches, which are listed once.
    """

    table: Ints  # (patches, 4): KIND, MASK, and the half cells ROW and COLUMN
    water: Ints  # (patches, window row): a bit for each node of its own water, in the TIGHT window
    wet: Ints  # The same for all wet nodes of its window.
    masks: Ints  # (slice,): which mask each has

    def take(self, chosen: Bools) -> "GridPatches":
        return GridPatches(self.table[chosen], self.water[chosen], self.wet[chosen], self.masks)

    def by_mask(self) -> SlicesByMask:
        bounds = np.append(0, np.cumsum(np.bincount(self.masks)))
        return SlicesByMask(np.argsort(self.masks, kind="stable"), bounds)

    def of_slices(self) -> Ints:
        """(slice, 3): the start and stop of its patches, and its rank among its mask's slices."""
        layers, firsts = self.by_mask()
        bounds = np.searchsorted(self.table[:, MASK], np.arange(len(firsts)))
        ranks = np.argsort(layers) - firsts[self.masks]
        return np.column_stack([bounds[self.masks], bounds[self.masks + 1], ranks])


class Wanted(NamedTuple):
    """Where the targets are."""

    halves: Bools  # The half cells that hold any.
    nodes: Bools  # The nodes that are nearest to any. Water without one needs no patch.


def lattice_strip(axis: Axis, cells: Ints, origin: int, length: int) -> LatticeStrip:
    """The cells within a block of `length` nodes, which must hold all that their patches read."""
    starts, stops = axis.cell_support(cells)
    if (starts < origin).any() or (stops > origin + length).any():
        raise IndexError(
            f"The patches need nodes {starts[0]} to {stops[-1]}, which the block lacks."
        )
    whole_first, whole_last = (np.repeat(nodes, 2) for nodes in axis.core(cells))
    half_first = whole_first + np.tile([0, CORE_CELLS[SMALL]], len(cells))
    half_last = np.minimum(half_first + CORE_CELLS[SMALL], whole_last)
    half_last[(half_last == half_first) & (half_first > whole_first)] -= 1
    levels = range(len(WINDOW_NODES))
    first = np.stack([whole_first if level == LARGE else half_first for level in levels])
    last = np.stack([whole_last if level == LARGE else half_last for level in levels])
    window = np.stack([axis.window_start(first[level], level) for level in levels])
    ghosts = [axis.closed[0] & (half_first == 0), axis.closed[1] & (half_last == axis.size - 1)]
    nodes = np.array([axis.window_nodes(level) for level in levels])
    return LatticeStrip(
        first - origin, last - origin, window - origin, nodes, np.array(ghosts, np.int64)
    )


def find_patches(
    values: Floats, rows: LatticeStrip, columns: LatticeStrip, wanted: Wanted
) -> GridPatches:
    """The patches that have targets, in C-contiguous slices whose land is not finite."""
    # A row has room for the four bytes that are read from any of its nodes on.
    packed = np.zeros((len(values) + 1, values.shape[1], values.shape[2] // 8 + 5), np.uint8)
    _pack_water(values, packed)
    packed[-1, :, : -(-values.shape[2] // 8)] = np.packbits(wanted.nodes, -1, bitorder="little")
    seen: dict[bytes, int] = {}
    alike = [seen.setdefault(mask.tobytes(), layer) for layer, mask in enumerate(packed[:-1])]
    distinct, masks = np.unique(alike, return_inverse=True)
    packed, scratch = packed[[*distinct, -1]], np.zeros((3, WINDOW_NODES[TIGHT] + 2), np.int64)
    room = len(distinct) * min(wanted.halves.size, 2 * int(np.count_nonzero(wanted.halves)))
    while True:
        water, wet = np.empty((2, room, WINDOW_NODES[TIGHT]), np.int32)
        found = GridPatches(np.empty((room, 4), np.int64), water, wet, masks)
        count = _scan(packed, rows, columns, wanted.halves, scratch, found)
        if count <= room:
            return GridPatches(found.table[:count], water[:count], wet[:count], masks)
        room = count


def patch_graph(
    parts: Sequence[tuple[GridPatches, tuple[LatticeStrip, LatticeStrip], tuple[int, int, int]]],
) -> PatchGraph:
    """The table of patches, each with its strips and its block's first slice, row and column.

    A patch that several parts hold is listed once.
    """
    rows = np.vstack([np.empty((0, 10 + WINDOW_NODES[TIGHT]), int), *(_rows(*p) for p in parts)])
    if len(parts) > 1:
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
    core, window = rows[:, 2:6].astype(np.float64), rows[:, 6:10].astype(np.float64)
    kind, task = rows[:, 0].astype(np.uint8), np.zeros(len(rows), np.int64)
    return PatchGraph(GRID_KINDS, kind, core, window, task, slice=rows[:, 1].copy())


def _rows(
    patches: GridPatches, strips: tuple[LatticeStrip, LatticeStrip], origin: tuple[int, int, int]
) -> Ints:
    """Each patch's kind, slice, core and window, and its water, which tells two in a cell apart."""
    runs = [np.arange(first, stop) for first, stop, _ in patches.of_slices()]
    listed, layers = np.concatenate(runs), np.repeat(np.arange(len(runs)), [*map(len, runs)])
    real = patches.table[listed, KIND] != BLANK
    table = patches.table[listed[real]]
    level = np.minimum(table[:, KIND], TIGHT)
    core, window = np.empty((2, len(table), 4), np.int64)
    for side, strip, start, half in zip((1, 0), strips, origin[1:], table.T[ROW:], strict=True):
        core[:, side] = strip.first[level, half] + start
        core[:, side + 2] = strip.last[level, half] + start
        window[:, side] = strip.window[level, half] + start
        window[:, side + 2] = window[:, side] + strip.nodes[level] - 1
    water = patches.water[listed[real]] * (table[:, KIND] == COAST)[:, None]
    return np.column_stack([level != LARGE, layers[real] + origin[0], core, window, water])


@kernel
def _pack_water(values: Floats, packed: Ints) -> None:
    width, pitch = values.shape[2], packed.shape[2]
    for row in range(values.shape[0] * values.shape[1]):
        for byte in range(width // LANES):
            poke(packed, row * pitch + byte, finite_bits(values, row * width + byte * LANES))
        last = 0
        for i in range(width & -LANES, width):
            last |= math.isfinite(peek(values, row * width + i)) << i % LANES
        poke(packed, row * pitch + width // LANES, last)


@step
def _wet_bits(packed: Ints, layer: int, row: int, column: int, count: int) -> int:
    word = np.int64(0)
    for byte in range(4):
        word |= np.int64(packed[layer, row, (column >> 3) + byte]) << (8 * byte)
    return int(word >> (column & 7)) & ((1 << count) - 1)


@step
def _all_wet(
    packed: Ints, rows: LatticeStrip, columns: LatticeStrip, place: tuple[int, int, int], level: int
) -> bool:
    top, left = rows.window[level, place[1]], columns.window[level, place[2]]
    width = columns.nodes[level]
    for j in range(rows.nodes[level]):
        if _wet_bits(packed, place[0], top + j, left, width) != (1 << width) - 1:
            return False
    return True


@step
def _add(found: GridPatches, count: int, kind: int, layer: int, row: int, column: int) -> int:
    if count < len(found.table):
        found.table[count, KIND] = kind
        found.table[count, MASK] = layer
        found.table[count, ROW] = row
        found.table[count, COLUMN] = column
    return count + 1


@step
def _add_waters(
    packed: Ints,
    rows: LatticeStrip,
    columns: LatticeStrip,
    place: tuple[int, int, int],
    scratch: Ints,
    found: GridPatches,
    count: int,
) -> int:
    """Add a small patch for each body of water that is wanted in one half cell's core."""
    layer, row, column = place
    if _all_wet(packed, rows, columns, place, SMALL):
        return _add(found, count, SHORE, layer, row, column)
    if _all_wet(packed, rows, columns, place, TIGHT):
        return _add(found, count, INSHORE, layer, row, column)
    top, left = rows.window[TIGHT, row], columns.window[TIGHT, column]
    height, width = rows.nodes[TIGHT], columns.nodes[TIGHT]
    for j in range(height):
        # scratch[2] is the water that has no patch yet.
        scratch[0, j + 1] = scratch[2, j + 1] = _wet_bits(packed, layer, top + j, left, width)
    low = columns.first[SMALL, column] - columns.ghosts[0, column] - left
    high = columns.last[SMALL, column] + columns.ghosts[1, column] - left
    core = (2 << high) - (1 << low)
    lowest = rows.first[SMALL, row] - rows.ghosts[0, row] - top
    for j in range(lowest, rows.last[SMALL, row] + rows.ghosts[1, row] - top + 1):
        near = core & _wet_bits(packed, len(packed) - 1, top + j, left, width)
        while scratch[2, j + 1] & near:
            seeds = scratch[2, j + 1] & near
            for k in range(height):
                scratch[1, k + 1] = seeds & -seeds if k == j else 0
            flood(scratch, height)
            for k in range(height):
                scratch[2, k + 1] &= ~scratch[1, k + 1]
            if count < len(found.table):
                for k in range(found.water.shape[1]):
                    found.water[count, k] = scratch[1, k + 1]
                    found.wet[count, k] = scratch[0, k + 1]
            count = _add(found, count, COAST, layer, row, column)
    return count


@kernel
def _scan(
    packed: Ints,
    rows: LatticeStrip,
    columns: LatticeStrip,
    wanted: Bools,
    scratch: Ints,
    found: GridPatches,
) -> int:
    """Fill `found` as far as it goes, and return the number of rows that it needs.

    `packed` has the bits of each mask, and then those of the wanted nodes.
    """
    count = 0
    for layer in range(len(packed) - 1):
        for row in range(0, wanted.shape[0], 2):
            for column in range(0, wanted.shape[1], 2):
                needed = False
                for quarter in range(4):
                    needed |= wanted[row + quarter // 2, column + quarter % 2]
                if not needed:
                    continue
                whole = _all_wet(packed, rows, columns, (layer, row, column), LARGE)
                kind = RECT if whole else BLANK
                count = _add(found, count, kind, layer, row, column)
                for quarter in range(4 if kind == BLANK else 0):
                    place = (layer, row + quarter // 2, column + quarter % 2)
                    if wanted[place[1], place[2]]:
                        count = _add_waters(packed, rows, columns, place, scratch, found, count)
    return count
