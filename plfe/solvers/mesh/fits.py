"""Fitting a mesh's patches. Slices with the same water in a window share its factors.

The round bank is scored first. If its smoothest covariance leads, the smooth bank takes over, on
the whole window. Otherwise the round and the directed banks are blended by their likelihoods.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, stage
from plfe._jit.lanes import LANES, aligned_zeros, load, splat, store, total
from plfe.arrays import Bools, Floats, Ints
from plfe.reference.radial_covariances import BANKS, DIRECTED, PENALTY, ROUND, SMOOTH
from plfe.solvers.mesh import kriging
from plfe.solvers.mesh.kriging import BACKWARD, FORWARD, ONES
from plfe.solvers.mesh.water import (
    MeshPatches,
    Water,
    body_of,
    find_bodies,
    list_body,
    measured,
    water_scratch,
)

ROUGH_SITES = 64  # Nearer sites screen the rest of a window, unless the data is smooth.
_PROBED_SITES = 40  # These alone show most smooth data to be so.
_PROBE, _SLOTS = BANKS, BANKS + 1  # The work has a slot for each bank, and one for that probe.
_BATCH = 32  # slices
_BLENDING = 6.0  # A window is weak evidence, so a score that is so much worse costs a factor e.
_NEGLIGIBLE = 1e-3  # of the best covariance's share
_SCORE, _SHARE, _MEAN, _VARIANCE = range(4)


class _Work(NamedTuple):
    factors: Floats  # (slot, row, site, lane)
    factored: Ints  # the sites in each slot's factor, or 0
    solved: Floats  # (slot, slice, site, lane): K⁻¹ times the values less their mean
    about: Floats  # (_SCORE … _VARIANCE, slice, slot, lane)
    slices: Ints  # those that have the water at hand
    pending: Bools  # the slices that the patch has still to fit
    wet: Bools  # for each site, but up to date only in the window at hand
    scaling: Floats  # (slice, 2): the level and the size of each slice's values
    rows: Floats  # four, for a target's covariances
    lanes: Floats


def fit_patches(
    patches: MeshPatches, values: Floats, banks: Floats, with_error: bool = False
) -> tuple[Floats, Floats]:
    """Fit `values` (sites, slices), in which land is not finite.

    Returns the array (value and any error, targets, slices), and each patch's last blend.
    """
    shape, slices = kriging.factor_shape(patches.windows.shape[1]), values.shape[1]
    work = _Work(
        aligned_zeros(_SLOTS, *shape),
        np.zeros(_SLOTS, np.int64),
        aligned_zeros(_SLOTS, _BATCH, *shape[1:]),
        aligned_zeros(4, _BATCH, _SLOTS, LANES),
        np.zeros(slices, np.int64),
        np.zeros(slices, bool),
        np.zeros(len(values), bool),
        np.zeros((_BATCH, 2)),
        aligned_zeros(4, *shape[1:]),
        aligned_zeros(3, LANES),
    )
    out = np.full((1 + with_error, len(patches.targets), slices), np.nan)
    blends = np.zeros((len(patches.windows), BANKS, LANES), np.float32)
    _fit(
        patches,
        np.ascontiguousarray(values, float),
        banks,
        water_scratch(patches),
        work,
        out,
        blends,
    )
    return out, blends


@kernel
def _fit(
    patches: MeshPatches,
    values: Floats,
    banks: Floats,
    water: Water,
    work: _Work,
    out: Floats,
    blends: Floats,
) -> None:
    for patch in range(len(patches.windows)):
        for layer in range(values.shape[1]):
            work.pending[layer] = True
        for lead in range(values.shape[1]):
            if not work.pending[lead]:
                continue
            alike = _alike(patches.windows[patch], values, lead, work)
            for body in range(1, find_bodies(patches, patch, work.wet, water) + 1):
                wanted = False
                for target in range(patches.target_starts[patch], patches.target_starts[patch + 1]):
                    wanted = (
                        wanted or body_of(patches, patch, patches.anchors[target], water) == body
                    )
                if not wanted:
                    continue
                count = list_body(patches, patch, body, water)
                for slot in range(_SLOTS):
                    work.factored[slot] = 0
                for first in range(0, alike, _BATCH):
                    layers = work.slices[first : min(first + _BATCH, alike)]
                    _solve(values, layers, banks, water, count, work)
                    _evaluate(patches, patch, body, layers, banks, water, work, out)
                for bank in range(BANKS):
                    for lane in range(LANES):
                        blends[patch, bank, lane] = work.about[_SHARE, 0, bank, lane]


@stage
def _alike(window: Ints, values: Floats, lead: int, work: _Work) -> int:
    """List the pending slices that are wet where `lead` is, and count them."""
    count = 0
    for layer in range(lead, values.shape[1]):
        same, at = work.pending[layer], 0
        while same and at < len(window) and window[at] >= 0:
            wet = math.isfinite(values[window[at], layer])
            if layer == lead:
                work.wet[window[at]] = wet
            same, at = wet == work.wet[window[at]], at + 1
        if same:
            work.slices[count], work.pending[layer] = layer, False
            count += 1
    return count


@stage
def _score(
    values: Floats, layers: Ints, bank: Floats, slot: int, water: Water, count: int, work: _Work
) -> None:
    """The likelihood of each slice, with its mean and its variance, under one bank, into a slot."""
    factor, solved, about = work.factors[slot], work.solved[slot], work.about
    if not work.factored[slot]:
        kriging.factorise(bank, water.places, count, factor)
        work.factored[slot] = count
    for first in range(0, len(layers), 4):
        for row in range(first, first + 4):
            for j in range((count + 3) // 4 * 4):
                value = 0.0
                if j < count and row < len(layers):
                    value = values[water.sites[j], layers[row]] - work.scaling[row, 0]
                    value /= work.scaling[row, 1]
                store(solved, (row * solved.shape[1] + j) * LANES, splat(value))
        kriging.substitute(factor, solved, first, count, FORWARD)
    for row in range(len(layers)):
        kriging.inner(factor, ONES, solved, row, count, work.lanes)
        for lane in range(LANES):
            about[_MEAN, row, slot, lane] = work.lanes[0, lane] * kriging.mean_error(factor, lane)
            work.lanes[0, lane] *= -1
        kriging.add_ones(factor, work.lanes, solved, row, count)
        kriging.inner(solved, row, solved, row, count, work.lanes)
        for lane in range(LANES):
            squares = work.lanes[0, lane]
            score = (count - 1) * math.log(squares + 1e-300) + kriging.log_determinant(factor, lane)
            if not squares < 1e100:  # Rounding has broken the factor, so the lane is emptied.
                score, squares, about[_MEAN, row, slot, lane] = np.inf, 0.0, 0.0
            about[_SCORE, row, slot, lane] = score + bank[PENALTY, lane]
            about[_VARIANCE, row, slot, lane] = squares / max(count - 1, 1)


@stage
def _solve(
    values: Floats, layers: Ints, banks: Floats, water: Water, count: int, work: _Work
) -> None:
    """Give each covariance its share of each slice, and solve with the banks that have any."""
    about, varying = work.about, 0  # It has a bit for each slice, as `smooth` and `rough` have.
    for row in range(len(layers)):
        level, size = values[water.sites[0], layers[row]], 0.0
        for j in range(count):
            size = max(size, abs(values[water.sites[j], layers[row]] - level))
        work.scaling[row, 0], work.scaling[row, 1] = level, max(size, 1e-300)
        varying |= int(size > 0) << row
    smooth, adaptable = 0, varying if len(banks) > 1 else 0
    for turn in range(2):
        if turn == 1 and smooth == (1 << len(layers)) - 1:
            break
        if turn == 1 or adaptable:
            slot, most = (ROUND, ROUGH_SITES) if turn else (_PROBE, _PROBED_SITES)
            _score(values, layers, banks[ROUND], slot, water, min(count, most), work)
            smooth |= adaptable & _smooth_slices(about, slot, len(layers))
    rough = adaptable & ~smooth
    if rough:
        _score(values, layers, banks[DIRECTED], DIRECTED, water, min(count, ROUGH_SITES), work)
    if smooth:
        _score(values, layers, banks[SMOOTH], SMOOTH, water, count, work)
    for row in range(len(layers)):
        low = SMOOTH if smooth >> row & 1 else ROUND
        _blend(about, row, low, DIRECTED + 1 if rough >> row & 1 else low + 1)
    for bank in range(len(banks)):
        for first in range(0, len(layers), 4):
            used = False
            for row in range(first, min(first + 4, len(layers))):
                used = used or _share(about, row, bank) > 0
            if used:
                factor, solved = work.factors[bank], work.solved[bank]
                kriging.substitute(factor, solved, first, work.factored[bank], BACKWARD)


@stage
def _smooth_slices(about: Floats, slot: int, count: int) -> int:
    """A bit for each slice in which the last covariance of the round bank leads the others."""
    bits = 0
    for row in range(count):
        leads = about[_VARIANCE, row, slot, 0] > 0
        for lane in range(LANES - 1):
            leads = leads and about[_SCORE, row, slot, LANES - 1] < about[_SCORE, row, slot, lane]
        bits |= int(leads) << row
    return bits


@stage
def _share(about: Floats, row: int, bank: int) -> float:
    return total(load(about, ((_SHARE * _BATCH + row) * _SLOTS + bank) * LANES))


@stage
def _blend(about: Floats, row: int, low: int, high: int) -> None:
    """Share a slice among the banks from `low` up to `high`."""
    best, whole = np.inf, 0.0
    for bank in range(low, high):
        for lane in range(LANES):
            best = min(best, about[_SCORE, row, bank, lane])
    for bank in range(BANKS):
        for lane in range(LANES):
            worse = (about[_SCORE, row, bank, lane] - best) / _BLENDING
            # What a poor covariance misses would outweigh the error of a smooth fit.
            kept = low <= bank < high and worse < -math.log(_NEGLIGIBLE)
            about[_SHARE, row, bank, lane] = math.exp(-worse) if kept else 0.0
            whole += about[_SHARE, row, bank, lane]
    for bank in range(BANKS):
        for lane in range(LANES):
            about[_SHARE, row, bank, lane] /= whole


@stage
def _evaluate(
    patches: MeshPatches,
    patch: int,
    body: int,
    layers: Ints,
    banks: Floats,
    water: Water,
    work: _Work,
    out: Floats,
) -> None:
    about, rows, lanes, used = work.about, work.rows, work.lanes, 0
    for bank in range(len(banks)):
        for row in range(len(layers)):
            used |= int(_share(about, row, bank) > 0) << bank
    for target in range(patches.target_starts[patch], patches.target_starts[patch + 1]):
        if body_of(patches, patch, patches.anchors[target], water) != body:
            continue
        x = measured(patches, patch, patches.targets, target, 0)
        y = measured(patches, patch, patches.targets, target, 1)
        z = measured(patches, patch, patches.targets, target, 2)
        for row in range(len(layers)):
            for quantity in range(len(out)):
                out[quantity, target, layers[row]] = 0
        for bank in range(len(banks)):
            if not used >> bank & 1:
                continue
            factor, count = work.factors[bank], work.factored[bank]
            kriging.covariances(banks[bank], water.places, count, x, y, z, rows, 0)
            for row in range(len(layers)):
                kriging.inner(rows, 0, work.solved[bank], row, count, lanes)
                value = 0.0
                for lane in range(LANES):
                    if about[_SHARE, row, bank, lane] > 0:
                        fitted = lanes[0, lane] + about[_MEAN, row, bank, lane]
                        value += about[_SHARE, row, bank, lane] * fitted
                out[0, target, layers[row]] += value
            if len(out) > 1:
                _unexplained(factor, count, rows, lanes)
                for row in range(len(layers)):
                    for lane in range(LANES):
                        if about[_SHARE, row, bank, lane] > 0:
                            variance = about[_VARIANCE, row, bank, lane] * lanes[1, lane]
                            out[1, target, layers[row]] += about[_SHARE, row, bank, lane] * variance
        for row in range(len(layers)):
            level, size, layer = work.scaling[row, 0], work.scaling[row, 1], layers[row]
            out[0, target, layer] = level + size * out[0, target, layer]
            if len(out) > 1:
                out[1, target, layer] = size * math.sqrt(out[1, target, layer])


@stage
def _unexplained(factor: Floats, count: int, rows: Floats, lanes: Floats) -> None:
    """The variance that is left at the target whose covariances are the first of `rows`."""
    kriging.substitute(factor, rows, 0, count, FORWARD)
    kriging.inner(rows, 0, rows, 0, count, lanes[1])
    kriging.inner(rows, 0, factor, ONES, count, lanes)
    for lane in range(LANES):
        drift = (kriging.mean_error(factor, lane) - lanes[0, lane]) ** 2
        lanes[1, lane] = max(1 - lanes[1, lane] + drift, 1e-15)
