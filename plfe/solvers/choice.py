"""The choice of a spectrum for each axis of a patch, by likelihood.

Rough spectra are scored together from the scatter matrix of all the window's lines, so that a
front or a spike anywhere in it counts. That squares the data, which would cost smooth spectra half
their digits. They are scored in factored form, on every other line of the middle, and only if the
data looks smooth.
"""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats
from plfe.compiled import stage, step
from plfe.lanes import LANES, aligned_zeros, every_other, fma, load, peek, poke, splat, store, total
from plfe.reference.tables import DIFFERENCES, STRIDE, Tables

_LOOKS_SMOOTH = 2.5  # The ν from which the smooth spectra are tried.
_WEAK_EVIDENCE = 12  # With fewer differences than this they always are,
_BAND_EDGE = 0.01  # and also where the grid scale holds less than this share of a rough fit's.
_EXACT = 1e-13  # A residual, relative to the differences, that ends the search.
_SETTLED = 1e-6  # One that ends it when a wider band has not helped.
_CLEAR_LEAD = 0.01  # Short of this ratio, the rough winner is scored again on the same lines.


class ChoiceScratch(NamedTuple):
    differences: Floats  # (line, DIFFERENCES)
    scatter: Floats  # (DIFFERENCES, DIFFERENCES)
    sampled: Floats  # (DIFFERENCES, LANES): the eight lines, one in each lane
    energy: Floats  # (DIFFERENCES,): Σ z² over them
    scores: Floats  # (axis, spectrum)


def choice_scratch() -> ChoiceScratch:
    return ChoiceScratch(
        aligned_zeros(STRIDE, DIFFERENCES),
        aligned_zeros(DIFFERENCES, DIFFERENCES),
        aligned_zeros(DIFFERENCES, LANES),
        aligned_zeros(DIFFERENCES),
        aligned_zeros(2, 64),
    )


@step
def _score_rough(
    tables: Tables, spacing: int, lines: int, length: int, work: ChoiceScratch, axis: int
) -> None:
    differences = work.differences
    for block in range(0, length, LANES):
        for row in range(0, min(block + LANES, length), 4):
            a = b = c = d = splat(0.0)
            for start in range(0, lines * DIFFERENCES, DIFFERENCES):
                line = load(differences, start + block)
                a = fma(splat(peek(differences, start + row)), line, a)
                b = fma(splat(peek(differences, start + row + 1)), line, b)
                c = fma(splat(peek(differences, start + row + 2)), line, c)
                d = fma(splat(peek(differences, start + row + 3)), line, d)
            at = row * DIFFERENCES + block
            store(work.scatter, at, a)
            store(work.scatter, at + DIFFERENCES, b)
            store(work.scatter, at + 2 * DIFFERENCES, c)
            store(work.scatter, at + 3 * DIFFERENCES, d)
    _, groups, pairs, _ = tables.quadratic.shape
    for group in range(0, groups, 2):
        at, second = (
            (spacing * groups + group) * pairs * LANES,
            pairs * LANES * (group + 1 < groups),
        )
        low = high = splat(0.0)
        for row in range(length):
            a = b = splat(0.0)
            for entry in range(row * DIFFERENCES + row, row * DIFFERENCES + length):
                product = splat(peek(work.scatter, entry))
                a = fma(product, load(tables.quadratic, at), a)
                b = fma(product, load(tables.quadratic, at + second), b)
                at += LANES
            low, high = low + a, high + b
        at = axis * work.scores.shape[1] + group * LANES
        store(work.scores, at, low * splat(1 / lines))
        store(work.scores, at + LANES, high * splat(1 / lines))


@step
def _project(tables: Tables, spacing: int, family: int, first: int, work: ChoiceScratch) -> None:
    """The energy of the sampled lines in a family's directions, from `first` on."""
    rotation, length = tables.rotation, tables.positions.shape[1] - 1
    for row in range(first, length, 4):
        at = ((spacing * rotation.shape[1] + family) * DIFFERENCES + row) * DIFFERENCES
        a = b = c = d = splat(0.0)
        for k in range(length):
            lines = load(work.sampled, k * LANES)
            a = fma(splat(peek(rotation, at + k)), lines, a)
            b = fma(splat(peek(rotation, at + k + DIFFERENCES)), lines, b)
            c = fma(splat(peek(rotation, at + k + 2 * DIFFERENCES)), lines, c)
            d = fma(splat(peek(rotation, at + k + 3 * DIFFERENCES)), lines, d)
        poke(work.energy, row, total(a * a))
        poke(work.energy, row + 1, total(b * b))
        poke(work.energy, row + 2, total(c * c))
        poke(work.energy, row + 3, total(d * d))


