"""The values of the pieces of cells, held to each cell's own mean and within limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Bools, Floats, Ints

Limits = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Pieces:
    """Pieces that fill some cells, and how much of some targets each covers."""

    cells: Ints  # ascending
    shares: Floats  # of the cell
    targets: Ints
    coverage: Any  # sparse: targets × pieces
    unbounded: Bools | None = None  # any pieces that limits do not apply to

    @classmethod
    def of(cls, cells: Ints, shares: Floats, targets: Ints, pieces: Ints, covered: Floats) -> Self:
        """The last three list how much of a target a piece covers."""
        targets, rows = np.unique(targets, return_inverse=True)
        coverage = scipy.sparse.csr_array((covered, (rows, pieces)), (len(targets), len(cells)))
        return cls(cells, shares / np.bincount(cells, shares)[cells], targets, coverage)

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.cells, prepend=-1))

    @cached_property
    def ranks(self) -> Ints:
        """The place of each piece's cell among the cells that have pieces."""
        return np.cumsum(np.diff(self.cells, prepend=-1) != 0) - 1

    @cached_property
    def averaging(self) -> Any:
        """The sparse matrix from the pieces' values to their cells' means."""
        count = len(self.cells)
        parts = self.shares, np.arange(count), np.append(self._starts, count)
        return scipy.sparse.csr_array(parts, (len(self._starts), count))

    def values(self, means: Floats, fitted: Floats, limits: Limits | None) -> Floats:
        """Each piece's value (piece, slice), from the cells' means and a fit's means on the pieces.

        The fit gives only the departures from a cell's mean. They are scaled back together where
        one would pass a limit, since clipping them would change that mean.
        """
        departures = fitted - (self.averaging @ fitted)[self.ranks]
        np.copyto(departures, 0, where=~np.isfinite(departures))
        if limits:
            departures *= self._scales(means[self.cells[self._starts]], departures, limits)
        departures += means[self.cells]
        return departures

    def _scales(self, means: Floats, departures: Floats, limits: Limits) -> Floats:
        if self.unbounded is not None and self.unbounded.any():
            departures = np.where(self.unbounded[:, None], 0, departures)
        scales = np.ones(means.shape)
        for limit, way, furthest in zip(limits, (-1, 1), (np.minimum, np.maximum), strict=True):
            if limit is not None:
                room = np.fmax(way * (limit - means), 0)
                reach = way * furthest.reduceat(departures, self._starts)
                fits = np.divide(room, reach, out=1.0 * (room > 0), where=reach > room)
                np.minimum(scales, fits, out=scales)
        return scales[self.ranks]
