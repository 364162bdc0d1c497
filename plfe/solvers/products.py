"""The small matrix product behind factoring and evaluating, four rows at a time in registers."""

from plfe.arrays import Floats
from plfe.compiled import step
from plfe.lanes import LANES, Lanes, fma, load, peek, splat, store

WIDTH = 64  # The row length of a product: one bit of a word for each column.
BLOCK = 2 * LANES  # The columns that one call computes.


@step
def four_rows(
    left: Floats,
    rows: tuple[int, int, int, int],
    inner: int,
    right: Floats,
    layout: tuple[int, int],
    band: tuple[int, int],
    width: int,
    shift: float,
    out: Floats,
    out_at: int,
) -> None:
    """left·right + shift, for the `rows` of `left` at those offsets and with the step `inner`.

    `layout` is the offset and row length of `right`. Only the terms in `band` are summed, and
    only as many vectors of a BLOCK are computed as `width` needs.
    """
    right_at, pitch = layout
    a = b = c = d = e = f = g = h = splat(0.0)
    if width > LANES:
        for k in range(band[0], band[1]):
            low, high = load(right, right_at + k * pitch), load(right, right_at + k * pitch + LANES)
            factor = splat(peek(left, rows[0] + k * inner))
            a, e = fma(factor, low, a), fma(factor, high, e)
            factor = splat(peek(left, rows[1] + k * inner))
            b, f = fma(factor, low, b), fma(factor, high, f)
            factor = splat(peek(left, rows[2] + k * inner))
            c, g = fma(factor, low, c), fma(factor, high, g)
            factor = splat(peek(left, rows[3] + k * inner))
            d, h = fma(factor, low, d), fma(factor, high, h)
        _store_four(out, out_at + LANES, shift, e, f, g, h)
    else:
        for k in range(band[0], band[1]):
            low = load(right, right_at + k * pitch)
            a = fma(splat(peek(left, rows[0] + k * inner)), low, a)
            b = fma(splat(peek(left, rows[1] + k * inner)), low, b)
            c = fma(splat(peek(left, rows[2] + k * inner)), low, c)
            d = fma(splat(peek(left, rows[3] + k * inner)), low, d)
    _store_four(out, out_at, shift, a, b, c, d)


@step
def _store_four(out: Floats, at: int, shift: float, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(out, at, a + splat(shift))
    store(out, at + WIDTH, b + splat(shift))
    store(out, at + 2 * WIDTH, c + splat(shift))
    store(out, at + 3 * WIDTH, d + splat(shift))
