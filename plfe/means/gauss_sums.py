"""Weighted sums of a fit over the Gauss points of some cells."""

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Floats, Ints
from plfe.geometry.quadrature import ORDER


def gauss_sums(fit: Floats, rows: Ints, columns: Ints, weights: Floats) -> Floats:
    """The sums (listed cell, slice) of a fit (slice, y, x) at every cell's points, in order.

    A cell may be listed many times, each with its own `weights` (listed cell, y, x).
    """
    out, order = np.empty((len(rows), len(fit))), weights.shape[1]
    firsts = np.require(order * (rows * fit.shape[2] + columns), np.int64, ["C", "W"])
    weights = np.require(weights, float, ["C", "W"]).reshape(len(rows), order**2)
    _sums(fit.reshape(len(fit), -1), fit.shape[2], order, firsts, weights, out)
    return out


@step
def _sum(fit: Floats, first: int, width: int, weights: Floats, order: int) -> float:
    total = 0.0
    for j in range(order):
        line = 0.0
        for i in range(order):
            line += weights[j * order + i] * fit[first + j * width + i]
        total += line
    return total


@kernel
def _sums(fit: Floats, width: int, order: int, firsts: Ints, weights: Floats, out: Floats) -> None:
    for layer in range(len(fit)):
        for cell in range(len(firsts)):
            if order == ORDER:  # The usual loops are then unrolled.
                out[cell, layer] = _sum(fit[layer], firsts[cell], width, weights[cell], ORDER)
            else:
                out[cell, layer] = _sum(fit[layer], firsts[cell], width, weights[cell], order)
