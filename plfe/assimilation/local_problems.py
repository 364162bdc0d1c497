"""A task's local problems: each is a patch's nodes, with the observations that correct them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.observations import AnalysisPoints, ObservationArrays
from plfe.geometry.grid_geometry import GridGeometry
from plfe.geometry.surfaces import PatchChart, length
from plfe.patches.blended.bands import BlendedPatch, PatchBands
from plfe.patches.blended.water_bodies import WaterBodies

_FEW = 200  # observations, which any number of targets may as well share


class Locality(Protocol):
    """How far a method looks, and how much it solves at once."""

    @property
    def reach(self) -> float:
        """The widest halo."""

    @property
    def coast_width(self) -> float:
        """The widest patch next to a barrier. A wide one would find a way round most of them."""

    @property
    def patch_size(self) -> float: ...

    @property
    def extend(self) -> int:
        """How many nodes an observation on land may be from its water."""

    def candidates(self, tree: KDTree, centre: Floats, radius: float) -> Ints:
        """The observations that the targets in a ball may use, in ascending order."""

    def halo(self, core: PatchChart, observations: ObservationArrays) -> float: ...

    def too_large(self, core: PatchChart, gaps: Floats) -> bool: ...


@dataclass(frozen=True, eq=False)
class TaskNodes:
    """The nodes rows × columns that one task analyses."""

    grid: GridGeometry  # covers `footprint` at least
    bands: PatchBands
    rows: Ints
    columns: Ints

    def patches(self) -> Iterator[BlendedPatch]:
        graph = self.bands.graph(self.rows, self.columns)
        return map(BlendedPatch.of, graph.core, graph.window)

    def footprint(self, halo: float = 0.0) -> tuple[range, range]:
        """The box that holds these patches, and `halo` round each."""
        boxes = [patch.box for patch in self.patches()]
        if halo:
            boxes = [self.grid.surroundings(*box, halo) for box in boxes]
        rows = range(min(box[0].start for box in boxes), max(box[0].stop for box in boxes))
        width = self.grid.shape[1]
        held = np.unique(
            np.concatenate([np.array(box) for box in {box[1] for box in boxes}]) % width
        )
        if not self.grid.periodic or len(held) == width:
            return rows, range(held[0], held[-1] + 1)
        # Leave out the widest run of columns that is not needed, wherever on the circle it is.
        jumps = np.diff(held, prepend=held[-1] - width)
        first = held[jumps.argmax()]
        return rows, range(first, first + width - jumps.max() + 1)

    def nearby(self, tree: KDTree, locality: Locality) -> Ints:
        """The points of `tree` that any of these patches may use, in ascending order."""
        found = [locality.candidates(tree, *self.grid.ball(*patch.box)) for patch in self.patches()]
        return np.unique(np.concatenate(found))

    def local_problems(
        self, wet: Bools, observations: ObservationArrays, locality: Locality, water: Bools | None
    ) -> Iterator["LocalProblem"]:
        """The local problems that correct the `wet` nodes.

        With `water`, a mask of `grid`, observations correct only the water that they are in.
        """
        if not len(observations) or not wet.any():
            return
        grid, tree = self.grid, KDTree(observations.points)
        for patch in self.patches():
            near = observations[locality.candidates(tree, *grid.ball(*patch.box))]
            box = patch.box if water is None else grid.surroundings(*patch.box, locality.reach)
            yield from _Divider(self, wet, locality, water, box).local_problems(patch, near)


@dataclass(frozen=True, eq=False)
class LocalProblem:
    core: PatchChart
    in_region: tuple[Ints, Ints]  # the rows and columns of the region that the patch holds
    in_patch: tuple[Ints, Ints]  # the same nodes, counted from the patch's corner
    weights: Floats  # the patch's share of those nodes; 0 on land and in other waters
    observations: ObservationArrays  # in the core's frame
    gaps: Floats  # their distances from the core
    scattered: bool = False  # whether the core's nodes are a list, and not rows and columns


class AnalysedNodes(Protocol):
    """The nodes that one task analyses, of a grid or of a mesh."""

    def nearby(self, tree: KDTree, locality: Locality) -> Ints: ...

    def local_problems(
        self, wet: Bools, observations: ObservationArrays, locality: Locality, water: Bools | None
    ) -> Iterator[LocalProblem]: ...


def within_reach(tree: KDTree, centre: Floats, distance: float) -> Ints:
    if math.isinf(distance):
        return np.arange(tree.n)
    return np.array(tree.query_ball_point(centre, distance, return_sorted=True), np.int64)


def ball_of(points: Floats) -> tuple[Floats, float]:
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return centre, float(length(points - centre).max())


def box_of(grid: GridGeometry, nodes: Floats, halo: float) -> tuple[range, range]:
    """The rows and columns within `halo` of some fractional nodes."""
    low = np.clip(np.floor(nodes.min(axis=0)), 0, np.array(grid.shape) - 2).astype(int)
    high = np.maximum(np.ceil(nodes.max(axis=0)).astype(int), low + 1)
    return grid.surroundings(*grid.clip(*map(range, low, high + 1)), halo)


def _bodies_near(grid: Any, water: Bools, nodes: Floats, chart: PatchChart, halo: float) -> Any:
    if isinstance(grid, GridGeometry):
        return WaterBodies(grid, water, box_of(grid, nodes, halo), chart, halo)
    return grid.bodies_near(water, chart, halo)


def point_problems(
    grid: Any,
    targets: AnalysisPoints,
    observations: ObservationArrays,
    locality: Locality,
    water: Bools | None,
) -> Iterator[tuple[Floats, Ints, Ints]]:
    """Small clusters of scattered targets: each one's centre, its targets and its observations."""
    if not len(observations):
        return
    tree, pending = KDTree(observations.points), [np.arange(len(targets.own))]
    widest = locality.patch_size if water is None else locality.coast_width
    while pending:
        points = targets.points[rows := pending.pop()]
        centre, radius = ball_of(points)
        near = locality.candidates(tree, centre, radius)
        if 2 * radius > widest and len(near) > (_FEW if water is None else 0):
            order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
            pending += np.array_split(rows[order], 2)
        elif len(near) and water is None:
            yield centre, rows, near
        elif len(near) and water is not None:
            chart = PatchChart(grid.surface, points, centre)
            bodies = _bodies_near(grid, water, targets.nodes[rows], chart, locality.reach)
            ours = bodies.at_points(targets.nodes[rows], locality.extend)
            theirs = bodies.at_points(observations.nodes[near], locality.extend)
            for body in np.intersect1d(ours, theirs[theirs > 0]):
                yield centre, rows[ours == body], near[theirs == body]


