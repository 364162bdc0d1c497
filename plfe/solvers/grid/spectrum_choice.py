"""The choice of a spectrum for each axis of a patch, by likelihood.

Rough spectra are scored together from the scatter matrix of the window's lines, so that a front or
a spike anywhere in it counts. That squares the data, which would cost smooth spectra half their
digits. They are scored in factored form, on every other line of the middle, and only if the data
looks smooth. Each line has a lane.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import (
    LANES,
    aligned_zeros,
    every_other,
    fma,
    load,
    load_half,
    peek,
    splat,
    store,
    total,
    totals,
    zero_half,
)
from plfe._jit.quads import Quad
from plfe.arrays import Floats
from plfe.reference.scoring import (
    DIFFERENCES,
    FAINTEST,
    FAMILY,
    GROUP,
    LEAST_CROSS,
    MOST_ROUGH,
    SECOND,
    SMOOTHNESS,
    SPAN,
    TILES,
    Scoring,
)
from plfe.reference.weight_tables import STRIDE

_LOOKS_SMOOTH = 2.5  # The ν from which the smooth spectra are tried.
_WEAK_EVIDENCE = 12  # With fewer differences than this they always are,
_BAND_EDGE = 0.01  # and also where the grid scale holds less than this share of a rough fit's.
_BAND_LIMITED = 1e-8  # Where it holds less than this share of the differences, they go first.
_EXACT = 1e-13  # A residual, relative to the differences, that ends the search.
_SETTLED = 1e-6  # One that ends it when a wider band has not helped.
_CLEAR_LEAD = 0.01  # Short of this ratio, the rough winner is scored again on the same lines.
_LINES = 3 * LANES


class ChoiceScratch(NamedTuple):
    folded: Floats  # (DIFFERENCES, _LINES)
    sampled: Floats  # (DIFFERENCES, LANES): the eight lines that smooth spectra are scored on
    sums: Floats  # The tiles of the scatter matrix, or Σ z² in each direction.
    scores: Floats  # (axis, spectrum)


def choice_scratch() -> ChoiceScratch:
    return ChoiceScratch(
        aligned_zeros(DIFFERENCES, _LINES),
        aligned_zeros(DIFFERENCES, LANES),
        aligned_zeros(DIFFERENCES * DIFFERENCES),
        aligned_zeros(2, 64),
    )


@step
def _fold(
    window: Floats, axis: int, tables: Scoring, spacing: int, lanes: int, folded: Floats
) -> tuple[float, float]:
    """Fold the differences. Return their energy, and the part in the `edge` direction."""
    length, edge = tables.length, spacing * (DIFFERENCES + 1)
    half, signal, faint = (length + 1) >> 1, splat(0.0), splat(0.0)
    for lane in range(0, lanes, LANES):
        first = axis * STRIDE * STRIDE + lane
        last = first + length * STRIDE
        low, high = load(window, first), load(window, last)
        even = odd = size = splat(0.0)
        for k in range(half):
            above, below = (
                load(window, first + (k + 1) * STRIDE),
                load(window, last - (k + 1) * STRIDE),
            )
            near, far, low, high = above - low, high - below, above, below
            store(folded, k * _LINES + lane, near + far)
            store(folded, (half + k) * _LINES + lane, near - far)
            even = fma(splat(peek(tables.edge, edge + k)), near + far, even)
            odd = fma(splat(peek(tables.edge, edge + half + k)), near - far, odd)
            size = size + fma(near, near, far * far)
        for k in range(2 * half, 2 * half + 2 * (half & 1)):
            store(folded, k * _LINES + lane, splat(0.0))
        signal, faint = signal + size, fma(even + odd, even + odd, faint)
    return total(signal), total(faint)


@step
def _sample(lines: int, length: int, work: ChoiceScratch) -> float:
    """Pick every other line of the middle, and return the energy of their folded differences."""
    first = max(lines - 2 * LANES + 1, 0) >> 1
    even = odd = splat(0.0)
    for k in range(0, length, 2):
        at = k * _LINES + first
        a = every_other(load(work.folded, at), load(work.folded, at + LANES))
        b = every_other(load(work.folded, at + _LINES), load(work.folded, at + _LINES + LANES))
        store(work.sampled, k * LANES, a)
        store(work.sampled, (k + 1) * LANES, b)
        even, odd = fma(a, a, even), fma(b, b, odd)
    return total(even + odd)


@step
def _scatter(tables: Scoring, spacing: int, lanes: int, work: ChoiceScratch) -> int:
    """Sum the tiles of the scatter matrix, and return how many entries they hold."""
    folded, layout = work.folded, spacing * tables.layout.shape[1] + TILES
    for tile in range(peek(tables.layout, layout)):
        row = peek(tables.layout, layout + 1 + 2 * tile) * _LINES
        column = peek(tables.layout, layout + 2 + 2 * tile) * _LINES
        a = b = c = d = e = f = g = h = zero_half()
        for lane in range(0, lanes, LANES // 2):
            left = load_half(folded, column + lane)
            right = load_half(folded, column + _LINES + lane)
            factor = load_half(folded, row + lane)
            a, b = fma(factor, left, a), fma(factor, right, b)
            factor = load_half(folded, row + _LINES + lane)
            c, d = fma(factor, left, c), fma(factor, right, d)
            factor = load_half(folded, row + 2 * _LINES + lane)
            e, f = fma(factor, left, e), fma(factor, right, f)
            factor = load_half(folded, row + 3 * _LINES + lane)
            g, h = fma(factor, left, g), fma(factor, right, h)
        store(work.sums, tile * LANES, totals((a, b, c, d, e, f, g, h)))
    return peek(tables.layout, layout) * LANES


@step
def _score_rough(
    tables: Scoring, spacing: int, entries: int, lines: int, work: ChoiceScratch, axis: int
) -> None:
    quadratic = tables.quadratic
    at = spacing * quadratic.shape[1] * LANES * MOST_ROUGH
    a = b = c = d = splat(0.0)
    for entry in range(0, entries, 2):
        first, second = splat(peek(work.sums, entry)), splat(peek(work.sums, entry + 1))
        a, b = fma(first, load(quadratic, at), a), fma(first, load(quadratic, at + LANES), b)
        at += MOST_ROUGH
        c, d = fma(second, load(quadratic, at), c), fma(second, load(quadratic, at + LANES), d)
        at += MOST_ROUGH
    store(work.scores, axis * work.scores.shape[1], (a + c) * splat(1 / lines))
    store(work.scores, axis * work.scores.shape[1] + LANES, (b + d) * splat(1 / lines))


@step
def _fact(tables: Scoring, spacing: int, spectrum: int, which: int) -> float:
    return peek(tables.facts, (spacing * tables.facts.shape[1] + spectrum) * (FAMILY + 1) + which)


@step
def _energies(rotation: Floats, at: int, sampled: Floats, first: int, span: int) -> Quad:
    """Each line's energy in a GROUP of directions. More sums at once would not fit in registers."""
    a = b = c = d = splat(0.0)
    for k in range(0, span * LANES, LANES):
        lines = load(sampled, first + k)
        a = fma(splat(peek(rotation, at + k)), lines, a)
        b = fma(splat(peek(rotation, at + k + 1)), lines, b)
        c = fma(splat(peek(rotation, at + k + 2)), lines, c)
        d = fma(splat(peek(rotation, at + k + 3)), lines, d)
    return a * a, b * b, c * c, d * d


