"""Optimal interpolation, patch by patch.

Everything is divided by the background's error, which leaves a field of unit variance to solve for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.covariance import Covariance, coordinates, terms_of
from plfe.assimilation.covariance_kernels import COORDINATES, DEPTH, CovarianceTerms
from plfe.assimilation.fit_evaluation import Posterior, at_points, at_smooth_nodes
from plfe.assimilation.fourier import CoefficientFit, expected_size, weighted_basis
from plfe.assimilation.graded_solves import WHOLE_IN_DEPTH, GradedSolver, reaching, slabs
from plfe.assimilation.kriging import BATCH, ObservationFit
from plfe.assimilation.local_problems import (
    AnalysedNodes,
    LocalProblem,
    point_problems,
    within_reach,
)
from plfe.assimilation.observations import AnalysisPoints, ObservationArrays
from plfe.assimilation.superobservations import LARGEST_SOLVE
from plfe.geometry.grid_geometry import GridGeometry
from plfe.geometry.surfaces import PatchChart, length

# Errors below 1e-5 of the background's count as that, so that repeated stations stay solvable.
_LEAST_NOISE = 1e-10
_NEGLIGIBLE_GAIN = 7e-3
_FEW = 50
_SMALL_SOLVE = 900
_LARGEST_GAUSSIAN_SOLVE = 2500
_LOCAL_MEAN = 300  # It is that of at least this many observations, however far off they are.
_SECTORS, _SCREENING = 8, 20_000  # So many observations in one direction hide those behind them.


@dataclass(frozen=True)
class OptimalInterpolation:
    """`covariance` has a length scale and a standard deviation of 1."""

    covariance: Covariance
    unknown_mean: bool = False
    coupled: tuple[bool, bool, bool] = (False, False, False)  # in depth, in time, between levels
    barriers: bool = False
    extend: int = 0
    coast_width: float = 5.0

    @cached_property
    def smooth(self) -> bool:
        """Whether the Fourier basis serves."""
        plain = self.covariance.family == "gaussian" and self.covariance.anisotropy == 1
        apart = self.covariance.covariate_distances
        return plain and not (self.unknown_mean or any(self.coupled) or apart)

    @property
    def patch_size(self) -> float:
        return 7.0 if self.covariance.family == "gaussian" else 4.0

    @cached_property
    def reach(self) -> float:
        scales = self.covariance.scales
        furthest = max(s.length_scale * (12 if s.family == "gaussian" else 7) for s in scales)
        return furthest * math.sqrt(self.covariance.anisotropy)

    def working_bytes(self, observations: int) -> int:
        """What the largest solve needs."""
        rows = min(observations, WHOLE_IN_DEPTH if any(self.coupled) else LARGEST_SOLVE)
        return 30_000_000 + 8 * rows * (rows + 2 * BATCH)

    def candidates(self, tree: KDTree, centre: Floats, radius: float) -> Ints:
        found = within_reach(tree, centre, radius + self.reach)
        if self._counts_neighbours and len(found) < min(_LOCAL_MEAN, tree.n):
            furthest = tree.query(centre, [min(_LOCAL_MEAN, tree.n)])[0][0]
            return within_reach(tree, centre, furthest * (1 + 1e-9))
        if self.smooth or any(self.coupled) or len(found) <= _SCREENING:
            return found
        return found[_unscreened(tree.data[found] - centre, centre, radius)]

    def halo(self, core: PatchChart, observations: ObservationArrays) -> float:
        if not self.smooth or not len(observations):
            return math.inf if self._counts_neighbours else self.reach
        # A sharper cut in wavenumber rings further.
        return min(max(2.0 * _highest_wavenumber(core, observations) - 3.0, 4.5), self.reach)

    def too_large(self, core: PatchChart, gaps: Floats) -> bool:
        return self.smooth and len(gaps) > _SMALL_SOLVE and core.width > 1.6 * self.patch_size

    def solve(
        self,
        region: AnalysedNodes,
        wet: Bools,
        others: list[Floats],
        observations: ObservationArrays,
        water: Bools | None = None,
    ) -> tuple[Floats, Floats]:
        """The increment and the analysis error, in units of the background's error.

        `wet` is (layers, rows, columns), and the nodes' depth, time and level broadcast to it.
        """
        total, observations = np.zeros((2, *wet.shape)), observations[observations.background > 0]
        for problem in region.local_problems(
            np.asarray(wet.any(axis=0)), observations, self, water
        ):
            rows, columns = problem.in_region
            layer, down, across = np.nonzero(wet[:, rows[:, None], columns] & (problem.weights > 0))
            at = layer, rows[down], columns[across]
            nodes = np.array([problem.in_patch[0][down], problem.in_patch[1][across]])
            places = np.array([np.broadcast_to(other, wet.shape)[at] for other in others])
            values = self._solve_problem(problem, nodes, places)
            total[0][at] += values[0] * problem.weights[down, across]
            total[1][at] += values[1] * problem.weights[down, across]
        return total[0], np.sqrt(np.maximum(self._unobserved - total[1], 0))

    def solve_points(
        self,
        grid: GridGeometry,
        targets: AnalysisPoints,
        observations: ObservationArrays,
        water: Bools | None = None,
    ) -> Floats:
        """The increment and its error at scattered points, in units of the background's error."""
        out = np.outer([0, self._unobserved], np.ones(len(targets.own)))
        for centre, rows, near in point_problems(grid, targets, observations, self, water):
            local = observations[near]
            local = local.moved_to(grid.surface.localise(local.points, centre))
            points = grid.surface.localise(targets.points[rows], centre)
            places = self._coordinates(points, targets.others[rows])
            for _, some, kept, solver in self._slabs(local, places[3:]):
                own = targets.own[rows[some]]
                index = np.minimum(np.searchsorted(near[kept], own), len(kept) - 1)
                own = np.where(near[kept][index] == own, index, -1)
                out[:, rows[some]] = solver.at_points(places[:, some], own)
        return np.array([out[0], np.sqrt(np.maximum(out[1], 0))])

    @property
    def _counts_neighbours(self) -> bool:
        return self.unknown_mean and not (self.barriers or any(self.coupled))

    @property
    def _unobserved(self) -> float:
        """The variance with no observation. An unknown mean is as unsure as the field about it."""
        return 1.0 + self.unknown_mean

    @cached_property
    def _model(self) -> CovarianceTerms:
        return CovarianceTerms(
            terms_of(self.covariance.scales).terms,
            any(self.coupled[:2]),
            self.coupled[2],
            bool(self.covariance.covariate_distances),
        )

    def _coordinates(self, local: Floats, others: Floats | None = None) -> Floats:
        return coordinates(local, self.covariance.anisotropy, self.covariance.angle, others)

    def _slabs(
        self, observations: ObservationArrays, others: Floats
    ) -> Iterator[tuple[Floats, Ints, Ints, GradedSolver]]:
        """Each slab's bounds, its targets, the observations that reach it, and their solver."""
        # A Gaussian field, or one that is observed in depth, needs a wide halo however dense.
        wide = self.covariance.family == "gaussian" and not self.unknown_mean
        narrowest = 3.0 if wide else 0.5 * any(self.coupled) * self.covariance.scales[0][1]
        for slab, targets in slabs(others, np.array(self.coupled)):
            if len(kept := np.flatnonzero(reaching(observations.others * self.coupled, slab))):
                own = observations[kept]
                data = self._coordinates(own.points, own.others), own.innovation / own.background
                solver = GradedSolver(self._model, *data, _noise(own), self.unknown_mean, narrowest)
                yield slab, targets, kept, solver

    def _solve_problem(self, problem: LocalProblem, nodes: Ints, others: Floats) -> Floats:
        """The mean, and how much of the variance with no observation is explained."""
        core, observations = problem.core, problem.observations
        if self.smooth:
            highest = _highest_wavenumber(core, observations)
            fit = self._gaussian_fit(core, highest, observations)
            if fit and len(observations) < _FEW:
                return at_points(fit, core.points[nodes[0], nodes[1]])
            if fit:
                return at_smooth_nodes(fit, core, (nodes[0], nodes[1]), highest)
        flat = self._coordinates(core.points.reshape(core.u.size, -1))
        patch, out = flat.reshape(COORDINATES, *core.u.shape), np.zeros((2, nodes.shape[1]))
        for slab, some, _, solver in self._slabs(observations, others):
            if problem.scattered:
                places = np.vstack([flat[:DEPTH, nodes[1, some]], others[:, some]])
                mean, variance = solver.at_points(places, np.full(len(some), -1))
                out[:, some] = mean, self._unobserved - variance
                continue
            out[:, some] = solver.at_nodes(patch, slab, nodes[:, some], others[:, some])
            out[1, some] += self._unobserved - 1
        return out

    def _gaussian_fit(
        self, core: PatchChart, highest: float, observations: ObservationArrays
    ) -> Posterior | None:
        points, noise = observations.points, _noise(observations)
        values, (u, v) = (
            observations.innovation / observations.background,
            core.surface.chart(points),
        )
        box = max(np.abs(u).max(), core.half_u), max(np.abs(v).max(), core.half_v)
        if len(points) <= min(expected_size(*box, highest), _LARGEST_GAUSSIAN_SOLVE):
            fit = ObservationFit(self._model, self._coordinates(points), values, noise)
            return lambda local: fit(self._coordinates(local))
        if core.width > 20:  # Nodes many length scales apart: a basis would mostly cover the gaps.
            return None
        return CoefficientFit(weighted_basis(core.surface, *box, highest), points, values, noise)


