"""Kriging from a window's valid nodes to its other nodes, for eight covariances side by side.

A factorisation depends only on which nodes are valid, so it serves every patch and slice that has
the same pattern. Up to BATCH of those are solved together, each with the sums that it would have
alone. The mean is left free, so a constant is reproduced.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import (
    LANES,
    Lanes,
    aligned_empty,
    fma,
    load,
    peek,
    poke,
    root,
    splat,
    store,
    total,
    unrolled,
)
from plfe._jit.quads import WIDEST, Quad, load_quad, minus, scaled, store_quad, times, zeros
from plfe.arrays import Floats, Ints
from plfe.solvers.coast.lag_tables import NUGGET, LagTables, NodeSpacings, lag_offset, lags_scratch

BATCH = max(WIDEST, 2)
_QUAD = 4 * LANES
_TEMPERATURE = 8.0  # A small window is weak evidence, so the lanes are blended, not picked.
_LOG_DETERMINANT, _ONES_NORM = range(2)
_SCORE, _VARIANCE, _SHARE, _MEAN = range(4)


class LaneKriging(NamedTuple):
    lags: LagTables
    lower: Floats  # The Cholesky factor, with the reciprocals of its diagonal in `pivots`.
    pivots: Floats
    ones: Floats  # (node, 4, LANES), like the next two. The first of each four is L⁻¹·1.
    work: Floats  # One of each four for each member of a batch.
    spare: Floats
    reach: Ints  # (unknown node, valid node): offsets into the table
    pattern: Floats  # (_LOG_DETERMINANT or _ONES_NORM, LANES)
    members: Floats  # (_SCORE … _MEAN, member, LANES)


def kriging_scratch(spacings: tuple[NodeSpacings, NodeSpacings], most_nodes: int) -> LaneKriging:
    size = most_nodes + 4
    ones, work, spare = aligned_empty(3, size, 4, LANES)
    return LaneKriging(
        lags=lags_scratch(spacings),
        lower=aligned_empty(size, size, LANES),
        pivots=aligned_empty(size, LANES),
        ones=ones,
        work=work,
        spare=spare,
        reach=np.empty(size * size // 4, np.int32),
        pattern=aligned_empty(2, LANES),
        members=aligned_empty(4, 4, LANES),
    )


@step
def _row_length(count: int) -> int:
    """Room for whole blocks of four. An odd length keeps the rows apart in the cache."""
    return ((count + 3) & -4 | 1) * LANES


@step
def _turns(members: int) -> int:
    """Four nodes are summed two at a time if their sums would not fit in registers."""
    return 1 if members <= WIDEST else 2


@step
def _solved(system: LaneKriging, vector: Floats, node: int, known: Quad, members: int) -> Quad:
    solved = times(load(system.pivots, node * LANES), minus(load_quad(vector, node * _QUAD), known))
    store_quad(vector, node * _QUAD, solved, members)
    return solved


@step
def _substitute(system: LaneKriging, vector: Floats, count: int, members: int, back: bool) -> None:
    """vector ← L⁻¹·vector, or L⁻ᵀ·vector going `back`, four nodes at a time."""
    lower, row, padded = system.lower, _row_length(count), (count + 3) & -4
    # In the order of solving: the first node, the step to the next, and those in the matrix.
    node, onward = (padded - 1, -1) if back else (0, 1)
    origin, (down, along) = node * (row + LANES), (-LANES, -row) if back else (row, LANES)
    for done in range(0, padded, 4):
        a = b = c = d = zeros()
        for turn in unrolled(_turns(members)):
            at = origin + done * down
            for k in range(done):
                x = load_quad(vector, (node + k * onward) * _QUAD)
                if turn == 0:
                    a, b = scaled(load(lower, at), x, a), scaled(load(lower, at + down), x, b)
                if turn == _turns(members) - 1:
                    c = scaled(load(lower, at + 2 * down), x, c)
                    d = scaled(load(lower, at + 3 * down), x, d)
                at += along
        at = origin + done * (down + along)
        x = _solved(system, vector, node + done * onward, a, members)
        b = scaled(load(lower, at + down), x, b)
        c, d = scaled(load(lower, at + 2 * down), x, c), scaled(load(lower, at + 3 * down), x, d)
        x, at = _solved(system, vector, node + (done + 1) * onward, b, members), at + along
        c, d = scaled(load(lower, at + 2 * down), x, c), scaled(load(lower, at + 3 * down), x, d)
        x, at = _solved(system, vector, node + (done + 2) * onward, c, members), at + along
        d = scaled(load(lower, at + 3 * down), x, d)
        _solved(system, vector, node + (done + 3) * onward, d, members)


@stage
def _forward(system: LaneKriging, vector: Floats, count: int, members: int) -> None:
    for node in range(count, count + 3):
        store_quad(vector, node * _QUAD, zeros(), 4)
    if members > 1:
        _substitute(system, vector, count, BATCH, False)
    else:
        _substitute(system, vector, count, 1, False)


@step
def _inner(a: Floats, a_at: int, b: Floats, b_at: int, count: int) -> Lanes:
    """Of two solved vectors, which end in zeros."""
    even = odd = splat(0.0)
    for at in range(0, count * _QUAD, 2 * _QUAD):
        even = fma(load(a, a_at + at), load(b, b_at + at), even)
        odd = fma(load(a, a_at + at + _QUAD), load(b, b_at + at + _QUAD), odd)
    return even + odd


@stage
def factor(system: LaneKriging, valid: Ints, unknown: Ints) -> None:
    """Cholesky on the `valid` nodes, four rows at a time."""
    count, lower, lags = len(valid), system.lower, system.lags
    row = _row_length(count)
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
    for i in range(count, (count + 3) & -4):  # Nodes that fill the last block solve to zero.
        store(system.pivots, i * LANES, splat(0.0))
        for j in range(i):
            store(lower, i * row + j * LANES, splat(0.0))

    for i in range(count):
        store(system.ones, i * _QUAD, splat(1.0))
    _forward(system, system.ones, count, 1)
    store(system.pattern, _ONES_NORM * LANES, _inner(system.ones, 0, system.ones, 0, count))
    for lane in range(LANES):
        logarithm, product = math.log(system.pattern[_ONES_NORM, lane]), 1.0
        for i in range(count):
            product *= system.pivots[i, lane]
            if product > 1e200 or i == count - 1:
                logarithm -= 2 * math.log(product)
                product = 1.0
        system.pattern[_LOG_DETERMINANT, lane] = logarithm
    for i in range(len(unknown)):
        for j in range(count):
            poke(system.reach, i * count + j, lag_offset(lags, unknown[i], valid[j]))


@step
def _result(which: int, member: int) -> int:
    return which * _QUAD + member * LANES


@step
def _share_out(system: LaneKriging, penalty: Floats, count: int, member: int) -> None:
    results, scores, shares = system.members, _result(_SCORE, member), _result(_SHARE, member)
    best = np.inf
    for lane in range(LANES):
        variance = min(max(peek(results, _result(_VARIANCE, member) + lane), 1e-300), 1e300)
        score = (
            (count - 1) * math.log(variance)
            + system.pattern[_LOG_DETERMINANT, lane]
            + peek(penalty, lane)
        )
        poke(results, scores + lane, score)
        best = min(best, score)
    for lane in range(LANES):
        lead = (best - peek(results, scores + lane)) / _TEMPERATURE
        poke(results, shares + lane, math.exp(max(lead, -80.0)))
    share = load(results, shares)
    store(results, shares, share * splat(1 / total(share)))


@stage
def weigh(system: LaneKriging, penalty: Floats, known: Floats, count: int) -> None:
    """Score each lane on each row of `known` values, and give it its share of that row's blend."""
    work, ones = system.work, system.ones
    for member in range(BATCH if len(known) > 1 else 1):
        row = min(member, len(known) - 1) * known.shape[1]
        for i in range(count):
            store(work, i * _QUAD + member * LANES, splat(peek(known, row + i)))
    _forward(system, work, count, len(known))
    for member in range(len(known)):
        own = member * LANES
        mean = _inner(ones, 0, work, own, count) / load(system.pattern, _ONES_NORM * LANES)
        store(system.members, _result(_MEAN, member), mean)
        for at in range(0, count * _QUAD, _QUAD):
            store(work, at + own, load(work, at + own) - mean * load(ones, at))
        variance = _inner(work, own, work, own, count) * splat(1 / max(count - 1, 1))
        store(system.members, _result(_VARIANCE, member), variance)
        _share_out(system, penalty, count, member)


