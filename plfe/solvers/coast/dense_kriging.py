"""Kriging of one window from many nodes, with one covariance.

Each covariance that a pattern has needed keeps its factor, for the next slice.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, peek, poke
from plfe.arrays import Floats, Ints
from plfe.solvers.coast.cholesky import (
    dot,
    factor_at,
    factorise,
    factors_scratch,
    forward,
    subtract,
    variance_left,
)
from plfe.solvers.coast.lag_tables import LagTables


class DenseKriging(NamedTuple):
    factors: Floats
    held: Ints  # (LANES,): the number of each covariance's factor, or −1
    row: Floats
    variance: Floats  # (1,): the last estimate
    left: Floats  # (LANES, unknown node): the share of the variance that kriging leaves, or −1


def dense_scratch(most_valid: int, most_unknown: int) -> DenseKriging:
    factors, row = factors_scratch(most_valid, most_unknown), aligned_empty(most_valid + 3 * LANES)
    left = np.empty((LANES, most_unknown))
    return DenseKriging(factors, np.full(LANES, -1), row, np.zeros(1), left)


@stage
def krige(
    dense: DenseKriging, lags: LagTables, lane: int, window: Floats, valid: Ints, unknown: Ints
) -> None:
    """Fill the window's unknown nodes. The mean is left free."""
    factors, row = dense.factors, dense.row
    if dense.held[lane] < 0:
        used = 0
        for number in dense.held:
            used += number >= 0
        dense.held[lane], dense.left[lane] = used, -1.0
        factorise(factors, used, lags, (lane, lane + 1), valid, unknown)
    factor = factor_at(dense.held[lane], len(valid), len(unknown))
    count, pitch, ones, span = factor.valid, factor.pitch, factor.ones, (0, factor.valid)
    for i in range(pitch):
        poke(row, i, peek(window, valid[i]) if i < count else 0.0)
    forward(factors, factor, row, 0)
    mean = dot(factors, ones, row, 0, span) / dot(factors, ones, factors, ones, span)
    subtract(row, 0, mean, factors, ones, span)
    dense.variance[0] = dot(row, 0, row, 0, span) / max(count - 1, 1)
    for i in range(count - 1, -1, -1):
        known = dot(factors, factor.upper + i * pitch, row, 0, (i, count))
        poke(row, i, (peek(row, i) - known) * peek(factors, factor.pivots + i))
    for i in range(len(unknown)):
        poke(window, unknown[i], mean + dot(factors, factor.unknown + i * pitch, row, 0, span))


@step
def standard_error(dense: DenseKriging, lane: int, counts: Ints, unknown: int) -> float:
    """That of the value last kriged at the `unknown`-th unknown node."""
    if dense.left[lane, unknown] < 0:
        valid_nodes, unknown_nodes = counts
        factor = factor_at(dense.held[lane], valid_nodes, unknown_nodes)
        dense.left[lane, unknown] = variance_left(dense.factors, factor, unknown, dense.row)
    return math.sqrt(dense.variance[0] * dense.left[lane, unknown])
