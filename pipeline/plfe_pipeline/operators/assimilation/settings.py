"""The options of an analysis, and their checks."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from plfe.assimilation.covariance import (
    FAMILIES,
    Covariance,
    CovarianceScale,
    parsed_covariance,
    rescaled,
)
from plfe.errors import InputError
from plfe.reference.spectra import Matern
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.options import checked_chunks, checked_columns, checked_limits
from plfe_pipeline.sources.source import Source

MOST_MEMBERS = 1000
# A fixed spectrum makes sampling linear. This one suits both smooth means and rough departures.
ENSEMBLE_PRIOR = Matern(2, 0.05)
_MEMBER_NAMES = ("member", "members", "number", "realization", "realisation", "ensemble", "ens")
_OF_ENSEMBLES = ("member_dim", "localization", "vertical_localization", "inflation")
_OWN_OPTIONS = {
    "oi": (
        "length_scale",
        "background_error",
        "covariance",
        "vertical_scale",
        "time_scale",
        "covariates",
    ),
    "letkf": (*_OF_ENSEMBLES, "relaxation"),
    "enoi": (*_OF_ENSEMBLES, "ensemble"),
}
_BY_VARIABLE = ("error", "length_scale", "background_error", "covariance", "limits")
_POSITIVE = {
    "length_scale": "the correlation length, in km on a geographic grid",
    "background_error": "the standard deviation of the background's error, as a number or a field",
    "error": "the observations' standard deviation, or the name of its column",
    "vertical_scale": "the correlation length between levels, in their units",
    "localization": "the distance at which the taper reaches zero",
    "vertical_localization": "the difference of depth at which the taper reaches zero",
    "inflation": "the factor on the background's covariance",
    "reject": "a number of standard deviations",
    "buddy_check": "a number of standard deviations",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of `assimilate`, `grid` and `fit_covariance`, which document them."""

    method: str = "oi"
    value: str = "value"
    error: Any = "error"
    observed: Any = None
    length_scale: Any = None
    background_error: Any = None
    covariance: Any = None
    vertical_scale: Any = None
    time_scale: Any = None
    covariates: Any = ()
    ensemble: Any = None
    member_dim: Hashable = None
    localization: Any = None
    vertical_localization: Any = None
    inflation: float = 1.0
    relaxation: float = 0.0
    barriers: bool = False
    reject: Any = None
    cross_validate: bool = False
    buddy_check: Any = None
    tolerance: Any = None
    columns: Any = field(default_factory=dict)
    extend: int = 0
    limits: Any = None
    prior: Any = None
    domain: Any = None
    chunks: Any = None
    unknown_mean: bool = False  # There is no background,
    has_land: bool = True  # and perhaps no mask either.

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """The checked settings among the arguments of a public call."""
        names = {each.name for each in fields(cls)}
        return cls(**{name: value for name, value in options.items() if name in names}).checked()

    def checked(self) -> "Settings":
        if not isinstance(self.value, str):
            raise InputError(f"value must name a column of the observations, not {self.value!r}.")
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates or ()
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise InputError(f"covariates must be a list of columns, not {self.covariates!r}.")
        numbers = {
            name: positive(name, getattr(self, name), meaning)
            for name, meaning in _POSITIVE.items()
            if name not in _BY_VARIABLE and (getattr(self, name) is not None or name == "inflation")
        }
        checked = replace(
            self,
            covariates=tuple(dict.fromkeys(names)),
            relaxation=fraction("relaxation", self.relaxation),
            barriers=flag("barriers", self.barriers),
            cross_validate=flag("cross_validate", self.cross_validate),
            columns={name: str(column) for name, column in checked_columns(self.columns).items()},
            **numbers,  # type: ignore[arg-type]
        )
        checked._check_method()
        return checked

    def of_variable(self, name: Hashable) -> "Settings":
        """With one variable's own of the options that may be given by variable."""
        own: dict[str, Any] = {}
        for option in _BY_VARIABLE:
            value = getattr(self, option)
            if isinstance(value, Mapping):
                if unknown := value.keys() - {name, *self.observed_names}:
                    raise InputError(f"{option} names {unknown.pop()!r}, which is not observed.")
                value = value.get(name)
            named = isinstance(value, str) and option == "error"
            if option in _POSITIVE and value is not None and not named:
                is_field = option == "background_error" and np.ndim(value)
                value = value if is_field else positive(option, value, _POSITIVE[option])
            own[option] = value
        own["error"] = "error" if own["error"] is None else own["error"]
        own["limits"], own["covariance"] = (
            checked_limits(own["limits"]),
            _covariance(own["covariance"]),
        )
        return replace(self, **own)

    @property
    def observed_names(self) -> list[Hashable]:
        if isinstance(self.observed, list | tuple):
            return list(dict.fromkeys(self.observed))
        return [] if self.observed is None else [self.observed]

    @property
    def checks_neighbours(self) -> bool:
        return self.cross_validate or self.buddy_check is not None

    @property
    def given_covariance(self) -> Covariance | None:
        """That of one variable, if nothing of it is left to be fitted."""
        length, model = self.length_scale, self.covariance
        deviation = 1.0 if np.ndim(self.background_error) else self.background_error
        if isinstance(model, Covariance):
            own = model.length_scale, model.background_error
            return rescaled(model, (length or own[0]) / own[0], (deviation or own[1]) / own[1])
        if length is None or deviation is None:
            return None
        return Covariance([CovarianceScale(model or "gaussian", length, deviation)])

    @property
    def operator(self) -> PointValues:
        """How fields are sampled at the observations."""
        if self.method != "oi" and self.prior == "auto":
            raise InputError(
                'An ensemble needs one linear operator for all members, and prior="auto" adapts to '
                "each. Leave prior out, or give a plfe.Matern."
            )
        usual = "auto" if self.method == "oi" else ENSEMBLE_PRIOR
        return PointValues.of(usual if self.prior is None else self.prior, self.extend)

    @property
    def recorded(self) -> dict[str, Any]:
        """The options that shape the result, as its attributes hold them."""
        foreign = {*itertools.chain(*_OWN_OPTIONS.values())} - {*_OWN_OPTIONS[self.method]}
        apart = {
            "value",
            "error",
            "columns",
            "ensemble",
            "domain",
            "chunks",
            "unknown_mean",
            "has_land",
        }
        own = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in apart | foreign}
        return {name: _described(value) for name, value in own.items()}

    def chunk_sizes(self, array: xr.DataArray, grid: Source) -> dict[Hashable, int] | None:
        return checked_chunks(self.chunks, array.dims, grid.dims)

    def _check_method(self) -> None:
        """The options of the other methods must be at their defaults."""
        if not isinstance(self.method, str) or self.method not in _OWN_OPTIONS:
            raise InputError(f'method must be "oi", "letkf" or "enoi", not {self.method!r}.')
        for other, names in _OWN_OPTIONS.items():
            for name in set(names) - set(_OWN_OPTIONS[self.method]):
                value, usual = getattr(self, name), (getattr(Settings, name), "gaussian")
                if value is not None and not (
                    isinstance(value, str | Real | tuple) and value in usual
                ):
                    raise InputError(
                        f'{name} is an option of method="{other}", not of {self.method!r}.'
                    )
        if self.method == "enoi" and not isinstance(self.ensemble, xr.DataArray | xr.Dataset):
            raise InputError('method="enoi" needs ensemble=: members on the background\'s grid.')


