"""Match each observation to a slice of the background: its time, its level."""

import datetime
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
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


@dataclass(frozen=True, eq=False)
class Match:
    """The rows of a table along one coordinate. Times are in seconds."""

    index: Ints  # of the nearest slice, or NO_SLICE
    at: Floats
    nodes: Floats
    slack: Floats | float = 0.0  # A row this close to a slice is on it.

    def position(self, name: Hashable) -> Floats:
        """The fractional index. A row past an end takes the slice there."""
        between = (self.index != NO_SLICE) & (np.abs(self.at - self.nodes[self.index]) > self.slack)
        if not between.any():
            return self.index.astype(np.float64)
        sign = np.sign(self.nodes[-1] - self.nodes[0]) or 1
        if not (sign * np.diff(self.nodes) > 0).all():
            raise InputError(
                f"Cannot interpolate along {name!r}, which is out of order. Use sortby."
            )
        found = np.interp(sign * self.at, sign * self.nodes, np.arange(len(self.nodes)))
        return np.where(between, found, self.index)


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
    beyond: Mapping[Hashable, float],
) -> dict[Hashable, Match]:
    """Where each row is along each of `dims`. `beyond` says how far past their ends it may be.

    A scalar coordinate that has a tolerance is matched too, as a dimension of one slice. The
    columns in `taken` hold something else, whatever their names: T may be a temperature.
    """
    scalars = [name for name, coord in array.coords.items() if not coord.ndim]
    coordinates = {name: array[name] for name in (*dims, *scalars)}
    free = {name: column for name, column in table.columns.items() if name not in taken}
    found = columns_for(replace(table, columns=free), coordinates, dims, columns)
    limits = _tolerances(tolerance, {name: coordinates[name] for name in found})
    matches = {}
    for name, coordinate in coordinates.items():
        if (coordinate.size > 1 or name in beyond) and name not in found:
            raise InputError(
                f"Each observation could belong to any of the {coordinate.size} slices along "
                f"{name!r}. Add a column {str(name)!r} to {table.label}, name one with "
                f"columns={{{str(name)!r}: ...}} (--column), or select one slice of the background."
            )
        if name in found and (coordinate.size > 1 or name in limits or name in beyond):
            axis = coordinate if coordinate.ndim else coordinate.expand_dims("slice")
            points, nodes = table.along(found[name], axis)
            matches[name] = _nearest(
                points, nodes, limits.get(name), beyond.get(name, 0), name, coordinate
            )
        elif name in dims:
            level = coordinate.values[:1] if coordinate.dtype.kind in "iuf" else [0]
            nodes = np.array(level, np.float64)
            matches[name] = Match(np.zeros(len(table), np.int64), nodes.repeat(len(table)), nodes)
        if name in found and coordinate.size == 1 and name not in {*limits, *beyond}:
            _warn_if_mixed(table, found[name], name)
    return matches


def time_axis(
    array: xr.DataArray, dims: Sequence[Hashable], scale: Any
) -> tuple[Hashable, float | None]:
    """The coordinate that `time_scale` is for, and that scale: in seconds, if it has a clock."""
    if scale is None:
        return None, None
    found = sorted(
        (d for d in dims if is_temporal(array[d])), key=lambda dim: array.sizes[dim] == 1
    )
    found += [name for name in _TIME_COLUMNS if name in array.coords and not array[name].ndim]
    if not found:
        raise InputError("time_scale needs a background, or a like, that has a time.")
    seconds = _limit(scale, f"time_scale along {found[0]!r}", _has_clock(array[found[0]]))
    if not 0 < seconds < math.inf:
        raise InputError(f"time_scale must be above zero and finite, not {scale!r}.")
    return found[0], seconds


def split_tolerance(tolerance: Any, names: set[Hashable]) -> tuple[Any, float | None]:
    """What is left of `tolerance` once that for sloping levels, under any of `names`, is taken."""
    if isinstance(tolerance, Mapping):
        own = next((tolerance[name] for name in tolerance if name in names), None)
        tolerance = {name: value for name, value in tolerance.items() if name not in names} or None
    else:
        own, tolerance = (tolerance, None) if _is_number(tolerance) else (None, tolerance)
    return tolerance, None if own is None else _limit(own, "The tolerance in depth", False)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, np.timedelta64)


def _has_clock(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "m" or is_time(np.ravel(coordinate))


def columns_for(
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
        name: _limit(value, f"The tolerance along {name!r}", _has_clock(matched[name]))
        for name, value in tolerance.items()
    }


def _limit(value: Any, option: str, clock: bool) -> float:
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
        raise InputError(f"{option} must be {form}, not {value!r}.")
    return limit


def _nearest(
    points: Floats,
    nodes: Floats,
    limit: float | None,
    beyond: float,
    name: Hashable,
    coordinate: xr.DataArray,
) -> Match:
    """A row half-way between two slices goes to the greater, which of two times is the later."""
    stored = nodes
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
        ends = np.maximum(steps[[0, -1]] / 2 if len(steps) else [0, 0], beyond)
        low, high = nodes[0] - ends[0], nodes[-1] + ends[1]
        within = (points >= low - slack) & (points <= high + slack)
    else:
        within = gap <= limit + slack
    with np.errstate(invalid="ignore"):
        index = np.where(to_above - to_below <= slack, above, index)
    return Match(np.where(within, order[index], NO_SLICE), points, stored, slack)


def _warn_if_mixed(table: Table, column: str, name: Hashable) -> None:
    if (count := pd.Series(table.values(column)).nunique()) > 1:
        warnings.warn(
            f"The background has one {name}, and column {column!r} has {count:,} values. All the "
            "observations are used; give tolerance= to keep only the near ones.",
            PlfeWarning,
            stacklevel=5,
        )
