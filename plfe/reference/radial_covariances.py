"""The covariances that a mesh's patches choose from: three banks of eight, side by side.

A mesh has no lattice on which to tabulate them, so all share one formula that needs no exponential:
C = q^64 · P(1 − q), with q = 1 / (1 + slope · r + curvature · r²). With a slope, that is a Matérn
covariance of half-integer ν whose κ is spread a little. With a curvature, it is such a Gaussian,
or a flat band. Each is a mixture of covariances, and so is positive definite, on a sphere too.
"""

import math
from functools import lru_cache

import numpy as np

from plfe._jit.lanes import LANES, aligned_zeros
from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.reference.priors import PriorOption
from plfe.reference.spectra import Matern

ROUND, DIRECTED, SMOOTH = range(3)
BANKS = 3
USUAL = 2  # The lane of the round bank for data that says nothing.
SQUARINGS, DEGREE = 6, 7
# The rows of a bank. r² is XX·x² + XY·x·y + YY·y² + z², and the last rows hold P.
XX, XY, YY, SLOPE, CURVATURE, NUGGET, PENALTY, POLYNOMIAL = range(8)
ROWS = POLYNOMIAL + DEGREE + 1

_POWER = 2**SQUARINGS
_STRETCH = 3.0  # Shelves, channels and fronts change far less along themselves than across.
_SMOOTH_MARGIN = 8.0


def _matern(nu: float, kappa: float, tail: float = 0.0) -> Floats:
    """`tail` is the share of an exponential covariance of the same range."""
    order, lane = int(nu), np.zeros(ROWS)
    lane[[XX, YY, SLOPE, NUGGET]] = 1, 1, kappa / _POWER, 1e-13
    for k in range(order + 1):
        term = 2**k * math.comb(order, k) / math.perm(2 * order, k)
        lane[POLYNOMIAL + k] = term * math.perm(_POWER + k - 1, k) * (1 - tail * (k > 0))
    return lane


def _gaussian(width: float) -> Floats:
    lane = np.zeros(ROWS)
    lane[[XX, YY, POLYNOMIAL]] = 1
    lane[[CURVATURE, NUGGET]] = 1 / (2 * _POWER * width**2), 1e-14
    return lane


def _flat_band(width: float) -> Floats:
    """A Gaussian times Laguerre's polynomial. Its spectrum is flat up to ω = 4 / width."""
    lane, term = _gaussian(width), 1.0
    for k in range(1, DEGREE + 1):
        term *= -(DEGREE - k + 1) * (_POWER + k - 1) / (k * (k + 1.5))
        lane[POLYNOMIAL + k] = term
    return lane


def _directed(lane: Floats, angle: float) -> Floats:
    cos, sin, lane = math.cos(angle), math.sin(angle), lane.copy()
    lane[XX], lane[YY] = (
        cos**2 / _STRETCH + sin**2 * _STRETCH,
        sin**2 / _STRETCH + cos**2 * _STRETCH,
    )
    lane[XY] = 2 * cos * sin * (1 / _STRETCH - _STRETCH)
    return lane


def _nearest(prior: Matern) -> Floats:
    """The next half-integer ν up, with a rough tail if the prior's own is lower."""
    nu = min(math.ceil(prior.nu - 0.5), DEGREE) + 0.5
    return _matern(nu, prior.kappa, 0.05 * min(prior.kappa, 1) * (0.5 < prior.nu < 1.25))


@lru_cache(maxsize=8)
def radial_covariances(prior: PriorOption) -> Floats:
    """The table (bank, row, lane). A fixed prior has only the first bank."""
    if prior == "paper":
        raise InputError(
            'prior="paper" needs rows and columns, and a mesh has none. Leave prior out.'
        )
    if isinstance(prior, Matern):
        banks = [[_nearest(prior)] * LANES]
    else:
        banks = [
            [
                _matern(0.5, 0.05),
                _matern(0.5, 0.5),
                _matern(1.5, 0.3, tail=0.05),
                _matern(1.5, 0.15),
                _matern(1.5, 0.7),
                _matern(2.5, 0.9, tail=0.01),
                _matern(3.5, 1.4),
                # It only says that the data may be smooth, and must lead by a margin to do so.
                _matern(7.5, 1.1),
            ],
            [_directed(_matern(1.5, 0.4, tail=0.03), math.pi * k / LANES) for k in range(LANES)],
            [
                _matern(2.5, 0.5),
                _matern(7.5, 1.0),
                *map(_flat_band, (3.2, 5.0)),
                *map(_gaussian, (2.0, 3.5, 5.5, 11.0)),
            ],
        ]
        banks[ROUND][-1][PENALTY] = _SMOOTH_MARGIN
    table = aligned_zeros(len(banks), ROWS, LANES)
    table[:] = np.transpose(banks, (0, 2, 1))
    return table
