"""Turning true means along an axis into the plain means that the references are made for.

On a sphere a mean is weighted by the cosine of latitude, and a file's bounds need not lie half-way
between nodes. Both shift a mean by a small part of a cell. A polynomial through the true means of
the wet cells on either side says what that changes, so one reference serves every latitude.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from plfe._jit.decorators import kernel
from plfe.arrays import Floats

REACH = 6  # cells each way
_LOPSIDED = 2  # the most by which a stencil is longer on one side
_MOST_GAIN = 1.5  # Very uneven cells would make a long stencil amplify rough data.


def conversion_weights(points: Floats, weights: Floats, plain: Floats, rule: Floats) -> Floats:
    """The weights (cell, wet cells before, wet cells after, neighbour) of differences.

    `points` and `weights` give the true mean of each cell and of REACH more at each end. `plain`
    and `rule` give the plain mean of each cell.
    """
    count, width = len(plain), 2 * REACH + 1
    points, weights = (sliding_window_view(v, width, 0).swapaxes(1, 2) for v in (points, weights))
    table = np.zeros((count, REACH + 1, REACH + 1, width))
    for before, after in np.ndindex(REACH + 1, REACH + 1):
        shorter = table[:, max(before - (before >= after), 0), max(after - (after > before), 0)]
        table[:, before, after] = shorter
        if not before + after > 0 or abs(before - after) > _LOPSIDED:
            continue
        near = slice(REACH - before, REACH + after + 1)
        low, high = points[:, near].min((1, 2))[:, None], points[:, near].max((1, 2))[:, None]
        middle, radius = (low + high) / 2, (high - low) / 2
        terms = chebyshev.chebvander(
            (points[:, near] - middle[..., None]) / radius[..., None], before + after
        )
        true = np.einsum("cnqk,cnq->ckn", terms, weights[:, near])
        wanted = rule @ chebyshev.chebvander((plain - middle) / radius, before + after)
        found = np.linalg.solve(true, (wanted - true[..., before])[..., None])[..., 0]
        tame = np.abs(found).sum(1) < _MOST_GAIN
        table[tame, before, after, near] = found[tame]
    return table


def converted(values: Floats, axis: int, table: Floats) -> Floats:
    """The plain means along axis 1 or 2 of (slice, row, column). NaN is land."""
    lines = np.require(values.swapaxes(1, axis), float, ["C", "W"])
    out = np.empty(lines.shape)
    _convert(lines, table, out)
    return out.swapaxes(1, axis)


@kernel
def _convert(values: Floats, table: Floats, out: Floats) -> None:
    slices, rows, columns = values.shape
    for layer in range(slices):
        for j in range(rows):
            for i in range(columns):
                own, before, after, change = values[layer, j, i], 0, 0, 0.0
                if math.isfinite(own):
                    while before < min(REACH, j) and math.isfinite(
                        values[layer, j - before - 1, i]
                    ):
                        before += 1
                    last = min(REACH, rows - 1 - j)
                    while after < last and math.isfinite(values[layer, j + after + 1, i]):
                        after += 1
                    for k in range(-before, after + 1):
                        step = values[layer, j + k, i] - own
                        change += table[j, before, after, REACH + k] * step
                out[layer, j, i] = own + change
