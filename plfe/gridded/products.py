"""The small matrix product at the heart of evaluation, four rows at a time in registers."""

from plfe.arrays import Floats
from plfe.compiled import step
from plfe.lanes import LANES, Lanes, fma, load, peek, splat, store

WIDTH = 64  # The row length of a product: one bit of a word for each column.


@step
def four_rows(
    left: Floats,
    rows: tuple[int, int, int, int],
    inner: int,
    right: Floats,
    layout: tuple[int, int],
    shape: tuple[int, int],
    shift: float,
    out: Floats,
    out_at: int,
) -> None:
    """left·right + shift, for the `rows` of `left` at those offsets and with the step `inner`.

    `layout` is the offset and row length of `right`, and `shape` is the part of it to use.
    """
    (right_at, pitch), (depth, width) = layout, shape
    for column in range(0, width - LANES, 2 * LANES):
        a = b = c = d = e = f = g = h = splat(0.0)
        for k in range(depth):
            at = right_at + k * pitch + column
            low, high = load(right, at), load(right, at + LANES)
            factor = splat(peek(left, rows[0] + k * inner))
            a, e = fma(factor, low, a), fma(factor, high, e)
            factor = splat(peek(left, rows[1] + k * inner))
            b, f = fma(factor, low, b), fma(factor, high, f)
            factor = splat(peek(left, rows[2] + k * inner))
            c, g = fma(factor, low, c), fma(factor, high, g)
            factor = splat(peek(left, rows[3] + k * inner))
            d, h = fma(factor, low, d), fma(factor, high, h)
        _store_four(out, out_at + column, shift, a, b, c, d)
        _store_four(out, out_at + column + LANES, shift, e, f, g, h)
    if (width - 1) % (2 * LANES) < LANES:
        column = (width - 1) // LANES * LANES
        a = b = c = d = splat(0.0)
        for k in range(depth):
            low = load(right, right_at + k * pitch + column)
            a = fma(splat(peek(left, rows[0] + k * inner)), low, a)
            b = fma(splat(peek(left, rows[1] + k * inner)), low, b)
            c = fma(splat(peek(left, rows[2] + k * inner)), low, c)
            d = fma(splat(peek(left, rows[3] + k * inner)), low, d)
        _store_four(out, out_at + column, shift, a, b, c, d)


@step
def _store_four(out: Floats, at: int, shift: float, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(out, at, a + splat(shift))
    store(out, at + WIDTH, b + splat(shift))
    store(out, at + 2 * WIDTH, c + splat(shift))
    store(out, at + 3 * WIDTH, d + splat(shift))
