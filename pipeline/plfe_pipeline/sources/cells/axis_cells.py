"""The cells along one canonical axis of a source."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.quadrature import gauss_points, gauss_rule
from plfe.means.conversion import REACH, conversion_weights
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.stretching import needs_true_positions, straighten
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.sources.cells.box_overlaps import BoxCells

_ORDER = 8  # Gauss points, which are exact for the polynomials of a conversion
_STEPS = 8  # of the inverse of a stretched axis's smooth map


@dataclass(frozen=True, eq=False)
class AxisCells:
    """Lines are coordinates on a grid along its frame, and otherwise indices."""

    grid: Any  # a Source
    dimension: int
    lines: Floats
    noise: float = 0.0

    @classmethod
    def both(cls, grid: Any, boxes: BoxCells | None) -> tuple["AxisCells", "AxisCells"]:
        if boxes:
            y, x = (cls(grid, k, a.lines, a.noise) for k, a in enumerate((boxes.y, boxes.x)))
        else:
            y, x = (cls(grid, k, np.arange(size + 1) - 0.5) for k, size in enumerate(grid.shape))
        return y, x

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize(self.grid, self.dimension, self.lines)

    @cached_property
    def axis(self) -> Axis:
        """A fit to means stops at a pole, though not at a fold.

        Rows of means often jump across one, as a wind's do, and the cells there are too small to
        gain much from their neighbours on the far side.
        """
        axis = self.grid.axes[self.dimension]
        return replace(axis, closed=(False, False)) if self.is_latitude else axis

    @property
    def is_latitude(self) -> bool:
        return self.grid.along_frame and self.grid.frame.spherical and self.dimension == 0

    @cached_property
    def plain(self) -> bool:
        """Whether a cell's true mean is its plain mean between indices."""
        if self.is_latitude or self.axis.positions is not None:
            return False
        half_way = self._position(np.arange(len(self.lines)) - 0.5)
        return bool(np.abs(self.lines - half_way).max() <= 4 * self.noise)

    def weights(self, points: Floats) -> Floats:
        """The weights of the true means over intervals with these Gauss points, a row for each."""
        weights = np.broadcast_to(gauss_rule(points.shape[1]).weights, points.shape)
        if self.is_latitude:
            weights = weights * np.abs(np.cos(np.radians(points)))
        return weights / weights.sum(1, keepdims=True)

    def indices(self, points: Floats, cells: Ints) -> Floats:
        """The indices of points, which have a row for each of the cells that they are in."""
        if not self.grid.along_frame:
            return points.ravel()
        t = self.grid.locate(points, points)[self.dimension] - cells[:, None]
        if self.axis.periodic:
            t -= self.axis.size * np.round(t / self.axis.size)
        return (cells[:, None] + t.clip(-1, 1)).ravel()

    def points(self, cells: Ints, order: int) -> Floats:
        """The Gauss points (cell, order) of any cells, which may be ghosts."""
        return self._continued(cells, partial(self._true_points, order))

    def conversion(self, start: int, stop: int) -> Floats:
        """The table that turns the true means of a run of cells into plain ones."""
        points = self.points(np.arange(start - REACH, stop + REACH), _ORDER)
        plain = self._continued(np.arange(start, stop), self._plain_points)
        asked = points, self.weights(points), plain, gauss_rule(_ORDER).weights
        return reused(asked, partial(conversion_weights, *asked), lambda made: made.nbytes)

    def _position(self, t: Floats) -> Floats:
        if not self.grid.along_frame:
            return t
        return self.grid.position(0, t)[0] if self.dimension else self.grid.position(t, 0)[1]

    def _true_points(self, order: int, cells: Ints) -> Floats:
        low, high = self.lines[cells, None], self.lines[cells + 1, None]
        return low + (high - low) * gauss_rule(order).points

    def _plain_points(self, cells: Ints) -> Floats:
        """Where the Gauss points of the cells are, as the fit sees those."""
        across = gauss_points(np.array([-0.5, 0.5]), _ORDER)
        t = wanted = (cells[:, None] + across).ravel()
        for _ in range(0 if self.axis.positions is None else _STEPS):
            t = t - (straighten(self.axis, t)[0] - wanted)
        low, high = (self._position(cells[:, None] + end) for end in (-0.5, 0.5))
        jumps = needs_true_positions(self.axis, self.axis.cell(cells))[:, None]
        smooth = self._position(t).reshape(len(cells), -1)
        return np.where(jumps, low + (high - low) * (across + 0.5), smooth)

    def _continued(self, cells: Ints, points_of: Any) -> Floats:
        """Points of real cells, carried round the globe or on past an end."""
        size = self.axis.size
        if self.axis.periodic:
            return points_of(cells % size) + np.ptp(self.lines) * (cells // size)[:, None]
        real = cells.clip(0, size - 1)
        return points_of(real) + ((cells - real) * np.diff(self.lines)[real])[:, None]
