"""Kriging from many nodes with one covariance, where eight side by side would cost too much.

K = UᵀU. U is stored by rows, with zeros on and below its diagonal, so that every step can work on
whole vectors. Each covariance that a pattern has needed keeps its factor, for the next slice.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, fma, load, peek, poke, splat, store, total
from plfe._jit.quads import WIDEST, load_quad, minus, scaled, store_quad, zeros
from plfe.arrays import Floats, Ints
from plfe.solvers.coast.lag_tables import NUGGET, LagTables, lag_offset

_BLOCK = 2 * LANES
_VECTORS = min(WIDEST, 2)  # Of a row, eliminated at once.

# After U, a factor holds these rows, and then the covariances of each unknown node.
_PIVOTS, _ONES, _UNKNOWN = range(3)
_VALUES, _SPARE = range(2)


class DenseKriging(NamedTuple):
    factors: Floats
    held: Ints  # (LANES,): where each covariance's factor starts, or −1
    rows: Floats  # (_VALUES or _SPARE, node)
    variance: Floats  # (1,): the last estimate


def dense_scratch(most_valid: int, most_unknown: int) -> DenseKriging:
    pitch = _pitch(most_valid)
    factors = aligned_empty(LANES * pitch * (pitch + _UNKNOWN + most_unknown))
    return DenseKriging(factors, np.full(LANES, -1), aligned_empty(2, pitch), np.zeros(1))


@step
def _pitch(count: int) -> int:
    return (count + _BLOCK - 1) // _BLOCK * _BLOCK


@step
def _subtract(
    target: Floats, at: int, amount: float, source: Floats, source_at: int, span: tuple[int, int]
) -> None:
    for k in range(span[0] // LANES * LANES, span[1], LANES):
        store(
            target, at + k, fma(splat(-amount), load(source, source_at + k), load(target, at + k))
        )


@step
def _dot(a: Floats, a_at: int, b: Floats, b_at: int, span: tuple[int, int]) -> float:
    low = high = splat(0.0)
    for k in range(span[0] // _BLOCK * _BLOCK, span[1], _BLOCK):
        low = fma(load(a, a_at + k), load(b, b_at + k), low)
        high = fma(load(a, a_at + k + LANES), load(b, b_at + k + LANES), high)
    return total(low + high)


@step
def _forward(factors: Floats, start: int, count: int, vector: Floats, at: int) -> None:
    """vector ← U⁻ᵀ·vector."""
    pitch = _pitch(count)
    for i in range(count):
        solved = peek(vector, at + i) * peek(factors, start + (pitch + _PIVOTS) * pitch + i)
        _subtract(vector, at, solved, factors, start + i * pitch, (i, pitch))
        poke(vector, at + i, solved)


@stage
def _covariances(
    lags: LagTables, lane: int, node: int, valid: Ints, first: int, out: Floats, at: int
) -> None:
    for j in range(first, len(valid)):
        poke(out, at + j, peek(lags.table, lag_offset(lags, node, peek(valid, j)) + lane))


@step
def _eliminate(factors: Floats, start: int, pitch: int, top: int, left: int) -> None:
    """Take all the rows above `top` out of a block of columns of the next four."""
    a = b = c = d = zeros()
    for at in range(start, start + top * pitch, pitch):
        row = load_quad(factors, at + left)
        a = scaled(splat(peek(factors, at + top)), row, a)
        b = scaled(splat(peek(factors, at + top + 1)), row, b)
        c = scaled(splat(peek(factors, at + top + 2)), row, c)
        d = scaled(splat(peek(factors, at + top + 3)), row, d)
    for index, known in enumerate((a, b, c, d)):
        at = start + (top + index) * pitch + left
        store_quad(factors, at, minus(load_quad(factors, at), known), _VECTORS)


@stage
def _factor(
    dense: DenseKriging, start: int, lags: LagTables, lane: int, valid: Ints, unknown: Ints
) -> None:
    factors, count, pitch = dense.factors, len(valid), _pitch(len(valid))
    after = start + pitch * pitch
    for at in range(start, after + (_UNKNOWN + len(unknown)) * pitch, LANES):
        store(factors, at, splat(0.0))
    for i in range(count):
        _covariances(lags, lane, valid[i], valid, i, factors, start + i * pitch)
        poke(factors, after + _ONES * pitch + i, 1.0)
    for i in range(len(unknown)):
        _covariances(lags, lane, unknown[i], valid, 0, factors, after + (_UNKNOWN + i) * pitch)

    for top in range(0, count, 4):
        first = top // _BLOCK * _BLOCK
        for left in range(first, pitch, _VECTORS * LANES):
            _eliminate(factors, start, pitch, top, left)
        for i in range(top, min(top + 4, count)):
            at = start + i * pitch
            pivot = 1 / math.sqrt(max(peek(factors, at + i) + NUGGET, NUGGET / 2))
            poke(factors, after + _PIVOTS * pitch + i, pivot)
            for k in range(first, pitch, LANES):
                store(factors, at + k, load(factors, at + k) * splat(pivot))
            for k in range(first, i + 1):
                poke(factors, at + k, 0.0)
            for later in range(i + 1, top + 4):
                _subtract(
                    factors,
                    start + later * pitch,
                    peek(factors, at + later),
                    factors,
                    at,
                    (i, pitch),
                )
    _forward(factors, start, count, factors, after + _ONES * pitch)


@stage
def krige(
    dense: DenseKriging, lags: LagTables, lane: int, window: Floats, valid: Ints, unknown: Ints
) -> None:
    """Fill the window's unknown nodes. The mean is left free."""
    factors, rows, count, pitch = dense.factors, dense.rows, len(valid), _pitch(len(valid))
    if dense.held[lane] < 0:
        used = 0
        for start in dense.held:
            used += start >= 0
        dense.held[lane] = used * pitch * (pitch + _UNKNOWN + len(unknown))
        _factor(dense, dense.held[lane], lags, lane, valid, unknown)
    start, span = dense.held[lane], (0, pitch)
    after = start + pitch * pitch
    ones = after + _ONES * pitch
    for i in range(pitch):
        poke(rows, i, peek(window, valid[i]) if i < count else 0.0)
    _forward(factors, start, count, rows, 0)
    mean = _dot(factors, ones, rows, 0, span) / _dot(factors, ones, factors, ones, span)
    _subtract(rows, 0, mean, factors, ones, span)
    dense.variance[0] = _dot(rows, 0, rows, 0, span) / max(count - 1, 1)
    for i in range(count - 1, -1, -1):
        known = _dot(factors, start + i * pitch, rows, 0, (i, pitch))
        poke(rows, i, (peek(rows, i) - known) * peek(factors, after + _PIVOTS * pitch + i))
    for i in range(len(unknown)):
        poke(
            window, unknown[i], mean + _dot(factors, after + (_UNKNOWN + i) * pitch, rows, 0, span)
        )


@stage
def standard_error(dense: DenseKriging, lane: int, count: int, unknown: int) -> float:
    """That of the value last kriged at the `unknown`-th unknown node."""
    factors, rows, start, pitch = dense.factors, dense.rows, dense.held[lane], _pitch(count)
    after, spare, span = start + pitch * pitch, _SPARE * rows.shape[1], (0, pitch)
    for k in range(0, pitch, LANES):
        store(rows, spare + k, load(factors, after + (_UNKNOWN + unknown) * pitch + k))
    _forward(factors, start, count, rows, spare)
    ones = after + _ONES * pitch
    drift = (1 - _dot(factors, ones, rows, spare, span)) ** 2 / _dot(
        factors, ones, factors, ones, span
    )
    return math.sqrt(
        dense.variance[0] * max(1 - _dot(rows, spare, rows, spare, span) + drift, NUGGET)
    )
