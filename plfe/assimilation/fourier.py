"""Gaussian optimal interpolation in the weighted Fourier basis of a patch and its halo.

The covariance depends on u only through differences, on the sphere as on the plane, so each
wavenumber along u has a covariance of its own across v. Its leading eigenfunctions, weighted by
the roots of their eigenvalues and held in a reference SVD's Fourier basis, make the prior of the
coefficients the identity. The sphere's curvature is exact at any length scale.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from plfe.arrays import Floats, Ints
from plfe.assimilation.correlations import gaussian
from plfe.geometry.surfaces import Surface
from plfe.reference.basis import fourier_basis
from plfe.reference.spectra import FlatBand
from plfe.reference.svd import ReferenceSVD, reference_svd

_BATCH = 1024
_CHEBYSHEV_MARGIN = 30
_MOST_PRECISION = 1e11


@dataclass(frozen=True, eq=False)
class WeightedBasis:
    """Functions whose outer product is the Gaussian correlation, within a box of the chart."""

    surface: Surface
    period: float  # along u
    half_v: float
    counts: Ints  # the functions that go with each column of the basis along u
    across: ReferenceSVD
    coefficients: Floats  # (rank of `across`, functions)

    def __len__(self) -> int:
        return self.coefficients.shape[1]

    def __call__(self, points: Floats) -> Floats:
        u, v = self.surface.chart(points)
        values = self.across.evaluation(v) @ self.coefficients
        values *= fourier_basis(u, self.period, len(self.counts) // 2).repeat(self.counts, axis=1)
        return values

    def normal_equations(
        self, points: Floats, values: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The upper triangle of ΦᵀWΦ, and ΦᵀW·values, where Φ is this basis at `points`.

        A product of two functions is as smooth as twice their bandwidth, so a small lattice with
        the points' moments gives the same sums. A point then costs far less than a row of Φ.
        """
        waves = len(self.counts) // 2
        u = np.linspace(0, self.period, 4 * waves + 1, endpoint=False)
        v = chebpts1(math.ceil(math.pi * (len(self.across.right) // 2)) + _CHEBYSHEV_MARGIN)
        moments = np.zeros((2, len(v), len(u)))
        for start in range(0, len(points), _BATCH):
            batch = slice(start, start + _BATCH)
            at_u, at_v = self.surface.chart(points[batch])
            in_u = fourier_basis(at_u, self.period, 2 * waves) * weights[batch, None]
            in_v = chebvander(at_v / self.half_v, len(v) - 1).T
            moments += in_v @ in_u, in_v * values[batch] @ in_u
        # Both bases are orthogonal on their nodes, so their transposes are their inverses.
        moments[:, 1:] *= 2
        lattice = chebvander(v, len(v) - 1) @ moments @ fourier_basis(u, self.period, 2 * waves).T
        lattice /= len(u) * len(v)

        along = fourier_basis(u, self.period, waves)
        across = self.across.evaluation(self.half_v * v) @ self.coefficients
        pairs = (along.T * lattice[0][:, None]) @ along
        gram = np.zeros((len(self), len(self)))
        for wave, stop in enumerate(np.cumsum(self.counts)):
            start = stop - self.counts[wave]
            later = across[:, start:] * pairs[:, wave, wave:].repeat(self.counts[wave:], axis=1)
            gram[start:stop, start:] = across[:, start:stop].T @ later
        return gram, (across * (lattice[1] @ along).repeat(self.counts, axis=1)).sum(axis=0)


def expected_size(half_u: float, half_v: float, wavenumber: float) -> float:
    """About how many functions `weighted_basis` has, without building it."""
    return (2 * half_u + wavenumber) * (2 * half_v + 2) * wavenumber**2 / (4 * math.pi)


def weighted_basis(surface: Surface, half_u: float, half_v: float, highest: float) -> WeightedBasis:
    """The basis for |u| ≤ half_u and |v| ≤ half_v, with wavenumbers up to `highest`."""
    # Rounded up, so that most patches share a few bases.
    half_v = min(max(math.ceil(half_v), 1), surface.largest_v)
    return _build(surface, math.ceil(half_u), half_v, math.ceil(4 * highest) / 4)


@lru_cache(maxsize=32)
def _build(surface: Surface, half_u: float, half_v: float, highest: float) -> WeightedBasis:
    # A Gaussian is its own transform: it is as small at this distance as at this wavenumber.
    period = surface.period(half_u, half_v, clearance=highest + 0.5)
    waves = math.ceil(highest * period / (2 * math.pi)) + 6
    band = FlatBand(math.ceil((highest + 1) * 2 * half_v / math.pi) + 8, floor=1e-11)
    nodes = half_v * chebpts1(2 * band.modes + 6)
    eigenvalues, eigenvectors = np.linalg.eigh(_spectra(surface, nodes, period, waves))
    modes_per_area = max(period * half_v / math.pi, 1)
    kept = eigenvalues * modes_per_area / len(nodes) > math.exp(-(highest**2) / 2)
    functions = [
        vectors[:, keep] * np.sqrt(values[keep])
        for values, vectors, keep in zip(eigenvalues, eigenvectors, kept, strict=True)
        if keep.any()
    ]
    functions += functions[1:]  # the sines repeat the cosines
    across = reference_svd(band, nodes, 4 * half_v)
    counts = np.array([group.shape[1] for group in functions])
    return WeightedBasis(
        surface, period, half_v, counts, across, across.left.T @ np.hstack(functions)
    )


def _spectra(surface: Surface, nodes: Floats, period: float, waves: int) -> Floats:
    """The covariance between `nodes` across v, for each wavenumber along u."""
    offsets = np.linspace(0, period / 2, waves + 1)
    meridian = surface.lift(np.zeros(1), nodes)
    half = np.array([gaussian(cdist(meridian, surface.lift(u, nodes))) for u in offsets])
    return np.fft.hfft(half, axis=0)[:waves] / (2 * waves)


class CoefficientFit:
    """The posterior of a basis's coefficients, given values with the variances `noise`."""

    def __init__(self, basis: WeightedBasis, points: Floats, values: Floats, noise: Floats) -> None:
        # Any more precision in all, and rounding in the sums would swamp the prior.
        weights = 1 / np.maximum(noise, len(noise) / _MOST_PRECISION)
        precision, forcing = basis.normal_equations(points, values, weights)
        precision[np.diag_indices(len(basis))] += 1
        self._basis = basis
        self._factor = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        self._coefficients = cho_solve((self._factor, True), forcing, check_finite=False)

    def __call__(self, points: Floats) -> Floats:
        """The mean, and the fraction of the prior's variance that is explained: (2, points)."""
        design = self._basis(points)
        mean, prior = design @ self._coefficients, np.einsum("pm,pm->p", design, design)
        left = solve_triangular(
            self._factor, design.T, lower=True, overwrite_b=True, check_finite=False
        )
        return np.stack([mean, prior - np.einsum("mp,mp->p", left, left)])
