"""Coast patches: complete the window from its own water, then solve it like any other.

The paper completes one unknown value on each line. A mask leaves any number unknown in two
dimensions. They are kriged with isotropic spectra from the connected valid nodes alone, so that
neither land nor the sea behind an isthmus is ever read.
"""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.compiled import borrowing_kernel, step
from plfe.geometry.axis import TIGHT, WINDOW_NODES
from plfe.geometry.lattice import COAST, COLUMN, KIND, ROW, SLICE, Patches, Strip
from plfe.lanes import LANES, aligned_empty, peek, poke
from plfe.reference.covariances import CHANNEL, ROUGH, SMOOTH, Covariances
from plfe.reference.tables import STRIDE
from plfe.solvers import coast_kriging as kriging
from plfe.solvers import coast_smooth as smooth
from plfe.solvers.coast_covariance import Spacings, tabulate
from plfe.solvers.coast_nodes import count_nodes, is_winding_channel, list_nodes, touches, within

_SIDE = WINDOW_NODES[TIGHT]
_DEPTH = 3  # Water further than this from land adds nothing to a rough completion,
_ENOUGH_EVIDENCE = 24  # unless that leaves fewer nodes than this.
_MIXERS = np.random.default_rng(0).integers(1, 2**62, _SIDE)
_NEAR, _UNKNOWN, _WATER = range(3)
_ROUGH_BLEND = -1


class Completion(NamedTuple):
    """The whole windows of the coast patches."""

    slot: Ints  # (patches,): where a patch's window is
    values: Floats  # (coast patches, row, column)
    filled: Ints  # (coast patches,): how many of the values are completed
    error: Floats  # The standard error of completed values next to water; empty unless wanted.


class _Scratch(NamedTuple):
    window: Floats
    bits: Ints  # (_NEAR … _WATER, row)
    nodes: Ints
    counts: Ints
    system: kriging.Kriging
    chooser: kriging.Kriging  # The smooth covariances on the same few nodes, to pick one of them.
    chooser_ready: Ints
    smooth: smooth.SmoothScratch


def complete_windows(
    values: Floats,
    patches: Patches,
    strips: tuple[Strip, Strip],
    tight: tuple[Spacings, Spacings],
    wide: tuple[Spacings, Spacings],
    covariances: Covariances,
    with_error: bool,
) -> Completion:
    chosen = np.flatnonzero(patches.table[:, KIND] == COAST)
    shape = (len(chosen), strips[0].nodes[TIGHT], strips[1].nodes[TIGHT])
    slot = np.zeros(len(patches.table), np.int64)
    slot[chosen] = np.arange(len(chosen))
    errors = np.zeros(shape if with_error else (0, 0, 0))
    result = Completion(slot, np.empty(shape), np.empty(len(chosen), np.int64), errors)
    if not len(chosen):
        return result

    # Equal patterns become neighbours, so that each is factored once.
    rows, columns = patches.table[chosen, ROW:].T
    pattern = patches.water[chosen] @ _MIXERS
    order = np.lexsort((columns, rows, pattern, tight[1].which[columns], tight[0].which[rows]))
    scratch = _Scratch(
        window=aligned_empty(_SIDE, STRIDE),
        bits=np.zeros((3, shape[1]), np.int64),
        nodes=np.empty((2, _SIDE * _SIDE + 1), np.int64),
        counts=np.zeros(2, np.int64),
        system=kriging.kriging_scratch(tight, _SIDE * _SIDE),
        chooser=kriging.kriging_scratch(tight, _SIDE * _SIDE),
        chooser_ready=np.zeros(1, np.int64),
        smooth=smooth.smooth_scratch(wide),
    )
    _complete_all(values, patches, chosen[order], strips, tight, wide, covariances, scratch, result)
    return result


