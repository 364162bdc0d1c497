"""A user's field that multiplies the area in an integral, such as population density."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.sources.fields import Field, prepare_field
from plfe_pipeline.sources.masks import lined_up


def named_weights(weights: Any, source: Labelled) -> tuple[Any, Hashable]:
    """The weights themselves, and their name if they are one of the source's variables."""
    if not isinstance(weights, str):
        name, own = getattr(weights, "name", None), getattr(source, "variables", {})
        is_own = isinstance(weights, xr.DataArray) and own.get(name) is weights.variable
        return weights, name if is_own else None
    if weights not in (source.variables if isinstance(source, xr.Dataset) else source.coords):
        raise InputError(f"weights={weights!r} is not a variable of the source.")
    return source[weights], weights


def weights_for(weights: Any, array: xr.DataArray, field: Field) -> Any:
    """The weights as floats that broadcast against a variable's field."""
    dims = [*field.other_dims, *field.grid.dims]
    sizes = dict(zip(dims, field.data.shape, strict=True))
    weights = lined_up("weights", weights, sizes, array.coords.variables, array.dims)
    own = prepare_field(weights, field.grid)
    return xr.Variable((*own.other_dims, *field.grid.dims), own.data).set_dims(dims).data
