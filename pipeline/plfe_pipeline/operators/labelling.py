"""Giving results the source's dimensions, coordinates and attributes, at their targets."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from plfe_pipeline.cf.meshes.description import ROW
from plfe_pipeline.cf.metadata import gridless_attrs, unpacked_attrs
from plfe_pipeline.cf.quantities import with_methods_along
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.targets.target import Target


def result_dims(variable: GridVariable, target: Target) -> tuple[Hashable, ...]:
    """The variable's dimensions in their order, with the target's for the horizontal ones."""
    renamed, own = target.renaming(variable.grid), variable.grid.dims
    return tuple(renamed.get(d, d) for d in variable.array.dims if d in renamed or d not in own)


def labelled_variable(
    data: Any,
    others: Iterable[Hashable],
    variable: GridVariable,
    target: Target,
    attrs: Mapping[Any, Any],
) -> xr.Variable:
    """An array of (*others, *targets) in the variable's order, pointing to the new CRS."""
    renaming = target.renaming(variable.grid)
    if ROW in (*variable.grid.dims, *target.dims) and len(target.dims) > 1:
        renaming = dict.fromkeys(renaming, "area")  # A mesh has no y and x to name.
    attrs = with_methods_along(attrs, renaming)
    result = xr.Variable((*others, *target.dims), data, attrs)
    if result.dims != (dims := tuple(d for d in result_dims(variable, target) if d in result.dims)):
        result = result.transpose(*dims)
    # xarray and rioxarray keep the name in the encoding, and refuse to write it from both places.
    home = result.encoding if "grid_mapping" in variable.array.encoding else result.attrs
    if target.mapping is not None:
        result.attrs.pop("grid_mapping", None)
        home["grid_mapping"] = target.mapping.name
    elif not target.same_axes or variable.grid.layout.mapping is not None:
        result.attrs.pop("grid_mapping", None)
    return result


def labelled_dataset(
    variables: Mapping[Hashable, xr.Variable],
    coords: Mapping[Hashable, xr.Variable],
    inventory: Inventory,
    target: Target,
) -> xr.Dataset:
    """The variables with the `coords` that they kept, and with those of their target."""
    given, old = inventory.given, inventory.grid.layout
    variables, coords = dict(variables), dict(coords)
    as_data = old.mapping is not None and old.mapping.name in variables
    for name in mapping_names(inventory):
        variables.pop(name, None)
        coords.pop(name, None)
    if target.mapping is not None:
        (variables if as_data else coords)[target.mapping.name] = target.mapping.variable
    for bounds in target.cell_bounds if isinstance(given, xr.Dataset) else ():
        if given.sizes.get(bounds.dims[-1], bounds.shape[-1]) == bounds.shape[-1]:
            variables[bounds.name] = xr.Variable(bounds.dims, bounds.data, bounds.attrs)
    # The vertices of the old grid's bounds have no more use.
    used = {dim for variable in variables.values() for dim in variable.dims}
    unused = {b.dims[-1] for b in (old.x_bounds, old.y_bounds) if b is not None} - used
    coords = {name: coord for name, coord in coords.items() if name not in unused}
    coords |= {
        name: fresh_coord(coord, variables | target.coords) for name, coord in target.coords.items()
    }
    attrs = gridless_attrs(given.attrs) if isinstance(given, xr.Dataset) else {}
    return xr.Dataset(variables, coords, attrs)


def mapping_names(inventory: Inventory) -> set[Hashable]:
    """The grid mapping variables that describe the source's grids."""
    names = {n for v in inventory.variables.values() for n in referenced(v.array, "grid_mapping")}
    own = (grid.layout.mapping for grid in inventory.grids)
    return {*names, *(mapping.name for mapping in own if mapping is not None)}


def fresh_coord(coord: xr.Variable, variables: Collection[Hashable]) -> xr.Variable:
    """The coordinate without its old file's encoding, or a reference to bounds that are gone."""
    attrs = {key: value for key, value in unpacked_attrs(coord).items() if key != "bounds"}
    for name in {*variables} & {*referenced(coord, "bounds")}:
        attrs["bounds"] = name
    return xr.Variable(coord.dims, coord.data, attrs)
