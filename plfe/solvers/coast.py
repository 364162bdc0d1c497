"""Coast patches: complete the window from its own water, then solve it like any other.

The paper completes one unknown value on each line. A mask leaves any number unknown in two
dimensions. They are kriged with isotropic spectra from the connected valid nodes alone, so that
neither land nor the sea behind an isthmus is ever read.
"""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.axis import SMALL, WINDOW_NODES
from plfe.geometry.lattice import COAST, COLUMN, KIND, ROW, SLICE, Patches, Strip
from plfe.lanes import LANES, aligned_zeros, peek, poke
from plfe.reference.covariances import ROUGH, SMOOTH, Covariances
from plfe.reference.tables import STRIDE
from plfe.solvers import coast_kriging as kriging
from plfe.solvers import coast_polynomial as polynomial

# Water further than this from land adds nothing to a rough or a smooth completion.
_DEPTH = (3, 6)
_CLEARLY_SMOOTH = 8.0  # The lead in −2·log-likelihood that makes the smooth spectra worth a try.
_NEAR, _FAR, _VALID, _UNKNOWN = range(4)


class Completion(NamedTuple):
    """The whole windows of the coast patches."""

    slot: Ints  # (patches,): where a patch's window is
    values: Floats  # (coast patches, row, column)
    error: Floats  # The standard error of completed values next to water; empty unless wanted.


class Spacings(NamedTuple):
    """Which node positions the small window of each half cell has, along one axis."""

    index: Ints
    positions: Floats


class _Scratch(NamedTuple):
    window: Floats
    nodes: Ints  # (_NEAR … _UNKNOWN, node), each node as 32·row + column
    counts: Ints
    distance: Ints  # From each node to the nearest unknown one, squared.
    lags: kriging.Lags
    systems: tuple[kriging.Kriging, kriging.Kriging]
    basis: polynomial.Basis
    ready: Ints  # Whether the smooth table, its factor and the polynomials suit this pattern.


