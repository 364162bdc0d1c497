"""Spectra: the weight that a fit gives to each Fourier mode."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from plfe.arrays import Floats
from plfe.errors import InputError


@dataclass(frozen=True)
class Matern:
    """The spectrum (κ² + ω²)^−(ν+½). As a `prior=`, it makes a fit linear in the data.

    Parameters
    ----------
    nu : float
        The smoothness, from 0.25 to 10.
    kappa : float
        The inverse range, per node, from 0.001 to 10.

    Examples
    --------
    >>> import plfe
    >>> plfe.Matern(1.5, 0.4)
    Matern(nu=1.5, kappa=0.4)
    """

    nu: float
    kappa: float

    def __post_init__(self) -> None:
        for name, low, high in (("nu", 0.25, 10.0), ("kappa", 0.001, 10.0)):
            value = getattr(self, name)
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise InputError(f"Matern's {name} must be from {low} to {high}, not {value!r}.")

    @property
    def floor(self) -> float:
        """λ/σ₁. A Matérn fit interpolates, so it has no noise floor."""
        return 0.0

    def weights(self, period: float) -> Floats:
        """Give the weight of each Fourier mode.

        Parameters
        ----------
        period : float
            The period of the extension, in node spacings.

        Returns
        -------
        ndarray
            The weights of modes 0, 1, 2 …, out to ω = 4π.

        Examples
        --------
        >>> import plfe
        >>> plfe.Matern(0.5, 1.0).weights(6.283185307179586)[:3].round(3).tolist()
        [1.0, 0.5, 0.2]
        """
        omega = 2 * np.pi * np.arange(math.floor(2 * period) + 1) / period
        return (1 + (omega / self.kappa) ** 2) ** -(self.nu + 0.5)


@dataclass(frozen=True)
class RoughTail:
    """A smooth `body` that gives way to the roughest spectrum above the frequency `crossover`.

    It suits smooth fields with noise or packing error, and smooth seas with a ragged shore.
    """

    body: Matern
    crossover: float
    tail: ClassVar[Matern] = Matern(0.5, 0.05)
    floor: ClassVar[float] = 0.0

    @property
    def nu(self) -> float:
        return (self.body.nu + self.tail.nu) / 2

    def weights(self, period: float) -> Floats:
        body, tail = self.body.weights(period), self.tail.weights(period)
        mode = round(self.crossover * period / (2 * np.pi))
        return body + tail * (body[mode] / tail[mode])


@dataclass(frozen=True)
class FlatBand:
    """Equal weights on the modes |ℓ| ≤ `modes`, with the noise floor λ/σ₁ = `floor`."""

    modes: int
    floor: float = 0.0

    def weights(self, period: float) -> Floats:
        return np.ones(self.modes + 1)


Spectrum = Matern | RoughTail | FlatBand


@dataclass(frozen=True)
class NarrowBand:
    """The limit of an ever narrower flat band: polynomials, each degree `decay` times weaker.

    It is what reproduces a plane on an axis that is too short for a band to.
    """

    decay: float
    floor: float = 0.0
