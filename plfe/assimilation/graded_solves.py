"""Optimal interpolation with any covariance: many small solves, each with graded observations.

Near observations screen distant ones, so a few hundred groups serve a small set of targets however
dense the data are. Targets are halved until that holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plfe.arrays import Bools, Floats, Ints, extremes
from plfe.assimilation.covariance_kernels import DEPTH, CovarianceTerms
from plfe.assimilation.kriging import ObservationFit
from plfe.assimilation.observation_tree import NOISE, START, VALUE, ObservationTree
from plfe.assimilation.superobservations import SuperObservations
from plfe.patches.blended.bands import FadingSpan

#: Depth, time and level are cut into slabs this thick, and each looks this much further each way.
SLAB, SLAB_HALO = np.array([4.0, 4.0, 4.0]), np.array([7.0, 7.0, 5.0])

_WHOLE, WHOLE_IN_DEPTH = 900, 5000  # Up to this many observations are solved as they are.
_GROUPS, _GROUPS_IN_DEPTH = 480, 1700  # A solve should start with no more.
_SMALLEST_FADING = 8
_PROBES = 42
_MOST_TARGETS = 512  # of a solve at scattered points
_MOST_PROBES, _PROBE_SPACING = 400, 0.5
_SPREAD = np.array([[0.8191725], [0.6710436], [0.5497005]])  # Its multiples fill a cube evenly.


@dataclass(frozen=True, eq=False)
class GradedSolver:
    """The observations that can reach a patch, or one slab of it, as the kernels take them."""

    model: CovarianceTerms
    points: Floats
    values: Floats
    noise: Floats
    unknown_mean: bool = False
    narrowest: float = 0.0  # Halving a patch of this width would not make its solves smaller.

    def at_nodes(self, nodes: Floats, slab: Floats, wanted: Ints, others: Floats) -> Floats:
        """The mean and the explained variance at some of a patch's nodes: (2, wanted).

        `nodes` is (COORDINATES, rows, columns), `wanted` (2, n) indexes it, and `others` (3, n) has
        each one's depth, time and level. They lie within the bounds `slab`, which is (2, 3).
        """
        targets = np.vstack([nodes[:DEPTH, wanted[0], wanted[1]], others])
        if self._is_small:
            return self._whole(targets)
        out = np.zeros((2, targets.shape[1]))
        if self.model.depth_is_distance:
            slab = np.column_stack([extremes(self.points[DEPTH]), slab[:, 1:]])
        spans = tuple(FadingSpan(0, np.ones(size)) for size in nodes.shape[1:])
        for (rows, columns), probes, own in self._parts(nodes, slab, spans, wanted, None):
            weights = rows.weights[wanted[0, own] - rows.start]
            weights = weights * columns.weights[wanted[1, own] - columns.start]
            out[:, own] += weights * self._merged.fit(probes)[0](targets[:, own])
        return out

    def at_points(self, targets: Floats, own: Ints) -> Floats:
        """The mean and the variance at points: (2, points).

        Where `own` is not −1, a point is that observation, and it is left out.
        """
        out = np.empty((2, len(own)))
        for rows in self._clusters(targets, np.arange(len(own))):
            fit, groups = self._fit_with_own(targets[:, rows], own[rows])
            left_out, others = rows[own[rows] >= 0], rows[own[rows] < 0]
            mean, explained = fit(targets[:, others])
            out[:, others] = mean, self.model.variances(targets[:, others]) - explained
            out[:, left_out] = self._without(fit, groups, own[left_out])
        return out

    @property
    def _is_small(self) -> bool:
        return len(self.values) <= (WHOLE_IN_DEPTH if self.model.is_layered else _WHOLE)

    @cached_property
    def _whole(self) -> ObservationFit:
        return ObservationFit(self.model, self.points, self.values, self.noise, self.unknown_mean)

    @cached_property
    def _merged(self) -> SuperObservations:
        tree = ObservationTree.of(self.points, self.values, self.noise)
        return SuperObservations(self.model, tree, self.unknown_mean)

    @cached_property
    def _rank(self) -> Ints:
        """Where each observation is in the tree's order."""
        return np.argsort(self._merged.tree.order)

    def _is_crowded(self, probes: Floats) -> bool:
        most = _GROUPS_IN_DEPTH if self.model.is_layered else _GROUPS
        return not len(self._merged.graded(probes, most))

    def _parts(
        self,
        nodes: Floats,
        slab: Floats,
        spans: tuple[FadingSpan, ...],
        wanted: Ints,
        own: Ints | None,
    ) -> Iterator[tuple[tuple[FadingSpan, ...], Floats, Ints]]:
        """Overlapping parts of a patch, each with its probes and the targets that it holds."""
        own = np.arange(wanted.shape[1]) if own is None else own
        for span, at in zip(spans, wanted, strict=True):
            own = own[(at[own] >= span.start) & (at[own] < span.nodes.stop)]
        if not len(own):
            return
        rows, columns = (slice(span.start, span.nodes.stop) for span in spans)
        part = nodes[:DEPTH, rows, columns]
        probes = _probes(part, slab)
        height, width = _extents(part)
        if max(height, width) <= self.narrowest or not self._is_crowded(probes):
            yield spans, probes, own
            return
        axis = int(width > height)
        for half in _halves(spans[axis]):
            halves = (spans[0], half) if axis else (half, spans[1])
            yield from self._parts(nodes, slab, halves, wanted, own)

    def _clusters(self, targets: Floats, rows: Ints) -> Iterator[Ints]:
        sides = np.ptp(targets[:, rows], axis=1)
        settled = self._is_small or not sides.any()
        narrow = sides[:DEPTH].max() <= self.narrowest and len(rows) <= _MOST_TARGETS
        if settled or narrow or not self._is_crowded(targets[:, rows]):
            yield rows
            return
        for half in np.array_split(
            rows[np.argsort(targets[sides.argmax(), rows], kind="stable")], 2
        ):
            yield from self._clusters(targets, half)

    def _fit_with_own(self, targets: Floats, own: Ints) -> tuple[ObservationFit, Ints | None]:
        if self._is_small:
            return self._whole, None
        ends = np.concatenate([targets.argmin(axis=1), targets.argmax(axis=1)])
        spread = np.linspace(0, len(own) - 1, _PROBES).astype(int)
        return self._merged.fit(targets[:, np.union1d(ends, spread)])

    def _without(self, fit: ObservationFit, groups: Ints | None, own: Ints) -> Floats:
        """The mean and the variance of the field at observations, without each in turn."""
        value, noise = self.values[own], self.noise[own]
        if groups is None:
            missed, variance = fit.held_out(own)
            return np.array([value - missed, variance - noise])
        tree = self._merged.tree
        row = np.searchsorted(tree.links[groups, START], self._rank[own], "right") - 1
        missed, variance = fit.held_out(row)
        together, joint_noise = tree.moments[groups[row]][:, [VALUE, NOISE]].T
        mean, variance = together - missed, np.maximum(variance - joint_noise, 0)
        # The rest of its group, which are other reports from the same place, go back in.
        precision = np.maximum(1 / joint_noise - 1 / noise, 0)
        pull = (together - mean) / joint_noise - (value - mean) / noise
        variance = variance / (1 + variance * precision)
        return np.array([mean + variance * pull, variance])


