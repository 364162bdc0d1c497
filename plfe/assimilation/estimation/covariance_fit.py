"""Estimate whatever is not known of a covariance, by maximum likelihood.

The simplest model comes first. Distance in the covariates, anisotropy and a second scale are each
kept only if they gain more likelihood than the Bayesian information criterion charges for them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from plfe.arrays import Floats
from plfe.assimilation.covariance import FAMILIES, Covariance, CovarianceScale, rescaled
from plfe.assimilation.estimation.likelihood import BlockLikelihood, FitData
from plfe.errors import InputError

FEWEST = 10  # observations
_MOST_ANISOTROPY = 10.0
_LEAST_ERROR = 1e-3  # of the background's


@dataclass(frozen=True)
class Known:
    """What the user gave. The observations' own errors are part of the data."""

    family: str | None = None
    length_scale: float | None = None
    background_error: float | None = None
    whole: Covariance | None = None  # all but the observations' error


@dataclass(frozen=True)
class _Candidate:
    """A model, and its numbers as the optimiser sees them: logarithms, apart from the stretches."""

    families: tuple[str, ...]
    numbers: dict[str, float]
    score: float = math.inf  # −2·log-likelihood


def fit(data: FitData, known: Known) -> Covariance:
    given = known.whole or known.length_scale, known.whole or known.background_error, data.error
    names = "length_scale", "background_error", "error"
    lacking = [name for name, value in zip(names, given, strict=True) if value is None]
    _require_enough(len(data.values), " and ".join(lacking))
    likelihood = BlockLikelihood(data)
    if not likelihood.extent and known.length_scale is None and not known.whole:
        raise InputError(
            "No length scale can be fitted, as the observations of each slice are all at one "
            "place. Give length_scale."
        )
    return _Search(likelihood, known, data).best()


