"""Completion of a coast window from smooth data, which rewards high order and many nodes.

Where little of the window is water, more is drawn from the same water around it.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, finite_bits, load_where, peek, poke, splat, store
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import TIGHT, WIDE, WINDOW_NODES
from plfe.patches.grid.connectivity import flood
from plfe.patches.grid.lattice import LatticeStrip
from plfe.reference.covariance_mixtures import SMOOTH, CovarianceMixtures
from plfe.reference.weight_tables import STRIDE
from plfe.solvers.coast import dense_kriging as dense
from plfe.solvers.coast import polynomial
from plfe.solvers.coast.lag_tables import LagTables, NodeSpacings, lags_scratch, tabulate
from plfe.solvers.coast.node_sets import count_bits, count_nodes, list_nodes

_ENOUGH_NODES = 120
_ENOUGH_LINES = WINDOW_NODES[TIGHT]  # The order across a coast cannot pass the lines along it.
_VALID, _UNKNOWN = range(2)
POLYNOMIAL = LANES  # A method of completion. Those below it are the lanes of kriging.


class SmoothScratch(NamedTuple):
    """Everything here is in the frame of the WIDE window."""

    window: Floats
    growing: Ints  # (3, row + 2): where water may go, where it is, and what is wet
    bits: Ints  # (_VALID or _UNKNOWN, row)
    nodes: Ints
    counts: Ints
    lags: LagTables
    system: dense.DenseKriging
    basis: polynomial.PolynomialBasis
    place: Ints  # The spacings that `basis` is for.


def smooth_scratch(spacings: tuple[NodeSpacings, NodeSpacings]) -> SmoothScratch:
    side = WINDOW_NODES[WIDE]
    return SmoothScratch(
        window=aligned_empty(side, STRIDE),
        growing=np.zeros((3, side + 2), np.int64),
        bits=np.zeros((2, side), np.int64),
        nodes=np.empty((2, side * side + 1), np.int64),
        counts=np.zeros(2, np.int64),
        lags=lags_scratch(spacings),
        system=dense.dense_scratch(side * side, WINDOW_NODES[TIGHT] ** 2),
        basis=polynomial.basis_scratch(side * side),
        place=np.full(2, -1),
    )


@step
def _draw_on_more(growing: Ints, height: int, low: int, high: int, across: int) -> None:
    """Widen the box of rows `low` … `high` and columns `across`, along the axis that needs it."""
    for turn in range(WINDOW_NODES[WIDE] // 2):
        rows = columns = 0
        for word in growing[1]:
            rows += word != 0
            columns |= word
        few = count_nodes(growing[1]) < _ENOUGH_NODES
        flat, narrow = rows < _ENOUGH_LINES, count_bits(columns) < _ENOUGH_LINES
        if not (few or flat or narrow):
            break
        # An axis that still falls short after half the steps is hemmed in, and the other must give.
        either = few and (flat == narrow or turn >= WINDOW_NODES[WIDE] // 4)
        if flat or either:
            low, high = low - 1, high + 1
        if narrow or either:
            across |= across << 1 | across >> 1
        for j in range(height):
            growing[0, j + 1] = growing[2, j + 1] & across if low <= j < high else 0
        flood(growing, height)


@step
def _gather(
    values: Floats,
    place: tuple[int, int, int],
    strips: tuple[LatticeStrip, LatticeStrip],
    water: Ints,
    level: float,
    work: SmoothScratch,
) -> bool:
    """Read the WIDE window and choose its nodes. Say whether they differ from the last patch's."""
    (layer, row, column), (rows, columns), growing = place, strips, work.growing
    top, left, height = rows.window[WIDE, row], columns.window[WIDE, column], rows.nodes[WIDE]
    up, right = rows.window[TIGHT, row] - top, columns.window[TIGHT, column] - left
    tall, across = rows.nodes[TIGHT], ((1 << columns.nodes[TIGHT]) - 1) << right
    width, changed = columns.nodes[WIDE], False
    for j in range(height):
        at, wet = (layer * values.shape[1] + top + j) * values.shape[2] + left, 0
        for i in range(0, width & -LANES, LANES):
            store(work.window, j * STRIDE + i, load_where(values, at + i, -1) - splat(level))
            wet |= finite_bits(values, at + i) << i
        for i in range(width & -LANES, width):
            poke(work.window, j * STRIDE + i, peek(values, at + i) - level)
            wet |= int(math.isfinite(peek(values, at + i))) << i
        own = np.int64(water[j - up]) << right if up <= j < up + tall else 0
        unknown = across & ~own if up <= j < up + tall else 0
        changed |= unknown != work.bits[_UNKNOWN, j]
        growing[1, j + 1], growing[2, j + 1], work.bits[_UNKNOWN, j] = own, wet & ~unknown, unknown
    _draw_on_more(growing, height, up, up + tall, across)
    for j in range(height):
        valid = growing[1, j + 1]
        changed |= valid != work.bits[_VALID, j]
        work.bits[_VALID, j] = valid
    return changed


@stage
def fit_polynomial(
    values: Floats,
    place: tuple[int, int, int],
    strips: tuple[LatticeStrip, LatticeStrip],
    spacings: tuple[NodeSpacings, NodeSpacings],
    water: Ints,
    level: float,
    work: SmoothScratch,
) -> bool:
    """Gather a patch's nodes, and fit. Say whether that is as good as the data allows."""
    changed = _gather(values, place, strips, water, level, work)
    y, x = spacings[0].which[place[1]], spacings[1].which[place[2]]
    changed |= y != work.place[0] or x != work.place[1]
    work.place[0], work.place[1] = y, x
    for kind in range(2 if changed else 0):
        work.counts[kind] = list_nodes(work.bits[kind], work.nodes[kind])
    valid = work.nodes[_VALID, : work.counts[_VALID]]
    if changed:
        unknown = work.nodes[_UNKNOWN, : work.counts[_UNKNOWN]]
        polynomial.start_basis(
            work.basis, spacings[0].positions[y], spacings[1].positions[x], valid, unknown
        )
        for lane in range(LANES):
            work.system.held[lane] = -1
    return polynomial.fit_polynomial(work.basis, work.window, level, valid)


@step
def krige(
    place: tuple[int, int, int],
    spacings: tuple[NodeSpacings, NodeSpacings],
    covariances: CovarianceMixtures,
    lane: int,
    work: SmoothScratch,
) -> None:
    """Krige from the nodes last gathered, with one of the smooth covariances."""
    tabulate(work.lags, covariances, SMOOTH, (lane, lane + 1), spacings, (place[1], place[2]))
    valid = work.nodes[_VALID, : work.counts[_VALID]]
    unknown = work.nodes[_UNKNOWN, : work.counts[_UNKNOWN]]
    dense.krige(work.system, work.lags, lane, work.window, valid, unknown)


@step
def smooth_value(work: SmoothScratch, method: int, index: int) -> float:
    """The value at the `index`-th unknown node, by the POLYNOMIAL or by a lane's kriging."""
    if method == POLYNOMIAL:
        return polynomial.fitted_value(work.basis, work.counts[_VALID], index)
    return peek(work.window, work.nodes[_UNKNOWN, index])


@step
def smooth_error(work: SmoothScratch, method: int, index: int) -> float:
    if method == POLYNOMIAL:
        return polynomial.standard_error(work.basis, work.counts[_VALID], index)
    return dense.standard_error(work.system, method, work.counts, index)
