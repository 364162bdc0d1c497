"""The cell that each of a mesh's values stands for, as convex pieces."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.geometry.mesh.faces import Faces
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.geometry.surfaces import length

_GAP = 2.0  # A triangle between bare nodes that is so many spacings long spans land.


def cell_pieces(mesh: Mesh, rows: slice | Ints = slice(None)) -> tuple[Floats, Ints]:
    """The corners (pieces, 4, 3) that tile some faces, and the site that owns each piece.

    A face is its own cell. A node or an edge has its share of each face that it touches, up to the
    face's centre. A triangle repeats its last corner, and a piece turns the way that its face does.
    """
    faces, sites = mesh.faces, mesh.face_sites
    assert faces is not None and sites is not None, "Bare nodes need `with_faces` first."
    here, sites, counts = faces.outlines(rows), sites[rows], faces.counts[rows]
    real, after = faces.corners[rows] >= 0, np.roll(here, -1, axis=1)
    centres = np.broadcast_to(faces.centres(rows)[:, None], here.shape)
    if mesh.location == "node":
        ahead = _halfway(here, after, faces.spherical)
        behind = np.roll(ahead, 1, axis=1)
        behind[:, 0] = ahead[np.arange(len(ahead)), counts - 1]
        return np.stack([here, ahead, centres, behind], 2)[real], sites[real]
    whole = np.zeros(len(here), bool)
    if mesh.location == "face":
        turns = np.cross(after - here, np.roll(after, -1, axis=1) - after)[:, :4]
        convex = (np.einsum("fkd,fd->fk", turns, turns[:, 0]) > 0).all(1)
        whole, sites = (counts == 3) | ((counts == 4) & convex), np.broadcast_to(sites, real.shape)
    fanned, last = real & (sites >= 0) & ~whole[:, None], counts[whole, None] - 1
    own = np.take_along_axis(here[whole], np.minimum(np.arange(4), last)[..., None], axis=1)
    fans = np.stack([each[fanned] for each in (here, after, centres, centres)], 1)
    return np.concatenate([own, fans]), np.concatenate([sites[whole, 0], sites[fanned]])


def with_faces(mesh: Mesh) -> Mesh:
    """The mesh itself, or bare nodes with Delaunay's triangles, less those that span a gap."""
    if mesh.faces is not None:
        return mesh
    try:
        corners = _triangles(mesh.points, mesh.spherical).astype(np.int32)
    except (QhullError, ValueError):
        raise InputError(
            "The nodes lie along one line, or are too few to enclose an area, so they have no "
            "cells. Take point values instead."
        ) from None
    faces, spacing = Faces(mesh.spherical, mesh.points, corners), mesh.spacing(np.arange(len(mesh)))
    areas, radii = np.concatenate([faces.shapes(rows) for rows in faces.batches()], axis=1)
    kept = (np.abs(areas) > 1e-9 * radii**2) & (1.5 * radii <= _GAP * spacing[corners].max(1))
    return replace(mesh, faces=replace(faces, corners=corners[kept]), face_sites=corners[kept])


def _triangles(points: Floats, spherical: bool) -> Ints:
    middle = points.mean(0)
    if not spherical:
        return Delaunay(points[:, :2] - middle[:2]).simplices
    if length(middle) < 0.5:
        hull = ConvexHull(points)
        return hull.simplices[hull.equations[:, 3] < -0.1]  # The others close a missing cap.
    # A stereographic map keeps circles, and so Delaunay's triangles, and a small region's digits.
    local = points @ tangent_axes(middle[None] / length(middle), True)[0].T
    return Delaunay(local[:, :2] / (1 + local[:, 2:])).simplices


def _halfway(first: Floats, second: Floats, spherical: bool) -> Floats:
    total = first + second
    return total / (length(total)[..., None] if spherical else 2)
