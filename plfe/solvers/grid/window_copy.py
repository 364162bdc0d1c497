"""A patch's window, copied out of its field: by rows, by columns, or into a lane of its own."""

from plfe._jit.decorators import step
from plfe._jit.lanes import (
    LANES,
    Lanes,
    load_where,
    only,
    peek,
    poke,
    splat,
    store,
    transposed,
    unrolled,
)
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import LARGE, WINDOW_NODES
from plfe.reference.weight_tables import STRIDE

INTERLEAVED_ROW = WINDOW_NODES[LARGE] * LANES
_EVERY_LANE = (1 << LANES) - 1


@step
def _copy_turned(
    source: Floats, rows: tuple[int, ...], target: Floats, layout: tuple[int, int]
) -> None:
    """Copy LANES values from each of LANES offsets, as the columns of a square."""
    square: tuple[Lanes, ...] = ()
    for at in rows:
        square = (*square, load_where(source, at, _EVERY_LANE))
    for index, column in enumerate(transposed(square)):
        store(target, layout[0] + index * layout[1], column)


@step
def transpose(
    source: Floats, source_layout: tuple[int, int], target: Floats, target_layout: tuple[int, int]
) -> None:
    """Copy a square of LANES × LANES, turning rows into columns. A layout is (offset, pitch)."""
    rows: tuple[int, ...] = ()
    for index in unrolled(LANES):
        rows = (*rows, source_layout[0] + index * source_layout[1])
    _copy_turned(source, rows, target, target_layout)


@step
def interleave(source: Floats, corners: Ints, shape: tuple[int, int], windows: Floats) -> None:
    """Copy the windows that start at LANES `corners` into `windows`, (row, column, lane)."""
    (height, width), pitch = shape, source.shape[-1]
    # A few last columns are cheaper to copy on their own than as a square that overlaps.
    squared = width if width > LANES and width % LANES > 2 else width & -LANES
    for j in range(height):
        for left in range(0, squared, LANES):
            i = min(left, squared - LANES)
            rows: tuple[int, ...] = ()
            for lane in unrolled(LANES):
                rows = (*rows, peek(corners, lane) + j * pitch + i)
            _copy_turned(source, rows, windows, (j * INTERLEAVED_ROW + i * LANES, LANES))
        for i in range(squared, width):
            for lane in unrolled(LANES):
                value = peek(source, peek(corners, lane) + j * pitch + i)
                poke(windows, j * INTERLEAVED_ROW + i * LANES + lane, value)


@step
def turn(
    source: Floats,
    source_layout: tuple[int, int],
    shape: tuple[int, int],
    target: Floats,
    target_layout: tuple[int, int],
) -> None:
    """Transpose a matrix. Both arrays have room for whole squares; a layout is (offset, pitch)."""
    (start, pitch), (at, turned_pitch), (height, width) = source_layout, target_layout, shape
    for j in range(0, height, LANES):
        for i in range(0, width - 1, LANES):
            if j < height - 1:
                square = (at + i * turned_pitch + j, turned_pitch)
                transpose(source, (start + j * pitch + i, pitch), target, square)
    # A last row or column on its own is cheaper to copy than its squares.
    if height % LANES == 1:
        for i in range(width):
            value = peek(source, start + (height - 1) * pitch + i)
            poke(target, at + i * turned_pitch + height - 1, value)
    if width % LANES == 1:
        for j in range(height):
            value = peek(source, start + j * pitch + width - 1)
            poke(target, at + (width - 1) * turned_pitch + j, value)


@step
def read_window(
    source: Floats, layout: tuple[int, int], shape: tuple[int, int], window: Floats
) -> float:
    """Fill the first of `window`, less a level, which is returned. Zeros pad the lines."""
    (corner, pitch), (height, width) = layout, shape
    # Without its level taken off first, a field at 300 K would lose digits.
    level = peek(source, corner + (height >> 1) * pitch + (width >> 1))
    for i in range(0, max(width, 2 * LANES), LANES):
        bits = ((1 << width) - 1) >> i
        levels = only(splat(level), bits)
        for j in range(height):
            store(window, j * STRIDE + i, load_where(source, corner + j * pitch + i, bits) - levels)
        for j in range(height, _padded(height)):
            store(window, j * STRIDE + i, splat(0.0))
    return level


@step
def turn_window(shape: tuple[int, int], window: Floats) -> None:
    """Make the second of `window` the transpose of the first."""
    rows = max(shape[0], _padded(shape[0]))
    turn(window, (0, STRIDE), (rows, shape[1]), window, (STRIDE * STRIDE, STRIDE))


@step
def _padded(height: int) -> int:
    return max((height + LANES - 2) & -LANES, 2 * LANES)
