"""Cut patches: regularised least squares in a plain Fourier frame, on points of any layout."""

import numpy as np
from scipy.linalg import lapack

from plfe.arrays import Floats
from plfe.reference.basis import fourier_basis

MODES = 8
#: The period, in windows. With few modes, a long period is what brings slow functions to rounding.
EXTENSION = 6.0
TERMS = 2 * MODES + 1
_DAMPING = 1e-15  # of the largest singular value

_ORDER = np.concatenate([np.arange(MODES + 1), np.arange(1, MODES + 1)])
#: The modes within a disc, which resolve every direction alike.
_IN_DISC = np.nonzero(np.hypot(*np.meshgrid(_ORDER, _ORDER)) <= MODES + 0.5)


def frame(positions: Floats) -> Floats:
    """The basis along one axis, at positions that run from -1 to 1 over the window."""
    return fourier_basis(positions, 2 * EXTENSION, MODES)


def fit_cut(first: Floats, second: Floats, values: Floats) -> Floats:
    """The coefficients (TERMS, TERMS) for real or complex values at the given positions.

    The frame is redundant, and more so on a part of its window. Damping picks the small solution,
    as a truncated SVD would, and lets a QR factorisation without pivoting do the work.
    """
    count, unknowns = len(values), len(_IN_DISC[0])
    matrix = np.zeros((count + unknowns, unknowns), order="F")
    np.multiply(frame(first).T[_IN_DISC[0]], frame(second).T[_IN_DISC[1]], out=matrix[:count].T)
    np.fill_diagonal(matrix[count:], _DAMPING * np.sqrt(count * unknowns))
    sides = np.zeros((len(matrix), 2))
    sides[:count] = np.column_stack([values.real, values.imag])
    solution = lapack.dgels(matrix, sides, lwork=64 * unknowns, overwrite_a=True)[1][:unknowns]
    coefficients = np.zeros((TERMS, TERMS), dtype=values.dtype)
    coefficients[_IN_DISC] = solution @ [1, 1j] if np.iscomplexobj(values) else solution[:, 0]
    return coefficients