def _described(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _described(each) for name, each in value.items()}
    if isinstance(value, Covariance):
        return str(value)
    return "a field" if getattr(value, "ndim", 0) else value


def _covariance(covariance: Any) -> Covariance | str | None:
    if covariance is None or isinstance(covariance, Covariance):
        return covariance
    return covariance if str(covariance) in FAMILIES else parsed_covariance(str(covariance))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive(name: str, value: Any, meaning: str) -> float:
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}. It is {meaning}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    value = _plain(value)
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def checked_observed(observed: Hashable, gridded: list[Hashable]) -> Hashable:
    """The name of the variable that the observations measure."""
    if observed is None and len(gridded) == 1:
        return gridded[0]
    if observed not in gridded:
        given = "" if observed is None else f"There is no field {observed!r}. "
        raise InputError(
            f"{given}Say which variable the observations measure, with observed=: "
            f"one of {', '.join(map(str, gridded))}."
        )
    return observed


def checked_member_dim(
    member_dim: Hashable, array: xr.DataArray, others: tuple[Hashable, ...]
) -> Hashable:
    """The dimension of the ensemble's members, among the `others` that are not horizontal."""
    if member_dim is None:
        found = [
            dim
            for dim in others
            if str(dim).lower() in _MEMBER_NAMES
            or array[dim].attrs.get("standard_name") == "realization"
        ]
        member_dim = found[0] if len(found) == 1 else None
    if member_dim not in others:
        given = "" if member_dim is None else f" It is not {member_dim!r}."
        raise InputError(
            f"This method needs an ensemble: name the members' dimension with member_dim=.{given} "
            f"It has the dimensions {array.dims}."
        )
    if not 2 <= array.sizes[member_dim] <= MOST_MEMBERS:
        raise InputError(
            f"An ensemble needs from 2 to {MOST_MEMBERS:,} members, and {member_dim!r} has "
            f'{array.sizes[member_dim]:,}. For a single background, use method="oi".'
        )
    return member_dim


def _plain(value: Any) -> Any:
    """A number for an array of no dimensions, such as the result of a reduction."""
    return (
        float(value) if getattr(value, "ndim", None) == 0 and value.dtype.kind in "fiu" else value
    )