def _unscreened(offsets: Floats, centre: Floats, radius: float) -> Bools:
    """Those in a ball, and in each direction from it the nearest few thousand."""
    across = np.argsort(np.abs(centre))[:2] if offsets.shape[1] == 3 else [0, 1]
    sector = np.arctan2(*offsets[:, across].T) * _SECTORS // (2 * np.pi) % _SECTORS
    distance = length(offsets)
    kept = distance <= radius
    for number in range(_SECTORS):
        outside = (sector == number) & (distance > radius)
        count = min(_SCREENING, int(np.count_nonzero(outside)))
        if count:
            kept |= outside & (distance <= np.partition(distance[outside], count - 1)[count - 1])
    return kept


def _noise(observations: ObservationArrays) -> Floats:
    ratio = np.minimum(observations.error, 1e15 * observations.background) / observations.background
    return np.maximum(ratio**2, _LEAST_NOISE)


def _highest_wavenumber(core: PatchChart, observations: ObservationArrays) -> float:
    """The wavenumber past which even the densest observations correct nothing."""
    u, v = (np.floor(at / 2).astype(np.int64) for at in core.surface.chart(observations.points))
    cells = np.unique((u - u.min()) * (np.ptp(v) + 1) + v - v.min(), return_inverse=True)[1]
    signal_to_noise = np.pi / 2 * np.bincount(cells, 1 / _noise(observations)).max()
    return min(math.sqrt(2 * math.log(max(signal_to_noise, 1) / _NEGLIGIBLE_GAIN)), 7.5)
