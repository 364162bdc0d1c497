"""The reference SVD of a window, kept factored.

The matrix has a condition number near 1e15. Coefficients are therefore Z = UᵀFU, and values are
E Z Eᵀ. Forming the pseudo-inverse or the raw Fourier coefficients loses up to eleven digits.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Floats
from plfe.reference.basis import fourier_basis
from plfe.reference.parameters import Parameters
from plfe.reference.spectra import FlatBand, Spectrum

TRUNCATION = 1e-15


@dataclass(frozen=True, eq=False)
class ReferenceSVD:
    """B(nodes)·diag(√w) = U Σ Vᵀ, with positions measured from the window's centre."""

    period: float
    left: Floats  # U, (nodes, rank)
    singular: Floats  # Σ, (rank,)
    right: Floats  # diag(√w)·V, (basis functions, rank)
    noise: float = 0.0  # λ

    def evaluation(self, t: ArrayLike, derivative: int = 0) -> Floats:
        """E, which takes the coefficients Uᵀf to values, derivatives or antiderivatives at `t`."""
        return self.resolve(fourier_basis(t, self.period, len(self.right) // 2, derivative))

    def resolve(self, basis: Floats) -> Floats:
        """E, from the basis at some points: (B·V)/Σ, which must be formed before Uᵀ is applied."""
        return (basis @ self.right) * (self.singular / (self.singular**2 + self.noise**2))


def weighted_svd(
    weighted: Floats, period: float, floor: float, within: Floats | None = None
) -> ReferenceSVD:
    """Factor a weighted basis on its nodes, with the noise λ = `floor`·σ₁. Every SVD is made here.

    With `within`, an orthonormal basis of node values, only that subspace is fitted. U then spans
    all of it, with the directions past the rank last.
    """
    matrix = weighted if within is None else within.T @ weighted
    square = within is not None and matrix.shape[1] <= len(matrix)
    left, singular, right = np.linalg.svd(matrix, full_matrices=square)
    noise = float(floor * singular.max(initial=0.0))
    left = left if within is None else within @ left
    return ReferenceSVD(period, left, singular, right[: len(singular)].T, noise)


def mode_weights(spectrum: Spectrum, period: float) -> Floats:
    """√w for each column of the Fourier basis."""
    weights = spectrum.weights(period)
    return np.sqrt(np.concatenate([weights, weights[1:]]))


def reference_svd(spectrum: Spectrum, nodes: ArrayLike, period: float) -> ReferenceSVD:
    """The truncated SVD of a spectrum's Fourier basis on `nodes`, at any spacing."""
    roots = mode_weights(spectrum, period)
    basis = fourier_basis(nodes, period, len(roots) // 2)
    svd = weighted_svd(basis * roots, period, spectrum.floor)
    rank = np.count_nonzero(svd.singular > TRUNCATION)
    return replace(
        svd,
        left=np.ascontiguousarray(svd.left[:, :rank]),
        singular=svd.singular[:rank],
        right=np.ascontiguousarray(roots[:, None] * svd.right[:, :rank]),
    )


def centred_nodes(count: int) -> Floats:
    return np.arange(count) - (count - 1) / 2


@lru_cache(maxsize=64)
def paper_svd(parameters: Parameters) -> ReferenceSVD:
    """The paper's truncated SVD: a flat band on evenly spaced nodes."""
    return reference_svd(FlatBand(parameters.N), centred_nodes(parameters.nodes), parameters.period)
