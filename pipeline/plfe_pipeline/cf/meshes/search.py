"""Finding the mesh that an object's fields are on, in the object itself or in `mesh=`."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe.geometry.surfaces import length
from plfe_pipeline.cf.layout import Labelled, Layout, fields_of, variables_of
from plfe_pipeline.cf.meshes.conventions import (
    MeshConvention,
    Variables,
    healpix_mapping,
)
from plfe_pipeline.cf.meshes.description import HEALPIX, ROW, Location, MeshDescription
from plfe_pipeline.cf.meshes.positions import is_blank, points_of, read_pair
from plfe_pipeline.cf.meshes.recognition import declared_conventions, listed_conventions
from plfe_pipeline.cf.positions.candidates import position_pairs

_HINTS: dict[Location, tuple[str, ...]] = {
    "node": ("nod", "vert", "point"),
    "face": ("face", "cell", "ele"),
    "edge": ("edg", "side"),
}


def mesh_layouts(
    obj: Labelled, x: Hashable = None, y: Hashable = None, mesh: Any = None
) -> list[Layout]:
    """A layout for each location that holds a field, with the main one first. A grid has none.

    `mesh` is an object that holds the geometry, one of HEALPix's names, or a `MeshDescription`.
    """
    meshes = _own_meshes(obj, x, y) if mesh is None else [_given_mesh(obj, x, y, mesh)]
    layouts = [layout_of(each, at) for each in meshes for at in each.sizes]
    apart = {name for each in meshes for name in each.variables}
    apart = apart if isinstance(obj, xr.Dataset) else set()
    fields = [field for name, field in fields_of(obj).items() if name not in apart]

    def count(layout: Layout) -> int:
        return sum(layout.dims[1] in field.dims for field in fields)

    def rank(layout: Layout) -> tuple[int, bool]:
        return -count(layout), not (layout.mesh and layout.location == layout.mesh.main)

    layouts.sort(key=rank)
    related = [each for each in layouts if each.frame.kind == layouts[0].frame.kind]
    return [each for each in related if count(each)] or related[:1]


def layout_of(mesh: MeshDescription, location: Location) -> Layout:
    x, y = (each.expand_dims(ROW) for each in mesh.places[location])
    dims = ROW, mesh.dim(location)
    return Layout(x, y, dims, mesh.frame, mesh.mapping, mesh=mesh, location=location)


def geometry_names(obj: Labelled) -> list[Hashable]:
    """The variables that may describe a mesh. No values are read."""
    variables = variables_of(obj)
    names = [name for each in _conventions(obj, None, None) for name in each.names_in(variables)]
    return [*names, *filter(None, [healpix_mapping(variables)])]


def _conventions(obj: Labelled, x: Hashable, y: Hashable) -> list[MeshConvention]:
    """Those of the object's meshes, unless its fields are on a grid."""
    variables = variables_of(obj)
    found = declared_conventions(variables)
    if x is not None and y is not None:
        found = [named for each in found if (named := _with_named_nodes(each, variables, x, y))]
    if not (found := found or listed_conventions(variables, x, y)):
        return []
    with suppress(InputError):
        apart = {name for each in found for name in each.names_in(variables)}
        fields = [field for name, field in fields_of(obj).items() if name not in apart]
        pairs = [pair for pair in position_pairs(obj, x, y) if apart.isdisjoint(pair.names)]
        on_a_grid = any(pair.dims <= {*field.dims} for pair in pairs for field in fields)
        if on_a_grid or (pairs and not fields):
            return []
    return found


def _with_named_nodes(
    convention: MeshConvention, variables: Variables, x: Hashable, y: Hashable
) -> MeshConvention | None:
    """The convention with x and y as the positions of its nodes, if they are along those."""
    nodes = convention.pairs(convention.nodes, variables)
    if not (nodes and x in variables and y in variables):
        return None
    along = variables[x].dims == variables[y].dims == variables[nodes[0][0]].dims
    return replace(convention, nodes=f"{x},{y} {convention.nodes}") if along else None


def _own_meshes(obj: Labelled, x: Hashable, y: Hashable) -> list[MeshDescription]:
    variables = variables_of(obj)
    if healpix_mapping(variables) and x is None and not declared_conventions(variables):
        # Other tools leave that mapping behind when they put the cells on a grid.
        with suppress(InputError):
            if position_pairs(obj, None, None):
                return []
        return [_healpix(obj, None)]
    if not (conventions := _conventions(obj, x, y)):
        return []
    from plfe_pipeline.cf.meshes.reading import read_mesh  # It loads SciPy, which a grid need not.

    return [read_mesh(obj, each, x) for each in conventions]


