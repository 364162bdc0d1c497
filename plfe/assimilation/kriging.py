"""Optimal interpolation in observation space."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from plfe.arrays import Floats
from plfe.assimilation.correlations import Correlation
from plfe.assimilation.fit_evaluation import Posterior

_CACHED_VALUES = 1 << 15


class ObservationFit:
    """The posterior of a unit-variance field, given values with the variances `noise`."""

    def __init__(
        self, correlation: Correlation, points: Floats, values: Floats, noise: Floats
    ) -> None:
        self._correlation = correlation
        self._points = points
        covariance = self._correlations(points, upper_only=True)
        covariance[np.diag_indices(len(points))] += noise
        self._factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self._amplitudes = cho_solve((self._factor, True), values, check_finite=False)

    def __call__(self, points: Floats) -> Floats:
        """The mean, and the fraction of the prior's variance that is explained: (2, points)."""
        correlations = self._correlations(points)
        mean = correlations @ self._amplitudes
        explained = solve_triangular(
            self._factor, correlations.T, lower=True, overwrite_b=True, check_finite=False
        )
        return np.stack([mean, np.einsum("np,np->p", explained, explained)])

    def gains(self, points: Floats) -> Floats:
        """The weight of each value in the mean at each point: (values, points)."""
        return cho_solve((self._factor, True), self._correlations(points).T, check_finite=False)

    def mean(self, points: Floats) -> Floats:
        return self._sum(points, self._points, self._amplitudes)

    def pulled(self, points: Floats, pulls: Floats) -> Posterior:
        """This fit, its mean moved by `pulls` times the posterior covariance with `points`."""
        felt = self._sum(self._points, points, pulls)
        answer = cho_solve((self._factor, True), felt, check_finite=False)
        sources, amplitudes = np.vstack([points, self._points]), np.concatenate([pulls, -answer])

        def fit(at: Floats) -> Floats:
            result = self(at)
            result[0] += self._sum(at, sources, amplitudes)
            return result

        return fit

    def _sum(self, at: Floats, sources: Floats, amplitudes: Floats) -> Floats:
        rows = max(_CACHED_VALUES // len(sources), 1)
        batches = (at[start : start + rows] for start in range(0, len(at), rows))
        return np.concatenate([self._correlation(cdist(b, sources)) @ amplitudes for b in batches])

    def _correlations(self, points: Floats, upper_only: bool = False) -> Floats:
        result = np.zeros((len(points), len(self._points)))
        rows = max(_CACHED_VALUES // len(self._points), 1)
        for start in range(0, len(points), rows):
            first = start if upper_only else 0
            distances = cdist(points[start : start + rows], self._points[first:])
            result[start : start + rows, first:] = self._correlation(distances)
        return result
