"""The polygons of a mesh. Their sides are straight in a plane, and great circles on a sphere."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plfe._jit.decorators import kernel
from plfe.arrays import Floats, Ints
from plfe.geometry.surfaces import length

_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class Faces:
    """A face with fewer corners than the widest has −1 after its last."""

    spherical: bool
    vertices: Floats  # (vertices, 3): on the unit sphere, or in the plane z = 0
    corners: Ints  # (faces, most corners)

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def counts(self) -> Ints:
        return (self.corners >= 0).sum(1, dtype=np.int16)

    def following(self, table: Ints, rows: slice | Ints = slice(None)) -> Ints:
        """For a table with an entry at each corner, the entry at the next corner of the face."""
        table, counts = table[rows], self.counts[rows]
        after = np.roll(table, -1, axis=1)
        short = np.flatnonzero(counts < table.shape[1])
        after[short, counts[short] - 1], after[short, -1] = table[short, 0], -1
        return after

    def outlines(self, rows: slice | Ints) -> Floats:
        """The corners in space, with a face's first corner in place of each that it lacks."""
        corners = self.corners[rows]
        return self.vertices.take(np.where(corners < 0, corners[:, :1], corners), axis=0)

    def centres(self, rows: slice | Ints) -> Floats:
        """The mean of each face's corners."""
        corners = self.corners[rows]
        total = np.zeros((len(corners), 3))
        for k, column in enumerate(corners.T):
            own = self.vertices.take(column, axis=0)
            total += own if k < 3 else own * (column >= 0)[:, None]
        return total / (length(total) if self.spherical else self.counts[rows])[:, None]

    def all_centres(self) -> Floats:
        return np.concatenate([self.centres(rows) for rows in self.batches()])

    def shapes(self, rows: slice | Ints) -> tuple[Floats, Floats]:
        """About the area of each face, which is negative if it is clockwise, and its radius."""
        corners, centres = np.ascontiguousarray(self.corners[rows]), self.centres(rows)
        areas, radii = np.zeros((2, len(corners)))
        _measure(self.vertices, corners, centres, self.spherical, areas, radii)
        return areas, radii

    def batches(self) -> Iterator[slice]:
        """Runs of faces whose corners in space take little memory."""
        return (slice(start, start + _BATCH) for start in range(0, len(self), _BATCH))

    def sides(self) -> Ints:
        """A number for the side after each corner, equal in the faces that share it, or −1."""
        return side_numbers(self.corners, self.following(self.corners), len(self.vertices))


def side_numbers(first: Ints, second: Ints, vertices: int) -> Ints:
    low, high = np.minimum(first, second), np.maximum(first, second)
    return np.where(low < 0, -1, low.astype(np.int64) * vertices + high)


@kernel
def _measure(
    vertices: Floats, corners: Ints, centres: Floats, spherical: bool, areas: Floats, radii: Floats
) -> None:
    for face in range(len(corners)):
        x, y, z = centres[face, 0], centres[face, 1], centres[face, 2]
        up, a, b, c = (x, y, z) if spherical else (0.0, 0.0, 1.0), 0.0, 0.0, 0.0
        for k in range(corners.shape[1] + 1):
            vertex = corners[face, k if k < corners.shape[1] and corners[face, k] >= 0 else 0]
            u, v, w = vertices[vertex, 0] - x, vertices[vertex, 1] - y, vertices[vertex, 2] - z
            turn = up[0] * (b * w - c * v) + up[1] * (c * u - a * w) + up[2] * (a * v - b * u)
            areas[face] += turn / 2
            radii[face], a, b, c = max(radii[face], math.sqrt(u * u + v * v + w * w)), u, v, w
