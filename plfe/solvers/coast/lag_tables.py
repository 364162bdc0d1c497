"""The covariances between a window's nodes, tabulated by lag for each of a tier's spectra."""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, fma, load, peek, splat, store
from plfe.arrays import Bools, Floats, Ints
from plfe.reference.covariance_mixtures import WIDTHS, CovarianceMixtures

NUGGET = 1e-13  # Added to each node's variance, so that the smoothest spectra can be factored.


class NodeSpacings(NamedTuple):
    """The node positions of each half cell's window, along one axis."""

    which: Ints  # (half cell,)
    positions: Floats  # (spacing, node): centred, and one apart on average


class LagTables(NamedTuple):
    """The distances between the nodes of a window along each axis, and their table.

    Along x, the lags to consecutive nodes are consecutive, so a run of water reads as a vector.
    """

    lag: Ints  # (axis, node, node)
    factor: Floats  # (axis, width, lag): each Gaussian's value
    counts: Ints  # (axis,): of lags, and along x in whole vectors
    spacing: Ints  # (axis,): the spacings that these are for
    ready: Bools  # (covariance,): whether its row of the table is for those
    table: Floats  # (covariance, y lag · x lag)


def lags_scratch(spacings: tuple[NodeSpacings, NodeSpacings]) -> LagTables:
    nodes = max(each.positions.shape[1] for each in spacings)
    y, x = (nodes**2 if (np.diff(each.positions) != 1).any() else 2 * nodes for each in spacings)
    return LagTables(
        lag=np.zeros((2, nodes, nodes), np.int32),
        factor=np.zeros((2, len(WIDTHS), max(y, x) + LANES)),
        counts=np.zeros(2, np.int64),
        spacing=np.full(2, -1),
        ready=np.zeros(LANES, bool),
        table=np.empty((LANES, y * (x + LANES) + LANES)),
    )


@step
def _lag(a: int, b: int, nodes: int, even: bool, axis: int) -> int:
    if axis:
        return b - a + nodes - 1 if even else a * nodes + b
    return abs(a - b) if even else max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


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
            lag = lags.lag[axis, a, b] = _lag(a, b, nodes, even, axis)
            back = lags.lag[axis, b, a] = _lag(b, a, nodes, even, axis)
            if even and b:
                continue
            distance = positions[a] - positions[b]
            for term in range(len(covariances.widths)):
                ratio = distance / covariances.widths[term]
                gaussian = math.exp(-0.5 * ratio**2) if ratio < 12 else 0.0
                lags.factor[axis, term, lag] = lags.factor[axis, term, back] = gaussian
            if len(covariances.band):
                waves = 0.0
                for omega in covariances.band:
                    waves += math.cos(omega * distance)
                lags.factor[axis, 0, lag] = lags.factor[axis, 0, back] = waves / len(
                    covariances.band
                )
    last = max(_lag(0, nodes - 1, nodes, even, axis), _lag(nodes - 1, nodes - 1, nodes, even, axis))
    lags.counts[axis] = (last + LANES) & -LANES if axis else last + 1


@step
def _sum_gaussians(lags: LagTables, amounts: Floats, table: Floats) -> None:
    rows, columns = lags.counts
    for y in range(rows):
        for x in range(0, columns, LANES):
            value = splat(0.0)
            for term in range(len(amounts)):
                amount = splat(amounts[term] * lags.factor[0, term, y])
                value = fma(amount, load(lags.factor[1, term], x), value)
            store(table, y * columns + x, value)


@stage
def tabulate(
    lags: LagTables,
    covariances: CovarianceMixtures,
    tier: int,
    wanted: tuple[int, int],
    spacings: tuple[NodeSpacings, NodeSpacings],
    halves: tuple[int, int],
) -> None:
    """Bring a `wanted` range of a tier's covariances up to date for a half cell's window."""
    for axis in range(2):
        spacing = spacings[axis].which[halves[axis]]
        if spacing != lags.spacing[axis]:
            _measure_lags(spacings[axis].positions[spacing], covariances, lags, axis)
            lags.spacing[axis], lags.ready[:] = spacing, False
    for covariance in range(*wanted):
        if not lags.ready[covariance]:
            _sum_gaussians(lags, covariances.mixture[tier, :, covariance], lags.table[covariance])
            lags.ready[covariance] = True


@step
def lag_offset(lags: LagTables, a: int, b: int) -> int:
    """The offset in a covariance's table for two nodes, each given as 32·row + column."""
    nodes = lags.lag.shape[1]
    y = peek(lags.lag, (a >> 5) * nodes + (b >> 5))
    x = peek(lags.lag, (nodes + (a & 31)) * nodes + (b & 31))
    return y * peek(lags.counts, 1) + x
