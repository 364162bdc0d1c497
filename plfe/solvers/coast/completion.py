"""Coast patches: complete the window from its own water, then solve it like any other.

The paper completes one unknown value on each line. A mask leaves any number unknown in two
dimensions. They are kriged with isotropic spectra from the connected valid nodes alone, so that
neither land nor the sea behind an isthmus is ever read.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import (
    LANES,
    aligned_empty,
    aligned_zeros,
    load_where,
    peek,
    poke,
    prefetch,
    store_where,
)
from plfe.arrays import Floats, Ints
from plfe.patches.grid.axis import TIGHT, WINDOW_NODES
from plfe.patches.grid.lattice import COAST, KIND, MASK, ROW, GridPatches, LatticeStrip
from plfe.reference.covariance_mixtures import MAY_BE_SMOOTH, ROUGH, SMOOTH, CovarianceMixtures
from plfe.solvers.coast import blended_kriging as kriging
from plfe.solvers.coast import smooth
from plfe.solvers.coast.lag_tables import NodeSpacings, tabulate
from plfe.solvers.coast.node_sets import (
    count_nodes,
    is_winding_channel,
    list_nodes,
    touches,
    within,
)

_SIDE = WINDOW_NODES[TIGHT]
_DEPTH = 3  # Water further than this from land adds nothing to a rough completion,
_ENOUGH_EVIDENCE = 24  # unless that leaves fewer nodes than this.
_MIXERS = np.random.default_rng(0).integers(1, 2**62, _SIDE)
_NEAR, _UNKNOWN, _WATER = range(3)
_ROUGH_BLEND = -1
_STALE, _FACTORED, _WEIGHED = range(3)


class Completion(NamedTuple):
    """The whole windows of the coast patches."""

    slot: Ints  # (patches,): where a patch's window is in its first slice. The others' follow.
    values: Floats  # (slot, row, column)
    filled: Ints  # (slot,): how many of the values are completed
    error: Floats  # The standard error of completed values next to water; empty unless wanted.


class _CoastPatches(NamedTuple):
    """The coast patches in the order of their slots, with equal patterns side by side."""

    values: Floats
    places: Ints  # (slot, 3): slice, and the half cells of row and column
    corners: Ints  # (slot,): where the window starts in `values`
    water: Ints  # (pattern, row)
    patterns: Ints  # The first slot of each pattern, and then the number of slots.
    strips: tuple[LatticeStrip, LatticeStrip]
    covariances: CovarianceMixtures


class CoastScratch(NamedTuple):
    tight: tuple[NodeSpacings, NodeSpacings]
    wide: tuple[NodeSpacings, NodeSpacings]
    windows: Floats
    known: Floats  # (near node, member), less its level
    levels: Floats
    completed: Floats  # (unknown node, member)
    offsets: Ints  # (_NEAR, node): in the field; (_UNKNOWN, node): in a window
    bits: Ints  # (_NEAR … _WATER, row)
    nodes: Ints
    counts: Ints
    system: kriging.BlendedKriging
    chooser: kriging.BlendedKriging  # The smooth covariances on the same nodes, to pick one.
    chooser_state: Ints  # (1,): _STALE, _FACTORED or _WEIGHED
    smooth: smooth.SmoothScratch


def coast_scratch(
    tight: tuple[NodeSpacings, NodeSpacings], wide: tuple[NodeSpacings, NodeSpacings], windows: int
) -> CoastScratch:
    """For batches of up to so many coast `windows`. Each overwrites those of the one before."""
    height, width = (each.positions.shape[1] for each in tight)
    return CoastScratch(
        tight=tight,
        wide=wide,
        windows=np.empty((windows, height, width)),
        known=aligned_zeros(_SIDE * _SIDE + 4, LANES),
        levels=np.empty(LANES),
        completed=aligned_empty(_SIDE * _SIDE + 4, LANES),
        offsets=np.empty((2, _SIDE * _SIDE), np.int64),
        bits=np.zeros((3, height), np.int64),
        nodes=np.empty((2, _SIDE * _SIDE + 1), np.int64),
        counts=np.zeros(2, np.int64),
        system=kriging.kriging_scratch(tight, _SIDE * _SIDE),
        chooser=kriging.kriging_scratch(tight, _SIDE * _SIDE),
        chooser_state=np.zeros(1, np.int64),
        smooth=smooth.smooth_scratch(wide),
    )


def complete_windows(
    values: Floats,
    patches: GridPatches,
    strips: tuple[LatticeStrip, LatticeStrip],
    covariances: CovarianceMixtures,
    with_error: bool,
    scratch: CoastScratch,
) -> Completion:
    chosen = np.flatnonzero(patches.table[:, KIND] == COAST)
    slices = np.bincount(patches.masks)  # of each mask
    slots = int(slices[patches.table[chosen, MASK]].sum())
    windows, tight = scratch.windows[:slots], scratch.tight
    slot = np.zeros(len(patches.table), np.int64)
    errors = np.zeros(windows.shape if with_error else (0, 0, 0))
    result = Completion(slot, windows, np.empty(slots, np.int64), errors)
    if not slots:
        return result

    rows, columns = patches.table[chosen, ROW:].T
    spacings = tight[0].which[rows] * len(tight[1].positions) + tight[1].which[columns]
    order = np.lexsort((columns, rows, patches.water[chosen] @ _MIXERS, spacings))
    chosen, spacings = chosen[order], spacings[order]
    counts, water = slices[patches.table[chosen, MASK]], patches.water[chosen]
    slot[chosen] = np.cumsum(counts) - counts
    places = np.repeat(patches.table[chosen, MASK:], counts, axis=0)
    ranks = np.arange(slots) - np.repeat(slot[chosen], counts)
    by_mask, firsts = patches.by_mask()
    places[:, 0] = by_mask[firsts[places[:, 0]] + ranks]
    tops, lefts = (strip.window[TIGHT, places[:, 1 + k]] for k, strip in enumerate(strips))
    corners = (places[:, 0] * values.shape[1] + tops) * values.shape[2] + lefts
    is_new = np.append(True, (water[1:] != water[:-1]).any(axis=1) | (np.diff(spacings) != 0))
    water, patterns = water[is_new], np.append(slot[chosen[is_new]], slots)
    job = _CoastPatches(values, places, corners, water, patterns, strips, covariances)
    _complete_all(job, scratch, result)
    return result


@step
def _factor(water: Ints, width: int, pitch: int, covariances: int, work: CoastScratch) -> int:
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
        for index in range(counts[kind]):
            j, i = nodes[kind, index] >> 5, nodes[kind, index] & 31
            work.offsets[kind, index] = j * (pitch if kind == _NEAR else width) + i
    near, unknown = nodes[_NEAR, : counts[_NEAR]], nodes[_UNKNOWN, : counts[_UNKNOWN]]
    kriging.prepare(work.system, covariances, near, unknown)
    work.chooser_state[0] = _STALE
    probe, nearest = 0, 4 * _SIDE
    for index in range(counts[_UNKNOWN]):
        node = nodes[_UNKNOWN, index]
        distance = abs((node >> 5) - bits.shape[1] // 2) + abs((node & 31) - width // 2)
        if distance < nearest and touches(water, node):
            probe, nearest = index, distance
    return probe


@step
def _place(job: _CoastPatches, slot: int) -> tuple[int, int, int]:
    return job.places[slot, 0], job.places[slot, 1], job.places[slot, 2]


@step
def _read(job: _CoastPatches, slot: int, member: int, work: CoastScratch, windows: Floats) -> None:
    """Copy a window, and list its values near land."""
    values, corner, (_, height, width) = job.values, job.corners[slot], windows.shape
    later = job.corners[min(slot + LANES, len(windows) - 1)]
    for j in range(height):
        row, stored = j * values.shape[2], (slot * height + j) * width
        for i in (0, max(width - LANES, 0)):  # Two whole vectors that overlap need no mask.
            bits = (1 << width) - 1
            store_where(windows, stored + i, load_where(values, corner + row + i, bits), bits)
        prefetch(values, later + row)
        prefetch(values, later + row + width - 1)
    level = work.levels[member] = peek(values, corner + peek(work.offsets, 0))
    for index in range(work.counts[_NEAR]):
        value = peek(values, corner + peek(work.offsets, index))
        poke(work.known, index * LANES + member, value - level)


@step
def _likeliest_smooth(job: _CoastPatches, slot: int, member: int, work: CoastScratch) -> int:
    if work.chooser_state[0] == _STALE:
        near, count = work.nodes[_NEAR, : work.counts[_NEAR]], job.covariances.counts[SMOOTH]
        halves = _place(job, slot)[1:]
        tabulate(work.chooser.lags, job.covariances, SMOOTH, (0, count), work.tight, halves)
        kriging.prepare(work.chooser, count, near, near[:0])
    if work.chooser_state[0] != _WEIGHED:
        kriging.weigh(work.chooser, job.covariances.penalty[SMOOTH], work.known, LANES)
        work.chooser_state[0] = _WEIGHED
    return kriging.likeliest(work.chooser, member)


@step
def _surest_method(
    job: _CoastPatches, water: Ints, slot: int, member: int, probe: int, work: CoastScratch
) -> int:
    """The surest wins: a front just past the nodes that looked smooth spoils a wider fit."""
    place, level = _place(job, slot), work.levels[member]
    final = smooth.fit_polynomial(
        job.values, place, job.strips, work.wide, water, level, work.smooth
    )
    method = _ROUGH_BLEND
    least = kriging.standard_error(work.system, probe, member)
    for attempt in range(1 if final else 2):
        tried = smooth.POLYNOMIAL
        if attempt:
            tried = _likeliest_smooth(job, slot, member, work)
            smooth.krige(place, work.wide, job.covariances, tried, work.smooth)
        error = smooth.smooth_error(work.smooth, tried, probe)
        if error <= least:
            method, least = tried, error
    return method


@step
def _write_values(slot: int, member: int, work: CoastScratch, result: Completion) -> None:
    stored, level = slot * result.values.shape[1] * result.values.shape[2], work.levels[member]
    result.filled[slot] = work.counts[_UNKNOWN]
    for index in range(work.counts[_UNKNOWN]):
        at = stored + peek(work.offsets, _UNKNOWN * work.offsets.shape[1] + index)
        poke(result.values, at, peek(work.completed, index * LANES + member) + level)


@step
def _write_errors(
    water: Ints, slot: int, member: int, method: int, work: CoastScratch, errors: Floats
) -> None:
    for index in range(work.counts[_UNKNOWN]):
        node = work.nodes[_UNKNOWN, index]
        if not touches(water, node):
            continue
        if method == _ROUGH_BLEND:
            error = kriging.standard_error(work.system, index, member)
        else:
            error = smooth.smooth_error(work.smooth, method, index)
        errors[slot, node >> 5, node & 31] = error


@step
def _complete_batch(
    job: _CoastPatches,
    water: Ints,
    slots: tuple[int, int],
    probe: int,
    work: CoastScratch,
    result: Completion,
) -> None:
    first, members = slots[0], slots[1] - slots[0]
    for member in range(members):
        _read(job, first + member, member, work, result.values)
    kriging.weigh(work.system, job.covariances.penalty[ROUGH], work.known, members)
    work.chooser_state[0] = min(work.chooser_state[0], _FACTORED)
    rough = 0  # A bit for each member.
    for member in range(members):
        method, slot = _ROUGH_BLEND, first + member
        if kriging.likeliest(work.system, member) == MAY_BE_SMOOTH:
            method = _surest_method(job, water, slot, member, probe, work)
        if len(result.error):
            _write_errors(water, slot, member, method, work, result.error)
        if method == _ROUGH_BLEND:
            rough |= 1 << member
            continue
        for index in range(work.counts[_UNKNOWN]):
            work.completed[index, member] = smooth.smooth_value(work.smooth, method, index)
        _write_values(slot, member, work, result)
    if rough:
        kriging.complete(work.system, work.completed)
    for member in range(members):
        if rough >> member & 1:
            _write_values(first + member, member, work, result)


@kernel
def _complete_all(job: _CoastPatches, work: CoastScratch, result: Completion) -> None:
    for pattern, water in enumerate(job.water):
        start, stop = job.patterns[pattern], job.patterns[pattern + 1]
        # A winding channel cannot tell a slope across it from one along it, so none is continued.
        count = 1 if is_winding_channel(water) else job.covariances.counts[ROUGH]
        halves = _place(job, start)[1:]
        tabulate(work.system.lags, job.covariances, ROUGH, (0, count), work.tight, halves)
        probe = _factor(water, result.values.shape[2], job.values.shape[2], count, work)
        for first in range(start, stop, LANES):
            slots = first, min(first + LANES, stop)
            _complete_batch(job, water, slots, probe, work, result)
