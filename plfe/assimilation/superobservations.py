"""Merge observations whose separate places make no difference to a patch.

This bounds the size of a solve in observation space, however many observations there are.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.correlations import Correlation
from plfe.assimilation.fit_evaluation import Posterior
from plfe.assimilation.kriging import ObservationFit
from plfe.geometry.surfaces import PatchChart

LARGEST_SOLVE = 2500
_TOLERANCE = 2e-3
_GROWTH = 1 / 5
_MOST_PARTS = 16_000
_PROBES = 64
_BITS = 26


class SuperObservations:
    """Observations in Z-order, in which every cell of a quadtree is one run of them."""

    def __init__(
        self,
        core: PatchChart,
        correlation: Correlation,
        points: Floats,
        values: Floats,
        noise: Floats,
    ) -> None:
        codes = _z_order(*core.surface.chart(points))
        order = np.argsort(codes, kind="stable")
        self._core, self._correlation, self._codes = core, correlation, codes[order]
        columns = [
            np.ones(len(points)),
            values,
            values**2,
            np.square(points).sum(axis=1),
            *points.T,
        ]
        self._moments = (np.array(columns) / noise)[:, order]
        self._regroup(np.zeros(1, dtype=np.int64))

    def __len__(self) -> int:
        return len(self._starts)

    def merged(self) -> tuple[Floats, Floats, Floats]:
        """Each group as one observation at its centroid: points, values and noise."""
        # A group's mean is not quite the field at its centroid. The difference counts as noise.
        misfit = 1 - 2 * self._correlation(self._radius) + self._correlation(2**0.5 * self._radius)
        return self._centroids, self._values, self._noise + np.maximum(misfit, 0)

    def hidden(self) -> Floats:
        """About how much variance each group's merging can add to its value, as seen from afar."""
        variation = 1 - self._correlation(self._radius)
        slope_noise = np.minimum(self._noise, np.sqrt(variation * self._noise))
        # Values that disagree by more than the covariances allow hide more in proportion.
        expected = variation + self._noise * self._counts
        return (variation + slope_noise) * np.maximum(self._scatter / expected, 1)

    def grade(self) -> None:
        """Split the groups that are wide for their gap from the core, while there is room."""
        while True:
            wide = self._radius > np.maximum(
                _GROWTH * (self._core.gap(self._centroids) - self._radius), 0
            )
            wide &= self._radius > self._radius[wide].max(initial=0) / 2
            if not wide.any() or len(self) + np.count_nonzero(wide) > 0.7 * LARGEST_SOLVE:
                return
            self.split(wide)

    def split(self, chosen: Bools | Ints) -> None:
        first, last = self._first[chosen], self._last[chosen]
        level = np.frexp((first ^ last).astype(np.float64))[1] - 1
        middles = np.searchsorted(self._codes, last >> level << level)
        self._regroup(np.union1d(self._starts, middles))

    def restore_slopes(self, fit: ObservationFit) -> Posterior:
        """Add to `fit`, to first order, what the contrasts within each group say. Splits them."""
        starts, noise = self._starts, self._noise
        # A precise group's contrasts are no small correction. They matter only where it was split.
        trust = noise / (noise + 2 * (1 - self._correlation(self._radius)))
        while (wide := self._radius > 0).any() and len(self) + wide.sum() <= _MOST_PARTS:
            self.split(wide)
        group = np.searchsorted(starts, self._starts, "right") - 1
        own = np.flatnonzero(np.bincount(group)[group] > 1)
        if not len(own):
            return fit
        group, points, precision = group[own], self._centroids[own], 1 / self._noise[own]
        misfits = self._values[own] - fit.mean(points)
        misfits -= (np.bincount(group, misfits * precision, len(starts)) * noise)[group]
        return fit.pulled(points, trust[group] * precision * misfits)

    def _regroup(self, starts: Ints) -> None:
        self._starts = starts
        self._counts = np.diff(starts, append=len(self._codes))
        self._first, self._last = self._codes[starts], self._codes[starts + self._counts - 1]
        sums = np.add.reduceat(self._moments, starts, axis=1)
        self._noise = 1 / sums[0]
        means = sums * self._noise
        self._values, self._centroids = means[1], means[4:].T
        self._scatter = means[2] - self._values**2
        variance = means[3] - np.square(self._centroids).sum(axis=1)
        self._radius = np.sqrt(np.maximum(variance, 0)) * (self._first != self._last)


def fit_merged(
    core: PatchChart, correlation: Correlation, points: Floats, values: Floats, noise: Floats
) -> Posterior:
    """Fit to groups that grow with distance, and split those that the core turns out to feel."""
    groups = SuperObservations(core, correlation, points, values, noise)
    groups.grade()
    # The groups are outside the core, so its edge feels them most.
    turn = np.linspace(0, 2 * np.pi, _PROBES, endpoint=False)
    u, v = np.array([np.cos(turn), np.sin(turn)]) / np.maximum(
        *np.abs([np.cos(turn), np.sin(turn)])
    )
    probes = core.surface.lift(core.half_u * u, core.half_v * v)
    while True:
        fit = ObservationFit(correlation, *groups.merged())
        # A gain can pass through zero where its slope still matters; its neighbours' do not.
        gains = uniform_filter1d(np.square(fit.gains(probes)).mean(axis=1), 3)
        errors = np.maximum(gains, 0) * groups.hidden()
        mean, explained = fit(probes)
        allowed = _TOLERANCE**2 * max(explained.mean(), 1e-4)
        room = LARGEST_SOLVE - len(groups)
        if errors.sum() <= allowed or room < LARGEST_SOLVE // 10:
            # Where the values are mostly noise, the mean is small and needs more care.
            good = errors.sum() <= _TOLERANCE**2 * np.square(mean).mean()
            return fit if good else groups.restore_slopes(fit)
        ascending = np.argsort(errors, kind="stable")
        groups.split(ascending[np.cumsum(errors[ascending]) > allowed / 4][-room:])


def _z_order(u: Floats, v: Floats) -> Ints:
    extent = max(np.ptp(u), np.ptp(v), 1e-300)
    codes = np.zeros(len(u), dtype=np.int64)
    for axis, coordinate in enumerate((u, v)):
        bits = ((coordinate - coordinate.min()) / extent * (2**_BITS - 1)).astype(np.int64)
        for shift in (16, 8, 4, 2, 1):
            bits = (bits | bits << shift) & (2**64 - 1) // (2**shift + 1)
        codes |= bits << axis
    return codes
