"""Finding the faces that hold some points."""

import math

import numpy as np
from scipy.spatial import KDTree

from plfe._jit.decorators import kernel
from plfe.arrays import Floats, Ints, sorted_distinct
from plfe.geometry.mesh.faces import Faces

_PAIRS = 2**20
_ON_SIDE = 1e-7  # of the side's length
_OUTSIDE, _INSIDE, _ON_OUTLINE = range(3)


class FaceFinder:
    """Keeps a k-d tree of centres for each size of face, so a search knows where it may stop."""

    def __init__(self, faces: Faces) -> None:
        self.faces = faces
        radii = np.concatenate([faces.shapes(rows)[1] for rows in faces.batches()]) * (1 + 1e-6)
        sizes = (np.log(radii.max() / radii) / math.log(3)).astype(np.int8)
        self._classes = []
        for size in np.argsort(-np.bincount(sizes)):
            if len(members := np.flatnonzero(sizes == size).astype(np.int32)):
                batches = np.split(members, range(_PAIRS, len(members), _PAIRS))
                centres = np.concatenate([faces.centres(batch) for batch in batches])
                tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
                self._classes.append((members, tree, float(radii[members].max())))

    def __call__(self, points: Floats) -> tuple[Ints, Ints]:
        """Pairs of a point and a face that holds it. A point on a side has a pair for each face."""
        settled, found = np.zeros(len(points), bool), [np.zeros((2, 0), np.int64)]
        for members, tree, radius in self._classes:
            pending, seen = np.flatnonzero(~settled), 0
            while len(pending) and seen < len(members):
                wanted, more = min(6 * seen or 1, len(members)), []
                for some in np.array_split(pending, -(-len(pending) * wanted // _PAIRS)):
                    # Of faces equally far the tree returns any, so each round starts again.
                    near = tree.query(points[some], wanted, distance_upper_bound=radius)[1]
                    near = near.reshape(len(some), wanted)
                    row, column = np.nonzero(near < len(members))
                    point, face = some[row], members[near[row, column]].astype(np.int64)
                    where = self._tested(points, point, face)
                    settled[point[where == _INSIDE]] = True
                    found.append(np.array([point, face])[:, where != _OUTSIDE])
                    more.append(some[(near[:, -1] < len(members)) & ~settled[some]])
                pending, seen = np.concatenate(more), wanted
        point, face = np.concatenate(found, axis=1)
        pairs = sorted_distinct(point * len(self.faces) + face)
        return pairs // len(self.faces), pairs % len(self.faces)

    def _tested(self, points: Floats, point: Ints, face: Ints) -> Ints:
        faces, where = self.faces, np.empty(len(point), np.int8)
        _cast_rays(faces.vertices, faces.corners, faces.spherical, points, point, face, where)
        return where


@kernel
def _cast_rays(
    vertices: Floats,
    corners: Ints,
    spherical: bool,
    points: Floats,
    point: Ints,
    face: Ints,
    where: Ints,
) -> None:
    """Count the sides that a ray crosses, as seen from straight above the point."""
    for pair in range(len(point)):
        x, y, z = points[point[pair], 0], points[point[pair], 1], points[point[pair], 2]
        ex, ey, nx, ny, nz = 1.0, 0.0, 0.0, 1.0, 0.0
        ring = math.sqrt(x * x + y * y)
        if spherical and ring > 0:
            ex, ey, nx, ny, nz = -y / ring, x / ring, -z * x / ring, -z * y / ring, ring
        inside, touches, u0, v0, count = False, False, 0.0, 0.0, corners.shape[1]
        while corners[face[pair], count - 1] < 0:
            count -= 1
        for k in range(count + 1):
            vertex = corners[face[pair], k if k < count else 0]
            a, b, c = vertices[vertex, 0] - x, vertices[vertex, 1] - y, vertices[vertex, 2] - z
            u, v = a * ex + b * ey, a * nx + b * ny + c * nz
            cross, slack = u0 * v - u * v0, _ON_SIDE * ((u - u0) ** 2 + (v - v0) ** 2)
            if k and abs(cross) <= slack and u0 * u + v0 * v <= slack:
                touches = True
            elif k and (v0 > 0) != (v > 0) and (cross > 0) == (v > 0):
                inside = not inside
            u0, v0 = u, v
        where[pair] = _ON_OUTLINE if touches else _INSIDE if inside else _OUTSIDE
