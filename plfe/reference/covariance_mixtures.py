"""The isotropic covariances that complete a coast patch, tabulated side by side.

Each is a mixture of Gaussians of fixed widths. A Gaussian is a product of one factor per axis, so
the mixture is positive definite and cheap to tabulate on nodes at any spacing.
"""

from typing import NamedTuple

import numpy as np

from plfe._jit.lanes import LANES
from plfe.arrays import Floats, Ints
from plfe.reference.line_fits import PERIOD
from plfe.reference.parameters import Parameters
from plfe.reference.priors import Prior
from plfe.reference.spectra import Matern, RoughTail

ROUGH, SMOOTH = range(2)
WIDTHS = 2.0 ** np.arange(-2.5, 7.5, 0.5)

# The last only says that the data may be smooth, and must lead the others by a margin to do so.
_ROUGH: tuple[Matern | RoughTail, ...] = (
    Matern(0.5, 0.05),
    RoughTail(Matern(2.5, 0.4), 1.0),
    Matern(4.0, 1.8),
    Matern(8.0, 1.0),
)
MAY_BE_SMOOTH = len(_ROUGH) - 1
_SMOOTH_MARGIN = 8.0
_SMOOTH_MATERN = (Matern(4.0, 0.5), Matern(8.0, 1.5), Matern(8.0, 0.7))
_SMOOTH_WIDTHS = 2.0 ** np.arange(1.0, 3.5, 0.5)


class CovarianceMixtures(NamedTuple):
    mixture: Floats  # (ROUGH or SMOOTH, width, LANES)
    penalty: Floats  # (ROUGH or SMOOTH, LANES): added to −2·log-likelihood
    widths: Floats
    band: Floats  # If not empty, the frequencies of a flat band that stands for every Gaussian.
    counts: Ints  # (ROUGH or SMOOTH,): how many of each are in use


def matern_mixture(spectrum: Matern | RoughTail) -> Floats:
    """A Matérn covariance is a Gaussian whose κ²·width²/2 has a Gamma(ν) distribution."""
    if isinstance(spectrum, RoughTail):
        body, tail = matern_mixture(spectrum.body), matern_mixture(spectrum.tail)
        power = WIDTHS**2 * np.exp(-((spectrum.crossover * WIDTHS) ** 2) / 2)
        both = body + tail * (body @ power) / (tail @ power)
        return both / both.sum()
    gamma = (spectrum.kappa * WIDTHS) ** 2 / 2
    density = np.exp(spectrum.nu * np.log(gamma / gamma.min()) - gamma)
    density[0] /= 1 - 2.0**-spectrum.nu  # It stands for all the narrower ones.
    return density / density.sum()


def build_covariances(prior: Prior) -> CovarianceMixtures:
    mixture = np.zeros((2, len(WIDTHS), LANES))
    penalty = np.zeros((2, LANES))
    band = np.zeros(0)
    if isinstance(prior.option, Matern):
        mixture[:] = matern_mixture(prior.option)[:, None]
    elif prior.option == "paper":
        mixture[:, 0] = 1
        band = 2 * np.pi * np.arange(-Parameters().N, Parameters().N + 1) / PERIOD
    else:
        gaussians = np.isclose(WIDTHS, _SMOOTH_WIDTHS[:, None])
        mixture[ROUGH, :, : len(_ROUGH)] = np.transpose([*map(matern_mixture, _ROUGH)])
        mixture[SMOOTH] = np.transpose([*map(matern_mixture, _SMOOTH_MATERN), *gaussians])
        penalty[ROUGH, MAY_BE_SMOOTH] = _SMOOTH_MARGIN
    widths = WIDTHS
    if prior.cell_means:  # Averaging over two cells widens each Gaussian, by their variances.
        widths = np.sqrt(WIDTHS**2 + 2 / 12)
        mixture *= ((WIDTHS / widths) ** 2)[:, None]
        mixture /= mixture.sum(1, keepdims=True).clip(np.finfo(float).tiny)
    counts = np.array([len(_ROUGH), LANES] if prior.adapts else [1, 1])
    return CovarianceMixtures(mixture, penalty, widths, band, counts)
