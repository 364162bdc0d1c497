"""A mesh as the numerics see it: sites, the links between them, and any faces.

A site is a place where a value stands: a node, the centre of a face or the middle of an edge.
Sites are numbered in `spatial_order`, so no result depends on how the file numbers them.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints, sorted_distinct
from plfe.geometry.mesh.faces import Faces, side_numbers
from plfe.geometry.mesh.links import Links, across_sides, between_bare_nodes
from plfe.geometry.mesh.location import FaceFinder
from plfe.geometry.mesh.ordering import distinct, spatial_order
from plfe.geometry.ragged import runs
from plfe.geometry.surfaces import length

Location = Literal["node", "face", "edge"]

_SAME_PLACE = 1e-11  # of the largest coordinate
_TIE = 1 + 1e-9
_MOST_TIED = 4


@dataclass(frozen=True, eq=False)
class Mesh:
    """A value that has no position, or that belongs to no face, has no site."""

    spherical: bool
    points: Floats  # (sites, 3)
    stored: Ints  # where the values are stored, in the order of their sites
    repeats: Ints | None = None  # where each site's values start in `stored`, if any has several
    location: Location = "node"
    faces: Faces | None = None
    face_sites: Ints | None = None  # for each face: its own site, or one for each corner or side

    @classmethod
    def of_nodes(cls, points: Floats, spherical: bool) -> Self:
        """Bare nodes. Those at one place are one site."""
        placed = np.flatnonzero(np.isfinite(points).all(1)).astype(np.int32)
        points = points[placed]
        order, starts = distinct(points, _SAME_PLACE * float(np.abs(points).max()))
        repeats = None if len(starts) == len(order) else np.r_[starts, len(order)]
        return cls(spherical, points[order[starts]], placed[order], repeats)

    @classmethod
    def on_faces(
        cls, faces: Faces, location: Location, points: Floats, edges: Ints | None = None
    ) -> Self:
        """Values at `points`, which are the faces' nodes, their centres, or on `edges`."""
        held = faces.corners if location == "node" else np.arange(len(faces))[:, None]
        if edges is not None:
            keys, sides = side_numbers(edges[:, 0], edges[:, 1], len(faces.vertices)), faces.sides()
            order = np.argsort(keys)
            held = order[np.searchsorted(keys, sides, sorter=order).clip(max=len(keys) - 1)]
            held = np.where((keys[held] == sides) & (sides >= 0), held, -1)
        used = np.zeros(len(points) + 1, bool)
        used[held] = True
        stored = np.flatnonzero(used[:-1]).astype(np.int32)
        stored = stored[spatial_order(points[stored])]
        sites = np.full(len(points) + 1, -1, np.int32)
        sites[stored] = np.arange(len(stored))
        return cls(faces.spherical, points[stored], stored, None, location, faces, sites[held])

    def __len__(self) -> int:
        return len(self.points)

    def __getstate__(self) -> dict[str, Any]:
        kept = {"links", *(each.name for each in fields(self))}
        return {name: value for name, value in vars(self).items() if name in kept}

    @cached_property
    def links(self) -> Links:
        faces, sites = self.faces, self.face_sites
        if faces is None or sites is None:
            return between_bare_nodes(self.points, self.tree)
        if self.location == "face":
            return across_sides(faces.sides(), sites[:, 0], len(self))
        return Links.between(sites.ravel(), faces.following(sites).ravel(), len(self))

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _finder(self) -> FaceFinder:
        assert self.faces is not None
        return FaceFinder(self.faces)

    @property
    def first_stored(self) -> Ints:
        """Where each site's value is stored, or the first of its values."""
        return self.stored if self.repeats is None else self.stored[self.repeats[:-1]]

    @cached_property
    def on_edge(self) -> Bools:
        """The sites of the faces that have a side which no other face shares."""
        found = np.zeros(len(self) + 1, bool)
        if self.faces is not None and self.face_sites is not None:
            sides = self.faces.sides()
            keys, counts = np.unique(sides[sides >= 0], return_counts=True)
            found[self.face_sites[np.isin(sides, keys[counts == 1]).any(1)]] = True
        return found[:-1]

    def spacing(self, sites: Ints) -> Floats:
        """How far apart the sites are there: the longest link of each."""
        run, other = self.links.of(sites)
        longest = np.zeros(len(sites))
        np.maximum.at(longest, run, length(self.points[other] - self.points[sites[run]]))
        return longest

    def values_of(self, sites: Ints) -> tuple[Ints, Ints | None]:
        """Where some sites' values are stored, and where each one's start if any has several."""
        if self.repeats is None:
            return self.stored[sites], None
        run, place = runs(self.repeats[sites + 1] - self.repeats[sites])
        return self.stored[self.repeats[sites][run] + place], np.flatnonzero(place == 0)

    def anchors(self, points: Floats, reach: int = 0) -> tuple[Ints, Ints]:
        """Pairs of a point and a site that gives it a value if it is wet, in ascending order.

        A point between equally near sites has several, and one off the mesh has none. `reach` lets
        a point be so many spacings from its nearest site.
        """
        placed = np.flatnonzero(np.isfinite(points).all(1))
        points = np.ascontiguousarray(points[placed])
        point, site = self._nearest(points, 1) if self.faces is None else self._in_faces(points)
        if reach:
            off = np.flatnonzero(np.bincount(point, minlength=len(points)) == 0)
            further, sites = self._nearest(points[off], reach + 0.5 * (self.location == "face"))
            point, site = np.r_[point, off[further]], np.r_[site, sites]
        pairs = sorted_distinct(placed[point] * len(self) + site)
        return pairs // len(self), (pairs % len(self)).astype(np.int32)

    def _in_faces(self, points: Floats) -> tuple[Ints, Ints]:
        assert self.face_sites is not None
        point, face = self._finder(points)
        sites = self.face_sites[face]
        distances = np.where(sites < 0, np.inf, length(self.points[sites] - points[point, None]))
        row, column = np.nonzero((distances <= distances.min(1)[:, None] * _TIE) & (sites >= 0))
        return point[row], sites[row, column]

    def _nearest(self, points: Floats, spacings: float) -> tuple[Ints, Ints]:
        ranks = [*range(1, min(_MOST_TIED, len(self)) + 1)]
        distances, sites = self.tree.query(
            points, ranks, distance_upper_bound=spacings * self._widest
        )
        found = sites < len(self)
        # One node alone may be in a tight cluster, so its nearest few say how far apart they are.
        room = np.zeros(sites.shape)
        some, back = np.unique(sites[found], return_inverse=True)
        room[found] = spacings * self.spacing(some)[back]
        near = distances[:, :1] <= _TIE * room.max(1, keepdims=True)
        point, rank = np.nonzero(near & found & (distances <= _TIE * distances[:, :1]))
        return point, sites[point, rank]

    @cached_property
    def _widest(self) -> float:
        """Far more than any spacing. It keeps a search from the far side of the Earth short."""
        parts = np.array_split(np.arange(len(self)), len(self) // 2**19 + 1)
        return 2 * max(float(self.spacing(part).max()) for part in parts) + 1e-100
