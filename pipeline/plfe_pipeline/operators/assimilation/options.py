"""Checks of the options of `assimilate`."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from plfe.assimilation.correlations import COVARIANCES
from plfe.errors import InputError

MOST_MEMBERS = 1000
_MEMBER_NAMES = ("member", "members", "number", "realization", "realisation", "ensemble", "ens")
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "oi": {"length_scale": None, "background_error": None, "covariance": "gaussian"},
    "letkf": {"member_dim": None, "localization": None, "inflation": 1, "relaxation": 0},
}


def of_method(method: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The method's own options. Those of the other method must be at their defaults."""
    if not isinstance(method, str) or method not in _OWN_OPTIONS:
        raise InputError(f'method must be "oi" or "letkf", not {method!r}.')
    other = "letkf" if method == "oi" else "oi"
    for name, default in _OWN_OPTIONS[other].items():
        value = options[name]
        if value is not default and not (isinstance(value, str | Real) and value == default):
            raise InputError(
                f'{name} is an option of method="{other}", and the method is {method!r}.'
            )
    return {name: options[name] for name in _OWN_OPTIONS[method]}


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive(name: str, value: Any, meaning: str) -> float:
    if value is None:
        raise InputError(f"Give {name}: {meaning}.")
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}. It is {meaning}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    value = _plain(value)
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def checked_covariance(covariance: Any) -> str:
    if not isinstance(covariance, str) or covariance not in COVARIANCES:
        raise InputError(f"covariance must be one of {', '.join(COVARIANCES)}, not {covariance!r}.")
    return covariance


def linear_prior(prior: Any) -> Any:
    if prior == "auto":
        raise InputError(
            'The LETKF needs one linear operator for all members, and prior="auto" adapts to each. '
            "Leave prior out, or give a plfe.Matern."
        )
    return prior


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
            f"The LETKF needs an ensemble: name the members' dimension with member_dim=.{given} "
            f"The background has the dimensions {array.dims}."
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
