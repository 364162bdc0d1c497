"""Fields that go with a background, node for node: its error, its depths and its covariates."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.meshes.rows import without_row
from plfe_pipeline.sources.fields import Field, prepare_field


def companion_field(option: str, other: Any, array: xr.DataArray, background: Field) -> Field:
    """`other` with the background's dimensions, and its land."""
    if not isinstance(other, xr.DataArray):
        shown = without_row(array)
        if np.shape(other) != shown.shape:
            raise InputError(
                f"{option} has the shape {np.shape(other)}, and the background "
                f"{shown.shape}. Give a number, or a DataArray on the background's grid."
            )
        other = xr.DataArray(other, dims=shown.dims)
    if extra := [dim for dim in other.dims if dim not in array.dims]:
        raise InputError(f"{option} has the dimension {extra[0]!r}; the background has not.")
    for dim in other.dims:
        other = aligned(option, other, array, dim)
    dims = (*background.other_dims, *background.grid.dims)
    spread = other.variable.set_dims([*(dim for dim in dims if dim not in other.dims), *other.dims])
    field = prepare_field(xr.DataArray(spread.transpose(*dims)), background.grid)
    # Whatever it holds on land must not reach the observations along the coast.
    return replace(field, data=np.where(np.isfinite(background.data), field.data, np.nan))


def depth_field(
    depths: xr.DataArray, array: xr.DataArray, field: Field, member_dim: Hashable
) -> Field:
    """The depths of sloping levels, for one member of a field."""
    if member_dim in field.other_dims:
        first = (slice(None),) * field.other_dims.index(member_dim) + (0,)
        others = tuple(dim for dim in field.other_dims if dim != member_dim)
        array, field = (
            array.isel({member_dim: 0}),
            replace(field, data=field.data[first], other_dims=others),
        )
    return companion_field("The depth", depths, array, field)


def aligned(option: str, other: xr.DataArray, array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if other.sizes[dim] == array.sizes[dim]:
        if dim not in other.indexes or dim not in array.indexes:
            return other
        ours, theirs = array[dim].to_numpy(), other[dim].to_numpy()
        order = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
        if ours.dtype.kind == "f" and theirs.dtype.kind in "fiu":
            same = np.abs(ours - theirs[order]).max() <= 2e-7 * np.abs(ours).max()
        else:
            same = np.array_equal(ours, theirs[order])
        if same:
            return other if (np.diff(order) == 1).all() else other.isel({dim: order})
    raise InputError(
        f"{option} and the background differ along {dim!r}. Put it on the background's grid "
        "first, with plfe.regrid and like=."
    )
