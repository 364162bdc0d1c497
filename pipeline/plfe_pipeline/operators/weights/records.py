"""Grids, masks and options as JSON and arrays of numbers, from which only those can come back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from plfe.reference.spectra import Matern
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.description import MeshDescription
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.nodes import ListedNodes

_CLASSES = {
    cls.__name__: cls
    for cls in (Frame, Layout, MeshDescription, Matern, ListedNodes, TensorIndices)
}
_COLLECTIONS: dict[str, Any] = {cls.__name__: cls for cls in (list, tuple, set, frozenset)}
_MOST_INLINE = 16


def encoded(value: Any, arrays: dict[str, Any]) -> Any:
    """Plain JSON, or a list that starts with a type's name. Large arrays are put in `arrays`."""

    def parts(*values: Any) -> list[Any]:
        return [encoded(each, arrays) for each in values]

    kind = type(value).__name__
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, xr.Variable):
        return ["Variable", *parts(value.dims, value.values, value.attrs)]
    if isinstance(value, xr.DataArray):
        axes = {dim: value[dim].variable for dim in value.dims if dim in value.coords}
        packing = {k: v for k, v in value.encoding.items() if k == "scale_factor"}
        return ["DataArray", *parts(value.variable, axes, value.name, packing)]
    if isinstance(value, xr.Dataset):
        return ["Dataset", *parts(dict(value.data_vars))]
    if isinstance(value, Mapping):
        return ["dict", *parts(*value.items())]
    if kind in _COLLECTIONS:
        return [kind, *parts(*value)]
    if kind in _CLASSES:
        return [kind, *parts(*(getattr(value, field.name) for field in dataclasses.fields(value)))]
    if kind == "Domain":
        return [kind, value.geometry.wkb_hex, value.crs]
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        array = array.astype(str) if array.dtype.kind in "OT" else array
        held = array.astype(str).ravel().tolist()
    elif array.size <= _MOST_INLINE:
        held = array.ravel().tolist()
    else:
        held = f"plfe_{len(arrays)}"
        arrays[held] = array.ravel().astype(np.int8 if array.dtype == bool else array.dtype)
    return ["array", array.dtype.str, array.shape, held, isinstance(value, np.generic)]


def decoded(record: Any, arrays: Mapping[Any, Any]) -> Any:
    if not isinstance(record, list):
        return record
    kind, *rest = record
    if kind == "array":
        dtype, shape, held, scalar = rest
        array = np.asarray(arrays[held] if isinstance(held, str) else held, dtype).reshape(shape)
        return array[()] if scalar else array
    parts = [decoded(each, arrays) for each in rest]
    if kind == "DataArray":
        labelled = xr.DataArray(parts[0], parts[1], name=parts[2])
        labelled.encoding = parts[3]
        return labelled
    if kind == "Domain":
        import shapely

        from plfe.geometry.domain import Domain

        return Domain.from_polygon(shapely.from_wkb(parts[0]), crs=parts[1])
    if kind == "dict" or kind in _COLLECTIONS:
        return _COLLECTIONS.get(kind, dict)(parts)
    return {"Variable": xr.Variable, "Dataset": xr.Dataset, **_CLASSES}[kind](*parts)
