"""The names that models give to the variables of a mesh. Each model is one record."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from plfe_pipeline.cf.meshes.description import Location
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


MPAS = MeshConvention(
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
)
MODELS = [
    MPAS,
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


def is_mesh_topology(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("cf_role")).strip() == "mesh_topology"


def named_by(topology: xr.Variable, key: str) -> list[str]:
    """The names in one of the attributes of a UGRID topology."""
    return " ".join(map(str, np.ravel(topology.attrs.get(key, [])))).split()


def healpix_mapping(variables: Variables) -> Hashable:
    """The grid mapping variable that says that a file is on HEALPix, if it has one."""
    kinds = {name: str(each.attrs.get("grid_mapping_name")) for name, each in variables.items()}
    return next((name for name, kind in kinds.items() if kind == "healpix"), None)
