"""The reference SVD of a window, kept factored.

The matrix has a condition number near 1e15. Coefficients are therefore Z = UᵀFU, and values are
E Z Eᵀ. Forming the pseudo-inverse or the raw Fourier coefficients loses up to eleven digits.
"""

from dataclasses import dataclass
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
        basis = fourier_basis(t, self.period, len(self.right) // 2, derivative)
        return (basis @ self.right) * (self.singular / (self.singular**2 + self.noise**2))


def reference_svd(spectrum: Spectrum, nodes: ArrayLike, period: float) -> ReferenceSVD:
    """Factor the weighted basis on `nodes`, which need not be evenly spaced."""
    weights = spectrum.weights(period)
    roots = np.sqrt(np.concatenate([weights, weights[1:]]))
    weighted = fourier_basis(nodes, period, len(weights) - 1) * roots
    left, singular, right = np.linalg.svd(weighted, full_matrices=False)
    rank = np.count_nonzero(singular > TRUNCATION)
    return ReferenceSVD(
        period=period,
        left=np.ascontiguousarray(left[:, :rank]),
        singular=singular[:rank],
        right=np.ascontiguousarray(roots[:, None] * right[:rank].T),
        noise=spectrum.floor * float(singular[0]),
    )


def centred_nodes(count: int) -> Floats:
    return np.arange(count) - (count - 1) / 2


@lru_cache(maxsize=64)
def paper_svd(parameters: Parameters) -> ReferenceSVD:
    """The paper's truncated SVD: a flat band on evenly spaced nodes."""
    return reference_svd(FlatBand(parameters.N), centred_nodes(parameters.nodes), parameters.period)
