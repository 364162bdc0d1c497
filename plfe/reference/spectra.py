"""Spectra: the weight that a fit gives to each Fourier mode."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from plfe.arrays import Floats
from plfe.errors import InputError


@dataclass(frozen=True)
class Matern:
    """The spectrum (κ² + ω²)^−(ν+½): smoothness `nu`, and inverse range `kappa` per node."""

    nu: float
    kappa: float

    def __post_init__(self) -> None:
        for name, low, high in (("nu", 0.25, 10.0), ("kappa", 0.001, 10.0)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and low <= value <= high):
                raise InputError(f"Matern's {name} must be from {low} to {high}, not {value!r}.")

    @property
    def floor(self) -> float:
        """λ/σ₁. A Matérn fit interpolates, so it has no noise floor."""
        return 0.0

    def weights(self, period: float) -> Floats:
        """The weights of modes 0, 1, 2 …, out to ω = 4π."""
        omega = 2 * np.pi * np.arange(math.floor(2 * period) + 1) / period
        return (1 + (omega / self.kappa) ** 2) ** -(self.nu + 0.5)


@dataclass(frozen=True)
class FlatBand:
    """Equal weights on the modes |ℓ| ≤ `modes`, with the noise floor λ/σ₁ = `floor`."""

    modes: int
    floor: float = 0.0

    def weights(self, period: float) -> Floats:
        return np.ones(self.modes + 1)


Spectrum = Matern | FlatBand


@dataclass(frozen=True)
class NarrowBand:
    """The limit of an ever narrower flat band: polynomials, each degree `decay` times weaker.

    It is what reproduces a plane on an axis that is too short for a band to.
    """

    decay: float
    floor: float = 0.0
