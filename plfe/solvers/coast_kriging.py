"""Kriging from a window's valid nodes to its other nodes, for eight covariances side by side.

A factorisation depends only on which nodes are valid, so it serves every patch and slice that has
the same pattern. The mean is left free, so a constant is reproduced.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import stage, step
from plfe.lanes import LANES, Lanes, aligned_empty, fma, load, peek, poke, root, splat, store, total
from plfe.solvers.coast_covariance import NUGGET, Lags, Spacings, lag_offset, lags_scratch

_TEMPERATURE = 8.0  # A small window is weak evidence, so the lanes are blended, not picked.
_LOG_DETERMINANT, _ONES_NORM, _SCORE, _VARIANCE, _SHARE, _MEAN = range(6)


class Kriging(NamedTuple):
    lags: Lags
    lower: Floats  # The Cholesky factor, with the reciprocals of its diagonal in `pivots`.
    pivots: Floats
    ones: Floats  # L⁻¹·1
    work: Floats
    reach: Ints  # (unknown node, valid node): offsets into the table
    lanes: Floats  # A few numbers for each lane.


def kriging_scratch(spacings: tuple[Spacings, Spacings], most_nodes: int) -> Kriging:
    size = most_nodes + 4
    pivots, ones, work = aligned_empty(3, 2 * size, LANES)
    lower, reach = aligned_empty(size, size, LANES), np.empty(size * size // 4, np.int32)
    return Kriging(
        lags_scratch(spacings), lower, pivots, ones, work, reach, aligned_empty(6, LANES)
    )


@step
def _dot(a: Floats, a_at: int, a_step: int, b: Floats, b_at: int, count: int) -> Lanes:
    first = second = third = fourth = splat(0.0)
    for _ in range(count >> 2):
        first = fma(load(a, a_at), load(b, b_at), first)
        second = fma(load(a, a_at + a_step), load(b, b_at + LANES), second)
        third = fma(load(a, a_at + 2 * a_step), load(b, b_at + 2 * LANES), third)
        fourth = fma(load(a, a_at + 3 * a_step), load(b, b_at + 3 * LANES), fourth)
        a_at += 4 * a_step
        b_at += 4 * LANES
    for k in range(count & 3):
        first = fma(load(a, a_at + k * a_step), load(b, b_at + k * LANES), first)
    return (first + second) + (third + fourth)


@stage
def _forward(system: Kriging, vector: Floats, count: int) -> None:
    """vector ← L⁻¹·vector."""
    row = (count | 1) * LANES
    for i in range(count):
        known = _dot(system.lower, i * row, LANES, vector, 0, i)
        store(vector, i * LANES, (load(vector, i * LANES) - known) * load(system.pivots, i * LANES))


@step
def _inner(a: Floats, b: Floats, count: int) -> Lanes:
    return _dot(a, 0, LANES, b, 0, count)


@stage
def factor(system: Kriging, valid: Ints, unknown: Ints) -> None:
    """Cholesky on the `valid` nodes, four rows at a time."""
    count, lower, lags = len(valid), system.lower, system.lags
    row = (count | 1) * LANES  # An odd length keeps the rows apart in the cache.
    for i in range(count + 3):
        for j in range(min(i + 4, count)):
            entry = load(system.lags.table, lag_offset(lags, valid[min(i, count - 1)], valid[j]))
            store(lower, i * row + j * LANES, entry)
    for top in range(0, count, 4):
        for j in range(min(top + 4, count)):
            a = b = c = d = splat(0.0)
            for k in range(0, j * LANES, LANES):
                earlier, at = load(lower, j * row + k), top * row + k
                a = fma(load(lower, at), earlier, a)
                b = fma(load(lower, at + row), earlier, b)
                c = fma(load(lower, at + 2 * row), earlier, c)
                d = fma(load(lower, at + 3 * row), earlier, d)
            at = top * row + j * LANES
            if j >= top:
                used = a if j == top else b if j == top + 1 else c if j == top + 2 else d
                left = load(lower, j * row + j * LANES) + splat(NUGGET) - used
                store(system.pivots, j * LANES, splat(1.0) / root(left, NUGGET / 2))
            pivot = load(system.pivots, j * LANES)
            store(lower, at, (load(lower, at) - a) * pivot)
            store(lower, at + row, (load(lower, at + row) - b) * pivot)
            store(lower, at + 2 * row, (load(lower, at + 2 * row) - c) * pivot)
            store(lower, at + 3 * row, (load(lower, at + 3 * row) - d) * pivot)

    for i in range(count):
        store(system.ones, i * LANES, splat(1.0))
    _forward(system, system.ones, count)
    store(system.lanes, _ONES_NORM * LANES, _inner(system.ones, system.ones, count))
    for lane in range(LANES):
        logarithm, product = math.log(system.lanes[_ONES_NORM, lane]), 1.0
        for i in range(count):
            product *= system.pivots[i, lane]
            if product > 1e200 or i == count - 1:
                logarithm -= 2 * math.log(product)
                product = 1.0
        system.lanes[_LOG_DETERMINANT, lane] = logarithm
    for i in range(len(unknown)):
        for j in range(count):
            poke(system.reach, i * count + j, lag_offset(lags, unknown[i], valid[j]))


@stage
def weigh(system: Kriging, penalty: Floats, window: Floats, valid: Ints) -> None:
    """Score each lane on the window's values, and give it its share of the blend."""
    count, work, lanes = len(valid), system.work, system.lanes
    for i in range(count):
        store(work, i * LANES, splat(peek(window, valid[i])))
    _forward(system, work, count)
    mean = _inner(system.ones, work, count) / load(lanes, _ONES_NORM * LANES)
    store(lanes, _MEAN * LANES, mean)
    for at in range(0, count * LANES, LANES):
        store(work, at, load(work, at) - mean * load(system.ones, at))
    store(lanes, _VARIANCE * LANES, _inner(work, work, count) * splat(1 / max(count - 1, 1)))
    best = np.inf
    for lane in range(LANES):
        misfit = (count - 1) * math.log(min(max(lanes[_VARIANCE, lane], 1e-300), 1e300))
        lanes[_SCORE, lane] = misfit + lanes[_LOG_DETERMINANT, lane] + penalty[lane]
        best = min(best, lanes[_SCORE, lane])
    for lane in range(LANES):
        lanes[_SHARE, lane] = math.exp(max((best - lanes[_SCORE, lane]) / _TEMPERATURE, -80.0))
    share = load(lanes, _SHARE * LANES)
    store(lanes, _SHARE * LANES, share * splat(1 / total(share)))


