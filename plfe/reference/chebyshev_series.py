"""Chebyshev points, and series through them."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from plfe.arrays import Floats


def chebyshev_points(count: int) -> Floats:
    """The extrema of a Chebyshev polynomial, from -1 to 1."""
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))


@cache
def chebyshev_fit(count: int, terms: int | None = None) -> Floats:
    """The matrix (terms, count) from values at `count` Chebyshev points to a series."""
    return np.linalg.pinv(chebyshev.chebvander(chebyshev_points(count), (terms or count) - 1))


def series_at(series: Floats, along: Floats) -> Floats:
    """Each patch's Chebyshev series (patches, terms) at `along` (patches or 1, n)."""
    return chebyshev.chebval(along, series.T[:, :, None], tensor=False)
