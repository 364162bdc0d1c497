"""Which cells each of many regions covers, in a form that grows with their outlines alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.overlaps import Edges, split
from plfe.geometry.quadrature import ORDER, WEIGHTS, square_moments
from plfe.geometry.ragged import runs

WHOLE = -1
_THINNEST = 1e-11  # in cells: what rounding leaves where an outline runs along a cell's side


class Cover(NamedTuple):
    """Runs of whole cells along a row, and single cells that an outline cuts.

    A cut cell's weights are for its Gauss points, and sum to the share of it that is covered.
    """

    regions: Ints
    rows: Ints
    starts: Ints
    stops: Ints
    cuts: Ints  # which of the weights, or WHOLE
    weights: Floats  # (cut cell, point)

    @classmethod
    def of_cells(
        cls, regions: Ints, rows: Ints, columns: Ints, cut: Bools, weights: Floats
    ) -> "Cover":
        """From a list of cells, and the weights of those that are cut."""
        cuts, order = np.where(cut, np.cumsum(cut) - 1, WHOLE), np.lexsort((columns, rows, regions))
        regions, rows, columns, cuts = (each[order] for each in (regions, rows, columns, cuts))
        joined = (np.diff(regions) == 0) & (np.diff(rows) == 0) & (np.diff(columns) == 1)
        joined &= (cuts[1:] == WHOLE) & (cuts[:-1] == WHOLE)
        first = np.flatnonzero(np.append(True, ~joined)[: len(cuts)])
        stops = columns[first] + np.diff(first, append=len(cuts))
        return cls(regions[first], rows[first], columns[first], stops, cuts[first], weights)

    @classmethod
    def joined(cls, covers: Iterable["Cover"], points: int) -> "Cover":
        nothing = np.zeros(0, np.int64)
        parts = [cls(nothing, nothing, nothing, nothing, nothing, np.zeros((0, points)))]
        count = 0
        for cover in covers:
            parts.append(
                cover._replace(cuts=np.where(cover.cuts == WHOLE, WHOLE, cover.cuts + count))
            )
            count += len(cover.weights)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def by_tile(self, tall: int, wide: int) -> dict[tuple[int, int], "Cover"]:
        """The part in each tile that has any, in the order of the regions."""
        first = self.starts // wide
        run, step = runs((self.stops - 1) // wide - first + 1)
        down, along = self.rows[run] // tall, first[run] + step
        starts = np.maximum(self.starts[run], along * wide)
        stops = np.minimum(self.stops[run], (along + 1) * wide)
        order, tiles = np.lexsort((self.regions[run], along, down)), {}
        changes = 1 + np.flatnonzero(np.diff(down[order]) | np.diff(along[order]))
        for own in np.split(order, changes) if len(order) else ():
            cuts = self.cuts[run[own]]
            weights, places = self.weights[cuts[cuts != WHOLE]], np.cumsum(cuts != WHOLE) - 1
            listed = self.regions[run[own]], self.rows[run[own]], starts[own], stops[own]
            tile = int(down[own[0]]), int(along[own[0]])
            tiles[tile] = Cover(*listed, np.where(cuts == WHOLE, WHOLE, places), weights)
        return tiles

    def cells(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The region, the row, the column and the cut of every cell."""
        run, step = runs(self.stops - self.starts)
        return self.regions[run], self.rows[run], self.starts[run] + step, self.cuts[run]


def box_cover(edges: Edges, x_lines: Floats, y_lines: Floats) -> Cover:
    """The cover of the cells between some lines by the region on the left of each owner's edges."""
    tall, wide = len(y_lines) - 1, len(x_lines) - 1
    low, high = np.minimum(edges.start, edges.end), np.maximum(edges.start, edges.end)
    edges = split(edges.take((high[:, 1] > y_lines[0]) & (low[:, 1] < y_lines[-1])), 1, y_lines)
    row = edges.cells(1, y_lines)
    edges = split(edges.take((row >= 0) & (row < tall)), 0, x_lines)
    row, column = edges.cells(1, y_lines).clip(0, tall - 1), edges.cells(0, x_lines)

    # One more column at each end takes all that lies beyond the lines.
    corner = np.column_stack([x_lines[column], y_lines[row]])
    size = np.column_stack([np.append(np.diff(x_lines), np.inf)[column], np.diff(y_lines)[row]])
    keys, cell = np.unique(
        (edges.owner * tall + row) * (wide + 2) + column + 1, return_inverse=True
    )
    local = Edges(cell, (edges.start - corner) / size, (edges.end - corner) / size)
    weights, rise = square_moments(local, len(keys))
    line, column = keys // (wide + 2), keys % (wide + 2) - 1
    (region, row), first = np.divmod(line, tall), np.diff(line, prepend=-1) != 0

    # An edge also adds a full-width strip to every cell on its left.
    total = np.cumsum(rise, axis=0)
    last = np.append(np.flatnonzero(first)[1:], len(line)) - 1
    strips = total[last[np.cumsum(first) - 1]] - total
    weights += strips[..., None] * WEIGHTS
    around = np.bincount(cell, np.abs(local.end - local.start).sum(1), len(keys))
    cut = (weights.sum((1, 2)) > _THINNEST * around) & (column >= 0) & (column < wide)
    cuts = region[cut], row[cut], column[cut], column[cut] + 1, np.arange(cut.sum())
    after = np.roll(column, -1)
    full = (strips.sum(1) > 0.5) & (after > column + 1)
    whole = region[full], row[full], column[full] + 1, after[full], np.full(full.sum(), WHOLE)
    listed = map(np.concatenate, zip(cuts, whole, strict=True))
    return Cover._make([*listed, weights[cut].reshape(-1, ORDER**2)])
