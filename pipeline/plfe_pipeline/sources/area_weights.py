"""A user's field that multiplies the area in an integral, such as population density."""

from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.sources.fields import Field, prepare_field
from plfe_pipeline.sources.masks import _labelled


def named_weights(weights: Any, source: Labelled) -> Any:
    """The weights themselves, if they are given by their name in the source."""
    if not isinstance(weights, str):
        return weights
    if weights not in (source.variables if isinstance(source, xr.Dataset) else source.coords):
        raise InputError(f"weights={weights!r} is not a variable of the source.")
    return source[weights]


def weights_for(weights: Any, array: xr.DataArray, field: Field) -> Any:
    """The weights as floats that broadcast against a variable's field."""
    dims = [*field.other_dims, *field.grid.dims]
    if not isinstance(weights, xr.DataArray):
        weights = _labelled("weights", weights, array.dims, dims[-2:])
    own = prepare_field(weights, field.grid)
    return xr.Variable((*own.other_dims, *field.grid.dims), own.data).set_dims(dims).data