@step
def _blend(system: LaneKriging, sums: Quad, members: int, out: Floats, node: int) -> None:
    for member in unrolled(members):
        value = sums[member] + load(system.members, _result(_MEAN, member))
        blend = total(value * load(system.members, _result(_SHARE, member)))
        poke(out, member * out.shape[1] + node, blend)


@step
def _complete(system: LaneKriging, count: int, unknown: int, members: int, out: Floats) -> None:
    work, table, reach, last = system.work, system.lags.table, system.reach, unknown - 1
    _substitute(system, work, count, members, True)
    for i in range(0, unknown, 4):
        second, third, fourth = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        a = b = c = d = zeros()
        for turn in unrolled(_turns(members)):
            for j in range(count):
                weights = load_quad(work, j * _QUAD)
                if turn == 0:
                    a = scaled(load(table, peek(reach, i * count + j)), weights, a)
                    b = scaled(load(table, peek(reach, second * count + j)), weights, b)
                if turn == _turns(members) - 1:
                    c = scaled(load(table, peek(reach, third * count + j)), weights, c)
                    d = scaled(load(table, peek(reach, fourth * count + j)), weights, d)
        _blend(system, a, members, out, i)
        _blend(system, b, members, out, second)
        _blend(system, c, members, out, third)
        _blend(system, d, members, out, fourth)


@stage
def complete(system: LaneKriging, count: int, unknown: int, members: int, out: Floats) -> None:
    """Fill `out`, (BATCH, unknown node), from the `count` values of each member last weighed."""
    if members > 1:
        _complete(system, count, unknown, BATCH, out)
    else:
        _complete(system, count, unknown, 1, out)


@stage
def standard_error(system: LaneKriging, count: int, unknown: int, member: int) -> float:
    """That of a member's value at the `unknown`-th unknown node."""
    work, results = system.spare, system.members
    for j in range(count):
        store(work, j * _QUAD, load(system.lags.table, peek(system.reach, unknown * count + j)))
    _forward(system, work, count, 1)
    drift = splat(1.0) - _inner(system.ones, 0, work, 0, count)
    left = load(system.lags.table, 0) - _inner(work, 0, work, 0, count)
    error = root(left + drift * drift / load(system.pattern, _ONES_NORM * LANES), NUGGET)
    scale = load(results, _result(_VARIANCE, member)) * load(results, _result(_SHARE, member))
    return math.sqrt(total(error * error * scale))


@step
def best_lane(system: LaneKriging, member: int) -> int:
    best, scores = 0, _result(_SCORE, member)
    for lane in range(1, LANES):
        if peek(system.members, scores + lane) < peek(system.members, scores + best):
            best = lane
    return best
