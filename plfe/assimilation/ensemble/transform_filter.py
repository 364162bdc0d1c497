"""The local ensemble transform Kalman filter, patch by patch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.ensemble.coarse_transforms import coarse_transforms
from plfe.assimilation.ensemble.transforms import (
    global_transform,
    held_out_fits,
    local_transforms,
    vertical_taper,
)
from plfe.assimilation.local_problems import (
    AnalysedNodes,
    LocalProblem,
    point_problems,
    within_reach,
)
from plfe.assimilation.observations import AnalysisPoints, ObservationArrays
from plfe.geometry.grid_geometry import GridGeometry
from plfe.geometry.surfaces import PatchChart

_BATCH_VALUES = 1 << 17


@dataclass(frozen=True)
class EnsembleFilter:
    members: int
    localised: bool = True
    inflation: float = 1.0
    relaxation: float = 0.0
    extend: int = 0

    @property
    def patch_size(self) -> float:
        return min(5.0, 160 / self.members) if self.localised else np.inf

    @property
    def reach(self) -> float:
        return 1.0 if self.localised else np.inf

    @property
    def coast_width(self) -> float:
        return 1.7 if self.localised else np.inf

    def candidates(self, tree: KDTree, centre: Floats, radius: float) -> Ints:
        return within_reach(tree, centre, radius + self.reach)

    def halo(self, core: PatchChart, observations: ObservationArrays) -> float:
        return self.reach

    def too_large(self, core: PatchChart, gaps: Floats) -> bool:
        return core.width > 2 * self.patch_size

    def solve(
        self,
        region: AnalysedNodes,
        state: Floats,
        observations: ObservationArrays,
        water: Bools | None = None,
        depths: Floats | None = None,
    ) -> Floats:
        """The change to each member of a `state` (rows, columns, fields, members).

        Where any member of a field is missing, none of them changes. `depths` asks for a vertical
        taper. It is in units of that taper's support, and is (rows or 1, columns or 1, fields).
        """
        departures = state - state.mean(axis=-1, keepdims=True)
        valid = np.isfinite(departures).all(axis=-1)
        departures[~valid] = 0
        widening = np.sqrt(self.inflation)
        change = (widening - 1) * departures
        departures *= widening
        observations = replace(observations, background=widening * observations.background)
        if depths is None:
            change += self._corrections(region, departures, valid, observations, water)
        elif depths[..., 0].size > 1:
            self._follow_terrain(region, departures, depths, observations, water, change)
        else:
            for depth in np.unique(depths):
                fields = np.flatnonzero(np.isclose(depths[0, 0], depth, 0, 0, equal_nan=True))
                taper = vertical_taper(np.array([depth]), observations.others[:, 0])[0]
                near = observations[taper > 0]
                near = replace(near, error=near.error / np.sqrt(taper[taper > 0]))
                own = departures[:, :, fields], valid[:, :, fields]
                change[:, :, fields] += self._corrections(region, *own, near, water)
        if self.relaxation:
            self._relax(change, departures, widening)
        return change

    def solve_points(
        self,
        grid: GridGeometry,
        targets: AnalysisPoints,
        observations: ObservationArrays,
        water: Bools | None,
        departures: Floats,
    ) -> Floats:
        """The increment and its error where the members have `departures` (points, members)."""
        departures, widening = departures * np.sqrt(self.inflation), np.sqrt(self.inflation)
        observations = replace(observations, background=widening * observations.background)
        spread = np.sqrt(np.square(departures).sum(axis=1) / (self.members - 1))
        out = np.array([np.zeros_like(spread), spread])
        for _, rows, near in point_problems(grid, targets, observations, self, water):
            own = np.minimum(np.searchsorted(near, targets.own[rows]), len(near) - 1)
            own = np.where(near[own] == targets.own[rows], own, -1)
            local = observations[near].moved_to(observations.points[near] * self.localised)
            places = targets.points[rows] * self.localised, targets.others[rows, 0]
            out[:, rows] = held_out_fits(*places, departures[rows], own, local)
        return out

    def _corrections(
        self,
        region: AnalysedNodes,
        departures: Floats,
        valid: Bools,
        observations: ObservationArrays,
        water: Bools | None,
    ) -> Floats:
        if not self.localised and water is None:
            return departures @ global_transform(observations)
        change = np.zeros_like(departures)
        for problem in region.local_problems(
            np.asarray(valid.any(axis=-1)), observations, self, water
        ):
            rows, columns = problem.in_region
            for batch, weights, transforms in self._transforms(problem):
                nodes = np.ix_(rows[batch], columns)
                change[nodes] += departures[nodes] @ transforms * weights[..., None, None]
        return change

    def _follow_terrain(
        self,
        region: AnalysedNodes,
        departures: Floats,
        depths: Floats,
        observations: ObservationArrays,
        water: Bools | None,
        change: Floats,
    ) -> None:
        """Levels that slope need a transform at every node."""
        wet = np.asarray(departures.any(axis=(2, 3)))
        batch = max(8 * _BATCH_VALUES // self.members**2, 1)
        for problem in region.local_problems(wet, observations, self, water):
            down, across = np.nonzero(problem.weights)
            local = problem.observations.moved_to(problem.observations.points * self.localised)
            for start in range(0, len(down), batch):
                j, i = down[start : start + batch], across[start : start + batch]
                points = problem.core.points[problem.in_patch[0][j], problem.in_patch[1][i]]
                for field in range(departures.shape[2]):
                    at = problem.in_region[0][j], problem.in_region[1][i], field
                    transforms = local_transforms(points * self.localised, local, depths[at])
                    moved = np.einsum("pm,pmn->pn", departures[at], transforms)
                    change[at] += moved * problem.weights[j, i, None]

    def _transforms(self, problem: LocalProblem) -> Iterator[tuple[slice, Floats, Floats]]:
        """For a few of a problem's rows at a time, their weights and transforms."""
        if not self.localised:
            yield slice(None), problem.weights, global_transform(problem.observations)
            return
        down, across = problem.in_patch
        points = problem.core.points[np.ix_(down, across)]
        coarse = (
            None
            if problem.scattered
            else coarse_transforms(problem.core.points, problem.observations)
        )
        weights = problem.weights
        if coarse is not None and not coarse.observed.all():
            # Interpolation must not carry a correction past the taper's support.
            tree = KDTree(problem.observations.points)
            weights = weights * (tree.query(points, distance_upper_bound=1)[0] < 1)
        count = max(_BATCH_VALUES // (len(across) * self.members**2), 1 if coarse else 6)
        for start in range(0, len(down), count):
            batch = slice(start, start + count)
            wanted = weights[batch] > 0
            if not wanted.any():
                continue
            if coarse is not None:
                transforms = coarse.at(down[batch], across)
            else:
                transforms = np.zeros((*wanted.shape, self.members, self.members))
                transforms[wanted] = local_transforms(points[batch][wanted], problem.observations)
            yield batch, weights[batch], transforms

    def _relax(self, change: Floats, prior: Floats, widening: float) -> None:
        """Move the spread part of the way back to the prior's (Whitaker and Hamill, 2012)."""
        posterior = prior / widening + change
        posterior -= posterior.mean(axis=-1, keepdims=True)
        before, after = (np.einsum("...m,...m->...", part, part) for part in (prior, posterior))
        ratio = np.sqrt(np.divide(before, after, out=np.ones_like(after), where=after > 0))
        posterior *= self.relaxation * (ratio[..., None] - 1)
        change += posterior
