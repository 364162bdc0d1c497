"""The two test domains and five test functions of Zhao and Wang's paper.

Both curves lie in the unit square and suit `Domain.from_curve`.
"""

from functools import cache

import numpy as np
from scipy import special

from plfe.arrays import Floats


def smooth_curve(t: Floats) -> tuple[Floats, Floats]:
    """The boundary of the smooth domain.

    Parameters
    ----------
    t : ndarray
        Places along the curve, from 0 to 2π.

    Returns
    -------
    x, y : ndarray
        The points.

    Examples
    --------
    >>> from plfe import paper
    >>> [round(float(at), 3) for at in paper.smooth_curve(1.0)]
    [0.65, 0.727]
    """
    x = 0.5 + 0.38 * np.cos(t) + 0.06 * np.cos(2 * t + 0.6) - 0.03 * np.sin(3 * t)
    y = 0.5 + 0.40 * np.sin(t) - 0.08 * np.sin(2 * t - 0.4) + 0.03 * np.cos(3 * t + 0.2)
    return x, y


def rough_curve(t: Floats) -> tuple[Floats, Floats]:
    """The boundary of the rough domain: three lobes with ripples that are barely smooth.

    Parameters
    ----------
    t : ndarray
        Places along the curve, from 0 to 2π.

    Returns
    -------
    x, y : ndarray
        The points.

    Examples
    --------
    >>> from plfe import paper
    >>> [round(float(at), 3) for at in paper.rough_curve(1.0)]
    [0.609, 0.726]
    """
    stretch = 1 + ripples(t)
    x, y = (
        0.5 + stretch * 0.84 * ((along - low) / (high - low) - 0.5)
        for along, (low, high) in zip(_lobes(t), _lobe_ranges(), strict=True)
    )
    return x, y


def ripples(t: Floats) -> Floats:
    """The rough boundary's relative change of radius. Its curvature is unbounded at 58 points.

    Parameters
    ----------
    t : ndarray
        Places along the curve, from 0 to 2π.

    Returns
    -------
    ndarray
        The change, as a share of the radius.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.ripples(1.0)), 4)
    -0.0023
    """
    return (
        0.012 * _signed_power(np.sin(12 * t + 0.4))
        + 0.007 * _signed_power(np.cos(17 * t - 0.2))
        + 0.003 * np.sin(25 * t + 0.8)
    )


def gentle(x: Floats, y: Floats) -> Floats:
    """sin(xy) / (1 + y²)

    Parameters
    ----------
    x, y : ndarray
        Points of the unit square.

    Returns
    -------
    ndarray
        The values.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.gentle(0.5, 0.45)), 4)
    0.1855
    """
    return np.sin(x * y) / (1 + y**2)


def front(x: Floats, y: Floats) -> Floats:
    """erf(20(x − y))

    Parameters
    ----------
    x, y : ndarray
        Points of the unit square.

    Returns
    -------
    ndarray
        The values.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.front(0.5, 0.45)), 4)
    0.8427
    """
    return special.erf(20 * (x - y))


def logarithm(x: Floats, y: Floats) -> Floats:
    """log(10(x + y)) / √(x² + y)

    Parameters
    ----------
    x, y : ndarray
        Points of the unit square.

    Returns
    -------
    ndarray
        The values.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.logarithm(0.5, 0.45)), 4)
    2.6908
    """
    return np.log(10 * (x + y)) / np.sqrt(x**2 + y)


def chirp(x: Floats, y: Floats) -> Floats:
    """sin(20(x² + y²))

    Parameters
    ----------
    x, y : ndarray
        Points of the unit square.

    Returns
    -------
    ndarray
        The values.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.chirp(0.5, 0.45)), 4)
    0.3661
    """
    return np.sin(20 * (x**2 + y**2))


def airy(x: Floats, y: Floats) -> Floats:
    """Ai(−15 − 13(x + y))

    Parameters
    ----------
    x, y : ndarray
        Points of the unit square.

    Returns
    -------
    ndarray
        The values.

    Examples
    --------
    >>> from plfe import paper
    >>> round(float(paper.airy(0.5, 0.45)), 4)
    0.2341
    """
    return special.airy(-15 - 13 * (x + y))[0]


def _signed_power(s: Floats) -> Floats:
    return np.sign(s) * np.abs(s) ** 1.2


def _lobes(t: Floats) -> tuple[Floats, Floats]:
    radius = 1 + 0.18 * np.cos(3 * t) - 0.08 * np.sin(2 * t)
    return radius * np.cos(t), 0.82 * radius * np.sin(t)


@cache
def _lobe_ranges() -> list[tuple[float, float]]:
    return [(along.min(), along.max()) for along in _lobes(np.linspace(0, 2 * np.pi, 20_001))]
