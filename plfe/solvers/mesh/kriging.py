"""Kriging on scattered sites, with the eight covariances of a bank side by side.

K = L·Lᵀ. Every row, of L or of a right-hand side, is `pitch` vectors long, and rows are worked on
in fours. A count that is no multiple of four is filled up with sites that are unrelated to any.
"""

import math

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, fma, load, peek, poke, root, splat, store
from plfe.arrays import Floats
from plfe.reference.radial_covariances import (
    CURVATURE,
    DEGREE,
    NUGGET,
    POLYNOMIAL,
    SLOPE,
    SQUARINGS,
    XX,
    XY,
    YY,
)

FORWARD, BACKWARD, FACTORING = range(3)
# The rows of a factor, after which come those of L. `_LOGS` holds only two vectors.
_PIVOTS, _LOGS, ONES, _FIRST = 0, 1, 2, 6


def factor_shape(sites: int) -> tuple[int, int, int]:
    """The pitch is odd, so that a column does not fall on few lines of the cache."""
    padded = -(-sites // 4) * 4
    return _FIRST + padded, padded + 1, LANES


@stage
def covariances(
    bank: Floats, places: Floats, count: int, x: float, y: float, z: float, out: Floats, row: int
) -> None:
    """Between one place and each of the first `count`, with zeros up to a multiple of four."""
    at, one = row * out.shape[1] * LANES, splat(1.0)
    is_round = peek(bank, XX * LANES) == 1
    # Two short loops let the processor work on many sites at once.
    for j in range(count):
        a, b, c = peek(places, 3 * j) - x, peek(places, 3 * j + 1) - y, peek(places, 3 * j + 2) - z
        square, distance = splat(a * a + b * b + c * c), splat(math.sqrt(a * a + b * b + c * c))
        if not is_round:
            square = fma(load(bank, XX * LANES), splat(a * a), splat(c * c))
            square = fma(load(bank, XY * LANES), splat(a * b), square)
            square = fma(load(bank, YY * LANES), splat(b * b), square)
            distance = root(square, 0.0)
        grown = fma(load(bank, SLOPE * LANES), distance, load(bank, CURVATURE * LANES) * square)
        store(out, at + j * LANES, grown / (one + grown))
    for j in range(count):
        fallen = lost = load(out, at + j * LANES)
        total = load(bank, (POLYNOMIAL + DEGREE) * LANES)
        for k in range(DEGREE):
            total = fma(total, fallen, load(bank, (POLYNOMIAL + DEGREE - 1 - k) * LANES))
        for _ in range(SQUARINGS):  # Squaring q itself would lose two digits.
            lost = lost * (splat(2.0) - lost)
        store(out, at + j * LANES, total * (one - lost))
    for j in range(count, (count + 3) // 4 * 4):
        store(out, at + j * LANES, splat(0.0))


@stage
def substitute(factor: Floats, rows: Floats, first: int, count: int, way: int) -> None:
    """Apply L⁻¹ or L⁻ᵀ to four rows. While FACTORING, those are the last four of L so far."""
    pitch = factor.shape[1] * LANES
    at, size = first * pitch, (count + 3) // 4 * 4
    for done in range(size):
        j, k, along, down = done, 0, LANES, LANES
        entry = (_FIRST + j) * pitch
        if way == BACKWARD:
            j, k, along, down = size - 1 - done, (size - 1) * LANES, -LANES, -pitch
            entry = (_FIRST + size - 1) * pitch + j * LANES
        a = b = c = d = splat(0.0)
        for _ in range(done):
            known = load(factor, entry)
            a = fma(known, load(rows, at + k), a)
            b = fma(known, load(rows, at + pitch + k), b)
            c = fma(known, load(rows, at + 2 * pitch + k), c)
            d = fma(known, load(rows, at + 3 * pitch + k), d)
            k, entry = k + along, entry + down
        here = at + j * LANES
        store(rows, here, load(rows, here) - a)
        store(rows, here + pitch, load(rows, here + pitch) - b)
        store(rows, here + 2 * pitch, load(rows, here + 2 * pitch) - c)
        store(rows, here + 3 * pitch, load(rows, here + 3 * pitch) - d)
        if way == FACTORING and j >= size - 4:
            store(
                factor, _PIVOTS * pitch + j * LANES, splat(1.0) / root(load(factor, entry), 5e-15)
            )
        for row in range(here, here + 4 * pitch, pitch):
            store(rows, row, load(rows, row) * load(factor, _PIVOTS * pitch + j * LANES))


@step
def inner(a: Floats, row: int, b: Floats, other: int, count: int, out: Floats) -> None:
    """The product of two rows, lane by lane."""
    pitch, even = a.shape[1] * LANES, splat(0.0)
    odd = even
    for j in range(0, (count + 3) // 4 * 4 * LANES, 2 * LANES):
        even = fma(load(a, row * pitch + j), load(b, other * pitch + j), even)
        odd = fma(load(a, row * pitch + j + LANES), load(b, other * pitch + j + LANES), odd)
    store(out, 0, even + odd)


@stage
def factorise(bank: Floats, places: Floats, count: int, factor: Floats) -> None:
    """Also gives L⁻¹·1 in the row ONES, scaled to a length of one, for the free mean."""
    pitch, size = factor.shape[1] * LANES, (count + 3) // 4 * 4
    for i in range(size):
        at = (_FIRST + i) * pitch
        for j in range(i // 4 * 4 + 4):
            store(factor, at + j * LANES, splat(0.0))
        if i < count:
            x, y, z = peek(places, 3 * i), peek(places, 3 * i + 1), peek(places, 3 * i + 2)
            covariances(bank, places, i, x, y, z, factor, _FIRST + i)
        store(factor, at + i * LANES, splat(1.0) + load(bank, NUGGET * LANES))
        for row in range(ONES, ONES + 4):
            store(factor, row * pitch + i * LANES, splat(1.0 * (i < count)))
        if i % 4 == 3:
            substitute(factor, factor, _FIRST + i - 3, i + 1, FACTORING)
    substitute(factor, factor, ONES, count, FORWARD)
    for lane in range(LANES):
        squares, product, logs = 0.0, 1.0, 0.0
        for j in range(count):
            squares += peek(factor, ONES * pitch + j * LANES + lane) ** 2
            product *= peek(factor, _PIVOTS * pitch + j * LANES + lane)
            if not 1e-200 < product < 1e200:
                product, logs = 1.0, logs + math.log(product)
        poke(factor, _LOGS * pitch + lane, math.log(squares) - 2 * (logs + math.log(product)))
        poke(factor, _LOGS * pitch + LANES + lane, 1 / math.sqrt(squares))
    for j in range(ONES * pitch, ONES * pitch + size * LANES, LANES):
        store(factor, j, load(factor, j) * load(factor, _LOGS * pitch + LANES))


@step
def log_determinant(factor: Floats, lane: int) -> float:
    """That of K, with the term that a free mean adds to the likelihood."""
    return peek(factor, _LOGS * factor.shape[1] * LANES + lane)


@step
def mean_error(factor: Floats, lane: int) -> float:
    """The standard error of the mean, for a field of unit variance."""
    return peek(factor, (_LOGS * factor.shape[1] + 1) * LANES + lane)


@step
def add_ones(factor: Floats, amounts: Floats, rows: Floats, row: int, count: int) -> None:
    """Add the row ONES to another, times an amount for each lane."""
    pitch = factor.shape[1] * LANES
    for j in range(0, (count + 3) // 4 * 4 * LANES, LANES):
        at = row * pitch + j
        store(rows, at, fma(load(amounts, 0), load(factor, ONES * pitch + j), load(rows, at)))
