"""Least squares in the narrowest band, for data that is smooth far below kriging's noise floor.

Kriging works on covariances and so keeps half the digits. Here polynomials are orthogonalised on
the valid nodes one degree at a time, until the residual is rounding or stops falling.
"""

import math
from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import stage, step
from plfe._jit.lanes import LANES, aligned_empty, fma, load, peek, splat, store, total
from plfe.arrays import Floats, Ints

_HIGHEST_DEGREE = 12
_DEPENDENT = 1e-6  # A new polynomial with less of its norm left adds nothing on these nodes.
_RESOLVED = 1e-8  # Kriging cannot beat a residual this far below the data's spread.
_ROUNDING = 2e-16
_HALF_WAY, _HOPELESS = 6, 1e-3  # A residual above this at that degree will not be resolved.
_TERMS, _NOISE = range(2)


class PolynomialBasis(NamedTuple):
    """Rows hold the valid nodes, zeros up to a whole vector, and then the unknown nodes."""

    rows: Floats  # (polynomial, length); the last two are the residual and the best fit so far
    coordinates: Floats  # (axis, length)
    built: Ints  # (degree + 1, power of x + 1): the row of each monomial, or −1
    fit: Floats  # (_TERMS, _NOISE) of the best fit
    used: Ints  # (1,): the length in use
    ends: Ints  # (degree + 2,): the number of rows up to each degree; the last is degrees built


def basis_scratch(most_nodes: int) -> PolynomialBasis:
    length = (most_nodes // LANES + 3) * LANES
    degrees = _HIGHEST_DEGREE + 1
    return PolynomialBasis(
        aligned_empty(degrees * (degrees + 1) // 2 + 2, length),
        aligned_empty(2, length),
        np.zeros((degrees, degrees), np.int64),
        np.zeros(2),
        np.zeros(1, np.int64),
        np.zeros(degrees + 1, np.int64),
    )


@step
def _padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@stage
def start_basis(basis: PolynomialBasis, y: Floats, x: Floats, valid: Ints, unknown: Ints) -> None:
    split = _padded(len(valid))
    basis.used[0] = split + _padded(len(unknown))
    for at in range(basis.used[0]):
        used = at < len(valid) or split <= at < split + len(unknown)
        node = valid[at] if at < len(valid) else unknown[at - split] if used else 0
        basis.rows[0, at] = used / math.sqrt(len(valid))
        basis.coordinates[0, at] = y[node >> 5] / len(y)
        basis.coordinates[1, at] = x[node & 31] / len(x)
    basis.built[0, 0] = 0
    basis.ends[0] = basis.ends[-1] = 1


@step
def _inner(rows: Floats, a: int, b: int, split: int) -> float:
    value = splat(0.0)
    for at in range(0, split, LANES):
        value = fma(load(rows, a * rows.shape[1] + at), load(rows, b * rows.shape[1] + at), value)
    return total(value)


@stage
def _remove(basis: PolynomialBasis, target: int, first: int, stop: int, split: int) -> None:
    """Take from one row its projection on each of the rows first … stop − 1."""
    rows, length = basis.rows, basis.rows.shape[1]
    for row in range(first, stop):
        amount = splat(-_inner(rows, target, row, split))
        for at in range(0, basis.used[0], LANES):
            here = target * length + at
            store(rows, here, fma(amount, load(rows, row * length + at), load(rows, here)))


@step
def _add_degree(basis: PolynomialBasis, degree: int, split: int) -> None:
    rows, count = basis.rows, basis.ends[degree - 1]
    for power in range(degree + 1):
        axis = 1 if power == degree else 0
        parent = basis.built[degree - 1, power - axis]
        basis.built[degree, power] = -1
        if parent < 0:
            continue
        for at in range(basis.used[0]):
            rows[count, at] = rows[parent, at] * basis.coordinates[axis, at]
        for _ in range(2):
            _remove(basis, count, 0, count, split)
        norm = math.sqrt(_inner(rows, count, count, split))
        if norm > _DEPENDENT:
            for at in range(basis.used[0]):
                rows[count, at] /= norm
            basis.built[degree, power] = count
            count += 1
    basis.ends[degree] = count
    basis.ends[-1] = degree + 1


@stage
def fit_polynomial(basis: PolynomialBasis, window: Floats, level: float, valid: Ints) -> bool:
    """Keep the best fit, and say whether its residual is as low as the data allows.

    The window's values are relative to `level`, which decides what rounding is.
    """
    rows, count = basis.rows, len(valid)
    split, residual, kept = _padded(count), len(rows) - 2, len(rows) - 1
    for at in range(basis.used[0]):
        rows[residual, at] = peek(window, valid[at]) if at < count else 0.0
    spread = math.sqrt(_inner(rows, residual, residual, split) / count)
    rounding = _ROUNDING * (abs(level) + 4 * spread)
    terms, noise, lowest, stalled = 0, np.inf, np.inf, 0
    for degree in range(_HIGHEST_DEGREE + 1):
        if degree >= basis.ends[-1]:
            _add_degree(basis, degree, split)
        used = basis.ends[degree]
        if count - used < max(2, used // 4):
            break
        _remove(basis, residual, basis.ends[degree - 1] if degree else 0, used, split)
        misfit = math.sqrt(_inner(rows, residual, residual, split) / (count - used))
        # A degree must earn its place, since each one magnifies the noise past the last node.
        stalled = 0 if misfit * 1.5**degree < lowest else stalled + 1
        if not stalled:
            terms, noise, lowest = used, misfit, misfit * 1.5**degree
            for at in range(split, basis.used[0]):
                rows[kept, at] = -rows[residual, at]
        hopeless = degree >= _HALF_WAY and misfit > _HOPELESS * spread
        if misfit <= rounding or stalled == 2 or hopeless:
            break
    at_floor = stalled == 2 and noise < 1e-3 * spread
    basis.fit[_TERMS], basis.fit[_NOISE] = terms, noise
    return terms > 0 and (at_floor or noise <= _RESOLVED * spread + rounding)


@step
def fitted_value(basis: PolynomialBasis, count: int, unknown: int) -> float:
    """The last fit, made on `count` valid nodes, at an unknown node."""
    return basis.rows[-1, _padded(count) + unknown]


@step
def standard_error(basis: PolynomialBasis, count: int, unknown: int) -> float:
    """The last fit's residual, as it grows on its way to an unknown node."""
    squares = 1.0
    for row in range(int(basis.fit[_TERMS])):
        squares += basis.rows[row, _padded(count) + unknown] ** 2
    return basis.fit[_NOISE] * math.sqrt(squares)
