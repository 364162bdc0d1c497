"""Describing sampled points as one of CF's discrete sampling geometries."""

from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

from plfe_pipeline.io.tables.dates import is_time
from plfe_pipeline.targets.points import POINT

# By the axes that each point keeps.
_FEATURE_TYPES = {"": "point", "T": "timeSeries", "Z": "profile", "TZ": "timeSeriesProfile"}
_COVERAGE = {"T": "time_coverage_", "Z": "geospatial_vertical_"}


def collection_attrs(result: xr.Dataset, consumed: Collection[Hashable]) -> dict[Hashable, Any]:
    """The result's attributes with its `featureType`, if it has one, and no stale coverage."""
    stale = ["cdm_data_type", "featureType"]
    stale += [_COVERAGE[axis] for dim in consumed if (axis := _axis_of(result, dim)) in _COVERAGE]
    attrs = {k: v for k, v in result.attrs.items() if not str(k).startswith(tuple(stale))}
    sampled = [field for field in result.data_vars.variables.values() if POINT in field.dims]
    dims = {dim for field in sampled for dim in field.dims} - {POINT}
    kept = "".join(sorted(_axis_of(result, dim) for dim in dims))
    if kept in _FEATURE_TYPES and any(_axis_of(result, name) == "T" for name in result.coords):
        attrs["featureType"] = _FEATURE_TYPES[kept]
    return attrs


def method_names(
    field: xr.DataArray, horizontal: Collection[Hashable], consumed: Collection[Hashable]
) -> dict[Hashable, Hashable]:
    """What `cell_methods` must call the dimensions that sampling takes away."""
    names: dict[Hashable, Hashable] = dict.fromkeys(horizontal, "area")
    for dim in field.coords.keys() & consumed:
        usual = "time" if _axis_of(field, dim) == "T" else dim
        names[dim] = field.coords.variables[dim].attrs.get("standard_name", usual)
    return names


def _axis_of(obj: xr.Dataset | xr.DataArray, name: Hashable) -> str:
    """T for a time, Z for a vertical coordinate, and ? for anything else."""
    if (coord := obj.coords.variables.get(name)) is None:
        return "?"
    axis, units = str(coord.attrs.get("axis")).upper(), str(coord.attrs.get("units"))
    if axis == "T" or " since " in units or (coord.dtype.kind in "MO" and is_time(coord.values)):
        return "T"
    pressure = units in ("Pa", "hPa", "mbar", "millibar", "millibars", "dbar")
    return "Z" if axis == "Z" or "positive" in coord.attrs or pressure else "?"
