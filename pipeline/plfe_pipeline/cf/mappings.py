"""Which grid mapping variable goes with a pair of coordinates."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import xarray as xr

from plfe_pipeline.cf.frames import Frame, definition_of
from plfe_pipeline.cf.names import Kind
from plfe_pipeline.cf.references import grid_mappings


class GridMapping(NamedTuple):
    """A grid mapping, for these coordinates of a field with these dimensions. None means any."""

    name: Hashable
    variable: xr.Variable
    coords: set[Hashable] | None = None
    dims: set[Hashable] | None = None


def mappings_in(
    fields: Mapping[Hashable, xr.Variable], variables: Mapping[Hashable, xr.Variable]
) -> list[GridMapping]:
    """Those that the fields name, and then those that nothing does, as after arithmetic."""
    named = [
        GridMapping(name, variables[name], variables.keys() & coords or None, set(field.dims))
        for field in fields.values()
        for name, coords in grid_mappings(field).items()
        if name in variables
    ]
    taken = {mapped.name for mapped in named}
    spare = [
        GridMapping(name, v) for name, v in variables.items() if v.size == 1 and name not in taken
    ]
    return [*named, *spare]


def mapping_for(
    x: xr.DataArray, y: xr.DataArray, mappings: list[GridMapping]
) -> xr.DataArray | None:
    """The first of the mappings that is for these coordinates and that defines a system."""
    for name, variable, coords, dims in mappings:
        listed = coords is None or {x.name, y.name} <= coords
        covered = dims is None or {*x.dims, *y.dims} <= dims
        if listed and covered and definition_of(variable.attrs):
            return xr.DataArray(variable.to_base_variable(), name=name)
    return None


def mapping_kind(mapping: xr.DataArray) -> Kind | None:
    """What kind of coordinates a mapping is for, if that can be told without pyproj."""
    name = str(mapping.attrs.get("grid_mapping_name", "")).strip().lower()
    wkt = Frame("plane", definition_of(mapping.attrs)).wkt.strip()
    if name == "rotated_latitude_longitude" or "ob_tran" in wkt or "Pole rotation" in wkt:
        return "rotated"
    if name == "latitude_longitude" or wkt.startswith(("GEOG", "GEOD")):
        return "geographic"
    return "projected" if name or wkt else None