def reaching(others: Floats, slab: Floats) -> Bools:
    """Which observations, by their depth, time and level (n, 3), can reach a slab."""
    return ((others >= slab[0] - SLAB_HALO) & (others <= slab[1] + SLAB_HALO)).all(axis=1)


def slabs(others: Floats, varying: Bools) -> Iterator[tuple[Floats, Ints]]:
    """The bounds (2, 3) of each slab that holds some of the points, and which those are."""
    if not varying.any():
        yield np.zeros((2, 3)), np.arange(others.shape[1])
        return
    cells = np.floor(others.T / SLAB).astype(np.int64)
    keys = np.ravel_multi_index(tuple((cells - cells.min(axis=0)).T), np.ptp(cells, axis=0) + 1)
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield np.array([cells[rows[0]], cells[rows[0]] + 1]) * SLAB * varying, rows


def _probes(part: Floats, slab: Floats) -> Floats:
    """Points on the rim of some nodes, which feels the groups outside it most, at all depths.

    The last few are the nodes that lie furthest each way, which on a sphere are not on the rim.
    """
    nodes = part.reshape(DEPTH, -1)
    count = int(np.clip(4 * np.ptp(nodes, axis=1).max() / _PROBE_SPACING, _PROBES, _MOST_PROBES))
    circle = np.cos(2 * np.pi * (np.arange(count) / count - np.array([[0], [0.25]])))
    rim = (circle / np.abs(circle).max(axis=0) + 1) / 2
    rows, columns = np.rint(rim * (np.array(part.shape[1:]) - 1)[:, None]).astype(int)
    depths = slab[0, :, None] + (slab[1] - slab[0])[:, None] * (np.arange(count) * _SPREAD % 1)
    probes = np.vstack([part[:, rows, columns], depths])
    ends = nodes[:, np.append(nodes.argmin(axis=1), nodes.argmax(axis=1))]
    return np.hstack([probes, np.vstack([ends, slab.T.repeat(DEPTH, axis=1)])])


def _extents(part: Floats) -> tuple[float, float]:
    """A part's height and width. One that holds a pole has no width, so the pole has one value."""
    height = np.ptp(part[:, :, part.shape[2] // 2], axis=1).max()
    widths = np.ptp(part[:, [0, part.shape[1] // 2, -1]], axis=2).max(axis=0)
    return float(height), float(widths.max() * (widths.min() > 1e-9 * max(widths.max(), 1)))


def _halves(span: FadingSpan) -> list[FadingSpan]:
    if len(span.weights) >= _SMALLEST_FADING:
        return span.halves(False)
    cut = len(span.weights) // 2
    return [
        FadingSpan(span.start, span.weights[:cut]),
        FadingSpan(span.start + cut, span.weights[cut:]),
    ]
