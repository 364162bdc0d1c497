"""Where the pieces of cells lie within them, and the weights that average a fit over each.

A fit is known at the Gauss points of each cell's unit square. A chart takes points in space into
that square, where Green's theorem integrates the polynomial through those values.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.geometry.overlaps import Edges
from plfe.geometry.quadrature import edge_moments, gauss_rule
from plfe_pipeline.cf.frames import Frame, degrees_of, short_way, transform
from plfe_pipeline.sources.cells.box_overlaps import on_surface
from plfe_pipeline.sources.cells.outlines import Outlines
from plfe_pipeline.sources.cells.overlaps import Arcs

_OVERHANG = 0.1  # of a cell, past which the polynomial is not continued
_FURTHEST_SHIFT = 0.2  # Half of a cell on a fold is further off centre, and is not shifted.
_STEPS = 4  # of the inverse map, each of which gains the digits of a cell's distortion


class Chart(Protocol):
    def local(self, cell: Ints, points: Floats) -> Floats:
        """The x and y in their cells' unit squares of some arcs' points (3, n, 3)."""

    def density(self, cell: Ints, t: Floats) -> Floats:
        """The area for a unit of the square, to any scale, at the product of `t` with itself."""

    def own_weights(self, cell: Ints, order: int) -> Floats:
        """The weights of whole cells."""


@dataclass(frozen=True, eq=False)
class BoxChart:
    """The exact chart of box cells in `frame`, for points on the surface of `measured`."""

    x: Floats  # the lines
    y: Floats
    frame: Frame
    measured: Frame

    def local(self, cell: Ints, points: Floats) -> Floats:
        row, column = np.divmod(cell, len(self.x) - 1)
        x, y = degrees_of(points) if self.measured.spherical else (points[..., 0], points[..., 1])
        x, y = transform(x, y, self.measured, self.frame)
        x = x - (self.x[column] + self.x[column + 1]) / 2
        if self.measured.spherical:  # An edge that ends at a pole runs along a meridian.
            x = short_way(np.where(np.abs(y) > 90 - 1e-9, x[1], x))
        widths, heights = np.diff(self.x)[column], np.diff(self.y)[row]
        return np.stack([x / widths + 0.5, (y - self.y[row]) / heights], -1)

    def density(self, cell: Ints, t: Floats) -> Floats:
        if not self.measured.spherical:
            return np.ones((len(cell), 1, 1))
        latitudes = self.y[:-1, None] + np.diff(self.y)[:, None] * t
        return np.cos(np.radians(latitudes))[cell // (len(self.x) - 1), :, None]

    def own_weights(self, cell: Ints, order: int) -> Floats:
        rule = gauss_rule(order)
        return _normalised(np.outer(rule.weights, rule.weights) * self.density(cell, rule.points))


@dataclass(frozen=True, eq=False)
class CurvedChart:
    """A quadratic map of each cell's square onto the plane that touches it at its middle."""

    spherical: bool
    middles: Floats  # (cell, 3)
    axes: Floats  # (cell, 2, 3): they measure a step from the middle in the cell's own sides
    bends: Floats  # (2, power of y, power of x, cell): what the map adds to a linear one
    outlines: Arcs | None  # of the cells themselves, if they are not just the squares
    shifts: Floats  # (cell, 2)

    @classmethod
    def of(cls, x: Floats, y: Floats, frame: Frame, outlines: Arcs | None = None) -> Self:
        """From the points at every half step of some rows and columns of cells.

        A cell's value belongs to its centroid, which the fit takes to be the middle of its square.
        So with `outlines`, each square is moved to make that true.
        """
        lattice = np.lib.stride_tricks.sliding_window_view(on_surface(x, y, frame), (3, 3), (0, 1))
        points = np.moveaxis(lattice[::2, ::2].reshape(-1, 3, 3, 3), 0, -1).transpose(1, 2, 3, 0)
        middles = points[1, 1]
        across, up = points[1, 2] - points[1, 0], points[2, 1] - points[0, 1]
        normals = middles if frame.spherical else np.array([0.0, 0.0, 1.0])
        axes = np.stack([np.cross(up, normals), np.cross(normals, across)], 1)
        areas = np.einsum("nk,nk->n", axes[:, 0], across)
        axes /= np.where(np.abs(areas) > 0, areas, np.inf)[:, None, None]
        count = len(middles)
        powers = np.array([[0.0, 1, 0], [-1, 0, 1], [2, -4, 2]])
        flat = _projected(middles, axes, points, frame.spherical)
        bends = np.einsum("aj,bi,cjin->cabn", powers, powers, flat, optimize=True)
        bends[0, 0, 1] -= 1
        bends[1, 1, 0] -= 1
        chart = cls(frame.spherical, middles, axes, bends, outlines, np.zeros((count, 2)))
        if outlines is None:
            return chart
        own = chart.own_weights(np.arange(count), 2)
        shifts = np.column_stack([own.sum(1), own.sum(2)]).reshape(count, 2, 2)
        shifts = shifts @ (gauss_rule(2).points - 0.5)
        return replace(chart, shifts=np.where(np.abs(shifts) < _FURTHEST_SHIFT, shifts, 0))

    def local(self, cell: Ints, points: Floats) -> Floats:
        at = goal = _projected(self.middles[cell], self.axes[cell], points, self.spherical)
        bends = self.bends[..., None, cell]
        for _ in range(_STEPS):
            x, y = np.clip(at, -1, 1)
            rows = [bends[:, k, 0] + x * (bends[:, k, 1] + x * bends[:, k, 2]) for k in range(3)]
            at = goal - (rows[0] + y * (rows[1] + y * rows[2]))
        return np.moveaxis(at, 0, -1) + 0.5 - self.shifts[cell]

    def density(self, cell: Ints, t: Floats) -> Floats:
        t = t[:, None] - 0.5
        values, slopes = t ** np.arange(3), t ** np.array([0, 0, 1]) * np.arange(3)
        bends = self.bends[..., cell].reshape(2, 9, -1).swapaxes(1, 2)
        (xx, yx), (xy, yy) = bends @ np.kron(values, slopes).T, bends @ np.kron(slopes, values).T
        return np.abs((1 + xx) * (1 + yy) - xy * yx).reshape(len(cell), len(t), len(t))

    def own_weights(self, cell: Ints, order: int) -> Floats:
        assert self.outlines is not None
        return mean_weights(self, cell, self.outlines.of_owners(cell, len(self.middles)), order)


