"""The local problems of an analysis on a mesh, whose patches are clusters of its nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.local_problems import Locality, LocalProblem, ball_of
from plfe.assimilation.observations import ObservationArrays
from plfe.geometry.mesh.links import Links
from plfe.geometry.surfaces import PatchChart, Surface

_FEWEST, _MOST = 64, 2048  # nodes in a cluster
_ONE_ROW = np.zeros(1, np.int64)


def clusters_of(points: Floats, size: float) -> list[Ints]:
    """Groups of the points that are about `size` wide. They depend on the whole mesh alone."""
    pending, clusters = [np.flatnonzero(np.isfinite(points).all(1))], list[Ints]()
    while pending:
        sides = np.ptp(own := points[rows := pending.pop()], axis=0)
        along = own[:, sides.argmax()]
        below = along < np.median(along)
        if len(rows) <= (_MOST if sides.max() <= size else _FEWEST) or not below.any():
            clusters.append(rows)
        else:
            pending += [rows[below], rows[~below]]
    return clusters


@dataclass(frozen=True, eq=False)
class MeshGeometry:
    """Some of a mesh's sites. As a node of an observation, a site is (0, its number) or (0, −1)."""

    surface: Surface
    points: Floats
    links: Links
    numbers: Ints  # in the whole mesh, ascending

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def typical_steps(self) -> list[float]:
        run, other = self.links.of(
            some := np.arange(0, len(self.points), len(self.points) // 999 + 1)
        )
        steps = np.linalg.norm(self.points[other] - self.points[some[run]], axis=1)
        return [float(np.median(steps)) if len(steps) else 0.0]

    def near(self, centre: Floats, distance: float) -> Ints:
        if np.isinf(distance):
            return np.arange(len(self.points))
        return np.array(self.tree.query_ball_point(centre, distance, return_sorted=True), np.int64)

    def part(self, sites: Ints) -> Self:
        anew = np.full(len(self.points), -1, np.int32)
        anew[sites] = np.arange(len(sites))
        links = self.links.among(sites, anew)
        return replace(self, points=self.points[sites], links=links, numbers=self.numbers[sites])

    def bodies_near(self, water: Bools, core: PatchChart, halo: float) -> "MeshBodies":
        """The bodies of water within `halo` of a core. `water` is a row, with an entry a site."""
        near = self.near(core.centre, halo + 1.1 * np.hypot(core.half_u, core.half_v) + 1e-9)
        part = self.part(near[core.gap(core.localise(self.points[near])) <= halo])
        wet = water[0, np.searchsorted(self.numbers, part.numbers)]
        labels = np.zeros(len(wet) + 1, np.int64)
        joined = part.links.matrix()[wet][:, wet]
        labels[:-1][wet] = connected_components(joined, directed=False)[1] + 1
        return MeshBodies(part, labels)


@dataclass(frozen=True, eq=False)
class MeshBodies:
    """Numbers the water of some sites. Land, and all that is further off, is 0."""

    geometry: MeshGeometry
    labels: Ints  # with one more, which is 0

    def at_sites(self, numbers: Ints, labels: Ints | None = None) -> Ints:
        known = self.geometry.numbers
        at = np.searchsorted(known, numbers)
        at = np.where(np.append(known, -2)[at] == numbers, at, -1)
        return (self.labels if labels is None else labels)[at]

    def at_points(self, nodes: Floats, reach: int = 0) -> Ints:
        """The water of each point's site, which on land may be `reach` links off."""
        labels = self.labels.copy()
        for _ in range(reach):
            run, other = self.geometry.links.of(dry := np.flatnonzero(labels[:-1] == 0))
            np.maximum.at(labels, dry[run], labels[other])
        return self.at_sites(nodes[:, 1].astype(np.int64), labels)


@dataclass(frozen=True, eq=False)
class NodeCluster:
    """A patch's nodes, and those of them that are in a task."""

    points: Floats
    in_region: Ints
    in_patch: Ints
    sites: Ints  # of those in the task


@dataclass(frozen=True, eq=False)
class MeshNodes:
    """The nodes that one task analyses, which are a part of one row."""

    grid: MeshGeometry  # holds the sites among which barriers are sought
    clusters: list[NodeCluster]

    def nearby(self, tree: KDTree, locality: Locality) -> Ints:
        """The points of `tree` that any of these patches may use, in ascending order."""
        found = [locality.candidates(tree, *ball_of(each.points)) for each in self.clusters]
        return np.unique(np.concatenate([_ONE_ROW[:0], *found]))

    def local_problems(
        self, wet: Bools, observations: ObservationArrays, locality: Locality, water: Bools | None
    ) -> Iterator[LocalProblem]:
        """As for the nodes of a grid."""
        if not len(observations):
            return
        tree = KDTree(observations.points)
        for cluster in self.clusters:
            centre, radius = ball_of(cluster.points)
            near, own = (
                observations[locality.candidates(tree, centre, radius)],
                wet[0, cluster.in_region],
            )
            if not (len(near) and own.any()):
                continue
            core = PatchChart(self.grid.surface, cluster.points[None], centre)
            local = near.moved_to(core.localise(near.points))
            gaps = core.gap(local.points)
            halo = locality.halo(core, local[gaps <= locality.reach])
            at_nodes, at_points = own.astype(np.int64), (gaps <= halo).astype(np.int64)
            if water is not None and at_points.any():
                bodies = self.grid.bodies_near(water, core, halo)
                at_nodes *= bodies.at_sites(cluster.sites)
                at_points *= bodies.at_points(local.nodes, locality.extend)
            for body in np.intersect1d(at_nodes, at_points[at_points > 0]):
                ours, theirs = at_nodes == body, at_points == body
                places = (_ONE_ROW, cluster.in_region[ours]), (_ONE_ROW, cluster.in_patch[ours])
                weights = np.ones((1, np.count_nonzero(ours)))
                yield LocalProblem(
                    core, *places, weights, local[theirs], gaps[theirs], scattered=True
                )
