"""Meshes whose shapes are known, in UGRID's form."""

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull

from plfe_pipeline.cf.frames import degrees_of, unit_vectors

PLANE = ({"standard_name": "projection_x_coordinate"}, {"standard_name": "projection_y_coordinate"})
DEGREES = ({"units": "degrees_east"}, {"units": "degrees_north"})


def lattice(columns, rows, jitter=0.25, quads=False, seed=0):
    """Nodes about a unit apart, straight along the outline, and their anticlockwise faces."""
    y, x = np.mgrid[:rows, :columns].astype(float)
    for axis in (x, y):
        axis[1:-1, 1:-1] += np.random.default_rng([seed, int(axis is x)]).uniform(
            -jitter, jitter, axis[1:-1, 1:-1].shape
        )
    number = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (
        n.ravel() for n in (number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1])
    )
    faces = np.c_[a, b, c, d] if quads else np.r_[np.c_[a, b, c], np.c_[a, c, d]]
    return x.ravel(), y.ravel(), faces


def globe(count):
    """The longitudes and latitudes of a Fibonacci spiral, and its anticlockwise triangles."""
    steps = np.arange(count) + 0.5
    lon, lat = steps * 137.50776405 % 360, np.degrees(np.arcsin(1 - 2 * steps / count))
    points = unit_vectors(lon, lat)
    faces = ConvexHull(points).simplices
    backwards = np.linalg.det(points[faces]) < 0
    faces[backwards] = faces[backwards, ::-1]
    return lon, lat, faces


def centres(x, y, faces, spherical=False):
    if spherical:
        return degrees_of(unit_vectors(x, y)[faces].mean(1))
    return x[faces].mean(1), y[faces].mean(1)


def edges_of(faces):
    return np.unique(np.sort(np.c_[faces.ravel(), np.roll(faces, -1, 1).ravel()]), axis=0)


def ugrid(x, y, faces, attrs=PLANE, edges=None, **fields):
    """A field is a (dimensions, values) pair, or the values on the nodes."""
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "node_x node_y",
        "face_node_connectivity": "face_nodes",
    }
    variables = {"face_nodes": (("face", "corner"), faces, {"start_index": 0})}
    if edges is not None:
        topology["edge_node_connectivity"] = "edge_nodes"
        variables["edge_nodes"] = ("edge", "two"), edges, {"start_index": 0}
    variables |= {k: v if isinstance(v, tuple) else ("node", v) for k, v in fields.items()}
    coords = {"node_x": ("node", x, attrs[0]), "node_y": ("node", y, attrs[1])}
    return xr.Dataset({**variables, "topology": ((), 0, topology)}, coords)


def waves(x, y, length=8.0):
    k = 2 * np.pi / length
    return (np.sin(k * (0.8 * x + 0.6 * y) + 1) + np.cos(k * (0.96 * y - 0.28 * x))) / 2


def on_earth(lon, lat):
    x, y, z = np.moveaxis(unit_vectors(lon, lat), -1, 0)
    return np.exp(x) * np.sin(3 * y + z)


def grid(x, y, names=("x", "y")):
    return xr.Dataset(coords={names[0]: np.asarray(x, float), names[1]: np.asarray(y, float)})


def worst(result, truth):
    """The largest error of a result on a grid, where it must have a value everywhere."""
    y, x = (result[dim].values for dim in result.dims[-2:])
    return np.abs(result.values - truth(*np.meshgrid(x, y))).max()


def two_seas(quads=False, gap=None):
    """A sea of 1s below a missing row of elements, from y = 9 to 10, and one of 5s above it.

    With a `gap`, the row is whole from that x on.
    """
    x, y, faces = lattice(30, 21, 0.2, quads)
    middle_x, middle_y = centres(*lattice(30, 21, 0, quads))
    faces = faces[(np.abs(middle_y - 9.5) > 0.5) | (middle_x > (gap or 99))]
    level = np.where(lattice(30, 21, 0)[1] < 9.5, 1.0, 5.0)
    return ugrid(x, y, faces, level=level, on_faces=("face", level[faces[:, 0]]))
