"""The real Fourier basis of a window."""

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Floats


def fourier_basis(t: ArrayLike, period: float, modes: int, derivative: int = 0) -> Floats:
    """B(t), with the columns 1, √2·cos(ω₁t) … √2·cos(ω_N·t), √2·sin(ω₁t) … √2·sin(ω_N·t).

    `t` is measured from the window's centre, in the unit of `period`. The √2 gives B the singular
    values of the complex basis. `derivative=-1` gives an antiderivative.
    """
    points = np.asarray(t, dtype=np.float64)[..., None]
    omega = 2 * np.pi * np.arange(1, modes + 1) / period
    cosine, sine = np.cos(omega * points), np.sin(omega * points)
    for _ in range(derivative % 4):
        cosine, sine = -sine, cosine
    scale = np.sqrt(2.0) * omega**derivative
    constant = points if derivative == -1 else np.full_like(points, float(derivative == 0))
    return np.concatenate([constant, scale * cosine, scale * sine], axis=-1)