class _Search:
    def __init__(self, likelihood: BlockLikelihood, known: Known, data: FitData) -> None:
        self._likelihood, self._known, self._fits_error = likelihood, known, data.error is None
        # With no error given, the overall variance has a closed form, and needs no search.
        self._profiled = self._fits_error and known.background_error is None and not known.whole
        # Values with no spread at all are a constant, to rounding.
        self._size = likelihood.deviation or 1e-9 * (float(np.abs(data.values).max()) or 1.0)
        self._typical = 1.0 if data.spread is None else float(np.median(data.spread))
        self._names, self._direction = data.covariate_names, dict[str, float]()
        self._depth_is_free = data.others is None or not data.others[:, 0].any()
        self._charge = math.log(max(likelihood.count, 2))

    def best(self) -> Covariance:
        if self._known.whole:
            return self._covariance(self._optimised(_Candidate((), {"error": math.log(0.3)})))
        best = self._one_scale()
        if self._known.length_scale is None:
            best = self._with_covariate_distances(best)
            stretched = self._stretched(best)
            if stretched is not best and not self._known.family:
                stretched = self._other_families(stretched, 0)
            two = self._two_scales(stretched)
            best = self._stretched(two) if stretched is best and two is not best else two
        covariance = self._covariance(best)
        if self._profiled:
            factor = math.sqrt(self._variance(self._likelihood(covariance).misfit))
            error = factor * (covariance.error or 0)
            covariance = replace(rescaled(covariance, deviation=factor), error=error)
        return covariance

    def _one_scale(self) -> _Candidate:
        numbers = {"error": math.log(0.3)} if self._fits_error else {}
        if not self._profiled and self._known.background_error is None:
            numbers["deviation"] = 0.0
        starts = [numbers]
        if self._known.length_scale is None:
            low, high = self._bounds("length")
            lengths = np.linspace(low + 1.5, high - 1, 6)
            starts = [{**numbers, "length": float(length)} for length in lengths]
        found = []
        for family in [self._known.family] if self._known.family else FAMILIES:
            start = min((self._scored((family,), each) for each in starts), key=_score)
            found.append(self._optimised(start))
            if len(found) > 1 and found[-1].score > found[-2].score + self._charge:
                break  # Smoother ones would be worse still.
        return min(found, key=_score)

    def _with_covariate_distances(self, plain: _Candidate) -> _Candidate:
        """Let places be further apart where the trend that their covariates give differs."""
        slopes = self._likelihood(self._covariance(plain)).slopes
        spread = float(np.std(self._likelihood.covariates @ slopes))
        if not (spread and self._depth_is_free):
            return plain
        self._direction = dict(zip(self._names, (slopes / spread).tolist(), strict=True))
        low, high = self._bounds("apart")
        numbers = [{**plain.numbers, "apart": float(n)} for n in np.linspace(low + 1, high - 1, 4)]
        tried = self._optimised(min((self._scored(plain.families, n) for n in numbers), key=_score))
        return tried if tried.score < plain.score - self._charge else plain

    def _two_scales(self, single: _Candidate) -> _Candidate:
        """Try a shorter and a longer scale beside the one that was found, then other families."""
        length, (family,) = single.numbers["length"], single.families
        finest = math.log(2 * self._likelihood.spacing)
        shorter = self._known.family or ("matern32" if family == "matern12" else family)
        starts = [
            self._scored(families, {**single.numbers, "length": a, "longer": b, "ratio": ratio})
            for families, a, b, ratio in (
                ((shorter, family), min(finest, length - 1), length + 0.3, 1.0),
                ((shorter, family), length - 1.5, length + 0.7, 0.5),
                ((family, family), length - 0.3, length + 2, 0.0),
            )
        ]
        best = min(map(self._optimised, sorted(starts, key=_score)[:2]), key=_score)
        if best.score > single.score - self._charge:
            return single
        for place in () if self._known.family else (0, 1):
            best = self._other_families(best, place)
        return best if best.score < single.score - 3 * self._charge else single

    def _other_families(self, best: _Candidate, place: int) -> _Candidate:
        """Move one scale to a smoother family, or else a rougher one, while that helps."""
        names = list(FAMILIES)
        for step in (1, -1):
            before = best
            while 0 <= (index := names.index(best.families[place]) + step) < len(names):
                families = (*best.families[:place], names[index], *best.families[place + 1 :])
                tried = self._optimised(_Candidate(families, best.numbers))
                if tried.score > best.score - 2:
                    break
                best = tried
            if best is not before:
                break
        return best

    def _stretched(self, plain: _Candidate) -> _Candidate:
        numbers = {**plain.numbers, "stretch_x": 0.0, "stretch_diagonal": 0.0}
        tried = self._optimised(_Candidate(plain.families, numbers))
        return tried if tried.score < plain.score - 2 * self._charge else plain

    def _optimised(self, start: _Candidate) -> _Candidate:
        names, count = list(start.numbers), max(self._likelihood.count, 1)
        if not names:
            return self._scored(start.families, {})

        def candidate(numbers: Floats) -> _Candidate:
            return self._scored(start.families, dict(zip(names, numbers.tolist(), strict=True)))

        bounds = np.array([self._bounds(name) for name in names])
        first = np.clip(list(start.numbers.values()), *bounds.T)
        level = candidate(first).score
        found = minimize(
            lambda numbers: (candidate(numbers).score - level) / count,
            first,
            method="L-BFGS-B",
            bounds=bounds,
            options={"eps": 1e-4, "ftol": 0.1 / count, "gtol": 0.5 / count, "maxiter": 40},
        )
        return candidate(found.x)

    def _bounds(self, name: str) -> tuple[float, float]:
        if name in ("length", "longer", "apart"):
            return math.log(self._likelihood.spacing / 2), math.log(2 * self._likelihood.extent)
        if name.startswith("stretch"):
            return -math.log(_MOST_ANISOTROPY), math.log(_MOST_ANISOTROPY)
        return math.log(_LEAST_ERROR), math.log(100)

    def _scored(self, families: tuple[str, ...], numbers: dict[str, float]) -> _Candidate:
        misfit, volume, _ = self._likelihood(self._covariance(_Candidate(families, numbers)))
        if self._profiled:
            misfit = self._likelihood.count * math.log(self._variance(misfit))
        return _Candidate(families, numbers, misfit + volume)

    def _variance(self, misfit: float) -> float:
        return max(misfit / max(self._likelihood.count, 1), 1e-18)

    def _covariance(self, candidate: _Candidate) -> Covariance:
        numbers, known = candidate.numbers, self._known
        error = (
            self._size * self._typical * math.exp(numbers["error"]) if self._fits_error else None
        )
        if known.whole:
            return replace(known.whole, error=error)
        total = known.background_error or self._size * math.exp(numbers.get("deviation", 0))
        lengths, shares = [known.length_scale or math.exp(numbers["length"])], [1.0]
        if "longer" in numbers:
            lengths.append(math.exp(numbers["longer"]))
            shares.append(math.exp(numbers["ratio"]))
        deviations = [total * share / math.hypot(*shares) for share in shares]
        scales = sorted(
            map(CovarianceScale, candidate.families, lengths, deviations), key=lambda s: s[1]
        )
        stretch = complex(numbers.get("stretch_x", 0), numbers.get("stretch_diagonal", 0))
        angle = math.degrees(math.atan2(stretch.imag, stretch.real)) / 2 % 180
        apart = self._direction.items() if "apart" in numbers else ()
        distances = [(name, share * math.exp(numbers["apart"])) for name, share in apart]
        return Covariance(scales, error, math.exp(abs(stretch)), angle, distances)


def _score(candidate: _Candidate) -> float:
    return candidate.score


def fit_ensemble_error(innovation: Floats, spread: Floats) -> float:
    """The observations' error that best explains innovations, beside an ensemble's own spread."""
    _require_enough(len(innovation), "error")
    size = float(np.sqrt(np.mean(innovation**2 + spread**2))) or 1.0

    def score(log_error: float) -> float:
        variance = spread**2 + (size * math.exp(log_error)) ** 2
        return float(np.mean(np.log(variance) + innovation**2 / variance))

    # Less than this could not be told from none, and would collapse the spread.
    return size * math.exp(minimize_scalar(score, bounds=(math.log(0.1), 1.0)).x)


def _require_enough(count: int, options: str) -> None:
    if count < FEWEST:
        raise InputError(
            f"Fitting the statistics takes at least {FEWEST} usable observations, and there are "
            f"{count}. Give {options}."
        )
