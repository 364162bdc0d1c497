"""Which of a file's variables describe a mesh. Each model is one record, as UGRID's own is."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from plfe_pipeline.cf.meshes.description import Location
from plfe_pipeline.cf.names import meaning_of
from plfe_pipeline.cf.references import referenced

Variables = Mapping[Hashable, xr.Variable]


@dataclass(frozen=True)
class MeshConvention:
    """The names of a mesh's variables. Positions are lists of "x,y", in the order of preference."""

    name: str
    nodes: str = ""
    faces: str = ""
    edges: str = ""
    face_nodes: str = ""
    edge_nodes: str = ""
    counts: str = ""  # how many corners each face has, where the rest are not marked
    corners: str = ""  # "x,y" of each face's own corners, in place of nodes
    start_index: int | None = None
    radians: bool = False
    main: Location = "node"
    others: str = ""  # a pattern for further variables that only describe the mesh
    topology: str = ""
    face_dim: str = ""

    def pairs(self, listed: str, variables: Variables) -> list[tuple[str, str]]:
        """The pairs of a list that a file has."""
        pairs = (pair.partition(",")[::2] for pair in listed.split())
        return [(x, y) for x, y in pairs if x in variables and y in variables]

    def names_in(self, variables: Variables) -> list[Hashable]:
        """Every variable of a file that describes the mesh."""
        lists = self.nodes, self.faces, self.edges, self.corners
        names = {name for each in lists for pair in self.pairs(each, variables) for name in pair}
        names |= {self.face_nodes, self.edge_nodes, self.counts, self.topology}
        for name in names & variables.keys():
            names.update(referenced(variables[name], "bounds"))
        return [
            name
            for name, variable in variables.items()
            if name in names
            or name == healpix_mapping({name: variable})
            or re.fullmatch(self.others, str(name))
            or str(variable.attrs.get("cf_role")).endswith("connectivity")
        ]


MODELS = [
    MeshConvention(
        "MPAS",
        nodes="lonVertex,latVertex xVertex,yVertex",
        faces="lonCell,latCell xCell,yCell",
        edges="lonEdge,latEdge xEdge,yEdge",
        face_nodes="verticesOnCell",
        edge_nodes="verticesOnEdge",
        counts="nEdgesOnCell",
        start_index=1,
        radians=True,
        main="face",
        others=r"(z|boundary|bdyMask)(Cell|Edge|Vertex)|indexTo.*ID|area(Cell|Triangle)"
        r"|(cells|n?[eE]dges|weights|kiteAreas)On(Cell|Edge|Vertex)|(dc|dv|angle)Edge",
    ),
    MeshConvention(
        "ICON",
        nodes="vlon,vlat",
        faces="clon,clat",
        edges="elon,elat",
        face_nodes="vertex_of_cell",
        edge_nodes="edge_vertices",
        start_index=1,
        main="face",
        others=r".*(_of_(cell|edge|vertex)|_vertices|_index|_idx_.|_cartesian_.|_ctrl|_area(_p)?)"
        r"|cartesian_.*|l(on|at)_.*_centre|.*_(normal|orientation|length|distance).*",
    ),
    MeshConvention(
        "FVCOM",
        nodes="lon,lat x,y",
        faces="lonc,latc xc,yc",
        face_nodes="nv",
        start_index=1,
        others=r"nb(e|sn|ve)|nt(sn|ve)|a[12]u|aw[0xy]|art[12]|partition",
    ),
    MeshConvention(
        "SCHISM",
        nodes="SCHISM_hgrid_node_x,SCHISM_hgrid_node_y",
        faces="SCHISM_hgrid_face_x,SCHISM_hgrid_face_y",
        edges="SCHISM_hgrid_edge_x,SCHISM_hgrid_edge_y",
        face_nodes="SCHISM_hgrid_face_nodes",
        edge_nodes="SCHISM_hgrid_edge_nodes",
        start_index=1,
    ),
    MeshConvention("ADCIRC", nodes="x,y", face_nodes="element", start_index=1),
    MeshConvention(
        "FESOM",
        nodes="lon,lat",
        face_nodes="face_nodes",
        edge_nodes="edge_nodes",
        start_index=1,
        others=r"(elem|nod)_(area|part)|nod_in_elem2D(_num)?|edge_cross_dxdy|gradient_(sca|vec)_.",
    ),
    MeshConvention(
        "SCRIP",
        faces="grid_center_lon,grid_center_lat",
        corners="grid_corner_lon,grid_corner_lat",
        others="grid_(area|dims|imask)",
    ),
]


def declared_conventions(variables: Variables) -> list[MeshConvention]:
    """The meshes whose faces a file gives, by UGRID or by the names that a model uses."""
    known = [model for model in MODELS if _is_there(model, variables)][:1]
    others = [each.others for each in known]
    topologies = [name for name, each in variables.items() if is_mesh_topology(each)]
    ugrid = [_ugrid(str(name), variables, others) for name in topologies]
    if whole := [each for each in ugrid if _is_there(each, variables)]:
        # A model's record may know of positions that its own topology leaves out.
        same = [m for m in known if len(whole) == 1 and m.face_nodes == whole[0].face_nodes]
        return [_completed(whole[0], same[0])] if same else whole
    return [
        replace(m, others="|".join([m.others, *map(re.escape, map(str, topologies))]))
        for m in known
    ]