@stage
def complete(system: Kriging, window: Floats, count: int, unknown: Ints) -> None:
    """Fill the unknown nodes from the `count` values last weighed."""
    work, table, reach = system.work, system.lags.table, system.reach
    row = (count | 1) * LANES
    for i in range(count - 1, -1, -1):
        at = i * LANES
        known = _dot(system.lower, (i + 1) * row + at, row, work, at + LANES, count - 1 - i)
        store(work, at, (load(work, at) - known) * load(system.pivots, at))
    share, last = load(system.lanes, _SHARE * LANES), len(unknown) - 1
    for i in range(0, len(unknown), 4):
        second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = load(system.lanes, _MEAN * LANES)
        for j in range(count):
            weight = load(work, j * LANES)
            a = fma(load(table, peek(reach, i * count + j)), weight, a)
            b = fma(load(table, peek(reach, second * count + j)), weight, b)
            c = fma(load(table, peek(reach, third * count + j)), weight, c)
            d = fma(load(table, peek(reach, fourth * count + j)), weight, d)
        poke(window, unknown[i], total(a * share))
        poke(window, unknown[second], total(b * share))
        poke(window, unknown[third], total(c * share))
        poke(window, unknown[fourth], total(d * share))


@stage
def standard_error(system: Kriging, count: int, unknown: int) -> float:
    """That of the value completed at the `unknown`-th unknown node."""
    work, lanes = system.work[count:], system.lanes
    for j in range(count):
        store(work, j * LANES, load(system.lags.table, peek(system.reach, unknown * count + j)))
    _forward(system, work, count)
    drift = splat(1.0) - _inner(system.ones, work, count)
    left = load(system.lags.table, 0) - _inner(work, work, count)
    error = root(left + drift * drift / load(lanes, _ONES_NORM * LANES), NUGGET)
    scale = load(lanes, _VARIANCE * LANES) * load(lanes, _SHARE * LANES)
    return math.sqrt(total(error * error * scale))


@step
def best_lane(system: Kriging) -> int:
    best = 0
    for lane in range(1, LANES):
        if system.lanes[_SCORE, lane] < system.lanes[_SCORE, best]:
            best = lane
    return best
