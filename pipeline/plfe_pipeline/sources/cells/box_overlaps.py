"""The areas that the cells of two grids share.

Areas are measured in one grid's plane: on a sphere that is longitude against the sine of latitude,
in which they are true.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # It loads scipy.sparse on first use, which a small job is spared.

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.overlaps import Edges, overlap_areas
from plfe.geometry.ragged import runs
from plfe_pipeline.cf.frames import (
    Frame,
    degrees_of,
    same_frame,
    short_way,
    transform,
    unit_vectors,
)

_LONGEST_STEP = 2.01  # degrees of longitude for which a great circle passes for straight
_HALVINGS = 26  # by when an edge through a pole has reached it, to rounding
SLIVER = 1e-11  # of the smaller cell: what rounding leaves where two cells only touch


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

    def part(self, kept: slice) -> "Intervals":
        """The cells stored in `kept`, numbered from its start."""
        cells = np.flatnonzero((self.stored >= kept.start) & (self.stored < kept.stop))
        stored = self.stored[cells[0] : cells[-1] + 1]
        stored = np.where((stored >= kept.start) & (stored < kept.stop), stored - kept.start, -1)
        return replace(self, lines=self.lines[cells[0] : cells[-1] + 2], stored=stored)


@dataclass(frozen=True, eq=False)
class BoxCells:
    """The cells of a rectilinear grid, in coordinates."""

    y: Intervals
    x: Intervals
    frame: Frame

    def heights(self, y: Floats) -> Floats:
        return np.sin(np.radians(y)) if self.frame.spherical else y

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

    def corners_in(self, frame: Frame) -> tuple[Floats, Floats]:
        """Each cell's corners (n, 4), with NaN for a cell that `frame` cannot show in one piece."""
        own_x, own_y = (v.reshape(-1, 4) for v in np.broadcast_arrays(self.x, self.y))
        x, y = transform(own_x, own_y, self.frame, frame)
        if self.frame.spherical and not frame.spherical and not same_frame(frame, self.frame):
            # A cell across a projection's cut has its centre far from its corners' mean.
            centres = transform(*degrees_of(unit_vectors(own_x, own_y).mean(1)), self.frame, frame)
            astray = np.hypot(centres[0] - x.mean(1), centres[1] - y.mean(1))
            x = np.where((astray < np.hypot(np.ptp(x, 1), np.ptp(y, 1)) / 5)[:, None], x, np.nan)
        whole = np.isfinite(x + y).all(axis=1, keepdims=True)
        return np.where(whole, x, np.nan), np.where(whole, y, np.nan)

    def box_in(self, frame: Frame) -> tuple[float, float, float, float]:
        """Bounds in `frame` that hold every cell; NaN if it shows none."""
        sample = self
        if self.x.shape != self.y.shape:  # A projection is smooth, so a few cells outline it.
            sample = self.part(*(np.linspace(0, n - 1, min(n, 9)).astype(int) for n in self.shape))
        x, y = sample.corners_in(frame)
        if np.isnan(x).any() and sample is not self:
            x, y = self.corners_in(frame)
        x, y = x[np.isfinite(x)], y[np.isfinite(y)]
        if not len(x):
            return np.nan, np.nan, np.nan, np.nan
        if frame.spherical:
            x = x[0] + short_way(x - x[0])
        wide, tall = np.ptp(x) / 8, np.ptp(y) / 8
        if frame.spherical:
            tall += wide**2 / 3  # Long edges bow towards the pole.
            if np.ptp(x) > 170:
                return (
                    0,
                    -90 if y.min() < 30 else y.min() - tall / 8,
                    360,
                    90 if y.max() > -30 else y.max(),
                )
        return x.min() - wide, y.min() - tall, x.max() + wide, y.max() + tall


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