@step
def _project(
    tables: Scoring, spacing: int, family: int, directions: tuple[int, int], work: ChoiceScratch
) -> None:
    """The energy of the sampled lines in a range of a family's directions."""
    rotation, span = tables.rotation, tables.layout[spacing, SPAN]
    second = tables.layout[spacing, SECOND] * LANES
    for group in range(directions[0], directions[1], LANES):
        at = ((spacing * rotation.shape[1] + family) * DIFFERENCES + group) * DIFFERENCES
        first = _energies(rotation, at, work.sampled, 0, span)
        store(
            work.sums,
            group,
            totals(first + _energies(rotation, at + GROUP, work.sampled, second, span)),
        )


@step
def _score(
    tables: Scoring, spacing: int, spectrum: int, directions: int, work: ChoiceScratch
) -> float:
    """From the energy in the first `directions` of the spectrum's own family."""
    at, weighted = (spacing * tables.precision.shape[1] + spectrum) * DIFFERENCES, splat(0.0)
    for k in range(0, directions, LANES):
        weighted = fma(load(work.sums, k), load(tables.precision, at + k), weighted)
    return total(weighted)


@stage
def _score_again(tables: Scoring, spacing: int, spectrum: int, work: ChoiceScratch) -> float:
    """A rough spectrum's score on the sampled lines."""
    family = int(_fact(tables, spacing, spectrum, FAMILY))
    _project(tables, spacing, family, (0, tables.length), work)
    return _score(tables, spacing, spectrum, tables.length, work)


