"""Time axes as models write them, made into CF time coordinates."""

import re
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from itertools import starmap
from typing import Any

import cftime
import numpy as np
import xarray as xr

from plfe_pipeline.cf.references import referenced

_LARGEST_TRIED = 2**22
# What ROMS, POP, NEMO and the models built on FMS call CF's calendars.
_CALENDARS = {
    r"360d|360(\.0*)? days.*|thirty_day_months": "360_day",
    r"365d|no_leap|365(\.0*)? days.*|all years have exactly +365 days.*": "noleap",
    r"366d": "all_leap",
    r"365\.25 days.*": "julian",
    r"gregorian_proleptic|365\.2425 days.*": "proleptic_gregorian",
}
_TIME_DIMENSION = re.compile(r"t|mt|(\w+_)?times?(_counter)?|record", re.IGNORECASE)
# Where a time dimension has no dates of its own, the first of these that lies along it gives them.
_CLOCKS = ("ocean_time", "time_centered", "time_instant", "scrum_time", "time", "XTIME")
_DURATION = re.compile(r"(?:s|sec|second|minute|hour|day)s?", re.IGNORECASE)
_ORIGIN = re.compile(r"(\d{4})[-/](\d\d?|[a-zA-Z]{3})[-/](\d\d?)(?:[ T_]+(\d\d?:\d\d(?::\d\d)?))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WRF_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)_(\d\d)[:_](\d\d)[:_](\d\d)")
_DAY_AS_DIGITS = "day as %Y%m%d.%f"


