"""Optimal interpolation, patch by patch.

Everything is divided by the background's error, which leaves a field of unit variance to solve for.
"""

import math
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.correlations import COVARIANCES, gaussian
from plfe.assimilation.fit_evaluation import BATCH, Posterior, at_points, at_smooth_nodes
from plfe.assimilation.fourier import CoefficientFit, expected_size, weighted_basis
from plfe.assimilation.kriging import ObservationFit
from plfe.assimilation.local_problems import LocalProblem, TaskNodes, local_problems
from plfe.assimilation.observations import ObservationArrays
from plfe.assimilation.superobservations import LARGEST_SOLVE, fit_merged
from plfe.geometry.surfaces import PatchChart

# Errors below 1e-5 of the background's count as that, so that repeated stations stay solvable.
_LEAST_NOISE = 1e-10
_NEGLIGIBLE_GAIN = 7e-3
_FEW = 50
_SMALL_SOLVE = 900
_CROWD_TIMES_NODES = 1e6
SOLVE_BYTES = 8 * LARGEST_SOLVE * (2 * LARGEST_SOLVE + BATCH)


@dataclass(frozen=True)
class OptimalInterpolation:
    covariance: str = "gaussian"
    coast_width: float = 5.0

    @property
    def smooth(self) -> bool:
        return self.covariance == "gaussian"

    @property
    def patch_size(self) -> float:
        return 7.0 if self.smooth else 4.0

    @property
    def reach(self) -> float:
        return 12.0 if self.smooth else 7.0

    def halo(self, core: PatchChart, observations: ObservationArrays) -> float:
        if not self.smooth or not len(observations):
            return self.reach
        # A sharper cut in wavenumber rings further.
        return min(max(2.0 * _highest_wavenumber(core, observations) - 3.0, 4.5), self.reach)

    def too_large(self, core: PatchChart, gaps: Floats) -> bool:
        if len(gaps) <= _SMALL_SOLVE:
            return False
        if core.width > 1.6 * self.patch_size:
            return True
        # Each node's error costs the square of a solve's size, so many nodes call for small solves.
        crowd = min(max(_CROWD_TIMES_NODES / core.u.size, 400), 1000)
        return not self.smooth and int(np.count_nonzero(gaps < 1e-6)) > crowd

    def solve(
        self,
        region: TaskNodes,
        wet: Bools,
        observations: ObservationArrays,
        water: Bools | None = None,
    ) -> tuple[Floats, Floats]:
        """The increment and the analysis error, in units of the background's error."""
        total = np.zeros((2, *wet.shape))
        for problem in local_problems(
            region, wet, observations[observations.background > 0], self, water
        ):
            down, across = np.nonzero(problem.weights)
            nodes = problem.in_patch[0][down], problem.in_patch[1][across]
            values = self._solve_problem(problem, nodes) * problem.weights[down, across]
            total[:, problem.in_region[0][down], problem.in_region[1][across]] += values
        return total[0], np.sqrt(np.clip(1 - total[1], 0, 1))

    def _solve_problem(self, problem: LocalProblem, nodes: tuple[Ints, Ints]) -> Floats:
        core, observations = problem.core, problem.observations
        values = observations.innovation / observations.background
        data = observations.points, values, _noise(observations)
        if not self.smooth:
            correlation = COVARIANCES[self.covariance]
            if len(observations) > _SMALL_SOLVE:
                return at_points(fit_merged(core, correlation, *data), core.points[nodes])
            return at_points(ObservationFit(correlation, *data), core.points[nodes])
        highest = _highest_wavenumber(core, observations)
        fit = _gaussian_fit(core, highest, *data)
        if len(observations) < _FEW:
            return at_points(fit, core.points[nodes])
        return at_smooth_nodes(fit, core, nodes, highest)


def _noise(observations: ObservationArrays) -> Floats:
    ratio = np.minimum(observations.error, 1e15 * observations.background) / observations.background
    return np.maximum(ratio**2, _LEAST_NOISE)


def _highest_wavenumber(core: PatchChart, observations: ObservationArrays) -> float:
    """The wavenumber past which even the densest observations correct nothing."""
    u, v = (np.floor(at / 2).astype(np.int64) for at in core.surface.chart(observations.points))
    cells = np.unique((u - u.min()) * (np.ptp(v) + 1) + v - v.min(), return_inverse=True)[1]
    signal_to_noise = np.pi / 2 * np.bincount(cells, 1 / _noise(observations)).max()
    return min(math.sqrt(2 * math.log(max(signal_to_noise, 1) / _NEGLIGIBLE_GAIN)), 7.5)


def _gaussian_fit(
    core: PatchChart, highest: float, points: Floats, values: Floats, noise: Floats
) -> Posterior:
    u, v = core.surface.chart(points)
    box = max(np.abs(u).max(), core.half_u), max(np.abs(v).max(), core.half_v)
    if len(points) <= min(expected_size(*box, highest), LARGEST_SOLVE):
        return ObservationFit(gaussian, points, values, noise)
    if core.width > 20:  # Nodes many length scales apart: a basis would mostly cover the gaps.
        return fit_merged(core, gaussian, points, values, noise)
    return CoefficientFit(weighted_basis(core.surface, *box, highest), points, values, noise)
