"""Gauss points and weights on a grid's cells, clipped to a domain."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.geometry.clipping import edges_of, pieces_in
from plfe.geometry.overlaps import Edges
from plfe.geometry.quadrature import (
    ORDER,
    WEIGHTS,
    gauss_points,
    mesh_weights,
    square_weights,
    straight_edges,
)
from plfe.geometry.ragged import runs
from plfe_pipeline.cf.frames import (
    METRES_PER_DEGREE,
    Frame,
    embedded,
    same_frame,
    short_way,
    transform,
)
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.sources.domains import domain_frame
from plfe_pipeline.sources.source import Source

_WHOLE = np.outer(WEIGHTS, WEIGHTS)
_STEPS_ACROSS = 16  # A domain's edge bends in index space, so it crosses a cell in this many parts.


@dataclass(frozen=True, eq=False)
class CellRule:
    """A rule for a block of canonical cells. Areas on a sphere are in square metres."""

    grid: Source
    domain: Any = None

    def points(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The row and the column indices of the Gauss points."""
        y, x = map(gauss_points, self._lines(rows, columns))
        return self.grid.locate(x, y) if self.grid.along_frame else (y, x)

    def weights(self, rows: slice, columns: slice, wanted: Bools) -> Floats:
        """The area that each point stands for, (rows, ORDER, columns, ORDER), in `wanted` cells."""
        y, x = self._lines(rows, columns)
        shares = self._shares(rows, columns, wanted).transpose(0, 2, 1, 3)
        heights, widths = np.diff(y)[:, None], np.diff(x)[:, None]
        if not self.grid.along_frame:
            needed = wanted & shares.any(axis=(1, 3))
            asked = self.grid.__dask_tokenize__(), y, x, needed
            shares = shares * reused(
                asked, partial(self._stretch, *asked[1:]), lambda made: made.nbytes
            )
        elif self.grid.frame.spherical:
            cosines = np.cos(np.radians(gauss_points(y))).reshape(-1, ORDER)
            heights = heights * cosines * METRES_PER_DEGREE**2
        return shares * heights[..., None, None] * widths

    def _stretch(self, y: Floats, x: Floats, needed: Bools) -> Floats:
        """The area for each unit of index space, at the Gauss points of the `needed` cells."""
        stretch, (row, column) = np.zeros((*needed.shape, ORDER, ORDER)), np.nonzero(needed)
        ty, tx = (gauss_points(lines).reshape(-1, ORDER) for lines in (y, x))
        stretch[row, column] = self.grid.area_density(ty[row, :, None], tx[column, None, :])
        return stretch.transpose(0, 2, 1, 3)

    def may_meet(self, rows: slice, columns: slice) -> bool:
        """False only if the domain is sure to miss these cells."""
        if self.domain is None or not self._aligned:
            return True
        y, x = self._lines(rows, columns)
        _, south, _, north = self.domain.bounds
        return bool(y[0] < north and south < y[-1] and self._shifts(x[0], x[-1]))

    def _lines(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The cells' edges: coordinates on a grid along its frame, and else indices."""
        ty, tx = self.grid.cell_edges(rows, columns)
        if self.grid.along_frame:
            return self.grid.position(ty, 0)[1], self.grid.position(0, tx)[0]
        return ty, tx

    @cached_property
    def _frame(self) -> Frame:
        return domain_frame(self.domain, self.grid.frame)

    @cached_property
    def _aligned(self) -> bool:
        """Whether the cells are upright boxes in the domain's coordinates."""
        return self.grid.along_frame and same_frame(self.grid.frame, self._frame)

    @cached_property
    def _region(self) -> Any:
        """The domain, less any part that it covers twice by going more than once round."""
        west, _, east, _ = self.domain.bounds
        laps = self._frame.spherical and east - west > 360
        return self.domain.wrapped(west) if laps else self.domain

    @cached_property
    def _edges(self) -> Edges:
        return straight_edges(self._region.boundary)

    def _shifts(self, low: float, high: float) -> list[float]:
        """What to add to the range of x for it to meet the domain: whole turns, on a sphere."""
        west, _, east, _ = self._region.bounds
        turns = range(int((west - high) // 360), int((east - low) // 360) + 1)
        shifts = [360.0 * turn for turn in turns] if self._frame.spherical else [0.0]
        return [shift for shift in shifts if low + shift < east and west < high + shift]

    def _shares(self, rows: slice, columns: slice, wanted: Bools) -> Floats:
        """Weights (rows, columns, ORDER, ORDER) that sum to each cell's share in the domain."""
        if self.domain is None:
            return np.broadcast_to(_WHOLE, (*wanted.shape, ORDER, ORDER))
        shares = np.zeros((*wanted.shape, ORDER, ORDER))
        if self._aligned:
            y, x = self._lines(rows, columns)
            for shift in self._shifts(x[0], x[-1]):
                shares += mesh_weights(self._edges, x + shift, y)
            return shares
        (ty, tx), (row, column) = self.grid.cell_edges(rows, columns), np.nonzero(wanted)
        low, high = (np.column_stack([tx[column + k], ty[row + k]]) for k in (0, 1))
        shares[row, column] = self._curved_shares(
            _CurvedCells(self.grid, self._frame, low, high - low)
        )
        return shares

    def _curved_shares(self, cells: "_CurvedCells") -> Floats:
        boxes, region = cells.boxes(), self._region
        shares = np.zeros((len(boxes), ORDER, ORDER))
        placed = np.flatnonzero(np.isfinite(boxes).all(axis=1))
        span = (boxes[placed, 0].min(), boxes[placed, 2].max()) if len(placed) else None
        for shift in self._shifts(*span) if span else ():
            moved = boxes[placed] + [shift, 0, shift, 0]
            touched = region.boundary.touches(moved)
            centres = (moved[~touched, :2] + moved[~touched, 2:]) / 2
            shares[placed[~touched][region.contains(*centres.T)]] += _WHOLE
            box, pieces = pieces_in(region.boundary, moved[touched])
            if len(pieces):
                piece, start, end = edges_of(pieces)
                edges = Edges(placed[touched][box[piece]], start, end)
                shares += cells.shares(edges, boxes[:, 2:] - boxes[:, :2])
        return shares


@dataclass(frozen=True, eq=False)
class _CurvedCells:
    """Cells that are not upright boxes in `frame`. Each spans `size` from the indices `low`."""

    grid: Source
    frame: Frame
    low: Floats  # (n, 2), x first
    size: Floats

    def boxes(self) -> Floats:
        """A box in the frame around each cell, with room to spare."""
        steps = np.stack(np.meshgrid([0, 0.5, 1], [0, 0.5, 1]), axis=-1).reshape(9, 1, 2)
        x, y = transform(*self._position(slice(None), steps), self.grid.frame, self.frame)
        if self.frame.spherical:
            x = x[4] + short_way(x - x[4])
        low, high = (np.column_stack([end(x, 0), end(y, 0)]) for end in (np.min, np.max))
        boxes = np.hstack([low - (high - low) / 8, high + (high - low) / 8])
        if self.frame.spherical:
            polar = high[:, 0] - low[:, 0] > 90
            boxes[polar, 0], boxes[polar, 2] = x[4, polar] - 180, x[4, polar] + 180
            boxes[polar & (y[4] > 0), 3], boxes[polar & (y[4] < 0), 1] = 90, -90
        return boxes

    def shares(self, edges: Edges, box_sizes: Floats) -> Floats:
        """The weights of each cell for the rings that it owns, which lie in its box."""
        step = edges.end - edges.start
        parts = np.abs(step / box_sizes[edges.owner]).max(axis=1) * _STEPS_ACROSS
        if self.frame.spherical:
            parts = np.maximum(parts, np.abs(step[:, 0]))
        counts = np.maximum(np.ceil(parts), 1).astype(int)
        edge, rank = runs(counts)
        owner = edges.owner[edge]
        start, end = (
            self._local(
                owner, edges.start[edge] + step[edge] * ((rank + k) / counts[edge])[:, None]
            )
            for k in (0, 1)
        )
        usable = np.isfinite(start + end).all(axis=1)
        weights = square_weights(Edges(owner, start, end).take(usable), len(self.low))
        # A grid may be a mirror image of the frame, which turns the rings round.
        return weights * np.sign(weights.sum(axis=(1, 2), keepdims=True))

    def _position(self, cell: Any, local: Floats) -> tuple[Floats, Floats]:
        t = self.low[cell] + local * self.size[cell]
        return self.grid.position(t[..., 1], t[..., 0])

    def _local(self, cell: Any, points: Floats) -> Floats:
        """Where points are in their cell's unit square: exactly within it, and roughly beyond."""

        def point(cell: Any, local: Any) -> Floats:
            return embedded(*self._position(cell, np.asarray(local)), self.grid.frame)

        distinct, which = np.unique(cell, return_inverse=True)
        across = point(distinct, [1, 0.5]) - point(distinct, [0, 0.5])
        up = point(distinct, [0.5, 1]) - point(distinct, [0.5, 0])
        inverse = np.linalg.pinv(np.stack([across, up], axis=-1))[which]
        x, y = transform(points[:, 0], points[:, 1], self.frame, self.grid.frame)
        goal, local = embedded(x, y, self.grid.frame), np.full((len(cell), 2), 0.5)
        for _ in range(5):
            local = np.clip(local, -0.25, 1.25)
            local = local + np.einsum("nij,nj->ni", inverse, goal - point(cell, local))
        return local