@step
def _best_smooth(
    tables: Scoring, spacing: int, energy: float, hopeless: float, work: ChoiceScratch
) -> tuple[int, float]:
    """Try ever wider bands, until one explains the lines so well that no other could matter.

    A family is given up if its weakest directions alone make all its scores `hopeless`.
    """
    count, sums = tables.precision.shape[1], work.sums
    signal = energy / 2 if tables.length >= _WEAK_EVIDENCE else -1.0
    best, lowest, stop, left = tables.rough, np.inf, tables.rough, np.inf
    while stop < count:
        family, first, before = int(_fact(tables, spacing, stop, FAMILY)), stop, lowest
        _project(tables, spacing, family, (0, LANES), work)
        hopeful = hopeless == np.inf
        while stop < count and _fact(tables, spacing, stop, FAMILY) == family:
            hopeful = hopeful or _score(tables, spacing, stop, LANES, work) <= hopeless
            stop += 1
        if not hopeful:
            continue
        _project(tables, spacing, family, (LANES, tables.length), work)
        for spectrum in range(first, stop):
            score = _score(tables, spacing, spectrum, tables.length, work)
            if score < lowest:
                best, lowest = spectrum, score
        if lowest < before:
            left = peek(sums, 0) + peek(sums, 1) + peek(sums, GROUP) + peek(sums, GROUP + 1)
        if left <= (_EXACT if lowest < before else _SETTLED) ** 2 * signal:
            break
    return best, lowest


@step
def _best_rough(tables: Scoring, spacing: int, work: ChoiceScratch, axis: int, least: float) -> int:
    best, lowest = -1, np.inf
    for spectrum in range(tables.rough):
        score = peek(work.scores, axis * work.scores.shape[1] + spectrum)
        allowed = _fact(tables, spacing, spectrum, SMOOTHNESS) >= least
        better = allowed & ((score < lowest) | (best < 0))
        best, lowest = spectrum if better else best, score if better else lowest
    return best


@step
def _looks_smooth(tables: Scoring, spacing: int, best: int, score: float, faint: float) -> bool:
    """`score` is that of the `best` rough spectrum, and `faint` the grid scale's, for one line."""
    if tables.length < _WEAK_EVIDENCE or _fact(tables, spacing, best, SMOOTHNESS) >= _LOOKS_SMOOTH:
        return True
    # Short waves look rough, but leave the weakest direction of the widest band empty.
    return faint < _BAND_EDGE * score / tables.length * _fact(tables, spacing, best, FAINTEST)


@stage
def _choose_along(
    window: Floats, tables: Scoring, spacing: int, lines: int, work: ChoiceScratch, axis: int
) -> int:
    lanes = _LINES if lines > 2 * LANES + 1 else 2 * LANES  # One more line is not worth a vector.
    scored, sampled = min(lines, lanes), min((lines + 1) >> 1, LANES)
    signal, faint = _fold(window, axis, tables, spacing, lanes, work.folded)
    smooth_first = tables.rough == 0 or faint <= _BAND_LIMITED * signal
    best, smooth, score, rival = -1, -1, np.inf, np.inf
    for turn in range(2):
        if (turn == 0) != smooth_first:
            _score_rough(
                tables, spacing, _scatter(tables, spacing, lanes, work), scored, work, axis
            )
            best = _best_rough(tables, spacing, work, axis, 0.0)
            line = work.scores[axis, best]
            if not (smooth_first or _looks_smooth(tables, spacing, best, line, faint / scored)):
                return best
        else:
            energy = _sample(lines, tables.length, work)
            certain = tables.edge[spacing, DIFFERENCES] * energy
            if best >= 0:
                lead = _CLEAR_LEAD * sampled * work.scores[axis, best]
                rival = max(_score_again(tables, spacing, best, work), lead, certain)
            smooth, score = _best_smooth(tables, spacing, energy, rival, work)
            if tables.rough == 0 or score <= certain:
                best = -1
                break
    if best >= 0 and not score <= _CLEAR_LEAD * sampled * work.scores[axis, best]:
        rival = _score_again(tables, spacing, best, work) if smooth_first else rival
        if not score < rival:
            return best
    work.scores[axis, smooth] = score / sampled
    return smooth


@step
def choose_spectra(
    window: Floats, y: Scoring, y_spacing: int, x: Scoring, x_spacing: int, work: ChoiceScratch
) -> tuple[int, int]:
    """The spectra along y and x of a window, given with its transpose. `work` keeps the scores."""
    along_y = _choose_along(window, y, y_spacing, x.length + 1, work, 0)
    along_x = _choose_along(window, x, x_spacing, y.length + 1, work, 1)
    if y.rough and x.rough:
        least_y, least_x = (
            _fact(x, x_spacing, along_x, LEAST_CROSS),
            _fact(y, y_spacing, along_y, LEAST_CROSS),
        )
        if _fact(y, y_spacing, along_y, SMOOTHNESS) < least_y:
            along_y = _best_rough(y, y_spacing, work, 0, least_y)
        if _fact(x, x_spacing, along_x, SMOOTHNESS) < least_x:
            along_x = _best_rough(x, x_spacing, work, 1, least_x)
    return along_y, along_x
