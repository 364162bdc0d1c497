"""Merge observations whose separate places make no difference to some targets.

This bounds the size of a solve in observation space, however many observations there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.covariance_kernels import COORDINATES, SQUARE_RATE, CovarianceTerms
from plfe.assimilation.kriging import ObservationFit
from plfe.assimilation.observation_tree import (
    CHILD,
    COUNT,
    NOISE,
    RADIUS,
    SCATTER,
    START,
    THICKNESS,
    VALUE,
    ObservationTree,
)

LARGEST_SOLVE = 3500
_GROWTH = 1.0  # Half a group's diagonal at first, over its gap from the targets.
_TOLERANCE = 7e-3  # of the correction; the error that it bounds is some three times smaller
# A Gaussian, as in depth and time, falls so steeply that a group's centroid understates its gain.
_STEEP_TOLERANCE = 1.5e-3
_MAP_TOLERANCE = 0.15  # of the analysis error, which includes what merging loses
_PARTS = 12  # for each group, when their contrasts are restored


@dataclass(frozen=True, eq=False)
class SuperObservations:
    """Observations of a field of unit variance, ready to be merged for any targets."""

    model: CovarianceTerms
    tree: ObservationTree
    # An unknown mean is a local one, so there is no global solve to converge to. Merging need then
    # only be small beside the analysis error.
    unknown_mean: bool

    def graded(self, probes: Floats, most: int) -> Ints:
        """Groups that grow with their distance from the probes' box; none if over `most`."""
        return self.tree.graded(probes.min(axis=1), probes.max(axis=1), _GROWTH, 0.0, most)

    def fit(self, probes: Floats) -> tuple[ObservationFit, Ints]:
        """Fit to graded groups, and split those that the probes turn out to feel."""
        tree, low, high, finest = self.tree, probes.min(axis=1), probes.max(axis=1), 0.0
        while not len(groups := tree.graded(low, high, _GROWTH, finest, LARGEST_SOLVE // 2)):
            finest = max(1.3 * finest, 1e-3 * float(np.max(high - low)), 1e-6)
        steep = self.model.is_layered or self.model.terms[:, SQUARE_RATE].any()
        tolerance = _STEEP_TOLERANCE if steep else _TOLERANCE
        while True:
            moments = tree.moments[groups].T
            variation = self._variation(moments)
            # A group's mean is not quite the field at its centroid. The difference counts as noise.
            misfit = np.maximum(2 * variation - self._variation(moments, 2**0.5), 0)
            data = moments[:COORDINATES], moments[VALUE], moments[NOISE] + misfit
            fit = ObservationFit(self.model, *data, self.unknown_mean)
            if not variation.any():
                return fit, groups
            gains, explained = fit.gains(probes)
            # A gain can pass through zero where its slope still matters; its neighbours' do not.
            felt = np.maximum(uniform_filter1d(np.square(gains).mean(axis=1), 3), 0)
            errors = felt * _hidden(moments, variation, tree.links[groups, COUNT])
            allowed = tolerance**2 * max(explained.mean(), 1e-4)
            slight = tolerance**2 * np.square(moments[VALUE] @ gains).mean()
            if self.unknown_mean:
                # A node that is measured has next to no error, so that of a small gap is the least.
                left = (self.model.variances(probes) - explained).mean()
                left = max(left, 4 * np.median(fit.pivots**2 - data[2]), 1e-10)
                allowed, slight = _MAP_TOLERANCE**2 * left, np.inf
            room = LARGEST_SOLVE - len(groups)
            if errors.sum() <= allowed or room < LARGEST_SOLVE // 10:
                # Where the values are mostly noise, the mean is small and needs more care.
                if errors.sum() > slight:
                    self._restore_contrasts(
                        fit, groups, variation, errors > slight / 20 / len(errors)
                    )
                return fit, groups
            del fit  # So that two factors are never held at once.
            groups = self._refined(groups, felt, errors, allowed / 2, room)

    def _variation(self, moments: Floats, factor: float = 1.0) -> Floats:
        """How far the correlation falls over each group's radius."""
        radius, thickness = factor * moments[RADIUS], factor * moments[THICKNESS]
        return np.maximum(1 - self.model.at_distances(radius, thickness), 0) * (
            radius + thickness > 0
        )

    def _refined(self, groups: Ints, felt: Floats, errors: Floats, goal: float, room: int) -> Ints:
        """Split the worst groups until the error is expected to meet `goal`, without solving."""
        tree, most = self.tree, len(groups) + min(room, max(len(groups), 600))
        while errors.sum() > goal and len(groups) < most:
            ascending = np.argsort(errors, kind="stable")
            worst = ascending[np.cumsum(errors[ascending]) > max(goal, errors.sum()) / 4]
            parents, groups = groups, tree.split(groups, worst[-(most - len(groups)) :])
            parent = _holding(tree, parents, tree.links[groups, START])
            moments = tree.moments[groups].T
            # A part takes its share of the whole's gain, and the parts' errors go together.
            felt = felt[parent] * tree.moments[parents[parent], NOISE] / moments[NOISE]
            errors = felt * _hidden(moments, self._variation(moments), tree.links[groups, COUNT])
        return groups

    def _restore_contrasts(
        self, fit: ObservationFit, groups: Ints, variation: Floats, matters: Bools
    ) -> None:
        """Add to `fit`, to first order, what the contrasts within each group say."""
        tree, noise = self.tree, self.tree.moments[groups, NOISE]
        parts = groups[matters & (variation > 0)]
        while len(wide := np.flatnonzero(tree.links[parts, CHILD])):
            if len(parts) + len(wide) > _PARTS * len(groups):
                break
            parts = tree.split(parts, wide)
        if not len(parts):
            return
        group, moments = _holding(tree, groups, tree.links[parts, START]), tree.moments[parts].T
        points, precision = moments[:COORDINATES], 1 / moments[NOISE]
        misfits = moments[VALUE] - fit.mean(points)
        misfits -= (np.bincount(group, misfits * precision, len(groups)) * noise)[group]
        # A precise group's contrasts are no small correction. They matter only where it was split.
        trust = noise / (noise + 2 * variation)
        fit.pull(points, trust[group] * precision * misfits)


def _holding(tree: ObservationTree, groups: Ints, places: Ints) -> Ints:
    """Which of the groups holds each place of the tree's order."""
    return np.searchsorted(tree.links[groups, START], places, "right") - 1


def _hidden(moments: Floats, variation: Floats, counts: Ints) -> Floats:
    """About how much variance each group's merging can add to its value, as seen from afar."""
    noise = moments[NOISE]
    slope_noise = np.minimum(noise, np.sqrt(variation * noise))
    # Values that disagree by more than the covariances allow hide more in proportion.
    return (variation + slope_noise) * np.maximum(
        moments[SCATTER] / (variation + noise * counts), 1
    )
