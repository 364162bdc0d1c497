"""Reading and checking the mesh that a convention's variables describe."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.geometry.mesh.faces import Faces
from plfe.geometry.surfaces import length
from plfe_pipeline.cf.frames import Frame, embedded
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.cf.meshes import connectivity
from plfe_pipeline.cf.meshes.conventions import MeshConvention, named_by
from plfe_pipeline.cf.meshes.description import Location, MeshDescription
from plfe_pipeline.cf.meshes.positions import (
    Pair,
    is_blank,
    pair_at,
    points_of,
    read_pair,
    stored_once,
    values_of,
)

MAX_MESH_NODES = 100_000_000
_PROBED = 5000
_MOST_CORNERS, _CORNERS = 12, r"^(two|three|four|nv|n[234])$|corner|vertex|max"


def read_mesh(obj: Labelled, convention: MeshConvention, x: Hashable = None) -> MeshDescription:
    """`x` is the position that the user has named, if any."""
    variables = variables_of(obj)
    places = convention.faces if convention.corners else convention.nodes
    listed = convention.pairs(places, variables)
    listed.sort(key=lambda pair: pair[0] != x)
    check_size(variables[listed[0][0]].shape[-1])
    if str(obj.attrs.get("on_a_sphere", "")).strip().upper() == "NO":
        listed.sort(key=lambda pair: pair[0].startswith("lon"))
    read = (read_pair(obj, pair, convention.radians) for pair in listed)
    if not (found := next((each for each in read if not is_blank(each[0])), None)):
        raise InputError(f"{' and '.join(listed[0])} hold no positions, or only one place.")
    pair, frame, mapping, factor = found
    own = {name: variables[name].to_base_variable() for name in convention.names_in(variables)}
    mesh = MeshDescription(convention.name, frame, {"node": pair}, mapping=mapping, variables=own)
    if convention.corners:
        names = convention.pairs(convention.corners, variables)[0]
        bounds = [stored_once(obj, name, 2).transpose(pair[0].dims[0], ...) for name in names]
        corners = embedded(values_of(bounds[0]) * factor, values_of(bounds[1]) * factor, frame)
        return with_own_corners(mesh, corners, bounds[0].dtype == np.float32, names[0])
    if not convention.face_nodes:
        return mesh
    if str(obj.attrs.get("is_periodic", "")).strip().upper() == "YES":
        # Faces that wrap around a periodic plane would span all of it.
        return read_mesh(obj, replace(convention, nodes=convention.faces, face_nodes=""), x)
    return _with_faces(obj, convention, mesh)


def check_size(nodes: int) -> None:
    if nodes > MAX_MESH_NODES:
        raise InputError(
            f"The mesh has {nodes:,} nodes, and the limit is {MAX_MESH_NODES:,}. Use a part of it."
        )


def with_own_corners(
    centres: MeshDescription, corners: Floats, single: bool, name: Hashable
) -> MeshDescription:
    """Bare nodes as the centres of faces, each of which lists its `corners` in space."""
    pair, frame = centres.places["node"], centres.frame
    if not np.isfinite(corners).any():
        return centres
    first, numbers = connectivity.shared_corners(corners, single)
    points = corners.reshape(-1, 3)[first]
    if len(points) < 3:  # Files that know no corners write zeros.
        return centres
    faces = Faces(frame.spherical, points, connectivity.without_repeats(numbers))
    if not connectivity.meet_side_to_side(faces):
        return replace(centres, convention="cells that do not meet side to side")
    connectivity.check_areas(faces, name)
    if not _are_inside(points_of(pair, frame), faces):
        raise InputError(
            f"The corners in {name} do not lie around {pair[0].name} and {pair[1].name}. Mend "
            "their units, or drop them to use the centres alone."
        )
    nodes = pair_at(points, pair, frame, "mesh_node", "mesh_node")
    places: dict[Location, Pair] = {"node": nodes, "face": pair}
    return replace(centres, places=places, corners=faces.corners, main="face", holding=("face",))


def _with_faces(
    obj: Labelled, convention: MeshConvention, nodes: MeshDescription
) -> MeshDescription:
    variables, frame, corner_places = variables_of(obj), nodes.frame, nodes.places["node"]
    points, centres = (
        points_of(corner_places, frame),
        _stated(obj, convention, convention.faces, frame),
    )
    table, counts = _table(obj, convention.face_nodes, centres, convention.face_dim), None
    if convention.counts in variables:
        counts = stored_once(obj, convention.counts, 1).values
    corners = connectivity.without_repeats(_numbers(table, points, convention, counts, "face"))
    faces = Faces(frame.spherical, points, corners)
    connectivity.check_areas(faces, table.name)
    along = centres is not None and centres[0].dims == table.dims[:1]
    if not (centres and along and _are_inside(points_of(centres, frame), faces)):
        centres = pair_at(faces.all_centres(), corner_places, frame, table.dims[0], "face")
    mesh = replace(
        nodes,
        places=nodes.places | {"face": centres},
        corners=corners,
        main=convention.main,
        topology=convention.topology or None,
    )
    return _with_edges(obj, convention, mesh, points)


def _with_edges(
    obj: Labelled, convention: MeshConvention, mesh: MeshDescription, points: Floats
) -> MeshDescription:
    variables, frame = variables_of(obj), mesh.frame
    stated = _stated(obj, convention, convention.edges, frame)
    if convention.edge_nodes not in variables:
        named = named_by(variables[mesh.topology], "edge_dimension") if mesh.topology else []
        return replace(mesh, other_dims=(*named, *(stated[0].dims if stated else ())))
    table = _table(obj, convention.edge_nodes, stated, "")
    edges = _numbers(table, points, convention, None, "edge")[:, :2]
    middles = (points[edges[:, 0]] + points[edges[:, 1]]) / 2
    room = 1.5 * length(points[edges[:, 0]] - middles)
    along = stated is not None and stated[0].dims == table.dims[:1]
    if not (stated and along and (length(points_of(stated, frame) - middles) <= room).all()):
        stated = pair_at(middles, mesh.places["node"], frame, table.dims[0], "edge")
    return replace(mesh, places=mesh.places | {"edge": stated}, edges=edges)


def _stated(obj: Labelled, convention: MeshConvention, listed: str, frame: Frame) -> Pair | None:
    """The file's own positions of faces or of edges, if they are in the nodes' kind of frame."""
    for names in convention.pairs(listed, variables_of(obj)):
        pair, own, _, _ = read_pair(obj, names, convention.radians)
        if own.spherical == frame.spherical and not is_blank(pair):
            return pair
    return None


def _table(obj: Labelled, name: str, centres: Pair | None, stated: str) -> xr.DataArray:
    """A table with a row for each face or edge, whichever way it is stored."""
    table = stored_once(obj, name, 2)
    first, second = table.dims
    narrow_first = table.shape[0] <= _MOST_CORNERS < table.shape[1]
    turned = narrow_first or re.search(_CORNERS, str(first).lower())
    likely = [stated, *(centres[0].dims if centres else ()), second if turned else first]
    return table.transpose(next(dim for dim in likely if dim in table.dims), ...)


def _numbers(
    table: xr.DataArray, points: Floats, convention: MeshConvention, counts: Ints | None, what: str
) -> Ints:
    if table.shape[1] < (3 if what == "face" else 2):
        raise InputError(f"{table.name} lists only {table.shape[1]} nodes for each {what}.")
    stated = str(np.ravel(table.attrs.get("start_index", str(convention.start_index)))[0])
    start = {"0": 0, "1": 1, "0.0": 0, "1.0": 1}.get(stated.strip())
    return connectivity.node_numbers(table, points, start, counts, what)


def _are_inside(centres: Floats, faces: Faces) -> bool:
    """Whether stated centres are about their faces. A circumcentre may be a little outside."""
    rows = np.unique(np.linspace(0, len(faces) - 1, _PROBED).astype(int))
    near = length(centres[rows] - faces.centres(rows)) <= 1.5 * faces.shapes(rows)[1]
    return bool(np.isfinite(centres).all() and near.mean() > 0.98)
