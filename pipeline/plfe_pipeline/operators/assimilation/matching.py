"""Match each observation to a slice of the background: its time, its level."""

import datetime
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.arrays import Floats, Ints
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.io.tables.dates import is_time
from plfe_pipeline.io.tables.table import Table

NO_SLICE = -1
_TIME_COLUMNS = ("time", "datetime", "timestamp", "valid_time", "date")


def is_temporal(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is a time or a lead time, decoded or not."""
    attrs = coordinate.attrs
    return (
        _has_clock(coordinate)
        or str(coordinate.name).lower().startswith("time")
        or str(coordinate.name).lower() == "t"
        or attrs.get("axis") == "T"
        or attrs.get("standard_name") in ("time", "forecast_period", "forecast_reference_time")
        or " since " in str(attrs.get("units", ""))
    )


def match_slices(
    table: Table,
    array: xr.DataArray,
    dims: Sequence[Hashable],
    tolerance: Any,
    columns: Mapping[str, str],
    taken: Sequence[Any],
) -> dict[Hashable, Ints]:
    """Each row's index along each of `dims`, or NO_SLICE.

    A scalar coordinate that has a tolerance is matched too, as a dimension of one slice. The
    columns in `taken` hold something else, whatever their names: T may be a temperature.
    """
    scalars = [name for name, coord in array.coords.items() if not coord.ndim]
    coordinates = {name: array[name] for name in (*dims, *scalars)}
    free = {name: column for name, column in table.columns.items() if name not in taken}
    found = _columns(replace(table, columns=free), coordinates, dims, columns)
    limits = _tolerances(tolerance, {name: coordinates[name] for name in found})
    matches = {}
    for name, coordinate in coordinates.items():
        if coordinate.size > 1 and name not in found:
            raise InputError(
                f"Each observation could belong to any of the {coordinate.size} slices along "
                f"{name!r}. Add a column {str(name)!r} to {table.label}, name one with "
                f"columns={{{str(name)!r}: ...}} (--column), or select one slice of the background."
            )
        if name in found and (coordinate.size > 1 or name in limits):
            axis = coordinate if coordinate.ndim else coordinate.expand_dims("slice")
            points, nodes = table.along(found[name], axis)
            matches[name] = _nearest(points, nodes, limits.get(name), name, coordinate)
        elif name in dims:
            matches[name] = np.zeros(len(table), dtype=np.int64)
        if name in found and coordinate.size == 1 and name not in limits:
            _warn_if_mixed(table, found[name], name)
    return matches


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def _has_clock(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "m" or is_time(np.ravel(coordinate))


def _columns(
    table: Table,
    coordinates: Mapping[Hashable, xr.DataArray],
    dims: Sequence[Hashable],
    chosen: Mapping[str, str],
) -> dict[Hashable, str]:
    """The column for each coordinate: one of its name, or a plain "time" or "level"."""
    found: dict[Hashable, str] = {}
    for name, coordinate in coordinates.items():
        if str(name) in chosen:
            found[name] = table.require(chosen[str(name)])
        elif column := table.find(str(name)) or table.find(
            str(coordinate.attrs.get("standard_name", name))
        ):
            found[name] = column
    for temporal, usual in ((True, _TIME_COLUMNS), (False, ("level",))):
        kind = [dim for dim in dims if is_temporal(coordinates[dim]) == temporal]
        kind = [dim for dim in kind if coordinates[dim].size > 1] or kind
        column = next(filter(None, map(table.find, usual)), None)
        if len(kind) == 1 and kind[0] not in found and column and column not in found.values():
            found[kind[0]] = column
    return found


def _tolerances(tolerance: Any, matched: Mapping[Hashable, xr.DataArray]) -> dict[Hashable, float]:
    """By dimension, in seconds for times. A lone duration is for times; a number, for the rest."""
    if tolerance is None:
        return {}
    if not isinstance(tolerance, Mapping):
        suited = [name for name in matched if _has_clock(matched[name]) != _is_number(tolerance)]
        # A scalar coordinate yields to a dimension: GRIB files carry several scalar times.
        suited = [name for name in suited if matched[name].ndim] or suited or list(matched)
        if not suited:
            raise InputError(
                "tolerance has nothing to apply to: no column of the observations is named "
                "after a time or level of the background."
            )
        tolerance = dict.fromkeys(suited, tolerance)
    for name in tolerance.keys() - matched.keys():
        raise InputError(
            f"tolerance names {name!r}, which is not both a coordinate of the background and a "
            "column of the observations."
        )
    return {
        name: _limit(value, name, _has_clock(matched[name])) for name, value in tolerance.items()
    }


def _limit(value: Any, name: Hashable, clock: bool) -> float:
    limit = math.nan
    if isinstance(value, np.timedelta64 | datetime.timedelta | str):
        if clock and not str(value).replace(".", "").isdigit():
            try:
                limit = pd.Timedelta(value).total_seconds()
            except ValueError:
                limit = math.nan
    elif _is_number(value) and (not clock or value == 0):
        limit = float(value)
    if not limit >= 0:
        form = 'a duration such as "3h"' if clock else "a number in its own units"
        raise InputError(f"The tolerance along {name!r} must be {form}, not {value!r}.")
    return limit


def _nearest(
    points: Floats, nodes: Floats, limit: float | None, name: Hashable, coordinate: xr.DataArray
) -> Ints:
    order = np.argsort(nodes, kind="stable")[: np.count_nonzero(~np.isnan(nodes))]
    nodes = nodes[order]
    steps = np.diff(nodes)
    if not len(nodes) or (steps == 0).any():
        raise InputError(
            f"The background's {name!r} has repeated or missing values, so an observation could "
            "belong to several slices. Drop the repeats."
        )
    above = np.searchsorted(nodes, points).clip(0, len(nodes) - 1)
    below = np.maximum(above - 1, 0)
    to_below, to_above = np.abs(points - nodes[below]), np.abs(points - nodes[above])
    index, gap = np.where(to_above < to_below, above, below), np.minimum(to_below, to_above)
    slack = 1e-6 if _has_clock(coordinate) else 1e-9 * steps.min(initial=1)
    if coordinate.dtype == np.float32:  # It stands for the decimal that a table gives.
        slack += np.finfo(np.float32).eps * np.abs(nodes[index])
    if limit is None:
        low, high = nodes[0] - steps[0] / 2, nodes[-1] + steps[-1] / 2
        within = (points >= low - slack) & (points <= high + slack)
    else:
        within = gap <= limit + slack
    with np.errstate(invalid="ignore"):
        tied = within & (above != below) & (np.abs(to_above - to_below) <= slack)
    if tied.any():
        row = int(tied.argmax())
        first, second = coordinate.to_numpy()[order[[below[row], above[row]]]]
        raise InputError(
            f"{np.count_nonzero(tied):,} observations could belong to several slices along "
            f"{name!r}: row {row + 1} is half-way between {first} and {second}. Move them towards "
            "the slice that they belong to, or give a tolerance= below half a step to skip them."
        )
    return np.where(within, order[index], NO_SLICE)


def _warn_if_mixed(table: Table, column: str, name: Hashable) -> None:
    if (count := pd.Series(table.values(column)).nunique()) > 1:
        warnings.warn(
            f"The background has one {name}, and column {column!r} has {count:,} values. All the "
            "observations are used; give tolerance= to keep only the near ones.",
            PlfeWarning,
            stacklevel=5,
        )
