"""Values between the nodes of a stored array: positions half a cell on, for instance."""

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Floats, Ints


def interpolated(values: Floats, ty: ArrayLike, tx: ArrayLike) -> Floats:
    """(rows, columns, parts) values at fractional indices, which broadcast.

    It is cubic, or linear beside a missing value and past the array's ends.
    """
    ty, tx = np.asarray(ty, float), np.asarray(tx, float)
    cubic = _lagrange(values, ty, tx, 4)
    beyond = (ty < 0) | (ty > len(values) - 1) | (tx < 0) | (tx > values.shape[1] - 1)
    return np.where(np.isnan(cubic) | beyond[..., None], _lagrange(values, ty, tx, 2), cubic)


def _lagrange(values: Floats, ty: Floats, tx: Floats, width: int) -> Floats:
    total = np.zeros((*np.broadcast_shapes(ty.shape, tx.shape), values.shape[2]))
    across = _weights(tx, values.shape[1], width)
    for row, up in _weights(ty, len(values), width):
        for column, along in across:
            weight = (up * along)[..., None]
            total += np.where(weight == 0, 0, weight * values[row, column])
    return total


def _weights(t: Floats, size: int, width: int) -> list[tuple[Ints, Floats]]:
    width = min(width, size)
    first = np.clip(np.floor(np.nan_to_num(t)) - (width - 1) // 2, 0, size - width)
    terms = []
    for a in range(width):
        weight = 1 + 0 * t
        for b in set(range(width)) - {a}:
            weight = weight * (t - first - b) / (a - b)
        terms.append((first.astype(np.int64) + a, weight))
    return terms
