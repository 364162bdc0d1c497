"""Optimal interpolation in observation space."""

import numpy as np
from scipy.linalg import blas, cholesky

from plfe.arrays import Floats, Ints
from plfe.assimilation.covariance_kernels import CovarianceTerms

BATCH = 1024


class ObservationFit:
    """The posterior of a field, given values with the variances `noise`.

    With an `unknown_mean` this is ordinary kriging, and otherwise the field's mean is zero.
    """

    def __init__(
        self,
        model: CovarianceTerms,
        points: Floats,
        values: Floats,
        noise: Floats,
        unknown_mean: bool = False,
    ) -> None:
        self._model, self._points = model, np.ascontiguousarray(points)
        covariance = model.among(self._points)
        covariance.ravel()[:: len(noise) + 1] += noise
        self._factor = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        # A constant, whitened and scaled so that projecting on it finds the mean.
        constant = self._whiten(np.ones((len(noise), 1)))[:, 0]
        self._mean_error = 1 / np.linalg.norm(constant) if unknown_mean else 0.0
        self._constant = constant * self._mean_error
        self._pulls: tuple[Floats, Floats] | None = None
        self._condition(values)

    def __call__(self, points: Floats) -> Floats:
        """The mean, and how much of the prior's variance is explained: (2, points)."""
        out = np.empty((2, points.shape[1]))
        for start in range(0, points.shape[1], BATCH):
            at, (mean, explained) = points[:, start : start + BATCH], out[:, start : start + BATCH]
            covariances = self._model.between(at, self._points)
            mean[:] = self._level + covariances @ self._amplitudes
            white = self._whiten(covariances.T)
            unsure = self._mean_error - self._constant @ white
            explained[:] = np.einsum("np,np->p", white, white) - unsure**2
        if self._pulls:
            out[0] += self._model.times(points, *self._pulls)
        return out

    @property
    def pivots(self) -> Floats:
        """The standard deviation of each value, given those before it."""
        return self._factor.diagonal()

    def gains(self, points: Floats) -> tuple[Floats, Floats]:
        """The weight of each value in the mean, (values, points), and the variance explained."""
        white = self._whiten(self._model.between(points, self._points).T)
        unsure = self._mean_error - self._constant @ white
        explained = np.einsum("np,np->p", white, white) - unsure**2
        return self._whiten(white + np.outer(self._constant, unsure), back=True), explained

    def held_out(self, rows: Ints) -> tuple[Floats, Floats]:
        """Each of these values less the mean without it, and the variance of that difference."""
        units = np.zeros((len(self._values), len(rows)), order="F")
        units[rows, np.arange(len(rows))] = 1
        white = self._whiten(units)
        whole = np.einsum("np,np->p", white, white)
        # A lone value says nothing of an unknown mean once it is left out.
        precision = np.maximum(whole - (self._constant @ white) ** 2, 1e-12 * whole)
        return self._amplitudes[rows] / precision, 1 / precision

    def mean(self, points: Floats) -> Floats:
        return self._level + self._model.times(points, self._points, self._amplitudes)

    def pull(self, points: Floats, pulls: Floats) -> None:
        """Move the mean by `pulls` times the posterior covariance with `points`."""
        self._pulls = points, pulls
        self._condition(self._values - self._model.times(self._points, points, pulls))

    def _condition(self, values: Floats) -> None:
        white = self._whiten(values[:, None].copy())[:, 0]
        along = self._constant @ white
        self._values, self._level = values, along * self._mean_error
        self._amplitudes = self._whiten((white - along * self._constant)[:, None], back=True)[:, 0]

    def _whiten(self, columns: Floats, back: bool = False) -> Floats:
        """L⁻¹ times the columns, or L⁻ᵀ. They are overwritten."""
        return blas.dtrsm(1.0, self._factor, columns, lower=True, trans_a=back, overwrite_b=True)