@step
def _factor(water: Ints, width: int, work: _Scratch) -> int:
    """Factor a new pattern. Return the most central unknown node that touches water."""
    bits, nodes, counts = work.bits, work.nodes, work.counts
    for j in range(bits.shape[1]):
        bits[_WATER, j], bits[_UNKNOWN, j] = water[j], ~water[j] & ((1 << width) - 1)
    enough = min(_ENOUGH_EVIDENCE, count_nodes(bits[_WATER]))
    for depth in range(_DEPTH, 2 * _SIDE):
        within(bits[_WATER], bits[_UNKNOWN], depth, bits[_NEAR])
        if count_nodes(bits[_NEAR]) >= enough:
            break
    for kind in range(2):
        counts[kind] = list_nodes(bits[kind], nodes[kind])
    kriging.factor(work.system, nodes[_NEAR, : counts[_NEAR]], nodes[_UNKNOWN, : counts[_UNKNOWN]])
    work.chooser_ready[0] = False
    probe, nearest = 0, 4 * _SIDE
    for index in range(counts[_UNKNOWN]):
        node = nodes[_UNKNOWN, index]
        distance = abs((node >> 5) - bits.shape[1] // 2) + abs((node & 31) - width // 2)
        if distance < nearest and touches(water, node):
            probe, nearest = index, distance
    return probe


@step
def _smooth_lane(
    place: tuple[int, int, int],
    tight: tuple[Spacings, Spacings],
    covariances: Covariances,
    work: _Scratch,
) -> int:
    near = work.nodes[_NEAR, : work.counts[_NEAR]]
    if not work.chooser_ready[0]:
        tabulate(work.chooser.lags, covariances, SMOOTH, tight, (place[1], place[2]))
        kriging.factor(work.chooser, near, near[:0])
        work.chooser_ready[0] = True
    kriging.weigh(work.chooser, covariances.penalty[SMOOTH], work.window, near)
    return kriging.best_lane(work.chooser)


@borrowing_kernel
def _complete_all(
    values: Floats,
    patches: Patches,
    order: Ints,
    strips: tuple[Strip, Strip],
    tight: tuple[Spacings, Spacings],
    wide: tuple[Spacings, Spacings],
    covariances: Covariances,
    work: _Scratch,
    result: Completion,
) -> None:
    (rows, columns), system, pitch = strips, work.system, values.shape[2]
    height, width, probe, shape = rows.nodes[TIGHT], columns.nodes[TIGHT], 0, ROUGH
    for patch in order:
        water, slot = patches.water[patch], result.slot[patch]
        place = (
            patches.table[patch, SLICE],
            patches.table[patch, ROW],
            patches.table[patch, COLUMN],
        )
        changed = tabulate(system.lags, covariances, ROUGH, tight, (place[1], place[2]))
        for j in range(height):
            changed |= water[j] != work.bits[_WATER, j]
        if changed:
            probe = _factor(water, width, work)
            shape = CHANNEL if is_winding_channel(water) else ROUGH
        near = work.nodes[_NEAR, : work.counts[_NEAR]]
        unknown = work.nodes[_UNKNOWN, : work.counts[_UNKNOWN]]

        top, left = rows.window[TIGHT, place[1]], columns.window[TIGHT, place[2]]
        corner, stored = (place[0] * values.shape[1] + top) * pitch + left, slot * height * width
        for j in range(height):
            for i in range(width):
                poke(result.values, stored + j * width + i, peek(values, corner + j * pitch + i))
        level = peek(values, corner + (near[0] >> 5) * pitch + (near[0] & 31))
        for node in near:
            poke(
                work.window, node, peek(values, corner + (node >> 5) * pitch + (node & 31)) - level
            )

        kriging.weigh(system, covariances.penalty[shape], work.window, near)
        method = _ROUGH_BLEND
        if covariances.adapts and kriging.best_lane(system) == LANES - 1:
            final = smooth.fit_polynomial(values, place, strips, wide, water, level, work.smooth)
            # The surest wins: a front just past the nodes that looked smooth spoils a wider fit.
            least = kriging.standard_error(system, len(near), probe)
            for attempt in range(1 if final else 2):
                tried = smooth.POLYNOMIAL
                if attempt:
                    tried = _smooth_lane(place, tight, covariances, work)
                    smooth.krige(place, wide, covariances, tried, work.smooth)
                error = smooth.smooth_error(work.smooth, tried, probe)
                if error <= least:
                    method, least = tried, error
        is_smooth = method != _ROUGH_BLEND
        if not is_smooth:
            kriging.complete(system, work.window, len(near), unknown)

        result.filled[slot] = len(unknown)
        for index, node in enumerate(unknown):
            at = stored + (node >> 5) * width + (node & 31)
            value = (
                smooth.smooth_value(work.smooth, method, index)
                if is_smooth
                else peek(work.window, node)
            )
            poke(result.values, at, value + level)
            if not (len(result.error) and touches(water, node)):
                continue
            if is_smooth:
                poke(result.error, at, smooth.smooth_error(work.smooth, method, index))
            else:
                poke(result.error, at, kriging.standard_error(system, len(near), index))
