"""Giving a result on a mesh the variables that describe it: the file's own, and UGRID's."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.conventions import is_mesh_topology, named_by
from plfe_pipeline.cf.meshes.description import MeshDescription
from plfe_pipeline.cf.references import referenced

_NAME = "mesh"


def with_topology(result: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The result, which has no ROW, with the mesh that the layout is a part of."""
    mesh = layout.mesh
    assert mesh is not None
    positions, others = _positions(mesh), _faces(mesh)
    geometry = (
        {k: v for k, v in mesh.variables.items() if not is_mesh_topology(v)} | others | positions
    )
    along = {mesh.dim(at): at for at in mesh.sizes}
    for name, variable in geometry.items():
        clash = [d for d, n in variable.sizes.items() if result.sizes.get(d, n) != n]
        if clash or (name in result.data_vars and name in others | positions):
            raise InputError(
                f"The mesh needs the name {(clash or [name])[0]!r}, which the source has too. "
                "Rename one."
            )
    geometry = {name: each for name, each in geometry.items() if name not in result.data_vars}
    topology = next((name for name, each in others.items() if is_mesh_topology(each)), None)
    fields = {}
    for name, variable in result.data_vars.variables.items():
        fields[name] = variable = variable.copy(deep=False)
        if topology and (location := next((along[d] for d in variable.dims if d in along), None)):
            variable.attrs |= {"mesh": topology, "location": location}
    coords = {**result.coords.variables, **{k: geometry.pop(k) for k in positions}}
    described = xr.Dataset(
        fields | {k: v for k, v in geometry.items() if k not in coords}, coords, result.attrs
    )
    conventions = str(result.attrs.get("Conventions", "CF-1.9"))
    if topology and "UGRID" not in conventions:
        described.attrs = {**result.attrs, "Conventions": f"{conventions} UGRID-1.0"}
    return described


def _positions(mesh: MeshDescription) -> dict[Hashable, xr.Variable]:
    """The positions in degrees. The file's own in radians stay beside them."""
    positions = {}
    for pair in mesh.places.values():
        for position in pair:
            own, variable = mesh.variables.get(position.name), position.variable.copy(deep=False)
            for bounds in referenced(own, "bounds") if own is not None else ():
                variable.attrs["bounds"] = bounds
            name = _name(mesh, position)
            if name != position.name:
                variable.attrs.pop("bounds", None)
            positions[name] = variable
    return positions


def _name(mesh: MeshDescription, position: xr.DataArray) -> Hashable:
    own = mesh.variables.get(position.name)
    if own is None or not mesh.frame.spherical or own.shape != position.shape:
        return position.name
    some = slice(None, None, max(own.size // 100, 1))
    same = np.allclose(own[some].values, position.values[some], 1e-3, 1e-3, equal_nan=True)
    return position.name if same else f"{position.name}_degrees"


def _faces(mesh: MeshDescription) -> dict[Hashable, xr.Variable]:
    """UGRID's topology and its tables, under the file's own names if it has any."""
    if mesh.corners is None:
        return {}
    name, variables = mesh.topology or _NAME, dict[Hashable, xr.Variable]()
    own = mesh.variables.get(mesh.topology, xr.Variable((), 0))
    attrs: dict[str, Any] = {
        key: value
        for key, value in own.attrs.items()
        if not key.endswith(("_connectivity", "_coordinates", "_dimension"))
        or {*named_by(own, key)} <= mesh.variables.keys()
    }
    attrs |= {"cf_role": "mesh_topology", "topology_dimension": np.int32(2)}
    for location, pair in mesh.places.items():
        attrs[f"{location}_coordinates"] = " ".join(str(_name(mesh, each)) for each in pair)
        attrs[f"{location}_dimension"] = str(mesh.dim(location))
    for location, table in (("face", mesh.corners), ("edge", mesh.edges)):
        if table is None:
            continue
        role, along = f"{location}_node_connectivity", attrs[f"{location}_dimension"]
        attrs[role] = "".join(named_by(own, role)[:1]) or f"{name}_{location}_nodes"
        stored = mesh.variables.get(attrs[role], xr.Variable((), 0))
        across = [d for d, n in stored.sizes.items() if d != along and n == table.shape[1]]
        start = int(str(np.ravel(stored.attrs.get("start_index", 0))[0]) in ("1", "1.0"))
        variables[attrs[role]] = xr.Variable(
            (along, across[-1] if across else f"{name}_max_{location}_nodes"),
            np.where(table < 0, table, table + np.int32(start)) if start else table,
            {"cf_role": role, "start_index": np.int32(start)}
            | ({"_FillValue": np.int32(-1)} if table.min() < 0 else {}),
        )
    return {name: xr.Variable((), np.int32(0), attrs), **variables}
