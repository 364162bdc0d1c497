"""A patch's window, copied out of its field: by rows, by columns, or into a lane of its own.

A layout is (offset, pitch). Copies by rows and by columns take a level off, without which a field
at 300 K would lose digits.
"""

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
Layout = tuple[int, int]


@step
def _copy_turned(
    source: Floats, rows: tuple[int, ...], level: float, target: Floats, layout: Layout
) -> None:
    """Copy LANES values from each of LANES offsets, as the columns of a square."""
    square: tuple[Lanes, ...] = ()
    for at in rows:
        square = (*square, load_where(source, at, _EVERY_LANE) - splat(level))
    for index, column in enumerate(transposed(square)):
        store(target, layout[0] + index * layout[1], column)


@step
def transpose(
    source: Floats, source_layout: Layout, level: float, target: Floats, target_layout: Layout
) -> None:
    """Copy a square of LANES × LANES, less a level, turning rows into columns."""
    rows: tuple[int, ...] = ()
    for index in unrolled(LANES):
        rows = (*rows, source_layout[0] + index * source_layout[1])
    _copy_turned(source, rows, level, target, target_layout)


@step
def _squared(length: int) -> int:
    """How much of a line to copy in squares, of which the last may overlap the one before."""
    return length if length > LANES and length % LANES > 2 else length & -LANES


@step
def interleave(source: Floats, corners: Ints, shape: tuple[int, int], windows: Floats) -> None:
    """Copy the windows that start at LANES `corners` into `windows`, (row, column, lane)."""
    (height, width), pitch, squared = shape, source.shape[-1], _squared(shape[1])
    for j in range(height):
        for left in range(0, squared, LANES):
            i = min(left, squared - LANES)
            rows: tuple[int, ...] = ()
            for lane in unrolled(LANES):
                rows = (*rows, peek(corners, lane) + j * pitch + i)
            _copy_turned(source, rows, 0.0, windows, (j * INTERLEAVED_ROW + i * LANES, LANES))
        for i in range(squared, width):
            for lane in unrolled(LANES):
                value = peek(source, peek(corners, lane) + j * pitch + i)
                poke(windows, j * INTERLEAVED_ROW + i * LANES + lane, value)


@step
def turn(
    source: Floats,
    source_layout: Layout,
    shape: tuple[int, int],
    level: float,
    target: Floats,
    target_layout: Layout,
) -> None:
    """Transpose a matrix, less a level."""
    (start, pitch), (at, turned_pitch), (height, width) = source_layout, target_layout, shape
    tall, wide = _squared(height), _squared(width)
    for top in range(0, tall, LANES):
        for left in range(0, wide, LANES):
            j, i = min(top, tall - LANES), min(left, wide - LANES)
            square = (at + i * turned_pitch + j, turned_pitch)
            transpose(source, (start + j * pitch + i, pitch), level, target, square)
    for j in range(tall, height):
        for i in range(wide):
            poke(target, at + i * turned_pitch + j, peek(source, start + j * pitch + i) - level)
    for i in range(wide, width):
        for j in range(height):
            poke(target, at + i * turned_pitch + j, peek(source, start + j * pitch + i) - level)


@step
def read_window(
    source: Floats, layout: Layout, shape: tuple[int, int], window: Floats, turned: bool
) -> float:
    """Fill `window` or its transpose, less a level, which is returned. The rest stays finite."""
    (corner, pitch), (height, width) = layout, shape
    level = peek(source, corner + (height >> 1) * pitch + (width >> 1))
    if turned:
        turn(source, layout, shape, level, window, (0, STRIDE))
    elif width < LANES:
        for j in range(height):
            values = load_where(source, corner + j * pitch, (1 << width) - 1)
            store(window, j * STRIDE, only(values - splat(level), (1 << width) - 1))
    else:
        for left in range(0, width, LANES):
            i = min(left, width - LANES)
            for j in range(height):
                values = load_where(source, corner + j * pitch + i, _EVERY_LANE)
                store(window, j * STRIDE + i, values - splat(level))
    return level