@dataclass(frozen=True, eq=False)
class _Divider:
    region: TaskNodes
    wet: Bools
    locality: Locality
    water: Bools | None
    surroundings: tuple[range, range]

    def local_problems(
        self, patch: BlendedPatch, near: ObservationArrays
    ) -> Iterator[LocalProblem]:
        region, grid = self.region, self.region.grid
        rows, down = patch.rows.find(region.rows, grid.shape[0])
        columns, across = patch.columns.find(region.columns, grid.shape[1])
        wet = self.wet[np.ix_(rows, columns)]
        if not len(near) or not wet.any():
            return
        points = grid.points(*map(np.array, patch.box))
        core = PatchChart(grid.surface, points, grid.ball(*patch.box)[0])
        local = near.moved_to(core.localise(near.points))
        gaps = core.gap(local.points)
        halo = self.locality.halo(core, local[gaps <= self.locality.reach])
        inside = gaps <= halo
        if not inside.any():
            return
        bodies = self._bodies(core, halo)
        by_a_barrier = bodies is not None and core.width > self.locality.coast_width
        if (by_a_barrier or self.locality.too_large(core, gaps[inside])) and (
            parts := patch.split(grid)
        ):
            for part in parts:
                yield from self.local_problems(part, near[inside])
            return

        weights = np.outer(patch.rows.weights[down], patch.columns.weights[across]) * wet
        at_nodes: Ints = np.ones(1, dtype=np.int64)
        at_points: Ints = inside.astype(np.int64)
        if bodies is not None:
            at_nodes = bodies.at_nodes(region.rows[rows, None], region.columns[columns]) * wet
            at_points = bodies.at_points(local.nodes, self.locality.extend) * inside
        for body in np.intersect1d(at_nodes, at_points[at_points > 0]):
            own = at_points == body
            share = weights * (at_nodes == body)
            yield LocalProblem(core, (rows, columns), (down, across), share, local[own], gaps[own])

    def _bodies(self, core: PatchChart, halo: float) -> WaterBodies | None:
        if self.water is None:
            return None
        bodies = WaterBodies(self.region.grid, self.water, self.surroundings, core, halo)
        return bodies if bodies.has_land else None
