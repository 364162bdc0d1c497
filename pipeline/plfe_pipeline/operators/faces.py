"""Merging the results of a grid's faces, such as those of a cubed sphere, into one map."""

from collections.abc import Hashable
from functools import reduce

import xarray as xr

from plfe_pipeline.operators.operator import Results


def merged_faces(parts: list[Results], dim: Hashable) -> Results:
    """Each target's value from the first face that has one, or for cell means from all that do."""
    faces = [
        {k: v.isel({dim: 0}, missing_dims="ignore") for k, v in part.items()} for part in parts
    ]
    merged = {name: reduce(_filled, (face[name] for face in faces)) for name in faces[0]}
    for name, first in faces[0].items():
        if (fraction := f"{name}_wet_fraction") in merged:
            wet = reduce(xr.Variable.__add__, (face[fraction] for face in faces))
            total = reduce(xr.Variable.__add__, ((f[name] * f[fraction]).fillna(0) for f in faces))
            merged[name] = first.copy(data=(total / wet.where(wet > 0)).data)
            merged[fraction] = merged[fraction].copy(data=wet.clip(max=1).data)
    return merged


def _filled(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    known = first.notnull()
    if first.dtype.kind in "biuUS":  # These have no NaN.
        known = first != first.attrs.get("_FillValue", first.dtype.type())
    return first.copy(data=first.where(known, second).data)