def _healpix(obj: Labelled, nested: bool | None) -> MeshDescription:
    from plfe_pipeline.cf.meshes.healpix import read_healpix

    return read_healpix(obj, nested)


def _given_mesh(obj: Labelled, x: Hashable, y: Hashable, mesh: Any) -> MeshDescription:
    if isinstance(mesh, str) and mesh in HEALPIX:
        return _healpix(obj, HEALPIX[mesh])
    if isinstance(mesh, Labelled):
        if not (found := _own_meshes(mesh, x, y)):
            raise InputError(
                "mesh holds no mesh: it has no UGRID topology, no model's table of faces, and no "
                "lists of longitudes and latitudes (or of x and y) along one dimension."
            )
        mesh = max(
            found, key=lambda each: any(n in obj.sizes.values() for n in each.sizes.values())
        )
    if not isinstance(mesh, MeshDescription):
        raise InputError(
            "mesh must be a Dataset, a path, 'healpix-nested' or 'healpix-ring', not "
            f"{type(mesh).__name__}."
        )
    mesh = _renamed(mesh, _matched_dims(obj, mesh))
    return replace(mesh, variables=_own_positions(obj, mesh) | mesh.variables)


def _matched_dims(obj: Labelled, mesh: MeshDescription) -> dict[Hashable, Hashable]:
    """The object's name for each of the mesh's dimensions: the same, or one of the same length."""
    names: dict[Hashable, Hashable] = {}
    counts = ", ".join(f"{size} {at}s" for at, size in mesh.sizes.items())
    for at, size in mesh.sizes.items():
        if obj.sizes.get(dim := mesh.dim(at), size) != size:
            raise InputError(
                f"The data has {obj.sizes[dim]} values along {dim!r}, and the mesh has {counts}. "
                "Give the mesh that the data was made on."
            )
    taken = {mesh.dim(at) for at in mesh.sizes}
    for dim, size in obj.sizes.items():
        fitting = [
            at
            for at, n in mesh.sizes.items()
            if n == size and mesh.dim(at) not in (*obj.dims, *names)
        ]
        hinted = [at for at in fitting if any(word in str(dim).lower() for word in _HINTS[at])]
        is_time = dim in obj.coords and obj[dim].dtype.kind in "MO"
        if dim not in taken and fitting and not is_time and (hinted or taken.isdisjoint(obj.dims)):
            names[mesh.dim((hinted or fitting)[0])] = dim
    if not names and taken.isdisjoint(obj.dims):
        sizes = ", ".join(f"{dim} has {size}" for dim, size in obj.sizes.items())
        raise InputError(
            f"The mesh has {counts}, and no dimension of the data has as many: {sizes}. Give the "
            "mesh that the data was made on."
        )
    return names


def _renamed(mesh: MeshDescription, names: dict[Hashable, Hashable]) -> MeshDescription:
    if not names:
        return mesh

    def moved(variable: xr.Variable) -> xr.Variable:
        attrs = {
            k: names.get(v, v) if str(k).endswith("_dimension") and isinstance(v, str) else v
            for k, v in variable.attrs.items()
        }
        return xr.Variable(
            [names.get(d, d) for d in variable.dims], variable.data, attrs, variable.encoding
        )

    places = {
        at: (
            xr.DataArray(moved(x.variable), name=x.name),
            xr.DataArray(moved(y.variable), name=y.name),
        )
        for at, (x, y) in mesh.places.items()
    }
    return replace(mesh, places=places, variables={k: moved(v) for k, v in mesh.variables.items()})


def _own_positions(obj: Labelled, mesh: MeshDescription) -> dict[Hashable, xr.Variable]:
    """Any geometry that the data has too. It must be that of the mesh that is given."""
    variables, own = variables_of(obj), dict[Hashable, xr.Variable]()
    for convention in _conventions(obj, None, None):
        own |= {name: variables[name].to_base_variable() for name in convention.names_in(variables)}
        for names in convention.pairs(f"{convention.nodes} {convention.faces}", variables):
            pair, frame, _, _ = read_pair(obj, names, convention.radians)
            theirs = [p for p in mesh.places.values() if p[0].dims == pair[0].dims]
            if theirs and frame.kind == mesh.frame.kind and not is_blank(pair):
                a, b = (points_of(p, frame) for p in (pair, theirs[0]))
                spacing = np.nanmax(np.nanmax(b, 0) - np.nanmin(b, 0)) / np.sqrt(len(b))
                if np.nanmean(length(a - b)) > spacing / 20:
                    raise InputError(
                        f"The data is not on that mesh: its {' and '.join(names)} have other "
                        "values, or have them in another order."
                    )
    return own
