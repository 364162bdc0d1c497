"""Compiled evaluation of patches' Chebyshev tables at scattered points."""

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Floats, Ints

_LANES = 64  # points that go through the sums together, in vector registers
_NEGLIGIBLE = 3e-17


@kernel
def group_by_owner(owner: Ints, starts: Ints, order: Ints) -> None:
    """A counting sort: fill `order` with the points of each patch, which begin at `starts`."""
    for point in range(len(owner)):
        if owner[point] >= 0:
            order[starts[owner[point]]] = point
            starts[owner[point]] += 1


@step
def _terms(series: Floats, floor: float) -> int:
    terms = len(series)
    while terms > 0 and abs(series[terms - 1]) <= floor:
        terms -= 1
    return terms


@step
def _polynomials(at: Floats, terms: int, lanes: int, out: Floats) -> None:
    for lane in range(lanes):
        out[0, lane], out[1, lane] = 1.0, at[lane]
    for k in range(2, terms):
        new, last, before = out[k], out[k - 1], out[k - 2]
        for lane in range(lanes):
            new[lane] = 2 * at[lane] * last[lane] - before[lane]


@step
def _add_series(
    series: Floats, terms: int, polynomials: Floats, weight: Floats, lanes: int, total: Floats
) -> None:
    """Add `weight` times the series to `total`, four terms at a time."""
    for k in range(0, terms, 4):
        a, b, c, d = series[k], series[k + 1], series[k + 2], series[k + 3]
        p, q, r, s = polynomials[k], polynomials[k + 1], polynomials[k + 2], polynomials[k + 3]
        for lane in range(lanes):
            total[lane] += weight[lane] * (a * p[lane] + b * q[lane] + c * r[lane] + d * s[lane])


def table_scratch(size: int) -> tuple[Floats, Floats, Ints]:
    """What `evaluate_tables` needs for tables whose rows have this length."""
    return np.zeros((size, _LANES)), np.zeros((size, _LANES)), np.empty(size, np.int64)


@kernel
def evaluate_tables(
    tables: Floats,
    means: Floats,
    sides: Floats,
    placing: Floats,
    starts: Ints,
    order: Ints,
    x: Floats,
    y: Floats,
    out: Floats,
    part: int,
    scratch: tuple[Floats, Floats, Ints],
) -> None:
    """Patch k gives `out[:, part]` at the points `order[starts[k]:starts[k + 1]]`.

    The rows of `tables` and `sides` have one length, a multiple of four. A row of `placing` is the
    axis, rise, middle, half width and base of a frame, then the table's reach along and up.
    """
    size, (first, second, row_terms) = tables.shape[1], scratch
    along, up, total = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for patch in range(len(tables)):
        table, side, place = tables[patch], sides[patch], placing[patch]
        across, upward = (y, x) if place[0] == 1 else (x, y)
        scale, rows, columns = abs(means[patch]), 0, 0
        for i in range(size):
            scale = max(scale, abs(table[i, 0]), abs(table[0, i]), abs(table[i, 1]))
        for i in range(size):
            row_terms[i] = _terms(table[i], _NEGLIGIBLE * scale)
            rows, columns = i + 1 if row_terms[i] else rows, max(columns, row_terms[i])
        side_terms = _terms(side, 0.0)
        for begin in range(starts[patch], starts[patch + 1], _LANES):
            lanes = min(_LANES, starts[patch + 1] - begin)
            for lane in range(lanes):
                point = order[begin + lane]
                along[lane] = (across[point] - place[2]) / place[3]
                up[lane], total[lane] = place[1] * (upward[point] - place[4]), 0.0
            _polynomials(along, side_terms + 3 & -4, lanes, first)
            _add_series(side, side_terms, first, first[0], lanes, total)
            for lane in range(lanes):
                along[lane] /= place[5]
                up[lane], total[lane] = (2 * up[lane] / total[lane] - 1) / place[6], 0.0
            _polynomials(along, rows, lanes, first)
            _polynomials(up, columns + 3 & -4, lanes, second)
            for i in range(rows - 1, -1, -1):
                _add_series(table[i], row_terms[i], second, first[i], lanes, total)
            for lane in range(lanes):
                out[order[begin + lane], part] = means[patch] + total[lane]
