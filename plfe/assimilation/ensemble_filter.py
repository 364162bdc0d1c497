"""The local ensemble transform Kalman filter, patch by patch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats
from plfe.assimilation.coarse_transforms import coarse_transforms
from plfe.assimilation.local_problems import LocalProblem, TaskNodes, local_problems
from plfe.assimilation.observations import ObservationArrays
from plfe.assimilation.transforms import global_transform, local_transforms
from plfe.geometry.surfaces import PatchChart

_BATCH_VALUES = 1 << 17


@dataclass(frozen=True)
class EnsembleFilter:
    members: int
    localised: bool = True
    inflation: float = 1.0
    relaxation: float = 0.0

    @property
    def patch_size(self) -> float:
        return min(5.0, 160 / self.members) if self.localised else np.inf

    @property
    def reach(self) -> float:
        return 1.0 if self.localised else np.inf

    @property
    def coast_width(self) -> float:
        return 1.7 if self.localised else np.inf

    def halo(self, core: PatchChart, observations: ObservationArrays) -> float:
        return self.reach

    def too_large(self, core: PatchChart, gaps: Floats) -> bool:
        return core.width > 2 * self.patch_size

    def solve(
        self,
        region: TaskNodes,
        state: Floats,
        observations: ObservationArrays,
        water: Bools | None = None,
    ) -> Floats:
        """The change to each member of a `state` (rows, columns, fields, members).

        Where any member of a field is missing, none of them changes.
        """
        departures = state - state.mean(axis=-1, keepdims=True)
        valid = np.isfinite(departures).all(axis=-1)
        departures[~valid] = 0
        widening = np.sqrt(self.inflation)
        change = (widening - 1) * departures
        departures *= widening
        observations = replace(observations, background=widening * observations.background)
        if not self.localised and water is None:
            change += departures @ global_transform(observations)
        else:
            for problem in local_problems(region, valid.any(axis=-1), observations, self, water):
                rows, columns = problem.in_region
                for batch, weights, transforms in self._transforms(problem):
                    nodes = np.ix_(rows[batch], columns)
                    change[nodes] += departures[nodes] @ transforms * weights[..., None, None]
        if self.relaxation:
            self._relax(change, departures, widening)
        return change

    def _transforms(self, problem: LocalProblem) -> Iterator[tuple[slice, Floats, Floats]]:
        """For a few of a problem's rows at a time, their weights and transforms."""
        if not self.localised:
            yield slice(None), problem.weights, global_transform(problem.observations)
            return
        down, across = problem.in_patch
        points = problem.core.points[np.ix_(down, across)]
        coarse = coarse_transforms(problem.core.points, problem.observations)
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