@dataclass(frozen=True, eq=False)
class BoundingChart:
    """For cells of any shape: the rectangle that holds each, in the plane that touches it."""

    frame: Frame
    middles: Floats  # (cell, 3)
    axes: Floats  # (cell, 2, 3): unit vectors along and across the cell
    lows: Floats  # (cell, 2): where the rectangle starts along them
    sizes: Floats
    outlines: Arcs

    @classmethod
    def of(cls, cells: Outlines, frame: Frame) -> Self:
        (ring, corners), count = cells.corners(), len(cells.areas)
        cell = cells.owners[ring]
        counts = np.bincount(cell, minlength=count)

        def means(*columns: Floats) -> Floats:
            return np.column_stack([np.bincount(cell, v, count) / counts.clip(1) for v in columns])

        middles = np.where(counts[:, None] > 0, means(*corners.T), [0, 0, 1])
        if frame.spherical:
            middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        axes = tangent_axes(middles, frame.spherical)[:, :2]
        u, v = _projected(middles[cell], axes[cell], corners, frame.spherical)
        spread, skew, size = means(u * u - v * v, 2 * u * v, u * u + v * v).T
        angle = np.arctan2(skew, spread + 1e-6 * size) / 2  # Rounding must not turn a round cell.
        cos, sin = np.cos(angle), np.sin(angle)
        axes = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1) @ axes
        flat = _projected(middles[cell], axes[cell], corners, frame.spherical).T
        lows, highs = np.zeros((2, count, 2))
        np.minimum.at(lows, cell, flat)
        np.maximum.at(highs, cell, flat)
        return cls(frame, middles, axes, lows, np.maximum(highs - lows, 1e-300), Arcs.around(cells))

    def local(self, cell: Ints, points: Floats) -> Floats:
        flat = _projected(self.middles[cell], self.axes[cell], points, self.frame.spherical)
        return (np.moveaxis(flat, 0, -1) - self.lows[cell]) / self.sizes[cell]

    def _steps(self, cell: Ints, t: Floats) -> tuple[Floats, Floats]:
        x, y = (self.lows[cell, k, None] + self.sizes[cell, k, None] * t for k in (0, 1))
        return x[:, None], y[:, :, None]

    def density(self, cell: Ints, t: Floats) -> Floats:
        x, y = self._steps(cell, t)
        return (1 + x * x + y * y) ** -1.5 if self.frame.spherical else np.ones((len(cell), 1, 1))

    def points(self, cell: Ints, order: int) -> Floats:
        """The Gauss points (cell, y, x, 3), which on a sphere are in the plane that touches it."""
        (x, y), axes = self._steps(cell, gauss_rule(order).points), self.axes[cell, None, None]
        along, across = x[..., None] * axes[..., 0, :], y[..., None] * axes[..., 1, :]
        return self.middles[cell, None, None] + along + across

    def own_weights(self, cell: Ints, order: int) -> Floats:
        return mean_weights(self, cell, self.outlines.of_owners(cell, len(self.middles)), order)