def listed_conventions(variables: Variables, x: Hashable, y: Hashable) -> list[MeshConvention]:
    """The lists of places in a file: CF's cells with bounds, or nodes with or without a table."""
    found = []
    for pairs in _pairs_by_dim(variables, x, y):
        listed = " ".join(f"{a},{b}" for a, b in pairs)
        bounds = [
            [n for n in referenced(variables[a], "bounds") if n in variables] for a in pairs[0]
        ]
        if (
            all(bounds)
            and min(variables[bounds[0][0]].shape, default=0) > 0
            and _has_corners(variables[bounds[0][0]], variables[pairs[0][0]])
        ):
            corners = f"{bounds[0][0]},{bounds[1][0]}"
            found.append(MeshConvention("CF cells", faces=listed, corners=corners))
        elif table := next(_tables(variables, variables[pairs[0][0]]), None):
            found.append(MeshConvention("nodes and a table of faces", listed, face_nodes=table))
        else:
            found.append(MeshConvention("bare nodes", listed))
    if cells := MODELS[0].pairs(MODELS[0].faces, variables):  # MPAS output without its mesh
        found.append(
            replace(MODELS[0], nodes=" ".join(map(",".join, cells)), faces="", face_nodes="")
        )
    return found


def is_mesh_topology(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("cf_role")).strip() == "mesh_topology"


def named_by(topology: xr.Variable, key: str) -> list[str]:
    return " ".join(map(str, np.ravel(topology.attrs.get(key, [])))).split()


def _is_there(convention: MeshConvention, variables: Variables) -> bool:
    if convention.corners:
        return all(
            convention.pairs(each, variables) for each in (convention.faces, convention.corners)
        )
    table, nodes = (
        variables.get(convention.face_nodes),
        convention.pairs(convention.nodes, variables),
    )
    lists = any(variables[x].dims == variables[y].dims != () for x, y in nodes)
    return table is not None and table.ndim > 1 and lists


def _ugrid(name: str, variables: Variables, others: list[str]) -> MeshConvention:
    topology = variables[name]

    def pairs(location: str) -> str:
        names = [
            each for each in named_by(topology, f"{location}_coordinates") if each in variables
        ]
        by_role = _by_dim({each: variables[each] for each in names}, None, None)
        found = [pair for pairs in by_role.values() for pair in pairs]
        return " ".join(f"{x},{y}" for x, y in found) or ",".join(names[:2])

    def one(key: str) -> str:
        return "".join(named_by(topology, key)[:1])

    keys = [key for key in topology.attrs if re.search("_(connectivity|coordinates)$", str(key))]
    listed = [re.escape(each) for key in keys for each in named_by(topology, key)]
    return MeshConvention(
        "UGRID",
        nodes=pairs("node"),
        faces=pairs("face"),
        edges=pairs("edge"),
        face_nodes=one("face_node_connectivity"),
        edge_nodes=one("edge_node_connectivity"),
        others="|".join([*others, *listed]),
        topology=name,
        face_dim=one("face_dimension"),
    )


def _completed(ugrid: MeshConvention, model: MeshConvention) -> MeshConvention:
    lists = {
        key: f"{getattr(ugrid, key)} {getattr(model, key)}" for key in ("nodes", "faces", "edges")
    }
    return replace(ugrid, **lists, counts=model.counts, main=model.main)  # type: ignore[arg-type]


def _pairs_by_dim(
    variables: Variables, x: Hashable, y: Hashable
) -> Iterator[list[tuple[str, str]]]:
    return (pairs for pairs in _by_dim(variables, x, y).values() if pairs)


def _by_dim(
    variables: Variables, x: Hashable, y: Hashable
) -> dict[Hashable, list[tuple[str, str]]]:
    """The pairs of 1-D positions along each dimension, with longitudes and latitudes first."""
    found: dict[Hashable, dict[tuple[bool, str], list[str]]] = {}
    for name, variable in variables.items():
        meaning = meaning_of(name, variable.attrs) if variable.ndim == 1 else None
        role = {x: "x", y: "y"}.get(name) or (meaning and meaning.role)
        wanted = role and {"x": x, "y": y}[role] in (None, name) and variable.ndim == 1
        if wanted and variable.dtype.kind in "fiu" and not re.search(r"[\s,]", str(name)):
            other = not (x or y) and not (meaning and meaning.kind == "geographic")
            found.setdefault(variable.dims[0], {}).setdefault((other, str(role)), []).append(
                str(name)
            )
    return {
        dim: [
            pair
            for other in (False, True)
            for pair in zip(roles.get((other, "x"), []), roles.get((other, "y"), []), strict=False)
        ]
        for dim, roles in found.items()
    }


def _has_corners(bounds: xr.Variable, centres: xr.Variable) -> bool:
    return bounds.ndim == 2 and centres.dims[0] in bounds.dims and bounds.size >= 3 * centres.size


def _tables(variables: Variables, nodes: xr.Variable) -> Iterator[str]:
    """The variables that have the type and shape of a table of triangles or quadrilaterals."""
    for name, table in variables.items():
        whole = np.dtype(table.encoding.get("dtype", table.dtype)).kind in "iu"
        if whole and table.ndim == 2 and nodes.dims[0] not in table.dims:
            narrow, long = sorted(table.shape)
            if narrow in (3, 4) and nodes.size / 4 <= long <= 2.5 * nodes.size:
                yield str(name)


def healpix_mapping(variables: Variables) -> Hashable:
    """The grid mapping variable that says that a file is on HEALPix, if it has one."""
    kinds = {name: str(each.attrs.get("grid_mapping_name")) for name, each in variables.items()}
    return next((name for name, kind in kinds.items() if kind == "healpix"), None)
