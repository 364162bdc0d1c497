"""Which patch owns a point. The answer depends on the point and the graph alone."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.clipping import THINNEST
from plfe.geometry.domain import Domain
from plfe.patches.exact.background_grid import BackgroundGrid, cell_keys

_BATCH = 2**16  # points, so that the temporaries stay in cache
_NONE, _DOUBTFUL = -1, -2


class _Level:
    """The cells of one level that hold patches: `patch` lists them, a cell's own side by side."""

    def __init__(self, cells: Ints, patch: Ints) -> None:
        pairs = np.unique(np.column_stack([cell_keys(cells[:, 1], cells[:, 2]), patch]), axis=0)
        self.patch = pairs[:, 1]
        self.keys, self.first, self.count = np.unique(
            pairs[:, 0], return_index=True, return_counts=True
        )
        # A table is several times quicker than a search, where the cells are not too scattered.
        self.low, self.table = cells[:, 1:].min(axis=0) - 1, None
        self.size = cells[:, 1:].max(axis=0) + 2 - self.low
        if self.size.prod(dtype=float) <= 16 * len(self.keys) + 2**16:
            row, column = np.indices(self.size[::-1]).reshape(2, -1)
            self.table = self.find(column + self.low[0], row + self.low[1])

    def find(self, column: Ints, row: Ints) -> Ints:
        """Each cell's place in `keys`, or -1."""
        if self.table is not None:
            column = np.clip(column - self.low[0], 0, self.size[0] - 1)
            return self.table.take((row - self.low[1]) * self.size[0] + column, mode="clip")
        keys = cell_keys(column, row)
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[place] == keys, place, _NONE)


class Ownership:
    """A point belongs to the piece that holds it in its half-open cell, or else to the nearest."""

    def __init__(
        self, domain: Domain, background: BackgroundGrid, cells: Ints, shape: Any, core: Floats
    ) -> None:
        """`cells` lists each patch's own cell, and then each patch's joined cell."""
        self.domain, self.background, self.shape, self.core = domain, background, shape, core
        patch = np.arange(len(cells)) % max(len(core), 1)
        self.levels = {
            int(level): _Level(cells[cells[:, 0] == level], patch[cells[:, 0] == level])
            for level in np.unique(cells[:, 0])
        }

    def of(self, x: Floats, y: Floats) -> Ints:
        owner = np.full(len(x), _NONE)
        for first in range(0, len(x), _BATCH):
            batch = slice(first, first + _BATCH)
            inside = first + np.flatnonzero(self.domain.contains(x[batch], y[batch]))
            owner[inside] = self._by_cell(x[inside], y[inside])
        doubtful = np.flatnonzero(owner == _DOUBTFUL)
        if len(doubtful):
            owner[doubtful] = self._nearest(x[doubtful], y[doubtful])
        return owner

    def _by_cell(self, x: Floats, y: Floats) -> Ints:
        owner, left = np.full(len(x), _DOUBTFUL), np.arange(len(x))
        for number, level in self.levels.items():
            origin, size = self.background.origin, self.background.sizes(number)
            places = (x - origin[0]) / size[0], (y - origin[1]) / size[1]
            cell = level.find(*(place.astype(np.int64) for place in places))
            found = cell >= 0
            patch = level.patch[level.first[cell]]
            shared = np.flatnonzero(found & (level.count[cell] > 1))
            patch[shared] = self._by_piece(level, cell[shared], x[shared], y[shared])
            patch[self._where_shore_meets_side(x, y, places, size)] = _DOUBTFUL
            owner[left[found]] = patch[found]
            x, y, left = x[~found], y[~found], left[~found]
            if not len(left):
                break
        return owner

    def _by_piece(self, level: _Level, cell: Ints, x: Floats, y: Floats) -> Ints:
        owner, order = np.full(len(x), _DOUBTFUL), np.argsort(cell)
        cells, starts = np.unique(cell[order], return_index=True)
        for one, points in zip(cells, np.split(order, starts)[1:], strict=True):
            for patch in level.patch[level.first[one] :][: level.count[one]]:
                # Shapely indexes the polygon in place, and threads must not share that index.
                held = shapely.intersects_xy(copy(self._outline(patch)), x[points], y[points])
                owner[points[held]], points = patch, points[~held]
        return owner

    def _where_shore_meets_side(
        self, x: Floats, y: Floats, places: tuple[Floats, Floats], size: Floats
    ) -> Ints:
        """Points on both the boundary and a cell's side, whose piece may be in the next cell."""
        boundary = self.domain.boundary
        reach = 2 * THINNEST * boundary.tolerance
        on_side: Bools = np.abs(places[0] - np.rint(places[0])) <= reach / size[0]
        near = np.flatnonzero(on_side | (np.abs(places[1] - np.rint(places[1])) <= reach / size[1]))
        if not len(near):
            return near
        casts = boundary.cast(0, x[near], y[near]), boundary.cast(1, y[near], x[near])
        return near[np.minimum(casts[0].clearance, casts[1].clearance) <= reach]

    def _nearest(self, x: Floats, y: Floats) -> Ints:
        # Only a hair of no width can lie further from every piece; it gets no value.
        reach = 4 * self.domain.boundary.sag + 1e-4 * self.background.sizes(0).min()
        point, patch = self._tree.query_nearest(shapely.points(x, y), max_distance=reach)
        owner = np.full(len(x), len(self.core))
        np.minimum.at(owner, point, patch)
        return np.where(owner == len(self.core), _NONE, owner)

    def _outline(self, patch: int) -> Any:
        return self.shape[patch] or shapely.box(*self.core[patch])

    @cached_property
    def _tree(self) -> Any:
        boxes = shapely.box(*self.core.T)
        return shapely.STRtree(np.where(shapely.is_missing(self.shape), boxes, self.shape))
