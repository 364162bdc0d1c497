"""Giving results the source's dimensions, coordinates and attributes, on their new grid."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeVar

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, Layout
from plfe_pipeline.cf.metadata import gridless_attrs, record, unpacked_attrs
from plfe_pipeline.cf.quantities import with_methods_along
from plfe_pipeline.cf.references import drop_dangling, referenced
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import horizontal_free_coords
from plfe_pipeline.targets.target_grid import TargetGrid

Result = TypeVar("Result", bound=Labelled)


def result_dims(source: xr.DataArray, old: Layout, new: Layout) -> tuple[Hashable, ...]:
    """The source's dimensions in their order, with the horizontal ones renamed."""
    renamed = dict(zip(old.dims, new.dims, strict=True))
    return tuple(renamed.get(dim, dim) for dim in source.dims)


def check_names(source: Labelled, old: Layout, destination: TargetGrid) -> None:
    """Refuse a target whose axes are named like something that the result must keep."""
    kept = {*horizontal_free_coords(source, old), *source.dims} - set(old.dims)
    if clash := kept & {*destination.layout.dims, *destination.coords}:
        raise InputError(
            f"The target's axis {clash.pop()!r} has the name of another dimension or coordinate "
            "of the source. Rename one of them."
        )


def labelled_variable(
    data: Any,
    source: xr.DataArray,
    field: Field,
    destination: TargetGrid,
    attrs: Mapping[Any, Any],
) -> xr.Variable:
    """An array of (*other, y, x) in the source's order of dimensions, pointing to the new CRS."""
    old, new = field.grid.layout, destination.layout
    attrs = with_methods_along(attrs, dict(zip(old.dims, new.dims, strict=True)))
    variable = xr.Variable((*field.other_dims, *new.dims), data, attrs)
    if variable.dims != (dims := result_dims(source, old, new)):
        variable = variable.transpose(*dims)
    # xarray and rioxarray keep the name in the encoding, and refuse to write it from both places.
    home = variable.encoding if "grid_mapping" in source.encoding else variable.attrs
    if new.mapping is not None:
        variable.attrs.pop("grid_mapping", None)
        home["grid_mapping"] = new.mapping.name
    elif not destination.same_axes or old.mapping is not None:
        variable.attrs.pop("grid_mapping", None)
    return variable


def labelled_dataset(
    variables: Mapping[Hashable, xr.Variable],
    source: Labelled,
    old: Layout,
    destination: TargetGrid,
) -> xr.Dataset:
    """The variables with the coordinates that they kept, and with those of their new grid."""
    new, variables = destination.layout, dict(variables)
    coords = horizontal_free_coords(source, old)
    as_data = old.mapping is not None and old.mapping.name in variables
    for name in mapping_names(source, old):
        variables.pop(name, None)
        coords.pop(name, None)
    if new.mapping is not None:
        (variables if as_data else coords)[new.mapping.name] = new.mapping.variable

    sizes = {dim: n for v in variables.values() for dim, n in v.sizes.items()}
    for bounds in (new.x_bounds, new.y_bounds) if isinstance(source, xr.Dataset) else ():
        vertices = None if bounds is None else bounds.dims[-1]
        if bounds is not None and source.sizes.get(vertices, bounds.shape[-1]) == bounds.shape[-1]:
            variables[bounds.name] = xr.Variable(bounds.dims, bounds.data, bounds.attrs)
            sizes[vertices] = bounds.shape[-1]
    # The vertices of the old grid's bounds have no more use.
    unused = {b.dims[-1] for b in (old.x_bounds, old.y_bounds) if b is not None} - set(sizes)
    coords = {name: coord for name, coord in coords.items() if name not in unused}
    coords |= {name: _fresh(coord, variables) for name, coord in destination.coords.items()}
    attrs = gridless_attrs(source.attrs) if isinstance(source, xr.Dataset) else {}
    return xr.Dataset(variables, coords, attrs)


def mapping_names(source: Labelled, layout: Layout) -> set[Hashable]:
    """The grid mapping variables that describe the source's grid."""
    fields = source.data_vars.variables.values() if isinstance(source, xr.Dataset) else [source]
    own = {*layout.dims}
    names = {n for f in fields if own <= {*f.dims} for n in referenced(f, "grid_mapping")}
    return {*names} if layout.mapping is None else {*names, layout.mapping.name}


def finished(
    result: Result,
    operation: str,
    parameters: Mapping[str, Any],
    changed: Collection[Hashable] = (),
) -> Result:
    """Record what made a result, and see that it names no variable that is gone or `changed`."""
    if isinstance(result, xr.Dataset):  # What a DataArray names may be in its source's Dataset.
        drop_dangling(result, changed)
    result.attrs = record(result.attrs, operation, **parameters)
    return result


def _fresh(coord: xr.Variable, variables: Mapping[Hashable, xr.Variable]) -> xr.Variable:
    """The coordinate without its old file's encoding, or a reference to bounds that are gone."""
    attrs = {key: value for key, value in unpacked_attrs(coord).items() if key != "bounds"}
    for name in variables.keys() & referenced(coord, "bounds"):
        attrs["bounds"] = name
    return xr.Variable(coord.dims, coord.data, attrs)
