"""How polygons cover the cells of a rectilinear mesh, exactly, by Green's theorem."""

from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.ragged import runs


class Edges(NamedTuple):
    """Directed straight edges, each with the number of what it bounds."""

    owner: Ints
    start: Floats  # (n, 2)
    end: Floats

    def take(self, which: Any) -> "Edges":
        return Edges(self.owner[which], self.start[which], self.end[which])

    def cells(self, axis: int, lines: Floats) -> Ints:
        """The interval of `lines` that holds each edge's middle; -1 before the first line."""
        middle = (self.start[:, axis] + self.end[:, axis]) / 2
        return np.searchsorted(lines, middle, side="right") - 1


def split(edges: Edges, axis: int, lines: Floats) -> Edges:
    """Cut the edges wherever coordinate `axis` crosses one of the ascending `lines`."""
    ends = edges.start[:, axis], edges.end[:, axis]
    first = np.searchsorted(lines, np.minimum(*ends), side="right")
    crossings = np.maximum(np.searchsorted(lines, np.maximum(*ends), side="left") - first, 0)
    parent, rank = runs(crossings + 1)
    start, end = edges.start[parent], edges.end[parent]
    cut = np.flatnonzero(rank > 0)
    origin, step = start[cut], end[cut] - start[cut]
    passed = np.where(step[:, axis] > 0, rank[cut] - 1, crossings[parent[cut]] - rank[cut])
    at = lines[first[parent[cut]] + passed]
    point = origin + step * ((at - origin[:, axis]) / step[:, axis])[:, None]
    point[:, axis] = at
    start[cut], end[cut - 1] = point, point
    return Edges(edges.owner[parent], start, end)


def overlap_areas(
    edges: Edges, count: int, x_lines: Floats, y_lines: Floats
) -> tuple[Ints, Ints, Ints, Floats]:
    """The area that each of `count` small polygons shares with each cell of a mesh.

    Returns polygons, rows, columns and areas. The areas of one polygon and cell are to be summed,
    and are positive for an anticlockwise ring. Upright edges may be left out.
    """
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, edges.owner, np.minimum(edges.start[:, 1], edges.end[:, 1]))
    np.maximum.at(high, edges.owner, np.maximum(edges.start[:, 1], edges.end[:, 1]))
    first = np.maximum(np.searchsorted(y_lines, low, side="right") - 1, 0)
    stop = np.minimum(np.searchsorted(y_lines, high, side="left"), len(y_lines) - 1)

    edges = edges.take((stop > first)[edges.owner] & (edges.start[:, 0] != edges.end[:, 0]))
    edges = split(edges, 0, x_lines)
    column = edges.cells(0, x_lines)
    inside = (column >= 0) & (column < len(x_lines) - 1)
    piece, rank = runs(np.where(inside, (stop - first)[edges.owner], 0))
    polygon, start, end = edges.take(piece)
    row = first[polygon] + rank
    # Heights count from the polygon's own foot, so that a small one keeps its digits.
    floor = np.maximum(y_lines[row], low[polygon])
    height = _mean_clamped(start[:, 1] - floor, end[:, 1] - floor, y_lines[row + 1] - floor)
    return polygon, row, column[piece], height * (start[:, 0] - end[:, 0])


def _mean_clamped(first: Floats, last: Floats, top: Floats) -> Floats:
    """The mean of a line from `first` to `last` that is held between 0 and `top`."""
    low, high = np.minimum(first, last), np.maximum(first, last)
    enters, leaves = np.clip(low, 0, top), np.clip(high, 0, top)
    total = (leaves - enters) * (leaves + enters) / 2
    total += top * (np.maximum(high, top) - np.maximum(low, top))
    return np.divide(total, high - low, out=enters, where=high > low)
