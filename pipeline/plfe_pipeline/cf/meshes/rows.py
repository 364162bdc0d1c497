"""An object on a mesh as the pipeline takes it, with ROW, and its result as users get it."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import xarray as xr

from plfe_pipeline.cf.layout import Labelled, Layout
from plfe_pipeline.cf.meshes.description import ROW

_OF_THE_MESH = ("mesh", "location", "CDI_grid_type", "number_of_grid_in_reference", "grid_type")


def with_row(obj: Labelled, layouts: Sequence[Layout], masks: Collection[Hashable] = ()) -> Any:
    """Its fields, and its coordinates that are `masks`, with ROW. The layouts hold its geometry."""
    dims = {layout.dims[1] for layout in layouts}
    geometry = {name for layout in layouts if layout.mesh for name in layout.mesh.variables}
    coords = {
        name: in_a_row(coord, dims) if name in masks else coord
        for name, coord in obj.coords.variables.items()
        if name not in geometry or name in obj.dims
    }
    made: Any
    if isinstance(obj, xr.DataArray):
        made = xr.DataArray(in_a_row(obj.variable, dims), coords, name=obj.name)
        made.encoding = obj.encoding
    else:
        fields = obj.data_vars.variables.items()
        made = xr.Dataset(
            {k: in_a_row(v, dims) for k, v in fields if k not in geometry}, coords, obj.attrs
        )
        made.encoding = obj.encoding
    return made


def in_a_row(variable: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """The variable with ROW before the first of these dimensions, if it has one of them."""
    axis = next((axis for axis, dim in enumerate(variable.dims) if dim in dims), None)
    if axis is None or ROW in variable.dims:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_MESH}
    own = (*variable.dims[:axis], ROW, *variable.dims[axis:])
    data = variable.data[(*[slice(None)] * axis, None)]
    return xr.Variable(own, data, attrs, variable.encoding)


def without_row(obj: Labelled) -> Any:
    return obj.isel({ROW: 0}) if ROW in obj.dims else obj