def shared_areas(quads: Quads, box_cells: BoxCells, shape: tuple[int, ...]) -> tuple[Any, Floats]:
    """The sparse areas that quads share with the stored cells of box cells, and the quads' own."""
    x, y = quads.corners_in(box_cells.frame)
    count = len(x)
    edges = (
        _on_the_sphere(x, y, box_cells.x.lines[0])
        if box_cells.frame.spherical
        else _ring_edges(x, y)
    )
    areas = scipy.sparse.csr_array((count, shape[0] * shape[1]))
    if not len(edges.owner):
        return areas, np.zeros(count)
    foot = box_cells.heights(y[:, 0])[edges.owner]
    trapezoids = (
        (edges.start[:, 1] + edges.end[:, 1] - 2 * foot) * (edges.start - edges.end)[:, 0] / 2
    )
    own = np.bincount(edges.owner, trapezoids, count)
    ends = np.concatenate([edges.start[:, 0], edges.end[:, 0]])
    columns, y_lines = (
        box_cells.x.covering(ends.min(), ends.max()),
        box_cells.heights(box_cells.y.lines),
    )
    quad, row, column, pieces = overlap_areas(edges, count, columns.lines, y_lines)
    # Summing a cell's pieces before the test for slivers lets them cancel.
    width = max(len(columns.stored), 1)
    local = scipy.sparse.csr_array(
        (pieces, (quad, row * width + column)), (count, len(y_lines) * width)
    )
    local = local.tocoo()
    quad, (row, column) = local.row, np.divmod(local.col, width)
    pieces = local.data * np.sign(own)[quad]
    smaller = np.minimum(np.abs(own)[quad], np.diff(y_lines)[row] * np.diff(columns.lines)[column])
    row, column = box_cells.y.stored[row], columns.stored[column]
    keep = (pieces > SLIVER * smaller) & (row >= 0) & (column >= 0)
    cells = row[keep] * shape[1] + column[keep]
    return scipy.sparse.csr_array((pieces[keep], (quad[keep], cells)), areas.shape), np.abs(own)


def _ring_edges(x: Floats, y: Floats) -> Edges:
    usable = np.flatnonzero(np.isfinite(x[:, 0]))
    corners = np.stack([x[usable], y[usable]], -1)
    following = np.roll(corners, -1, axis=1)
    return Edges(np.repeat(usable, 4), corners.reshape(-1, 2), following.reshape(-1, 2))


def _on_the_sphere(lon: Floats, lat: Floats, west: float) -> Edges:
    """The rings in longitude and sine of latitude, each unwrapped and closed over its pole."""
    owner, start, end = _great_circles(_ring_edges(lon, lat))
    if not len(owner):
        return Edges(owner, start, end)
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    ring, _ = runs(np.diff(first, append=len(owner)))
    jumps = -np.round((end[:, 0] - start[:, 0]) / 360)
    turns = np.cumsum(jumps) - jumps
    turns -= (turns[first] + np.floor((start[first, 0] - west) / 360))[ring]
    start = np.column_stack([start[:, 0] + 360 * turns, np.sin(np.radians(start[:, 1]))])
    end = np.column_stack([end[:, 0] + 360 * (turns + jumps), np.sin(np.radians(end[:, 1]))])
    last = np.append(first[1:], len(owner)) - 1
    polar = np.abs(end[last, 0] - start[first, 0]) > 180
    pole = np.sign(start[first[polar], 1])
    return Edges(
        np.concatenate([owner, owner[first[polar]]]),
        np.concatenate([start, np.column_stack([end[last[polar], 0], pole])]),
        np.concatenate([end, np.column_stack([start[first[polar], 0], pole])]),
    )


def _great_circles(edges: Edges) -> Edges:
    """Cut edges that span much longitude into short ones. Short parallels stay parallels."""
    parallel = (edges.start[:, 1] == edges.end[:, 1]) & (_span(edges) < 30)
    order, done = np.arange(float(len(parallel))), []
    for level in range(1, _HALVINGS + 1):
        long = _is_curved(edges) & (~parallel if level == 1 else level < _HALVINGS)
        if level == 1 and not long.any():
            return edges
        done.append((order[~long], *edges.take(~long)))
        owner, start, end = edges.take(long)
        middle = np.column_stack(degrees_of(unit_vectors(*start.T) + unit_vectors(*end.T)))
        edges = Edges(np.tile(owner, 2), np.vstack([start, middle]), np.vstack([middle, end]))
        order = np.concatenate([order[long], order[long] + 0.5**level])
    order, *columns = (np.concatenate(parts) for parts in zip(*done, strict=True))
    return Edges(*columns).take(np.argsort(order))


def _is_curved(edges: Edges) -> Bools:
    """Whether an edge is far from straight in longitude: a wide one, or one that ends at a pole."""
    to_pole, span = 90 - np.abs([edges.start[:, 1], edges.end[:, 1]]), _span(edges)
    return (span > _LONGEST_STEP) | ((span > 1e-9) & (4 * to_pole.min(0) < to_pole.max(0)))


def _span(edges: Edges) -> Floats:
    return np.abs(short_way(edges.end[:, 0] - edges.start[:, 0]))
