"""The likelihoods of the rough spectra along one axis, for eight windows side by side.

They are scored together from the scatter matrix of a window's lines, so that a front or a spike
anywhere in it counts. Each window has a lane, and its sums do not depend on its neighbours'.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, Lanes, aligned_zeros, fma, load, peek, splat, store, where_below
from plfe._jit.quads import store_quad, times
from plfe.arrays import Floats
from plfe.reference.scoring import DIFFERENCES, FORMS, SMOOTHNESS, TILES, Scoring, fact
from plfe.solvers.grid.window_copy import INTERLEAVED_ROW

MOST_LINES = 24
FOLDED_ROW = MOST_LINES * LANES


class FoldedLines(NamedTuple):
    """The last dimension of each array counts windows."""

    folded: Floats  # (folded difference, line, LANES)
    signal: Floats  # The energy of all the differences,
    faint: Floats  # and that in the widest band's weakest direction.
    scatter: Floats  # (tile, entry, LANES)


def folded_lines() -> FoldedLines:
    signal, faint = aligned_zeros(2, LANES)
    folded = aligned_zeros(DIFFERENCES, MOST_LINES, LANES)
    return FoldedLines(folded, signal, faint, aligned_zeros(DIFFERENCES * DIFFERENCES, LANES))


@step
def fold(
    windows: Floats, axis: int, count: int, tables: Scoring, spacing: int, lines: FoldedLines
) -> None:
    """Fold the differences of the first `count` lines along an axis of interleaved windows."""
    along, across = (LANES, INTERLEAVED_ROW) if axis else (INTERLEAVED_ROW, LANES)
    half, edge = (tables.length + 1) >> 1, spacing * (DIFFERENCES + 1)
    signal = faint = splat(0.0)
    for line in range(count):
        first = line * across
        last = first + tables.length * along
        low, high = load(windows, first), load(windows, last)
        weakest = size = splat(0.0)
        for k in range(half):
            first, last = first + along, last - along
            above, below = load(windows, first), load(windows, last)
            near, far, low, high = above - low, high - below, above, below
            both, gap = near + far, near - far
            store(lines.folded, k * FOLDED_ROW + line * LANES, both)
            store(lines.folded, (half + k) * FOLDED_ROW + line * LANES, gap)
            even, odd = peek(tables.edge, edge + k), peek(tables.edge, edge + half + k)
            weakest = weakest + fma(splat(even), both, splat(odd) * gap)
            size = size + fma(both, both, gap * gap)
        signal, faint = signal + size, fma(weakest, weakest, faint)
    store(lines.signal, 0, signal * splat(0.5))
    store(lines.faint, 0, faint)


@stage
def scatter(tables: Scoring, spacing: int, count: int, lines: FoldedLines) -> None:
    """Sum the scatter matrix of the first `count` lines, in tiles of two by two."""
    folded, layout = lines.folded, spacing * tables.layout.shape[1] + TILES
    for tile in range(peek(tables.layout, layout)):
        row = peek(tables.layout, layout + 1 + 2 * tile) * FOLDED_ROW
        column = peek(tables.layout, layout + 2 + 2 * tile) * FOLDED_ROW
        a = b = c = d = splat(0.0)
        for at in range(0, count * LANES, LANES):
            left, right = load(folded, column + at), load(folded, column + FOLDED_ROW + at)
            upper, lower = load(folded, row + at), load(folded, row + FOLDED_ROW + at)
            a, b = fma(upper, left, a), fma(upper, right, b)
            c, d = fma(lower, left, c), fma(lower, right, d)
        store_quad(lines.scatter, tile * 4 * LANES, (a, b, c, d), 4)


@stage
def score(
    tables: Scoring,
    spacing: int,
    forms: tuple[int, int],
    count: int,
    lines: FoldedLines,
    scores: Floats,
) -> None:
    """Fill a range of `scores`, (form, LANES), for one of the `count` lines last scattered."""
    quadratic, entries = tables.quadratic, 4 * tables.layout[spacing, TILES]
    for first in range(forms[0], forms[1], 4):
        at = (spacing * FORMS + first) * quadratic.shape[2]
        a = b = c = d = splat(0.0)
        for entry in range(entries):
            sums = load(lines.scatter, entry * LANES)
            a = fma(splat(peek(quadratic, at + 4 * entry)), sums, a)
            b = fma(splat(peek(quadratic, at + 4 * entry + 1)), sums, b)
            c = fma(splat(peek(quadratic, at + 4 * entry + 2)), sums, c)
            d = fma(splat(peek(quadratic, at + 4 * entry + 3)), sums, d)
        store_quad(scores, first * LANES, times(splat(1 / count), (a, b, c, d)), 4)


@step
def best_rough(tables: Scoring, spacing: int, scores: Floats, least: Lanes) -> Lanes:
    """The number of each window's likeliest spectrum, among those with a ν of at least `least`."""
    best, lowest = splat(0.0), splat(np.inf)
    for spectrum in range(tables.rough):
        nu = splat(fact(tables, spacing, spectrum, SMOOTHNESS))
        own = where_below(nu, least, splat(np.inf), load(scores, spectrum * LANES))
        best = where_below(own, lowest, splat(spectrum), best)
        lowest = where_below(own, lowest, own, lowest)
    return best
