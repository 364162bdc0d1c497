"""The factor K = UᵀU of a covariance on a window's valid nodes, with what else kriging needs of it.

U is stored by rows, with zeros on and below its diagonal and past the last node, so that every step
can work on whole vectors. Factors lie end to end in one array.
"""

import math
from typing import NamedTuple

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, fma, load, only, peek, poke, splat, store, total
from plfe.arrays import Floats, Ints
from plfe.solvers.coast.lag_tables import NUGGET, LagTables, lag_offset

_BLOCK = 2 * LANES


class Factor(NamedTuple):
    """Where the parts of one factor start. Each of their rows has `pitch` entries."""

    count: int  # Of valid nodes.
    pitch: int
    upper: int
    pivots: int  # The reciprocals of U's diagonal.
    ones: int  # U⁻ᵀ·1
    unknown: int  # A row for each unknown node, of its covariances; and zeros up to a whole vector.
    size: int


def factors_scratch(most_valid: int, most_unknown: int) -> Floats:
    """Room for the factors of LANES covariances."""
    return aligned_empty(LANES * factor_at(0, most_valid, most_unknown).size)


@step
def factor_at(number: int, valid: int, unknown: int) -> Factor:
    """The `number`-th factor for so many valid and unknown nodes."""
    pitch = (valid + _BLOCK - 1) & -_BLOCK
    size = pitch * (pitch + 2 + ((unknown + LANES - 1) & -LANES))
    pivots = number * size + pitch * pitch
    return Factor(valid, pitch, number * size, pivots, pivots + pitch, pivots + 2 * pitch, size)


@step
def subtract(
    target: Floats, at: int, amount: float, source: Floats, source_at: int, span: tuple[int, int]
) -> None:
    """Take a multiple of one row from another, in the vectors that hold a `span` of nodes."""
    for k in range(span[0] & -LANES, span[1], LANES):
        less = fma(splat(-amount), load(source, source_at + k), load(target, at + k))
        store(target, at + k, less)


@step
def dot(a: Floats, a_at: int, b: Floats, b_at: int, span: tuple[int, int]) -> float:
    low = high = splat(0.0)
    for k in range(span[0] & -_BLOCK, span[1], _BLOCK):
        low = fma(load(a, a_at + k), load(b, b_at + k), low)
        high = fma(load(a, a_at + k + LANES), load(b, b_at + k + LANES), high)
    return total(low + high)


@stage
def forward(factors: Floats, factor: Factor, vector: Floats, at: int) -> None:
    """vector ← U⁻ᵀ·vector."""
    for i in range(factor.count):
        solved = peek(vector, at + i) * peek(factors, factor.pivots + i)
        subtract(vector, at, solved, factors, factor.upper + i * factor.pitch, (i, factor.count))
        poke(vector, at + i, solved)


@stage
def _covariances(
    lags: LagTables,
    lanes: tuple[int, int],
    node: int,
    valid: Ints,
    factors: Floats,
    layout: tuple[int, int],
) -> None:
    """A node's row for each of some covariances. `layout` is its offset, and a factor's size."""
    for j in range(len(valid)):
        entry, at = lag_offset(lags, node, peek(valid, j)), layout[0] + j
        for lane in range(lanes[0], lanes[1]):
            poke(factors, at, peek(lags.table, entry + lane))
            at += layout[1]


@step
def _eliminate(factors: Floats, factor: Factor, top: int, left: int) -> None:
    """Take all the rows above `top` out of a vector of columns of the next four."""
    a = b = c = d = splat(0.0)
    for at in range(factor.upper, factor.upper + top * factor.pitch, factor.pitch):
        row = load(factors, at + left)
        a = fma(splat(peek(factors, at + top)), row, a)
        b = fma(splat(peek(factors, at + top + 1)), row, b)
        c = fma(splat(peek(factors, at + top + 2)), row, c)
        d = fma(splat(peek(factors, at + top + 3)), row, d)
    for index, known in enumerate((a, b, c, d)):
        at = factor.upper + (top + index) * factor.pitch + left
        store(factors, at, load(factors, at) - known)


@stage
def _decompose(factors: Floats, factor: Factor) -> None:
    count, pitch = factor.count, factor.pitch
    for top in range(0, count, 4):
        first = top & -LANES
        for left in range(first, count, LANES):
            _eliminate(factors, factor, top, left)
        for i in range(top, min(top + 4, count)):
            at = factor.upper + i * pitch
            pivot = 1 / math.sqrt(max(peek(factors, at + i) + NUGGET, NUGGET / 2))
            poke(factors, factor.pivots + i, pivot)
            beyond = only(load(factors, at + first), -2 << (i - first))
            store(factors, at + first, beyond * splat(pivot))
            for k in range(first + LANES, count, LANES):
                store(factors, at + k, load(factors, at + k) * splat(pivot))
            for later in range(i + 1, top + 4):
                amount = peek(factors, at + later)
                subtract(factors, factor.upper + later * pitch, amount, factors, at, (i, count))
    for i in range(count):
        poke(factors, factor.ones + i, 1.0)
    forward(factors, factor, factors, factor.ones)


@stage
def factorise(
    factors: Floats,
    number: int,
    lags: LagTables,
    lanes: tuple[int, int],
    valid: Ints,
    unknown: Ints,
) -> None:
    """Factor the covariances in a range of the table's `lanes`, from the `number`-th place on."""
    first, count = factor_at(number, len(valid), len(unknown)), lanes[1] - lanes[0]
    for at in range(first.upper, first.upper + count * first.size, LANES):
        store(factors, at, splat(0.0))
    for i in range(len(valid)):
        layout = first.upper + i * first.pitch + i, first.size
        _covariances(lags, lanes, valid[i], valid[i:], factors, layout)
    for i in range(len(unknown)):
        layout = first.unknown + i * first.pitch, first.size
        _covariances(lags, lanes, unknown[i], valid, factors, layout)
    for k in range(number, number + count):
        _decompose(factors, factor_at(k, len(valid), len(unknown)))


@stage
def variance_left(factors: Floats, factor: Factor, unknown: int, row: Floats) -> float:
    """The share of the variance that kriging leaves at the `unknown`-th unknown node."""
    ones, span = factor.ones, (0, factor.pitch)
    for k in range(0, factor.pitch, LANES):
        store(row, k, load(factors, factor.unknown + unknown * factor.pitch + k))
    forward(factors, factor, row, 0)
    drift = (1 - dot(factors, ones, row, 0, span)) ** 2 / dot(factors, ones, factors, ones, span)
    return max(1 - dot(row, 0, row, 0, span) + drift, NUGGET)
