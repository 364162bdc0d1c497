"""One axis of a source grid in index space, and the lattice of patches along it."""

import math
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints

HALO = 32  # The most ghost nodes that a window reaches past a closed end.
SNAP = 1e-9  # A target this close to a node, or to half-way between two, is on it.

# A cell of the lattice is one open-water patch, or 2 × 2 small patches where land is near.
# A small patch with land in its SMALL window is solved on the TIGHT one. Smooth data may draw on
# the WIDE one to complete it.
LARGE, SMALL, TIGHT, WIDE = range(4)
LEVELS = (LARGE, SMALL, TIGHT)
WINDOW_NODES = (25, 17, 13, 25)
CORE_CELLS = (12, 6, 6, 6)


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes 0 … size − 1. A target is a fractional node index.

    On a `periodic` axis node i + size is node i. Past a `closed` end, such as a pole, the caller
    supplies ghost nodes. `positions` holds the ascending true positions of the nodes
    −HALO … size + HALO − 1, where they are not evenly spaced.
    """

    size: int
    periodic: bool = False
    closed: tuple[bool, bool] = (False, False)
    positions: Floats | None = None

    @property
    def cells(self) -> int:
        """The number of lattice cells, in one period if the axis is periodic."""
        return max(1, math.ceil((self.size - (not self.periodic)) / CORE_CELLS[LARGE]))

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and highest target that can have a value without extension."""
        if self.periodic:
            return -sys.float_info.max, sys.float_info.max
        low, high = (1.0 if closed else 0.5 for closed in self.closed)
        return -low - SNAP, self.size - 1 + high + SNAP

    def reaches(self, t: Floats) -> Bools:
        """Whether each target is within `reach`."""
        low, high = self.reach
        return (t >= low) & (t <= high)

    def window_nodes(self, level: int) -> int:
        if self.periodic or any(self.closed):
            return WINDOW_NODES[level]
        return min(WINDOW_NODES[level], self.size)

    def cell(self, t: ArrayLike) -> Ints:
        """The lattice cell that holds each target. The lattice repeats with a periodic axis."""
        node = np.floor(np.nan_to_num(np.asarray(t, dtype=np.float64)) + SNAP)
        if not self.periodic:
            return np.clip(node // CORE_CELLS[LARGE], 0, self.cells - 1).astype(np.int64)
        turn, within = np.divmod(node.astype(np.int64), self.size)
        return turn * self.cells + within // CORE_CELLS[LARGE]

    def cells_between(self, low: float, high: float) -> Ints:
        """The cells of the targets from `low` to `high`."""
        first, last = self.cell([low, high]).tolist()
        return np.arange(first, last + 1)

    def core(self, cell: Ints) -> tuple[Ints, Ints]:
        """The first and last node of each cell's core."""
        turn, within = np.divmod(cell, self.cells)
        first = within * CORE_CELLS[LARGE]
        last = np.minimum(first + CORE_CELLS[LARGE], self.size - (not self.periodic))
        return turn * self.size + first, turn * self.size + last

    def window_start(self, core_first: Ints, level: int) -> Ints:
        """A window is centred on its core, and slides inward at an open end."""
        start = core_first - (WINDOW_NODES[level] - 1 - CORE_CELLS[level]) // 2
        if not (self.periodic or self.closed[1]):
            start = np.minimum(start, self.size - self.window_nodes(level))
        if not (self.periodic or self.closed[0]):
            start = np.maximum(start, 0)
        return start

    def support(self, low: float, high: float, extend: float = 0) -> tuple[int, int]:
        """The nodes [start, stop) that decide the targets from `low` to `high`."""
        search = math.ceil(extend) + 1 if extend else 0
        starts, stops = self.cell_support(self.cell([low - search, high + search]))
        return int(starts[0]), int(stops[1])

    def cell_support(self, cell: Ints) -> tuple[Ints, Ints]:
        """The nodes [start, stop) that the patches of each cell may read."""
        first, _ = self.core(cell)
        last_start = self.window_start(first + CORE_CELLS[WIDE], WIDE)
        return self.window_start(first, WIDE), last_start + self.window_nodes(WIDE)

    def position(self, node: Ints) -> Floats:
        """The true positions of nodes, which may be ghosts or lie in any period."""
        if self.positions is None:
            return node.astype(np.float64)
        if not self.periodic:
            return self.positions[node + HALO]
        turn, within = np.divmod(node, self.size)
        period = self.positions[HALO + self.size] - self.positions[HALO]
        return self.positions[within + HALO] + turn * period