def _projected(middles: Floats, axes: Floats, points: Floats, spherical: bool) -> Floats:
    """Two coordinates of points, along a new first axis. Great circles become straight."""
    flat = np.einsum("nck,...nk->c...n", axes, points - middles)
    return flat / np.einsum("nk,...nk->...n", middles, points) if spherical else flat


def half_steps(lines: Floats) -> Floats:
    """The lines, with one more half-way between each two."""
    return np.interp(np.arange(2 * len(lines) - 1) / 2, np.arange(len(lines)), lines)


def mean_weights(chart: Chart, cells: Ints, arcs: Arcs, order: int) -> Floats:
    """The weights (piece, order, order) of the mean over each piece, which lies in its cell."""
    rule, count = gauss_rule(order), len(cells)
    with np.errstate(all="ignore"):
        local = np.nan_to_num(chart.local(cells[arcs.owner], arcs.points), nan=0.5)
    start, middle, end = local.clip(-_OVERHANG, 1 + _OVERHANG)
    chords, bulges = end - start, middle - (start + end) / 2
    weights = edge_moments(Edges(arcs.owner, start, end), count, order, bulges)[0]
    lengths = np.hypot(*chords.T)
    bowed = np.abs(chords[:, 0] * bulges[:, 1] - chords[:, 1] * bulges[:, 0])
    around, bowed = (np.bincount(arcs.owner, each, count) for each in (lengths, bowed))
    # A piece that is thinner than the chart's own error takes the value at its middle.
    thin = np.abs(weights.sum((1, 2))) <= 1e-9 * around + 0.05 * bowed
    distinct, which = np.unique(cells, return_inverse=True)
    weights *= np.nan_to_num(chart.density(distinct, rule.points), nan=1.0)[which]
    if (thin := thin | (weights.sum((1, 2)) == 0)).any():
        lengths += 1e-30
        x, y, total = (
            np.bincount(arcs.owner, lengths * each, count)[thin] for each in (*middle.T, 1.0)
        )
        x, y = (rule.at(np.divide(v, total, out=0.5 + 0 * v, where=total > 0)) for v in (x, y))
        weights[thin] = y[:, :, None] * x[:, None]
    return _normalised(weights)


def _normalised(weights: Floats) -> Floats:
    weights /= weights.sum((1, 2), keepdims=True)
    return weights
