"""An xarray object made ready for storing: true to CF, and with no stale encoding."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe.version import __version__
from plfe_pipeline.cf.metadata import stored_flags, unpacked_attrs
from plfe_pipeline.cf.references import KEYS, drop_dangling, referenced
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.io.shards.shard_table import FORMAT
from plfe_pipeline.io.shards.sharded_arrays import map_axes

_CONVENTIONS = "CF-1.11"
_OF_AN_AXIS = {"_FillValue": None}
_OF_BOUNDS = {"_FillValue": None, "coordinates": None}
_TIME_ENCODINGS = ("units", "calendar")


def as_dataset(obj: Any) -> xr.Dataset:
    """A shallow copy of `obj` with no stale encoding, marked with the format and the version."""
    if isinstance(obj, xr.DataArray):
        name = "field" if obj.name is None or obj.name in obj.coords else obj.name
        obj = obj.to_dataset(name=name)
    if not isinstance(obj, xr.Dataset):
        raise InputError(f"Give a Dataset or a DataArray to write, not a {type(obj).__name__}.")
    dataset = obj.copy()
    _conform(dataset)
    omitted = _omissions(dataset)
    for name, variable in dataset.variables.items():
        if not isinstance(name, str) or "/" in name or not name.strip("."):
            raise InputError(f"A variable called {name!r} cannot be stored. Rename it.")
        variable.encoding = _meaningful(variable) | omitted.get(name, {})
        variable.attrs = _storable(variable.attrs)
        fill = variable.attrs.get("_FillValue")
        if variable.dtype.kind in "iu" and isinstance(fill, float | np.floating) and np.isnan(fill):
            del variable.attrs["_FillValue"]  # It matches no integer, and a cast would make it 0.
    dataset.encoding = {"unlimited_dims": _unlimited(dataset)}
    dataset.attrs = {**_storable(dataset.attrs), "plfe_format": FORMAT, "plfe_version": __version__}
    return dataset


def _conform(dataset: xr.Dataset) -> None:
    """Mend, in place, a Dataset that still has the encoding with which it was read."""
    drop_dangling(dataset)
    dataset.attrs.setdefault("Conventions", _CONVENTIONS)
    for name, variable in dataset.variables.items():
        variable.attrs = unpacked_attrs(variable)
        if name not in dataset.xindexes and (stored := stored_flags(variable)):
            _as_integers(variable, stored["_FillValue"])


def _omissions(dataset: xr.Dataset) -> dict[Any, dict[str, None]]:
    """By variable, the encoding that keeps xarray from adding attributes which CF rules out."""
    omitted: dict[Any, dict[str, None]] = dict.fromkeys(dataset.xindexes, _OF_AN_AXIS)
    for variable in dataset.variables.values():
        for name in (*referenced(variable, "bounds"), *referenced(variable, "climatology")):
            omitted[name] = _OF_BOUNDS
    return {
        name: {key: None for key in keys if key not in dataset.variables[name].attrs}
        for name, keys in omitted.items()
    }


def _as_integers(flags: xr.Variable, fill: Any) -> None:
    """Flags have the type of their `flag_values`, though xarray reads them as floats."""
    data, filled = flags.data, partial(_filled, fill=fill)
    if flags.chunks is None:
        flags.data = filled(data)
    else:
        whole = data.map_blocks(filled, meta=np.empty((0,) * data.ndim, fill.dtype))
        flags.data = determined_by(whole, [data], ("flags", fill.dtype.str, int(fill)))
    flags.attrs["_FillValue"] = fill


def _filled(values: np.ndarray, fill: Any) -> np.ndarray:
    return np.where(np.isnan(values), fill, values).astype(fill.dtype)


def _unlimited(dataset: xr.Dataset) -> list[Any]:
    """The source's unlimited dimensions, apart from a map's, which CDO would take for time."""
    given = dataset.encoding.get("unlimited_dims") or ()
    kept = {given} if isinstance(given, str) else {*given}
    for variable in dataset.data_vars.variables.values() if kept else ():
        kept -= {variable.dims[axis] for axis in map_axes(dataset, variable)}
    return [dim for dim in dataset.dims if dim in kept]


def _meaningful(variable: xr.Variable) -> dict[str, Any]:
    """The encodings that say what a variable means. The rest say how some other file stored it."""
    kept = set(KEYS) - {"coordinates", *variable.attrs}  # xarray lists the coordinates anew.
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if variable.dtype.kind in "MO":
        encoding |= {k: v for k, v in variable.encoding.items() if k in _TIME_ENCODINGS}
        if "units" in encoding and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
            encoding["dtype"] = "float64"
    return encoding


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that JSON can hold. Dates, paths and the like become text."""
    clean = {}
    for key, value in attrs.items():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            pass
        elif isinstance(value, np.ndarray):
            value = value.astype(str).tolist()
        else:
            value = json.loads(json.dumps(value, default=_plain))
        clean[str(key)] = value
    return clean


def _plain(value: Any) -> Any:
    is_number = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return value.tolist() if is_number else str(value)