def complete_windows(
    values: Floats,
    patches: Patches,
    strips: tuple[Strip, Strip],
    spacings: tuple[Spacings, Spacings],
    covariances: Covariances,
    with_error: bool,
) -> Completion:
    chosen = np.flatnonzero(patches.table[:, KIND] == COAST)
    shape = (len(chosen), strips[0].nodes[SMALL], strips[1].nodes[SMALL])
    slot = np.zeros(len(patches.table), np.int64)
    slot[chosen] = np.arange(len(chosen))
    result = Completion(slot, np.empty(shape), np.zeros(shape if with_error else (0, 0, 0)))
    if not len(chosen):
        return result

    # Equal patterns become neighbours, so that each is factored once.
    mixers = np.random.default_rng(0).integers(1, 2**62, patches.water.shape[1])
    y_spacing = spacings[0].index[patches.table[chosen, ROW]]
    x_spacing = spacings[1].index[patches.table[chosen, COLUMN]]
    order = chosen[np.lexsort((patches.water[chosen] @ mixers, x_spacing, y_spacing))]

    side = WINDOW_NODES[SMALL]
    uneven = [(np.diff(each.positions) != 1).any() for each in spacings]
    lags, rough, smooth = kriging.kriging_scratch(side, side**2 * (side // 2 + 1) ** sum(uneven))
    scratch = _Scratch(
        window=aligned_zeros(side, STRIDE),
        nodes=np.zeros((4, side * side), np.int64),
        counts=np.zeros(4, np.int64),
        distance=np.zeros((2, side, side), np.int64),
        lags=lags,
        systems=(rough, smooth),
        basis=polynomial.basis_scratch(side),
        ready=np.zeros(3, np.int64),
    )
    _complete_all(values, patches, order, strips, spacings, covariances, scratch, result)
    return result


@step
def _sort_nodes(water: Ints, height: int, width: int, work: _Scratch) -> None:
    distance = work.distance
    for j in range(height):
        gap = 99
        for i in range(width):
            gap = gap + 1 if water[j] >> i & 1 else 0
            distance[0, j, i] = gap
        for i in range(width - 2, -1, -1):
            distance[0, j, i] = min(distance[0, j, i], distance[0, j, i + 1] + 1)
    for kind in range(4):
        work.counts[kind] = 0
    for j in range(height):
        for i in range(width):
            squared = 0
            if distance[0, j, i]:
                squared = 999
                for k in range(max(j - _DEPTH[SMOOTH], 0), min(j + _DEPTH[SMOOTH] + 1, height)):
                    squared = min(squared, (k - j) ** 2 + distance[0, k, i] ** 2)
            distance[1, j, i] = squared
            near, far = squared <= _DEPTH[ROUGH] ** 2, squared <= _DEPTH[SMOOTH] ** 2
            for kind in range(_NEAR if near else _FAR if far else _VALID, _UNKNOWN):
                work.nodes[kind, work.counts[kind]] = j * STRIDE + i
                work.counts[kind] += squared > 0
            work.nodes[_UNKNOWN, work.counts[_UNKNOWN]] = j * STRIDE + i
            work.counts[_UNKNOWN] += squared == 0


@step
def _looks_smooth(system: kriging.Kriging) -> bool:
    smooth = True
    for lane in range(LANES - 1):
        lead = system.lanes[kriging.SCORE, lane] - system.lanes[kriging.SCORE, LANES - 1]
        smooth &= lead > _CLEARLY_SMOOTH
    return smooth


@step
def _complete_one(
    level: float, y: Floats, x: Floats, covariances: Covariances, work: _Scratch
) -> tuple[int, int, float]:
    """Complete `work.window`. Return the kriging tier, or else the polynomial's terms and noise."""
    unknown = work.nodes[_UNKNOWN, : work.counts[_UNKNOWN]]
    near, far = work.nodes[_NEAR, : work.counts[_NEAR]], work.nodes[_FAR, : work.counts[_FAR]]
    tier = ROUGH
    kriging.weigh(work.systems[tier], covariances.penalty[tier], work.window, near)
    if covariances.adapts and _looks_smooth(work.systems[tier]):
        valid = work.nodes[_VALID, : work.counts[_VALID]]
        if not work.ready[2]:
            polynomial.start_basis(work.basis, y, x, valid, unknown)
            work.ready[2] = True
        terms, noise = polynomial.fit_polynomial(work.basis, work.window, level, valid, unknown)
        if terms:
            return tier, terms, noise
        tier = SMOOTH
        system = work.systems[tier]
        if not work.ready[0]:
            kriging.tabulate(covariances, tier, work.lags, system)
        if not work.ready[1]:
            kriging.factor(system, work.lags, far, unknown)
        work.ready[0] = work.ready[1] = True
        kriging.weigh(system, covariances.penalty[tier], work.window, far)
    kriging.complete(work.systems[tier], work.window, work.counts[tier], unknown)
    return tier, 0, 0.0


@step
def _record_errors(
    water: Ints, work: _Scratch, outcome: tuple[int, int, float], errors: Floats
) -> None:
    tier, terms, noise = outcome
    for index in range(work.counts[_UNKNOWN]):
        j, i = divmod(work.nodes[_UNKNOWN, index], STRIDE)
        around = water[max(j - 1, 0)] | water[j] | water[min(j + 1, len(water) - 1)]
        if not around << 1 >> i & 7:
            continue
        if terms:
            growth = polynomial.magnification(work.basis, terms, work.counts[_VALID], index)
            errors[j, i] = noise * growth
        else:
            errors[j, i] = kriging.standard_error(work.systems[tier], work.counts[tier], index)


@borrowing_kernel
def _complete_all(
    values: Floats,
    patches: Patches,
    order: Ints,
    strips: tuple[Strip, Strip],
    spacings: tuple[Spacings, Spacings],
    covariances: Covariances,
    work: _Scratch,
    result: Completion,
) -> None:
    height, width = strips[0].nodes[SMALL], strips[1].nodes[SMALL]
    previous, spacing = -1, (-1, -1)
    for patch in order:
        row, column = patches.table[patch, ROW], patches.table[patch, COLUMN]
        before, spacing = spacing, (spacings[0].index[row], spacings[1].index[column])
        shared = spacing[0] == before[0] and spacing[1] == before[1]
        if not shared:
            for axis in range(2):
                positions = spacings[axis].positions[spacing[axis]]
                kriging.measure_lags(positions, covariances, work.lags, axis)
            kriging.tabulate(covariances, ROUGH, work.lags, work.systems[ROUGH])
            work.ready[0] = False
        water = patches.water[patch]
        for j in range(height):
            shared &= water[j] == patches.water[previous, j]
        if not shared:
            _sort_nodes(water, height, width, work)
            unknown = work.nodes[_UNKNOWN, : work.counts[_UNKNOWN]]
            kriging.factor(
                work.systems[ROUGH], work.lags, work.nodes[_NEAR, : work.counts[_NEAR]], unknown
            )
            work.ready[1] = work.ready[2] = False
        previous = patch

        top, left = strips[0].window[SMALL, row], strips[1].window[SMALL, column]
        corner = (patches.table[patch, SLICE] * values.shape[1] + top) * values.shape[2] + left
        first = work.nodes[_NEAR, 0]
        level = peek(values, corner + (first >> 5) * values.shape[2] + (first & 31))
        for node in work.nodes[_VALID, : work.counts[_VALID]]:
            value = peek(values, corner + (node >> 5) * values.shape[2] + (node & 31))
            poke(work.window, node, value - level)
        y, x = spacings[0].positions[spacing[0]], spacings[1].positions[spacing[1]]
        outcome = _complete_one(level, y, x, covariances, work)

        slot = result.slot[patch]
        for j in range(height):
            for i in range(width):
                given = peek(values, corner + j * values.shape[2] + i)
                filled = peek(work.window, j * STRIDE + i) + level
                poke(
                    result.values,
                    (slot * height + j) * width + i,
                    given if water[j] >> i & 1 else filled,
                )
        if len(result.error):
            _record_errors(water, work, outcome, result.error[slot])
