"""The choice of a spectrum for each axis of a window, by likelihood, for eight windows at once.

Rough spectra are scored first, and smooth ones only if the data looks smooth. Data that has next to
nothing at the grid's scale takes them in the other order.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_zeros, load, peek, poke, splat, store
from plfe.arrays import Floats, Ints
from plfe.reference.scoring import (
    DIFFERENCES,
    FAINTEST,
    FORMS,
    LEAST_CROSS,
    MOST_ROUGH,
    SMOOTHNESS,
    Scoring,
    fact,
)
from plfe.solvers.grid import rough_scores as rough
from plfe.solvers.grid import smooth_scores as smooth

_LOOKS_SMOOTH = 2.5  # The ν from which the smooth spectra are tried,
_BAND_EDGE = 0.01  # as they are where the grid scale holds less than this share of a rough fit's.
_BAND_LIMITED = 1e-8  # Where it holds less than this share of the differences, they go first.
_HOPELESS = 1.5  # A family is not tried if on all lines it scores this many times the rough winner.
_CLEAR_LEAD = 0.01  # Short of this ratio, the rough winner is scored again on the sampled lines.
_EVERY_FAMILY = -1


class ChoiceScratch(NamedTuple):
    """It keeps the choices. The last dimension of each array counts windows."""

    spectra: Ints  # (axis, LANES)
    scores: Floats  # (axis, LANES): those of `spectra`, for one line
    forms: Floats  # (axis, FORMS, LANES): the rough spectra's scores, and the smooth ones' bounds
    best: Floats  # The rough winners, or the least ν that they may have.
    lines: rough.FoldedLines
    sampled: smooth.SampledLines


def choice_scratch() -> ChoiceScratch:
    return ChoiceScratch(
        spectra=np.zeros((2, LANES), np.int64),
        scores=np.zeros((2, LANES)),
        forms=aligned_zeros(2, FORMS, LANES),
        best=aligned_zeros(LANES),
        lines=rough.folded_lines(),
        sampled=smooth.sampled_lines(),
    )


class _Side(NamedTuple):
    """One axis of the windows in hand."""

    axis: int
    tables: Scoring
    spacing: int
    lines: int  # That run along it.


@step
def _scored_lines(side: _Side) -> int:
    """All of them, but for the last of 17 or 25."""
    return min(side.lines, rough.MOST_LINES if side.lines > 2 * LANES + 1 else 2 * LANES)


@step
def _sampled_lines(side: _Side) -> int:
    return min((side.lines + 1) >> 1, LANES)


@stage
def _try_smooth(side: _Side, window: int, families: int, work: ChoiceScratch) -> bool:
    """Choose a window's best smooth spectrum, and say whether no rough one could beat it."""
    axis, tables, spacing, _ = side
    size = smooth.energy(work.sampled, window, tables.length)
    spectrum, score = smooth.best_smooth(tables, spacing, families, work.sampled, window, size)
    work.spectra[axis, window], work.scores[axis, window] = spectrum, score / _sampled_lines(side)
    return tables.rough == 0 or score <= tables.edge[spacing, DIFFERENCES] * size


@step
def _looks_smooth(side: _Side, window: int, best: int, score: float, work: ChoiceScratch) -> bool:
    """`score` is that of the `best` rough spectrum."""
    _, tables, spacing, _ = side
    if tables.length < smooth.WEAK_EVIDENCE:
        return True
    # Short waves look rough, but leave the weakest direction of the widest band empty.
    expected = score / tables.length * fact(tables, spacing, best, FAINTEST)
    empty = peek(work.lines.faint, window) < _BAND_EDGE * expected * _scored_lines(side)
    return empty | (fact(tables, spacing, best, SMOOTHNESS) >= _LOOKS_SMOOTH)


@step
def _hopeful_families(side: _Side, window: int, score: float, forms: Floats) -> int:
    families = 0
    for family in range(side.tables.smooth_families):
        bound = peek(forms, (MOST_ROUGH + family) * LANES + window)
        families |= (bound <= _HOPELESS * score) << family
    return families


