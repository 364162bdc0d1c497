"""The factor K = UᵀU of a covariance on a window's valid nodes, with what else kriging needs of it.

U is stored by rows, with zeros on and just below its diagonal and past the last node, so that every
step can work on whole vectors. Factors lie end to end in one array.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import (
    LANES,
    aligned_empty,
    fma,
    load,
    only,
    peek,
    poke,
    splat,
    store,
    total,
    unrolled,
)
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import WIDE, WINDOW_NODES
from plfe.solvers.coast.lag_tables import NUGGET, LagTables, lag_offset
from plfe.solvers.coast.node_sets import list_runs

_BLOCK = 2 * LANES
_MOST_RUNS = WINDOW_NODES[WIDE] * (WINDOW_NODES[WIDE] + 1) // 2


class Factor(NamedTuple):
    """Where the parts of one factor start. Each of their rows has `pitch` entries."""

    valid: int  # The number of valid nodes.
    pitch: int
    upper: int
    pivots: int  # The reciprocals of U's diagonal.
    ones: int  # U⁻ᵀ·1
    unknown: int  # A row for each unknown node, of its covariances; and zeros up to a whole four.
    size: int


def factors_scratch(most_valid: int, most_unknown: int) -> Floats:
    """Room for the factors of LANES covariances."""
    return aligned_empty(LANES * factor_at(0, most_valid, most_unknown).size)


@step
def factor_at(number: int, valid: int, unknown: int) -> Factor:
    """The `number`-th factor for so many valid and unknown nodes."""
    pitch, rows = (valid + LANES + _BLOCK - 1) & -_BLOCK, (valid + 3) & -4
    size = pitch * (rows + 2 + ((unknown + 3) & -4))
    pivots = number * size + rows * pitch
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
    """vector ← U⁻ᵀ·vector, four nodes at a time."""
    for top in range(0, factor.valid, 4):
        row = factor.upper + top * factor.pitch
        solved: tuple[float, ...] = ()
        for k in unrolled(4):
            left = peek(vector, at + top + k)
            for above, x in enumerate(solved):
                left -= x * peek(factors, row + above * factor.pitch + top + k)
            solved = (*solved, left * peek(factors, factor.pivots + top + k))
        for i in range((top + 4) & -LANES, factor.valid, LANES):
            rest = load(vector, at + i)
            for above, x in enumerate(solved):
                rest = fma(splat(-x), load(factors, row + above * factor.pitch + i), rest)
            store(vector, at + i, rest)
        for k, x in enumerate(solved):
            poke(vector, at + top + k, x)


@step
def _clear(factors: Floats, start: int, stop: int) -> None:
    for at in range(start, stop, LANES):
        store(factors, at, splat(0.0))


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
    count, pitch = factor.valid, factor.pitch
    for top in range(0, count, 4):
        first = top & -LANES
        for left in range(first, count, LANES):
            _eliminate(factors, factor, top, left)
        for i in range(top, min(top + 4, count)):
            at = factor.upper + i * pitch
            pivot = 1 / math.sqrt(max(peek(factors, at + i) + NUGGET, NUGGET / 2))
            poke(factors, factor.pivots + i, pivot)
            beyond = only(load(factors, at + first), -2 << (i - first))
            store(factors, at + (top & -_BLOCK), splat(0.0))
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
def _fill_rows(
    lags: LagTables,
    covariances: tuple[int, int],
    nodes: Ints,
    runs: Ints,
    factors: Floats,
    start: int,
    factor: Factor,
) -> None:
    """A row from `start` on for each of `nodes`, in a factor and those after it."""
    for i in range(len(nodes)):
        row = start + i * factor.pitch
        for node, column in runs:  # What a vector writes past its run, the next one overwrites.
            entry, at = lag_offset(lags, peek(nodes, i), node), row + column
            for covariance in range(covariances[0], covariances[1]):
                store(factors, at, load(lags.table, covariance * lags.table.shape[1] + entry))
                at += factor.size
        for number in range(covariances[1] - covariances[0]):
            for column in range(factor.valid, factor.pitch, LANES):
                at = row + number * factor.size + min(column, factor.pitch - LANES)
                store(factors, at, splat(0.0))


@stage
def factorise(
    factors: Floats,
    number: int,
    lags: LagTables,
    covariances: tuple[int, int],
    valid: Ints,
    unknown: Ints,
) -> None:
    """Factor a range of the table's covariances, from the `number`-th place on."""
    first, runs = factor_at(number, len(valid), len(unknown)), np.empty((_MOST_RUNS, 2), np.int64)
    count = list_runs(valid, LANES, runs)
    _fill_rows(lags, covariances, valid, runs[:count], factors, first.upper, first)
    _fill_rows(lags, covariances, unknown, runs[:count], factors, first.unknown, first)
    for k in range(number, number + covariances[1] - covariances[0]):
        factor = factor_at(k, len(valid), len(unknown))
        _clear(factors, factor.upper + len(valid) * factor.pitch, factor.unknown)
        _clear(factors, factor.unknown + len(unknown) * factor.pitch, factor.upper + factor.size)
        _decompose(factors, factor)


@stage
def variance_left(factors: Floats, factor: Factor, unknown: int, row: Floats) -> float:
    """The share of the variance that kriging leaves at the `unknown`-th unknown node."""
    ones, span = factor.ones, (0, factor.valid)
    for k in range(0, factor.pitch, LANES):
        store(row, k, load(factors, factor.unknown + unknown * factor.pitch + k))
    forward(factors, factor, row, 0)
    drift = (1 - dot(factors, ones, row, 0, span)) ** 2 / dot(factors, ones, factors, ones, span)
    return max(1 - dot(row, 0, row, 0, span) + drift, NUGGET)
