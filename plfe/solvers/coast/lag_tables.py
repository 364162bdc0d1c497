"""The covariances between a window's nodes, tabulated by lag for eight spectra side by side."""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, fma, load, peek, splat, store
from plfe.arrays import Floats, Ints
from plfe.reference.covariance_mixtures import WIDTHS, CovarianceMixtures

NUGGET = 1e-13  # Added to each node's variance, so that the smoothest spectra can be factored.


class NodeSpacings(NamedTuple):
    """The node positions of each half cell's window, along one axis."""

    which: Ints  # (half cell,)
    positions: Floats  # (spacing, node): centred, and one apart on average


class LagTables(NamedTuple):
    """The distinct distances between the nodes of a window along each axis, and their table."""

    lag: Ints  # (axis, node, node)
    factor: Floats  # (axis, lag, width): each Gaussian's value
    counts: Ints  # (axis,)
    spacing: Ints  # (axis,): the spacings that these are for
    table: Floats  # (y lag, x lag, LANES)


def lags_scratch(spacings: tuple[NodeSpacings, NodeSpacings]) -> LagTables:
    nodes = max(each.positions.shape[1] for each in spacings)
    pairs = nodes * (nodes + 1) // 2
    counts = [pairs if (np.diff(each.positions) != 1).any() else nodes for each in spacings]
    return LagTables(
        lag=np.zeros((2, nodes, nodes), np.int32),
        factor=np.empty((2, pairs, len(WIDTHS))),
        counts=np.zeros(2, np.int64),
        spacing=np.full(2, -1),
        table=aligned_empty(math.prod(counts), LANES),
    )


@step
def _measure_lags(
    positions: Floats, covariances: CovarianceMixtures, lags: LagTables, axis: int
) -> None:
    nodes = len(positions)
    even = True
    for node in range(1, nodes):
        even &= positions[node] - positions[node - 1] == 1.0
    for a in range(nodes):
        for b in range(a + 1):
            lag = a - b if even else a * (a + 1) // 2 + b
            lags.lag[axis, a, b] = lags.lag[axis, b, a] = lag
            if even and b:
                continue
            distance = positions[a] - positions[b]
            for term in range(len(covariances.widths)):
                ratio = distance / covariances.widths[term]
                lags.factor[axis, lag, term] = math.exp(-0.5 * ratio**2) if ratio < 12 else 0.0
            if len(covariances.band):
                waves = 0.0
                for omega in covariances.band:
                    waves += math.cos(omega * distance)
                lags.factor[axis, lag, 0] = waves / len(covariances.band)
    lags.counts[axis] = nodes if even else nodes * (nodes + 1) // 2


@stage
def tabulate(
    lags: LagTables,
    covariances: CovarianceMixtures,
    tier: int,
    spacings: tuple[NodeSpacings, NodeSpacings],
    halves: tuple[int, int],
) -> None:
    """Bring the table up to date for a half cell's window."""
    changed = False
    for axis in range(2):
        spacing = spacings[axis].which[halves[axis]]
        if spacing != lags.spacing[axis]:
            _measure_lags(spacings[axis].positions[spacing], covariances, lags, axis)
            lags.spacing[axis], changed = spacing, True
    if not changed:
        return
    terms = len(covariances.widths)
    for y in range(lags.counts[0]):
        for x in range(lags.counts[1]):
            value = splat(0.0)
            for term in range(terms):
                gaussian = splat(lags.factor[0, y, term] * lags.factor[1, x, term])
                value = fma(
                    gaussian, load(covariances.mixture, (tier * terms + term) * LANES), value
                )
            store(lags.table, (y * lags.counts[1] + x) * LANES, value)


@step
def lag_offset(lags: LagTables, a: int, b: int) -> int:
    """The offset in a table for two nodes, each given as 32·row + column."""
    nodes = lags.lag.shape[1]
    y = peek(lags.lag, (a >> 5) * nodes + (b >> 5))
    x = peek(lags.lag, (nodes + (a & 31)) * nodes + (b & 31))
    return (y * peek(lags.counts, 1) + x) * LANES
