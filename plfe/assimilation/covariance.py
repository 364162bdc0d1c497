"""The statistics of an analysis: the background's covariance and the observations' error."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats
from plfe.assimilation.covariance_kernels import COORDINATES, VARIANCE, CovarianceTerms
from plfe.errors import InputError

#: From rough to smooth, as a row of `CovarianceTerms` with a variance and a length of 1.
FAMILIES = {
    "matern12": (1, 1, 0, 0, 0),
    "matern32": (1, 3**0.5, 0, 1, 0),
    "matern52": (1, 5**0.5, 0, 1, 1 / 3),
    "gaussian": (1, 0, 0.5, 0, 0),
}


class CovarianceScale(NamedTuple):
    """One part of a covariance."""

    family: str
    length_scale: float
    deviation: float


@dataclass(frozen=True)
class Covariance:
    """The statistics that `plfe.fit_covariance` finds, to be given again as `covariance=`.

    `str()` of it is JSON, which `covariance=` and `--covariance` also take.

    Parameters
    ----------
    scales : sequence of (str, float, float)
        The family, length scale and standard deviation of each part of the background's error.
        The families are "matern12", "matern32", "matern52" and "gaussian".
    error : float, optional
        The observations' standard deviation, for a table that does not give its own.
    anisotropy : float
        How many times as far the correlation reaches along `angle` as across it. The length
        scales are the geometric mean of the two.
    angle : float
        In degrees anticlockwise from east, or from the x axis.
    covariate_distances : sequence of (str, float)
        The distance that one unit of each covariate counts as. Their sum is a further dimension,
        so that a station on a mountain is far from one in the valley below.

    Examples
    --------
    >>> import plfe
    >>> plfe.Covariance([("matern32", 10, 3), ("matern12", 200, 4)], error=0.5).background_error
    5.0
    """

    scales: Sequence[CovarianceScale]
    error: float | None = None
    anisotropy: float = 1.0
    angle: float = 0.0
    covariate_distances: Sequence[tuple[str, float]] = ()

    def __post_init__(self) -> None:
        try:
            scales = tuple(CovarianceScale(*scale) for scale in self.scales)
            distances = tuple((str(name), float(n)) for name, n in self.covariate_distances)
        except (TypeError, ValueError):
            scales = distances = ()
        if not scales or not all(str(scale.family) in FAMILIES for scale in scales):
            raise InputError(
                "A covariance needs scales, each as (family, length scale, standard deviation), "
                f"with a family among {', '.join(FAMILIES)}. It has {self.scales!r}."
            )
        sizes = [self.anisotropy, *(number for scale in scales for number in scale[1:])]
        sizes += [] if self.error is None else [self.error]
        signed = self.angle, *dict(distances).values()
        if not all(_is_finite(n) and n > 0 for n in sizes) or not all(map(_is_finite, signed)):
            raise InputError(f"A covariance's numbers must be finite and positive: {self!r}.")
        plain = tuple(CovarianceScale(f, float(length), float(sd)) for f, length, sd in scales)
        object.__setattr__(self, "scales", plain)
        object.__setattr__(self, "covariate_distances", distances)

    def __str__(self) -> str:
        return json.dumps({k: v for k, v in asdict(self).items() if v != ()}, default=float)

    @property
    def family(self) -> str:
        """The family of each scale, joined by "+"."""
        return "+".join(scale.family for scale in self.scales)

    @property
    def background_error(self) -> float:
        """The standard deviation of all the scales together."""
        return math.hypot(*(scale.deviation for scale in self.scales))

    @property
    def length_scale(self) -> float:
        """The length scale. Of several, it is their geometric mean, weighted by variance."""
        total = self.background_error
        return math.prod(s.length_scale ** ((s.deviation / total) ** 2) for s in self.scales)


def parsed_covariance(text: str) -> Covariance:
    try:
        return Covariance(**json.loads(text))
    except (TypeError, json.JSONDecodeError, RecursionError):
        raise InputError(
            f"covariance must be one of {', '.join(FAMILIES)}, or what plfe.fit_covariance gives, "
            f"not {text[:200]!r}."
        ) from None


def rescaled(covariance: Covariance, length: float = 1.0, deviation: float = 1.0) -> Covariance:
    """With its lengths and its standard deviations multiplied by these factors."""
    scales = [CovarianceScale(f, own * length, sd * deviation) for f, own, sd in covariance.scales]
    distances = [(name, own * length) for name, own in covariance.covariate_distances]
    return replace(covariance, scales=scales, covariate_distances=distances)


def covariate_weights(covariance: Covariance, names: Sequence[str]) -> Floats:
    """The distance that one unit of each of these covariates counts as."""
    distances = dict(covariance.covariate_distances)
    if lacking := sorted(distances.keys() - set(names)):
        raise InputError(f"This covariance was fitted with covariates={lacking}. Give those too.")
    return np.array([distances.get(name, 0.0) for name in names])


def terms_of(scales: Sequence[CovarianceScale]) -> CovarianceTerms:
    terms = np.array([FAMILIES[scale.family] for scale in scales], np.float64)
    lengths, deviations = np.array([scale[1:] for scale in scales], np.float64).T
    terms[:, VARIANCE : VARIANCE + 3] *= np.column_stack([deviations**2, 1 / lengths, lengths**-2])
    return CovarianceTerms(terms)


def coordinates(local: Floats, anisotropy: float, angle: float, others: Floats | None) -> Floats:
    """Points as the kernels take them, in a space where the correlation is isotropic.

    `local` is (points, 2 or 3) in a patch's frame, whose last two axes run east and north.
    `others` is (points, 3): depth, time and level.
    """
    out = np.zeros((COORDINATES, len(local)))
    cosine, sine, root = (
        math.cos(math.radians(angle)),
        math.sin(math.radians(angle)),
        anisotropy**0.5,
    )
    east, north = local[:, -2], local[:, -1]
    out[0], out[1] = (cosine * east + sine * north) / root, (cosine * north - sine * east) * root
    if local.shape[1] == 3:
        out[2] = local[:, 0]
    if others is not None:
        out[3:] = others.T
    return out


def _is_finite(number: Any) -> bool:
    return isinstance(number, Real) and math.isfinite(number)
