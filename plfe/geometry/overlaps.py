"""Directed edges, and cutting them at the lines of a rectilinear mesh."""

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
