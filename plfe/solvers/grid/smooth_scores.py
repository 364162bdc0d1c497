"""The likelihoods of the smooth spectra along one axis of one window.

A scatter matrix squares the data, which would cost these spectra half their digits. So they are
scored in factored form, on every other line of the window's middle. Each of those has a lane.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_zeros, fma, load, peek, splat, store, total, totals
from plfe._jit.quads import Quad
from plfe.arrays import Floats
from plfe.reference.scoring import DIFFERENCES, FAMILY, GROUP, SECOND, SPAN, Scoring, fact
from plfe.solvers.grid.rough_scores import FOLDED_ROW
from plfe.solvers.grid.window_copy import transpose

WEAK_EVIDENCE = 12  # Fewer differences than this cannot rule a spectrum out.
_EXACT = 1e-13  # A residual, relative to the differences, that ends the search.
_SETTLED = 1e-6  # One that ends it when a wider band has not helped.
_WINDOW = DIFFERENCES * LANES


class SampledLines(NamedTuple):
    folded: Floats  # (window, folded difference, LANES)
    energies: Floats  # Σ z² in each direction of one family.


def sampled_lines() -> SampledLines:
    return SampledLines(aligned_zeros(LANES, DIFFERENCES, LANES), aligned_zeros(DIFFERENCES))


@stage
def sample(folded: Floats, lines: int, length: int, sampled: SampledLines) -> None:
    """Pick the lines to score, from the `folded` ones of all eight windows."""
    first = max(lines - 2 * LANES + 1, 0) >> 1
    for k in range((length + 1) & -2):
        for line in range(lines, 2 * LANES):
            store(folded, k * FOLDED_ROW + line * LANES, splat(0.0))
        every_other = k * FOLDED_ROW + first * LANES, 2 * LANES
        transpose(folded, every_other, 0.0, sampled.folded, (k * LANES, _WINDOW))


@step
def energy(sampled: SampledLines, window: int, length: int) -> float:
    """The sum of the squares of a window's sampled differences."""
    even = odd = splat(0.0)
    for at in range(window * _WINDOW, window * _WINDOW + length * LANES, 2 * LANES):
        a, b = load(sampled.folded, at), load(sampled.folded, at + LANES)
        even, odd = fma(a, a, even), fma(b, b, odd)
    return total(even + odd)


@step
def _energies(rotation: Floats, at: int, folded: Floats, first: int, span: int) -> Quad:
    """Each line's energy in a GROUP of directions. More sums at once would not fit in registers."""
    a = b = c = d = splat(0.0)
    for k in range(0, span * LANES, LANES):
        lines = load(folded, first + k)
        a = fma(splat(peek(rotation, at + k)), lines, a)
        b = fma(splat(peek(rotation, at + k + 1)), lines, b)
        c = fma(splat(peek(rotation, at + k + 2)), lines, c)
        d = fma(splat(peek(rotation, at + k + 3)), lines, d)
    return a * a, b * b, c * c, d * d


@stage
def _project(
    tables: Scoring, spacing: int, family: int, sampled: SampledLines, window: int
) -> None:
    """Find the energy of a window's sampled lines in each of a family's directions."""
    rotation, span, first = tables.rotation, tables.layout[spacing, SPAN], window * _WINDOW
    second = first + tables.layout[spacing, SECOND] * LANES
    for group in range(0, tables.length, LANES):
        at = ((spacing * rotation.shape[1] + family) * DIFFERENCES + group) * DIFFERENCES
        sums = _energies(rotation, at, sampled.folded, first, span)
        gaps = _energies(rotation, at + GROUP, sampled.folded, second, span)
        store(sampled.energies, group, totals(sums + gaps))


@step
def _score(tables: Scoring, spacing: int, spectrum: int, sampled: SampledLines) -> float:
    """From the energies in the spectrum's own family."""
    at, weighted = (spacing * tables.precision.shape[1] + spectrum) * DIFFERENCES, splat(0.0)
    for k in range(0, tables.length, LANES):
        weighted = fma(load(sampled.energies, k), load(tables.precision, at + k), weighted)
    return total(weighted)


@step
def score_alone(
    tables: Scoring, spacing: int, spectrum: int, sampled: SampledLines, window: int
) -> float:
    """Any one spectrum's score on a window's sampled lines."""
    _project(tables, spacing, int(fact(tables, spacing, spectrum, FAMILY)), sampled, window)
    return _score(tables, spacing, spectrum, sampled)


@step
def best_smooth(
    tables: Scoring, spacing: int, families: int, sampled: SampledLines, window: int, size: float
) -> tuple[int, float]:
    """Try ever wider bands, until one explains the lines so well that no other could matter.

    `families` has a bit for each smooth family to try, and `size` is the lines' energy.
    """
    count, sums = tables.precision.shape[1], sampled.energies
    signal = size / 2 if tables.length >= WEAK_EVIDENCE else -1.0
    best, lowest, stop, left = tables.rough, np.inf, tables.rough, np.inf
    while stop < count and families:
        family, first, before = int(fact(tables, spacing, stop, FAMILY)), stop, lowest
        while stop < count and fact(tables, spacing, stop, FAMILY) == family:
            stop += 1
        wanted, families = families & 1, families >> 1
        if not wanted:
            continue
        _project(tables, spacing, family, sampled, window)
        for spectrum in range(first, stop):
            score = _score(tables, spacing, spectrum, sampled)
            if score < lowest:
                best, lowest = spectrum, score
        if lowest < before:
            left = peek(sums, 0) + peek(sums, 1) + peek(sums, GROUP) + peek(sums, GROUP + 1)
        if left <= (_EXACT if lowest < before else _SETTLED) ** 2 * signal:
            break
    return best, lowest
