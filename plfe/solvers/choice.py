"""The choice of a spectrum for each axis of a patch, by likelihood.

Rough spectra are scored together from the scatter matrix of all the window's lines, so that a
front or a spike anywhere in it counts. That squares the data, which would cost smooth spectra half
their digits. They are scored in factored form, on eight lines, and only if the data looks smooth.
"""

from typing import NamedTuple

import numpy as np

from plfe.arrays import Floats
from plfe.compiled import step
from plfe.lanes import LANES, aligned_zeros, fma, load, peek, poke, splat, store, total
from plfe.reference.tables import DIFFERENCES, STRIDE, Tables

_LOOKS_SMOOTH = 2.5  # The ν from which the smooth spectra are tried.
_WEAK_EVIDENCE = 12  # With fewer nodes than this they always are.
_SHARED_SMOOTHNESS = 2.0  # Up to this ν, neither axis is taken as rougher than the other.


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
    for group in range(groups):
        at = (spacing * groups + group) * pairs * LANES
        score = splat(0.0)
        for row in range(length):
            part = splat(0.0)
            for entry in range(row * DIFFERENCES + row, row * DIFFERENCES + length):
                part = fma(splat(peek(work.scatter, entry)), load(tables.quadratic, at), part)
                at += LANES
            score = score + part
        store(work.scores, axis * work.scores.shape[1] + group * LANES, score * splat(1 / lines))


@step
def _project(tables: Tables, spacing: int, family: int, length: int, work: ChoiceScratch) -> None:
    rotation = tables.rotation
    for row in range(0, length, 4):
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
def _score_factored(
    tables: Tables, spacing: int, lines: int, length: int, work: ChoiceScratch, rival: int
) -> tuple[int, float]:
    """The best of the smooth spectra and the rough `rival` (if not negative), with its score."""
    for lane in range(LANES):
        start = (2 * lane + 1) * lines // (2 * LANES) * DIFFERENCES
        for k in range(length):
            poke(work.sampled, k * LANES + lane, peek(work.differences, start + k))
    best, lowest, family = tables.rough, np.inf, -1
    count = tables.precision.shape[1]
    for turn in range(tables.rough - (rival >= 0), count):
        spectrum = rival if turn < tables.rough else turn
        if tables.family[spacing, spectrum] != family:
            family = tables.family[spacing, spectrum]
            _project(tables, spacing, family, length, work)
        weighted = splat(0.0)
        for k in range(0, length, LANES):
            precision = load(tables.precision, (spacing * count + spectrum) * DIFFERENCES + k)
            weighted = fma(load(work.energy, k), precision, weighted)
        score = total(weighted) / LANES
        if score < lowest:
            best, lowest = spectrum, score
    return best, lowest


@step
def _best_rough(tables: Tables, spacing: int, work: ChoiceScratch, axis: int, least: float) -> int:
    best, lowest = -1, np.inf
    for spectrum in range(tables.rough):
        score = work.scores[axis, spectrum] * tables.handicap[spacing, spectrum]
        if tables.smoothness[spacing, spectrum] >= least and (score < lowest or best < 0):
            best, lowest = spectrum, score
    return best


@step
def _choose_along(
    window: Floats, tables: Tables, spacing: int, lines: int, work: ChoiceScratch, axis: int
) -> int:
    length = tables.positions.shape[1] - 1
    along, across = (STRIDE, 1) if axis == 0 else (1, STRIDE)
    for line in range(lines):
        at = line * across
        if axis == 0:
            for k in range(length):
                difference = peek(window, at + (k + 1) * along) - peek(window, at + k * along)
                poke(work.differences, line * DIFFERENCES + k, difference)
        else:
            for k in range(0, length, LANES):
                shifted = load(window, at + k + 1) - load(window, at + k)
                store(work.differences, line * DIFFERENCES + k, shifted)
    _score_rough(tables, spacing, lines, length, work, axis)
    best = _best_rough(tables, spacing, work, axis, 0.0)
    if best < 0 or length < _WEAK_EVIDENCE or tables.smoothness[spacing, best] >= _LOOKS_SMOOTH:
        best, score = _score_factored(tables, spacing, lines, length, work, best)
        if best >= tables.rough:
            work.scores[axis, best] = score
    return best


@step
def choose_spectra(
    window: Floats, y: Tables, y_spacing: int, x: Tables, x_spacing: int, work: ChoiceScratch
) -> tuple[int, int]:
    """The spectra along y and x. Their scores are left in `work.scores`."""
    along_y = _choose_along(window, y, y_spacing, x.positions.shape[1], work, 0)
    along_x = _choose_along(window, x, x_spacing, y.positions.shape[1], work, 1)
    if y.rough and x.rough:
        # Eddies near the grid scale alias and look rough, and too rough costs more than too smooth.
        nu_y, nu_x = y.smoothness[y_spacing, along_y], x.smoothness[x_spacing, along_x]
        least = min(max(nu_y, nu_x), _SHARED_SMOOTHNESS)
        if nu_y < least:
            along_y = _best_rough(y, y_spacing, work, 0, least)
        if nu_x < least:
            along_x = _best_rough(x, x_spacing, work, 1, least)
    return along_y, along_x