@step
def _score(tables: Tables, spacing: int, spectrum: int, length: int, work: ChoiceScratch) -> float:
    """From the energy of the spectrum's own family."""
    at, weighted = (spacing * tables.precision.shape[1] + spectrum) * DIFFERENCES, splat(0.0)
    for k in range(0, length, LANES):
        weighted = fma(load(work.energy, k), load(tables.precision, at + k), weighted)
    return total(weighted)


@step
def _best_smooth(tables: Tables, spacing: int, work: ChoiceScratch) -> tuple[int, float]:
    """Try ever wider bands, until one explains the lines so well that no other could matter."""
    length, count = tables.positions.shape[1] - 1, tables.precision.shape[1]
    size = splat(0.0)
    for k in range(0, length * LANES, LANES):
        size = fma(load(work.sampled, k), load(work.sampled, k), size)
    signal = total(size) if length >= _WEAK_EVIDENCE else -1.0
    best, lowest, spectrum, left = tables.rough, np.inf, tables.rough, np.inf
    while spectrum < count:
        family, before = tables.family[spacing, spectrum], lowest
        _project(tables, spacing, family, 0, work)
        while spectrum < count and tables.family[spacing, spectrum] == family:
            score = _score(tables, spacing, spectrum, length, work)
            if score < lowest:
                best, lowest = spectrum, score
            spectrum += 1
        if lowest < before:
            left = 0.0
            for k in range(max(length - 4, 0), length):
                left += peek(work.energy, k)
        if left <= (_EXACT if lowest < before else _SETTLED) ** 2 * signal:
            break
    return best, lowest


@step
def _best_rough(tables: Tables, spacing: int, work: ChoiceScratch, axis: int, least: float) -> int:
    best, lowest = -1, np.inf
    for spectrum in range(tables.rough):
        score = work.scores[axis, spectrum]
        if tables.smoothness[spacing, spectrum] >= least and (score < lowest or best < 0):
            best, lowest = spectrum, score
    return best


@step
def _looks_smooth(tables: Tables, spacing: int, best: int, work: ChoiceScratch, axis: int) -> bool:
    if tables.smoothness[spacing, best] >= _LOOKS_SMOOTH:
        return True
    # Short waves look rough, but leave the weakest direction of the widest band, the last, empty.
    last = tables.positions.shape[1] - 2
    _project(tables, spacing, tables.rotation.shape[1] - 1, last - last % 4, work)
    expected = work.scores[axis, best] / (last + 1) / tables.precision[spacing, best, last]
    return work.energy[last] < _BAND_EDGE * LANES * expected


@stage
def _choose_along(
    window: Floats, tables: Tables, spacing: int, lines: int, work: ChoiceScratch, axis: int
) -> int:
    length = tables.positions.shape[1] - 1
    for line in range(lines):
        at = ((1 - axis) * STRIDE + line) * STRIDE
        for k in range(0, DIFFERENCES, LANES):
            difference = load(window, at + k + 1) - load(window, at + k)
            store(work.differences, line * DIFFERENCES + k, difference)
    if tables.rough:
        _score_rough(tables, spacing, lines, length, work, axis)
    best = _best_rough(tables, spacing, work, axis, 0.0)
    first = max(lines - 2 * LANES + 1, 0) // 2
    for k in range(length):
        at = (axis * STRIDE + k) * STRIDE + first
        low = load(window, at + STRIDE) - load(window, at)
        high = load(window, at + STRIDE + LANES) - load(window, at + LANES)
        store(work.sampled, k * LANES, every_other(low, high))
    if best < 0 or length < _WEAK_EVIDENCE or _looks_smooth(tables, spacing, best, work, axis):
        smooth, score = _best_smooth(tables, spacing, work)
        sampled_lines = min((lines + 1) // 2, LANES)
        rival = np.inf
        if best >= 0 and score > _CLEAR_LEAD * sampled_lines * work.scores[axis, best]:
            _project(tables, spacing, tables.family[spacing, best], 0, work)
            rival = _score(tables, spacing, best, length, work)
        if best < 0 or score < rival:
            best = smooth
            work.scores[axis, best] = score / sampled_lines
    return best


@step
def choose_spectra(
    window: Floats, y: Tables, y_spacing: int, x: Tables, x_spacing: int, work: ChoiceScratch
) -> tuple[int, int]:
    """The spectra along y and x of a window, given with its transpose. `work` keeps the scores."""
    along_y = _choose_along(window, y, y_spacing, x.positions.shape[1], work, 0)
    along_x = _choose_along(window, x, x_spacing, y.positions.shape[1], work, 1)
    if y.rough and x.rough:
        least_y, least_x = x.vouches[x_spacing, along_x], y.vouches[y_spacing, along_y]
        if y.smoothness[y_spacing, along_y] < least_y:
            along_y = _best_rough(y, y_spacing, work, 0, least_y)
        if x.smoothness[x_spacing, along_x] < least_x:
            along_x = _best_rough(x, x_spacing, work, 1, least_x)
    return along_y, along_x