def with_model_times(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset`, with a coordinate of dates on each time dimension whose dates it gives somehow.

    That covers WRF's text, calendars and origins that are not in CF's words, and dates in a
    variable with another name than its dimension's. A clock with no origin stays numbers, and is
    marked as the time axis. The dataset may have been opened by xarray, and is not changed.
    """
    dataset = with_cf_calendars(dataset)
    for name, variable in list(dataset.variables.items()):
        if _is_clock(name, variable) and variable.dtype.kind in "iuf":
            dataset = _with_dates(dataset, name)
    for dim in [dim for dim in dataset.dims if _TIME_DIMENSION.fullmatch(str(dim))]:
        if (axis := _time_axis(dataset, dim)) is not None:
            dataset = dataset.assign_coords({dim: axis})
    return dataset


def with_cf_calendars(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy whose undecoded times have their origin and calendar where CF has them."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        for key in attrs.keys() & {"Unit", "Units", "unit"} if "units" not in attrs else ():
            if " since " in str(attrs[key]) and variable.dtype.kind in "iuf":
                attrs["units"] = attrs[key]
        units = str(attrs.get("units", "")).strip()
        is_duration = _is_clock(name, variable) and _DURATION.fullmatch(units)
        if is_duration and (origin := _origin(attrs, dataset.attrs)):
            attrs["units"] = units = f"{'seconds' if units[0] in 'sS' else units} since {origin}"
        if " since " in units:
            own = attrs.get("calendar", attrs.get("calendar_type"))
            # POP gives its calendar once, for the file.
            stated = str(own or dataset.attrs.get("calendar", "")).strip().lower()
            known = (cf for text, cf in _CALENDARS.items() if re.fullmatch(text, stated))
            if calendar := next(known, own):
                attrs["calendar"] = calendar
    return dataset


def holds_dates(variable: xr.Variable, clock: xr.Variable | None = None) -> bool:
    """Whether xarray can decode times since a date. Bounds have the units of their `clock`."""
    if clock is not None:
        variable = variable.to_base_variable()
        variable.attrs = {
            k: clock.attrs[k] for k in {"units", "calendar"} & {*clock.attrs}
        } | variable.attrs
    try:
        trial = xr.decode_cf(xr.Dataset({"trial": variable}), decode_timedelta=False)
        if variable.size <= _LARGEST_TRIED:
            trial.load()
    except (ValueError, OverflowError, TypeError):
        return False
    return True


def _is_clock(name: Hashable, variable: xr.Variable) -> bool:
    named = name in _CLOCKS or _TIME_DIMENSION.fullmatch(str(name))
    return variable.ndim <= 1 and bool(named)


def _origin(attrs: Mapping[Any, Any], of_file: Mapping[Any, Any]) -> str | None:
    """The date from which a clock counts, where NEMO, ROMS or CROCO put it."""
    _, _, since = str(attrs.get("long_name", "")).partition(" since ")
    for text in (attrs.get("time_origin"), since, of_file.get("origin_date")):
        if found := _ORIGIN.match(str(text).strip()):
            year, month, day, clock = found.groups()
            month = _MONTHS.index(month.lower()) + 1 if month.lower() in _MONTHS else month
            return f"{year}-{month}-{day} {clock or '00:00'}"
    return None


def _with_dates(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Decode one variable of numbers, with its bounds, if it can be."""
    variable = dataset.variables[name]
    units = str(variable.attrs.get("units", "")).strip()
    names = [name, *(bounds for bounds in referenced(variable, "bounds") if bounds in dataset)]
    dates: dict[Hashable, xr.Variable | None] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if units == _DAY_AS_DIGITS:
            dates = {each: _from_digits(dataset.variables[each], variable) for each in names}
        elif " since " in units and holds_dates(variable):
            part = xr.Dataset({each: dataset.variables[each] for each in names})
            keep: dict[Any, bool] = {
                each: False for each in names if not holds_dates(part.variables[each], variable)
            }
            part = xr.decode_cf(part, decode_times=keep or True, decode_timedelta=False)
            dates = dict(part.load().variables)
    if not dates or any(each is None for each in dates.values()):
        return dataset
    coords = {each: dates.pop(each) for each in names if each in dataset.coords}
    return dataset.assign_coords(coords).assign(dates)


def _time_axis(dataset: xr.Dataset, dim: Hashable) -> xr.Variable | None:
    """The coordinate that a time dimension should have; None if it has it, or nothing says."""
    own = dataset.variables.get(dim)
    if own is not None and (own.dtype.kind not in "iuf" or own.dims != (dim,)):
        return None
    text = dataset.variables.get("Times")
    if text is not None and text.dims[:1] == (dim,) and (dates := _from_text(text)) is not None:
        return dates
    clocks = [dataset.variables[name] for name in _CLOCKS if name in dataset.variables]
    clocks = [clock for clock in (own, *clocks) if clock is not None and clock.dims == (dim,)]
    dated = [clock for clock in clocks if clock.dtype.kind in "MO"]
    running = [clock for clock in clocks if _DURATION.fullmatch(str(clock.attrs.get("units")))]
    for clock in (*dated, *running):
        axis = clock.to_base_variable().compute()
        if axis.attrs.setdefault("axis", "T") == "T" and not axis.isnull().any():
            if clock is not own:
                axis.attrs.pop("bounds", None)
            return axis
    return None


def _from_text(text: xr.Variable) -> xr.Variable | None:
    """WRF's `Times`. WPS gives fields that do not change the date 0000-00-00, which is none."""
    rows = text.to_numpy().astype(str).reshape(text.shape[0], -1)
    found = [_WRF_TIME.match("".join(row)) for row in rows]
    if not found or not all(found):
        return None
    parts = [tuple(map(int, match.groups())) for match in found if match]
    # A run in a calendar of its own shows it only by a date that the usual one lacks.
    dates = _dates(parts, "proleptic_gregorian")
    dates = _dates(parts, "360_day") if dates is None else dates
    attrs = {"standard_name": "time", "axis": "T"}
    return None if dates is None else xr.Variable(text.dims[:1], dates, attrs)


def _from_digits(variable: xr.Variable, clock: xr.Variable) -> xr.Variable | None:
    """The absolute times of CDO, ECHAM and HYCOM, in which 20010203.5 is noon on 3 February."""
    if not np.isfinite(values := variable.to_numpy().astype(float)).all():
        return None
    parts = []
    for day, fraction in zip(*np.divmod(values.ravel(), 1), strict=True):
        seconds = min(round(fraction * 86400), 86399)
        clock_time = seconds // 3600, seconds // 60 % 60, seconds % 60
        parts.append((int(day) // 10000, int(day) // 100 % 100, int(day) % 100, *clock_time))
    dates = _dates(parts, str(clock.attrs.get("calendar", "proleptic_gregorian")))
    attrs = {
        key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")
    }
    return None if dates is None else xr.Variable(variable.dims, dates.reshape(values.shape), attrs)


def _dates(parts: list[Any], calendar: str) -> np.ndarray | None:
    """As NumPy's dates where xarray would decode them so, and otherwise as cftime's."""
    try:
        date = partial(cftime.datetime, calendar=calendar)
        dates = np.array([*starmap(date, parts)])
        units = f"seconds since {dates[0].isoformat(' ')}"
        numbers = cftime.date2num(dates, units, calendar)
    except (ValueError, IndexError):
        return None
    stored = xr.Dataset({"dates": ("n", numbers, {"units": units, "calendar": calendar})})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(stored).dates.to_numpy()