@step
def _beats_rough(side: _Side, window: int, best: int, score: float, work: ChoiceScratch) -> bool:
    """Whether the smooth spectrum that a window has chosen beats the `best` rough one."""
    own = work.scores[side.axis, window]
    if own <= _CLEAR_LEAD * score:
        return True
    rival = smooth.score_alone(side.tables, side.spacing, best, work.sampled, window)
    return own * _sampled_lines(side) < rival


@stage
def _choose_along(windows: Floats, count: int, side: _Side, work: ChoiceScratch) -> None:
    (axis, tables, spacing, _), lines, scored = side, work.lines, _scored_lines(side)
    rough.fold(windows, axis, scored, tables, spacing, lines)
    tried = settled = 0  # A bit for each window.
    for window in range(count):
        if tables.rough == 0 or lines.faint[window] <= _BAND_LIMITED * lines.signal[window]:
            if not tried:
                smooth.sample(lines.folded, side.lines, tables.length, work.sampled)
            tried |= 1 << window
            settled |= _try_smooth(side, window, _EVERY_FAMILY, work) << window
    if settled == (1 << count) - 1:
        return
    forms, bounded = work.forms[axis], False
    rough.scatter(tables, spacing, scored, lines)
    rough.score(tables, spacing, (0, tables.rough), scored, lines, forms)
    store(work.best, 0, rough.best_rough(tables, spacing, forms, splat(0.0)))
    for window in range(count):
        best = int(peek(work.best, window))
        score = peek(forms, best * LANES + window)
        if not tried >> window & 1 and _looks_smooth(side, window, best, score, work):
            if not bounded:
                bounds = MOST_ROUGH, MOST_ROUGH + tables.smooth_families
                rough.score(tables, spacing, bounds, scored, lines, forms)
                bounded = True
            families = _hopeful_families(side, window, score, forms)
            if families:
                if not tried:
                    smooth.sample(lines.folded, side.lines, tables.length, work.sampled)
                tried |= 1 << window
                settled |= _try_smooth(side, window, families, work) << window
        if settled >> window & 1:
            continue
        if not (tried >> window & 1 and _beats_rough(side, window, best, score, work)):
            work.spectra[axis, window], work.scores[axis, window] = best, score


@step
def _least_smoothness(side: _Side, count: int, work: ChoiceScratch, least: Floats) -> None:
    """What each window's choice along one axis asks of its other axis."""
    for window in range(count):
        spectrum = work.spectra[side.axis, window]
        poke(least, window, fact(side.tables, side.spacing, spectrum, LEAST_CROSS))


@stage
def _raise_smoothness(side: _Side, count: int, least: Floats, work: ChoiceScratch) -> None:
    axis, tables, spacing, _ = side
    forms = work.forms[axis]
    store(work.best, 0, rough.best_rough(tables, spacing, forms, load(least, 0)))
    for window in range(count):
        if fact(tables, spacing, work.spectra[axis, window], SMOOTHNESS) < peek(least, window):
            best = work.spectra[axis, window] = int(peek(work.best, window))
            work.scores[axis, window] = peek(forms, best * LANES + window)


@step
def choose_spectra(
    windows: Floats,
    count: int,
    tables: tuple[Scoring, Scoring],
    spacings: tuple[int, int],
    work: ChoiceScratch,
) -> None:
    """Choose for the first `count` of some interleaved windows, along y and along x."""
    y = _Side(0, tables[0], spacings[0], tables[1].length + 1)
    x = _Side(1, tables[1], spacings[1], tables[0].length + 1)
    _choose_along(windows, count, y, work)
    _choose_along(windows, count, x, work)
    if tables[0].rough and tables[1].rough:
        least = np.zeros((2, LANES))
        _least_smoothness(x, count, work, least[0])
        _least_smoothness(y, count, work, least[1])
        _raise_smoothness(y, count, least[0], work)
        _raise_smoothness(x, count, least[1], work)
