"""Which conventions a file follows, told from its names, attributes and shapes alone."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from plfe_pipeline.cf.meshes.conventions import (
    MODELS,
    MPAS,
    MeshConvention,
    Variables,
    is_mesh_topology,
    named_by,
)
from plfe_pipeline.cf.names import axis_role, is_true_degrees
from plfe_pipeline.cf.references import referenced

Names = tuple[str, str]


def declared_conventions(variables: Variables) -> list[MeshConvention]:
    """The meshes whose faces a file gives, by UGRID or by the names that a model uses."""
    model = next((each for each in MODELS if _is_there(each, variables)), None)
    topologies = [str(name) for name, each in variables.items() if is_mesh_topology(each)]
    ugrid = [_ugrid(name, variables, model.others if model else "") for name in topologies]
    ugrid = [each for each in ugrid if _is_there(each, variables)]
    if model is None:
        return ugrid
    if not ugrid:  # Any topology that the model wrote is of no use, and is no field either.
        return [replace(model, others="|".join([model.others, *map(re.escape, topologies)]))]
    if len(ugrid) == 1 and ugrid[0].face_nodes == model.face_nodes:
        return [_completed(ugrid[0], model)]
    return ugrid


def listed_conventions(variables: Variables, x: Hashable, y: Hashable) -> list[MeshConvention]:
    """The lists of places in a file: CF's cells with bounds, or nodes with or without a table."""
    found = []
    for pairs in _lists_of_places(variables, x, y):
        listed, first = _joined(pairs), variables[pairs[0][0]]
        bounds = [_corners_of(variables[name], variables) for name in pairs[0]]
        if all(bounds):
            found.append(MeshConvention("CF cells", faces=listed, corners=",".join(bounds)))
        elif table := _table_of_faces(variables, first):
            found.append(MeshConvention("nodes and a table of faces", listed, face_nodes=table))
        else:
            found.append(MeshConvention("bare nodes", listed))
    if cells := MPAS.pairs(MPAS.faces, variables):  # Its output often has these alone.
        found.append(replace(MPAS, nodes=_joined(cells), faces="", face_nodes=""))
    return found


def _is_there(convention: MeshConvention, variables: Variables) -> bool:
    if convention.corners:
        needed = convention.faces, convention.corners
        return all(convention.pairs(listed, variables) for listed in needed)
    nodes = convention.pairs(convention.nodes, variables)
    are_lists = any(variables[x].dims == variables[y].dims != () for x, y in nodes)
    table = variables.get(convention.face_nodes)
    return are_lists and table is not None and table.ndim > 1


def _ugrid(name: str, variables: Variables, others: str) -> MeshConvention:
    """The record that a topology variable spells out."""
    topology = variables[name]

    def positions(location: str) -> str:
        named = named_by(topology, f"{location}_coordinates")
        own: Variables = {each: variables[each] for each in named if each in variables}
        pairs = [pair for pairs in _lists_of_places(own, None, None) for pair in pairs]
        return _joined(pairs) or ",".join(named[:2])

    def one(key: str) -> str:
        return "".join(named_by(topology, key)[:1])

    keys = [key for key in topology.attrs if str(key).endswith(("_connectivity", "_coordinates"))]
    described = [re.escape(each) for key in keys for each in named_by(topology, key)]
    return MeshConvention(
        "UGRID",
        nodes=positions("node"),
        faces=positions("face"),
        edges=positions("edge"),
        face_nodes=one("face_node_connectivity"),
        edge_nodes=one("edge_node_connectivity"),
        others="|".join([others, *described]),
        topology=name,
        face_dim=one("face_dimension"),
    )


def _completed(ugrid: MeshConvention, model: MeshConvention) -> MeshConvention:
    """A model's record may know of positions that its own topology leaves out."""
    return replace(
        ugrid,
        nodes=f"{ugrid.nodes} {model.nodes}",
        faces=f"{ugrid.faces} {model.faces}",
        edges=f"{ugrid.edges} {model.edges}",
        counts=model.counts,
        main=model.main,
    )


def _lists_of_places(variables: Variables, x: Hashable, y: Hashable) -> list[list[Names]]:
    """The pairs of 1-D positions along each dimension, with longitudes and latitudes first."""
    found: dict[tuple[Hashable, bool, str | None], list[str]] = defaultdict(list)
    for name, variable in variables.items():
        if variable.ndim != 1 or variable.dtype.kind not in "fiu" or re.search(r"[\s,]", str(name)):
            continue
        role = "x" if name == x else "y" if name == y else axis_role(name, variable.attrs)
        if (x if role == "x" else y) in (None, name):
            preferred = bool(x or y) or is_true_degrees(name, variable.attrs)
            found[variable.dims[0], preferred, role].append(str(name))
    lists = []
    for dim in dict.fromkeys(dim for dim, _, _ in found):
        kinds = (zip(found[dim, k, "x"], found[dim, k, "y"], strict=False) for k in (True, False))
        lists.append([pair for kind in kinds for pair in kind])
    return list(filter(None, lists))


def _joined(pairs: Iterable[Names]) -> str:
    return " ".join(map(",".join, pairs))


def _corners_of(centres: xr.Variable, variables: Variables) -> str:
    """The name of a position's bounds, if they have three corners or more for each cell."""
    for name in referenced(centres, "bounds"):
        bounds = variables.get(name)
        along = bounds is not None and bounds.ndim == 2 and centres.dims[0] in bounds.dims
        if along and variables[name].size >= 3 * centres.size > 0:
            return name
    return ""


def _table_of_faces(variables: Variables, nodes: xr.Variable) -> str:
    """The name of a variable with the type and shape of a table of triangles or quadrilaterals."""
    for name, table in variables.items():
        whole = np.dtype(table.encoding.get("dtype", table.dtype)).kind in "iu"
        if whole and table.ndim == 2 and nodes.dims[0] not in table.dims:
            narrow, long = sorted(table.shape)
            if narrow in (3, 4) and nodes.size / 4 <= long <= 2.5 * nodes.size:
                return str(name)
    return ""
