"""Names, units and dates as a person reads them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

_SHORT_UNITS = {"degrees_east": "°E", "degrees_north": "°N", "degC": "°C"}


def label(array: xr.DataArray) -> str:
    """An array's name, with its units."""
    return with_units(str(array.attrs.get("long_name") or array.name), units(array))


def units(array: xr.DataArray) -> str:
    text = str(array.attrs.get("units", ""))
    return _SHORT_UNITS.get(text, text)


def with_units(name: str, units: str) -> str:
    return f"{name} [{units}]" if units else name


def is_dated(coordinate: xr.DataArray) -> bool:
    """Whether it holds dates, in any calendar."""
    if coordinate.dtype.kind == "O" and coordinate.size:
        return hasattr(coordinate.values.flat[0], "calendar")
    return coordinate.dtype.kind == "M"


def steps_of(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """What labels a dimension. NEMO and GRIB may keep the dates in a coordinate of another name."""
    along = [array[dim], *(each for each in array.coords.values() if each.dims == (dim,))]
    return next(filter(is_dated, along), array[dim])


def step_text(coordinate: xr.DataArray, index: Any = ()) -> str:
    """One value of a coordinate."""
    value, kind = coordinate.values[index], coordinate.dtype.kind
    if is_dated(coordinate):
        text = np.datetime_as_string(value, "s") if kind == "M" else value.isoformat("T", "seconds")
        return str(text).replace("T", " ").removesuffix(" 00:00:00")
    if kind == "m":
        return f"{value / np.timedelta64(1, 'h'):g} h"
    return f"{value:.8g} {units(coordinate)}".strip() if kind in "iuf" else str(value)
