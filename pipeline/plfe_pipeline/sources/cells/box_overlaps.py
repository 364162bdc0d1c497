"""Cells as boxes between lines or by their corners, and the shares of intervals along an axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # It loads scipy.sparse on first use, which a small job is spared.

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.frames import Frame, transform, unit_vectors


@dataclass(frozen=True, eq=False)
class Intervals:
    """The cells along one axis: ascending edges, and where each cell is stored (-1 for a gap)."""

    lines: Floats
    stored: Ints
    periodic: bool = False  # Whether x + 360 is x.
    noise: float = 0.0  # the rounding of the lines

    def covering(self, low: float, high: float) -> "Intervals":
        """The cells that meet a range, repeated round the globe as often as it takes."""
        lines, stored = self.lines, self.stored
        if self.periodic:
            first = self.lines[0]
            turns = np.arange(
                (low - first) // 360 - (lines[-1] - first) // 360, (high - first) // 360 + 1
            )
            if lines[-1] - first < 360 - 4 * self.noise:
                stored = np.append(stored, -1)
            else:  # Where the cells go more than once round, those of the first turn count.
                count = np.searchsorted(lines, first + 360 - 4 * self.noise)
                lines, stored = lines[:count], stored[:count]
            lines = np.append(lines + 360 * turns[:, None], first + 360 * (turns[-1] + 1))
            stored = np.tile(stored, len(turns))
        start = max(int(np.searchsorted(lines, low, side="right")) - 1, 0)
        stop = max(min(int(np.searchsorted(lines, high)), len(stored)), start)
        return replace(
            self, lines=lines[start : stop + 1], stored=stored[start:stop], periodic=False
        )

    def part(self, kept: Ints) -> "Intervals":
        """The cells that are stored at `kept`, each numbered by its place there."""
        places = np.full(max(self.stored.max(), kept.max()) + 2, -1)
        places[kept[kept >= 0]] = np.flatnonzero(kept >= 0)
        cells = np.flatnonzero((stored := places[self.stored]) >= 0)
        first, stop = (cells[0], cells[-1] + 1) if len(cells) else (0, 1)
        return replace(self, lines=self.lines[first : stop + 1], stored=stored[first:stop])


@dataclass(frozen=True, eq=False)
class BoxCells:
    """The cells of a rectilinear grid, in coordinates."""

    y: Intervals
    x: Intervals
    frame: Frame

    def heights(self, y: Floats) -> Floats:
        return np.sin(np.radians(y)) if self.frame.spherical else y

    def areas(self, shape: tuple[int, ...]) -> Floats:
        """Of the stored cells: on the unit sphere, or in the plane."""
        sides = [np.zeros(size + 1) for size in shape]
        sides[0][self.y.stored] = np.diff(self.heights(self.y.lines))
        sides[1][self.x.stored] = np.diff(self.x.lines)
        return np.outer(sides[0][:-1], sides[1][:-1]) * (np.pi / 180 if self.frame.spherical else 1)

    def quads(self) -> "Quads":
        """The same cells by their corners, in the order of the lines."""
        x, y = self.x.lines, self.y.lines
        xs, ys = [x[:-1], x[1:], x[1:], x[:-1]], [y[:-1], y[:-1], y[1:], y[1:]]
        return Quads(np.stack(xs, -1)[None], np.stack(ys, -1)[:, None], self.frame)


@dataclass(frozen=True, eq=False)
class Quads:
    """Cells by their four corners. `x` and `y` broadcast to (rows, columns, 4)."""

    x: Floats
    y: Floats
    frame: Frame

    @classmethod
    def of_lattice(cls, x: Floats, y: Floats, frame: Frame) -> "Quads":
        xs, ys = (np.stack([v[:-1, :-1], v[:-1, 1:], v[1:, 1:], v[1:, :-1]], -1) for v in (x, y))
        return cls(xs, ys, frame)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.x.shape, self.y.shape)[:2]

    def part(self, rows: Any, columns: Any) -> "Quads":
        def cut(values: Floats) -> Floats:
            values = values if len(values) == 1 < self.shape[0] else values[rows]
            return values if values.shape[1] == 1 < self.shape[1] else values[:, columns]

        return Quads(cut(self.x), cut(self.y), self.frame)

    def in_space(self, frame: Frame) -> Floats:
        """Each cell's corners (n, 4, 3) on the surface of `frame`, or NaN where it has none."""
        x, y = (v.reshape(-1, 4) for v in np.broadcast_arrays(self.x, self.y))
        return on_surface(*transform(x, y, self.frame, frame), frame)


def on_surface(x: Floats, y: Floats, frame: Frame) -> Floats:
    """Points along a new last axis: on the unit sphere, or in the plane z = 1."""
    if frame.spherical:
        return unit_vectors(x, y)
    return np.stack(np.broadcast_arrays(x, y, np.ones(())), -1, dtype=float)


def axis_shares(source: Intervals, target: Intervals, size: int, measure: Any) -> Any:
    """The share of each target interval that each of `size` stored source intervals covers."""
    noise = 4 * (source.noise + target.noise)
    source = source.covering(target.lines[0], target.lines[-1])
    # Edges that differ by rounding are one edge; a sliver would carry water onto land.
    after = np.clip(np.searchsorted(source.lines, target.lines - noise), 0, len(source.lines) - 1)
    lines = np.where(
        np.abs(source.lines[after] - target.lines) <= noise, source.lines[after], target.lines
    )
    cuts = np.union1d(source.lines, lines)
    row, cell = (
        np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (lines, source.lines)
    )
    column = np.append(source.stored, -1)[cell]
    keep = (row >= 0) & (row < len(target.stored)) & (column >= 0)
    shares = np.diff(measure(cuts))[keep] / np.diff(measure(lines))[row[keep]]
    shape = (len(target.stored), size)
    return scipy.sparse.csr_array((shares, (target.stored[row[keep]], column[keep])), shape)
