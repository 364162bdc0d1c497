"""Covariances between many points, compiled.

A point is a column of COORDINATES numbers: three for its place, then its depth and its time in
their own scales, then its fractional level. Levels that have no scale are independent, so two
points share the levels that both are interpolated from. Whatever does not apply is zero.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Floats

DEPTH, TIME, LEVEL, COORDINATES = range(3, 7)
#: A term is VARIANCE·(1 + FIRST·s + SECOND·s²)·exp(−s), where s = RATE·r + SQUARE_RATE·r².
VARIANCE, RATE, SQUARE_RATE, FIRST, SECOND = range(5)

_FURTHEST = 40.0  # A cap on s, which keeps a factorisation clear of slow subnormal numbers.


class CovarianceTerms(NamedTuple):
    terms: Floats  # (term, VARIANCE … SECOND)
    in_depth_or_time: bool = False
    between_levels: bool = False
    depth_is_distance: bool = (
        False  # DEPTH then holds the covariates, as a fourth part of the place.
    )

    @property
    def is_layered(self) -> bool:
        return self.in_depth_or_time or self.between_levels

    def among(self, points: Floats) -> Floats:
        """The upper triangle of the matrix. The rest is zero."""
        out = np.zeros((points.shape[1],) * 2)
        _fill(self, points, points, True, out, np.empty(points.shape[1]))
        return out

    def between(self, rows: Floats, columns: Floats) -> Floats:
        out = np.empty((rows.shape[1], columns.shape[1]))
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        _fill(self, rows, columns, False, out, np.empty(columns.shape[1]))
        return out

    def times(self, rows: Floats, columns: Floats, amplitudes: Floats) -> Floats:
        """`between(rows, columns) @ amplitudes`, without holding the matrix."""
        batch = max(2**15 // columns.shape[1], 1)
        starts, columns = range(0, rows.shape[1] or 1, batch), np.ascontiguousarray(columns)
        return np.concatenate(
            [self.between(rows[:, at : at + batch], columns) @ amplitudes for at in starts]
        )

    def variances(self, points: Floats) -> Floats:
        share = points[LEVEL] % 1
        return self.terms[:, VARIANCE].sum() * (1 - 2 * share * (1 - share))

    def at_distances(self, horizontal: Floats, other: Floats) -> Floats:
        """The covariance at a horizontal distance and one in depth and time."""
        apart = np.zeros((COORDINATES, len(horizontal)))
        apart[0], apart[DEPTH] = horizontal, other
        plain = CovarianceTerms(self.terms, bool(other.any()), False, self.depth_is_distance)
        return plain.between(np.zeros((COORDINATES, 1)), apart)[0]


@step
def _decay(s: float) -> float:
    """exp(−s) to 1e-14, in arithmetic that the compiler can vectorise."""
    y = s * (-1 / 64)
    square = y * y
    fourth = square * square
    # Taylor's series in four short chains of products, which a processor runs side by side.
    a = 1 + y + square * (1 / 2 + y * (1 / 6))
    b = 1 / 24 + y * (1 / 120) + square * (1 / 720 + y * (1 / 5040))
    c = 1 / 40320 + y * (1 / 362880) + square * (1 / 3628800 + y * (1 / 39916800))
    value = a + fourth * (b + fourth * c)
    for _ in range(6):
        value *= value
    return value


@step
def _add_term(term: Floats, distance: Floats, row: Floats) -> None:
    variance, rate, square_rate = term[VARIANCE], term[RATE], term[SQUARE_RATE]
    first, second = term[FIRST], term[SECOND]
    for j in range(len(row)):
        s = (rate + square_rate * distance[j]) * distance[j]
        s = s if s < _FURTHEST else _FURTHEST
        row[j] += variance * (1 + s * (first + s * second)) * _decay(s)


@kernel
def _fill(
    model: CovarianceTerms, rows: Floats, columns: Floats, upper: bool, out: Floats, scratch: Floats
) -> None:
    for i in range(rows.shape[1]):
        start = i if upper else 0
        row, distance = out[i, start:], scratch[start:]
        xs, ys, zs = columns[0, start:], columns[1, start:], columns[2, start:]
        x, y, z, depth = rows[0, i], rows[1, i], rows[2, i], rows[DEPTH, i]
        depths, placed = columns[DEPTH, start:], 1.0 * model.depth_is_distance
        for j in range(len(row)):
            squared = (xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2
            distance[j] = np.sqrt(squared + placed * (depths[j] - depth) ** 2)
        row[:] = 0
        for term in model.terms:
            _add_term(term, distance, row)
        if model.in_depth_or_time:
            times, time = columns[TIME, start:], rows[TIME, i]
            for j in range(len(row)):
                s = ((1 - placed) * (depths[j] - depth) ** 2 + (times[j] - time) ** 2) / 2
                row[j] *= _decay(s if s < _FURTHEST else _FURTHEST)
        if model.between_levels:
            levels, below = columns[LEVEL, start:], np.floor(rows[LEVEL, i])
            share = rows[LEVEL, i] - below
            for j in range(len(row)):
                lower, higher = 1 - abs(levels[j] - below), 1 - abs(levels[j] - below - 1)
                row[j] *= (1 - share) * max(lower, 0.0) + share * max(higher, 0.0)
