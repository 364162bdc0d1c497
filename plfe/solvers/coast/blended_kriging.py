"""Kriging from a window's valid nodes to its other nodes, as a blend of several covariances.

The factors depend only on which nodes are valid, so they serve every patch and slice that has the
same pattern. Eight of those are solved side by side, each with the sums that it would have alone.
The mean is left free, so a constant is reproduced.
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
    splat,
    store,
    total,
    unrolled,
)
from plfe._jit.quads import load_quad, scaled, store_quad
from plfe.arrays import Floats, Ints
from plfe.solvers.coast.cholesky import (
    Factor,
    dot,
    factor_at,
    factorise,
    factors_scratch,
    variance_left,
)
from plfe.solvers.coast.lag_tables import LagTables, NodeSpacings, lags_scratch

_TEMPERATURE = 8.0  # A small window is weak evidence, so the covariances are blended, not picked.
_NEGLIGIBLE = (
    1e-3  # Taken off each weight, of which the largest is 1, so that the least cost nothing.
)
_VALID, _UNKNOWN, _COVARIANCES = range(3)


class BlendedKriging(NamedTuple):
    lags: LagTables
    factors: Floats
    counts: Ints  # (_VALID … _COVARIANCES,)
    ones_norm: Floats  # (covariance,): 1ᵀK⁻¹1
    log_determinant: Floats  # The same, of K with the mean left free.
    left: Floats  # (covariance, unknown node): the share of the variance that kriging leaves, or −1
    whitened: Floats  # (covariance, valid node, window): U⁻ᵀ·values, less the mean
    mean: Floats  # (covariance, window), like the next three
    variance: Floats
    score: Floats
    share: Floats
    row: Floats


def kriging_scratch(spacings: tuple[NodeSpacings, NodeSpacings], most_nodes: int) -> BlendedKriging:
    ones_norm, log_determinant = np.empty((2, LANES))
    mean, variance, score, share = aligned_empty(4, LANES, LANES)
    return BlendedKriging(
        lags=lags_scratch(spacings),
        factors=factors_scratch(most_nodes, most_nodes),
        counts=np.zeros(3, np.int64),
        ones_norm=ones_norm,
        log_determinant=log_determinant,
        left=np.empty((LANES, most_nodes)),
        whitened=aligned_empty(LANES, most_nodes + 4, LANES),
        mean=mean,
        variance=variance,
        score=score,
        share=share,
        row=aligned_empty(most_nodes + 3 * LANES),
    )


@step
def _factor_of(system: BlendedKriging, covariance: int) -> Factor:
    return factor_at(covariance, system.counts[_VALID], system.counts[_UNKNOWN])


@stage
def prepare(system: BlendedKriging, covariances: int, valid: Ints, unknown: Ints) -> None:
    """Factor the first `covariances` of the lag table for a new pattern."""
    factors, counts = system.factors, system.counts
    counts[_VALID], counts[_UNKNOWN], counts[_COVARIANCES] = len(valid), len(unknown), covariances
    factorise(factors, 0, system.lags, (0, covariances), valid, unknown)
    for covariance in range(covariances):
        factor = _factor_of(system, covariance)
        norm = dot(factors, factor.ones, factors, factor.ones, (0, factor.valid))
        logarithm, product = math.log(norm), 1.0
        for i in range(factor.valid):
            product *= peek(factors, factor.pivots + i)
            if product > 1e200 or i == factor.valid - 1:
                logarithm -= 2 * math.log(product)
                product = 1.0
        system.ones_norm[covariance], system.log_determinant[covariance] = norm, logarithm
        system.left[covariance, : len(unknown)] = -1.0


@step
def _substitute(factors: Floats, factor: Factor, given: Floats, solved: Floats, back: bool) -> None:
    """solved ← U⁻ᵀ·given, or U⁻¹·given going `back`, four nodes at a time."""
    padded, pitch = (factor.valid + 3) & -4, factor.pitch
    # In the order of solving: the first node, the step to the next, and those in the matrix.
    node, onward = (padded - 1, -1) if back else (0, 1)
    origin, (down, along) = factor.upper + node * (pitch + 1), (-pitch, -1) if back else (1, pitch)
    for done in range(0, padded, 4):
        a = b = c = d = splat(0.0)
        at = origin + done * down
        for k in range(done):
            x = load(solved, (node + k * onward) * LANES)
            a = fma(splat(peek(factors, at)), x, a)
            b = fma(splat(peek(factors, at + down)), x, b)
            c = fma(splat(peek(factors, at + 2 * down)), x, c)
            d = fma(splat(peek(factors, at + 3 * down)), x, d)
            at += along
        sums: tuple[Lanes, ...] = (a, b, c, d)
        for k in unrolled(4):
            i = node + (done + k) * onward
            x = (load(given, i * LANES) - sums[0]) * splat(peek(factors, factor.pivots + i))
            store(solved, i * LANES, x)
            later, sums = sums[1:], ()
            for ahead, known in enumerate(later):
                sums = (*sums, fma(splat(peek(factors, at + (ahead + 1) * down)), x, known))
            at += down + along


@step
def _whiten(system: BlendedKriging, covariance: int, known: Floats) -> None:
    factors, factor = system.factors, _factor_of(system, covariance)
    whitened, ones = system.whitened[covariance], factor.ones
    _substitute(factors, factor, known, whitened, False)
    even = odd = splat(0.0)
    for i in range(0, factor.valid, 2):
        even = fma(splat(peek(factors, ones + i)), load(whitened, i * LANES), even)
        odd = fma(splat(peek(factors, ones + i + 1)), load(whitened, (i + 1) * LANES), odd)
    mean = (even + odd) / splat(system.ones_norm[covariance])
    even = odd = splat(0.0)
    for i in range(0, factor.valid, 2):
        a = load(whitened, i * LANES) - mean * splat(peek(factors, ones + i))
        b = load(whitened, (i + 1) * LANES) - mean * splat(peek(factors, ones + i + 1))
        store(whitened, i * LANES, a)
        store(whitened, (i + 1) * LANES, b)
        even, odd = fma(a, a, even), fma(b, b, odd)
    store(system.mean, covariance * LANES, mean)
    store(system.variance, covariance * LANES, (even + odd) * splat(1 / max(factor.valid - 1, 1)))


@step
def _share_out(system: BlendedKriging, penalty: Floats, window: int) -> None:
    covariances, best, whole = system.counts[_COVARIANCES], np.inf, 0.0
    for covariance in range(covariances):
        at = covariance * LANES + window
        variance = min(max(peek(system.variance, at), 1e-300), 1e300)
        fixed = peek(system.log_determinant, covariance) + peek(penalty, covariance)
        score = (system.counts[_VALID] - 1) * math.log(variance) + fixed
        poke(system.score, at, score)
        best = min(best, score)
    for at in range(window, covariances * LANES, LANES):
        lead = max((best - peek(system.score, at)) / _TEMPERATURE, -80.0)
        weight = max(math.exp(lead) - _NEGLIGIBLE, 0.0)
        poke(system.share, at, weight)
        whole += weight
    for at in range(window, covariances * LANES, LANES):
        poke(system.share, at, peek(system.share, at) / whole)


@stage
def weigh(system: BlendedKriging, penalty: Floats, known: Floats, windows: int) -> None:
    """Score each covariance on `known`, (valid node, window), and give it its share."""
    for node in range(system.counts[_VALID], system.counts[_VALID] + 3):
        store(known, node * LANES, splat(0.0))
    for covariance in range(system.counts[_COVARIANCES]):
        _whiten(system, covariance, known)
        store(system.share, covariance * LANES, splat(0.0))
    for window in range(windows):
        _share_out(system, penalty, window)


@step
def _add_estimates(system: BlendedKriging, covariance: int, share: Lanes, out: Floats) -> None:
    factors, factor = system.factors, _factor_of(system, covariance)
    weights, pitch = system.whitened[covariance], factor.pitch
    _substitute(factors, factor, weights, weights, True)
    for i in range(0, system.counts[_UNKNOWN], 4):
        a = b = c = d = load(system.mean, covariance * LANES)
        at = factor.unknown + i * pitch
        for j in range(factor.valid):
            weight = load(weights, j * LANES)
            a = fma(splat(peek(factors, at + j)), weight, a)
            b = fma(splat(peek(factors, at + pitch + j)), weight, b)
            c = fma(splat(peek(factors, at + 2 * pitch + j)), weight, c)
            d = fma(splat(peek(factors, at + 3 * pitch + j)), weight, d)
        store_quad(out, i * LANES, scaled(share, (a, b, c, d), load_quad(out, i * LANES)), 4)


@stage
def complete(system: BlendedKriging, out: Floats) -> None:
    """Fill `out`, (unknown node, window), for the windows last weighed."""
    for node in range(system.counts[_UNKNOWN] + 3):
        store(out, node * LANES, splat(0.0))
    for covariance in range(system.counts[_COVARIANCES]):
        share = load(system.share, covariance * LANES)
        if total(share) > 0:
            _add_estimates(system, covariance, share, out)


@stage
def standard_error(system: BlendedKriging, unknown: int, window: int) -> float:
    """That of a window's value at the `unknown`-th unknown node."""
    variance = 0.0
    for covariance in range(system.counts[_COVARIANCES]):
        if system.left[covariance, unknown] < 0:
            factor = _factor_of(system, covariance)
            left = variance_left(system.factors, factor, unknown, system.row)
            system.left[covariance, unknown] = left
        scale = system.variance[covariance, window] * system.share[covariance, window]
        variance += scale * system.left[covariance, unknown]
    return math.sqrt(variance)


@step
def likeliest(system: BlendedKriging, window: int) -> int:
    best = 0
    for covariance in range(1, system.counts[_COVARIANCES]):
        if system.score[covariance, window] < system.score[best, window]:
            best = covariance
    return best
