"""Overlapping patches whose weights sum to one at every node.

The patches depend on the whole grid alone, so no result depends on how the work is tiled, and
neighbours fade into each other, so no result has a seam.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.grid_geometry import GridGeometry
from plfe.patches.graph import PatchGraph

_SMALLEST_CORE = 32
_LARGEST_CORE = 400
_SMALLEST_SPLIT = 8
_OVERLAP = 1 / 16  # of a core's width, on each side


@dataclass(frozen=True, eq=False)
class FadingSpan:
    """A run of rows or columns, and a patch's share of each."""

    start: int
    weights: Floats

    @classmethod
    def fading(cls, low: int, high: int, below: int, above: int) -> "FadingSpan":
        """Nodes low to high, fading over `below` and `above` nodes to each side of those ends."""
        weights = np.ones(high + above - low + below)
        weights[: 2 * below] *= _ramp(2 * below)
        weights[len(weights) - 2 * above :] *= 1 - _ramp(2 * above)
        return cls(low - below, weights)

    @property
    def nodes(self) -> range:
        return range(self.start, self.start + len(self.weights))

    def find(self, nodes: Ints, size: int) -> tuple[Ints, Ints]:
        """Which of `nodes` are in this span, and where in it."""
        offsets = (nodes - self.start) % size
        found = np.flatnonzero(offsets < len(self.weights))
        return found, offsets[found]

    def halves(self, circle: bool) -> list["FadingSpan"]:
        count = len(self.weights)
        overlap = _overlap(count // 2)
        outer = overlap if circle else 0
        halves = (
            FadingSpan.fading(0, count // 2, outer, overlap),
            FadingSpan.fading(count // 2, count, overlap, outer),
        )
        return [
            FadingSpan(
                self.start + half.start, half.weights * self.weights.take(half.nodes, mode="wrap")
            )
            for half in halves
        ]


@dataclass(frozen=True, eq=False)
class BlendedPatch:
    rows: FadingSpan
    columns: FadingSpan

    @classmethod
    def of(cls, core: Floats, window: Floats) -> "BlendedPatch":
        """The weights of a row of the patch table."""
        inner, outer = (box.astype(int).reshape(2, 2).T.tolist() for box in (core, window))
        columns, rows = (
            FadingSpan.fading(low, high + 1, low - first, last - high)
            for (low, high), (first, last) in zip(inner, outer, strict=True)
        )
        return cls(rows, columns)

    @property
    def box(self) -> tuple[range, range]:
        return self.rows.nodes, self.columns.nodes

    def split(self, grid: GridGeometry) -> list["BlendedPatch"]:
        """Smaller patches that share this one's weight, or none if it is too small to split."""
        rows, columns = self.box
        down, across = (steps.max() for steps in grid.spacings(rows, columns))
        height = down * len(rows) * (len(rows) >= _SMALLEST_SPLIT)
        width = across * len(columns) * (len(columns) >= _SMALLEST_SPLIT)
        if grid.is_pole(rows[0], columns) or grid.is_pole(rows[-1], columns):
            width = 0
        if not (height or width):
            return []
        circle = grid.periodic and len(columns) == grid.shape[1] and self.columns.weights.min() == 1
        return [
            BlendedPatch(row_span, column_span)
            for row_span in (self.rows.halves(False) if 2 * height > width else [self.rows])
            for column_span in (
                self.columns.halves(circle) if 2 * width > height else [self.columns]
            )
        ]


@dataclass(frozen=True, eq=False)
class PatchBands:
    """The grid in bands of rows, each cut into patches about as wide as they are tall."""

    edges: Ints  # the first row of each band, then the number of rows
    counts: Ints  # the patches in each band
    overlap: int  # in rows
    width: int  # the grid's columns
    periodic: bool

    @classmethod
    def of(cls, grid: GridGeometry, size: float) -> "PatchBands":
        """Cut the whole grid into patches of about `size` a side."""
        height, width = grid.shape
        columns = range(width)
        count = _count(height, float(np.median(grid.spacings(range(height), columns)[0])), size)
        overlap = _overlap(height // count)
        # A pole's row gets a thin band with one patch, so that the pole has one value.
        south, north = (grid.is_pole(row, columns) for row in (0, height - 1))
        capped = height >= 6 * overlap + 2
        low, high = (overlap + 1) * (south and capped), height - (overlap + 1) * (north and capped)
        edges = np.unique([0, *(low + np.arange(count + 1) * (high - low) // count), height])
        counts = [
            _count(width, grid.spacings(range(start, stop), columns)[1].max(), size)
            for start, stop in itertools.pairwise(edges)
        ]
        counts[0] = 1 if south else counts[0]
        counts[-1] = 1 if north else counts[-1]
        return cls(edges, np.array(counts), overlap, width, grid.periodic)

    def graph(self, rows: Ints, columns: Ints) -> PatchGraph:
        """The patches that hold any of the nodes rows × columns, always in one order.

        A patch's weight is a half at the edge of its core, and fades to nothing at its window's.
        """
        last, boxes = len(self.counts) - 1, []
        reached = np.add.outer(rows, [-self.overlap, 0, self.overlap])
        for band in np.unique(np.searchsorted(self.edges, reached, "right").clip(1, last + 1)) - 1:
            low, high = self.edges[band], self.edges[band + 1] - 1
            bottom, top = low - self.overlap * (band > 0), high + self.overlap * (band < last)
            for left, right, before, after in self._cut(self.counts[band], columns):
                boxes.append(
                    [(left, low, right, high), (left - before, bottom, right + after, top)]
                )
        core, window = np.array(boxes, np.float64).transpose(1, 0, 2)
        zeros = np.zeros(len(boxes), np.int64)
        return PatchGraph(("blended",), zeros, core, window, zeros)

    def _cut(self, count: int, columns: Ints) -> Iterator[tuple[int, int, int, int]]:
        """The first and last column of a band's patches, and how far they overlap to each side."""
        edges = np.arange(count + 1) * self.width // count
        overlap = _overlap(self.width // count) * (count > 1)
        reached = np.add.outer(columns, [-overlap, 0, overlap])
        reached = reached % self.width if self.periodic else reached.clip(0, self.width - 1)
        for index in np.unique(np.searchsorted(edges, reached, "right")) - 1:
            before = overlap * (self.periodic or index > 0)
            after = overlap * (self.periodic or index < count - 1)
            yield edges[index], edges[index + 1] - 1, before, after


def _count(nodes: int, step: float, size: float) -> int:
    core = _LARGEST_CORE if step * _LARGEST_CORE <= size else max(size / step, _SMALLEST_CORE)
    return math.ceil(nodes / core - 1e-6)


def _overlap(core: int) -> int:
    return max(round(core * _OVERLAP), 1)


def _ramp(count: int) -> Floats:
    t = (np.arange(count) + 0.5) / max(count, 1)
    return t * t * (3 - 2 * t)
