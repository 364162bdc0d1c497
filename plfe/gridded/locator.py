"""Where targets lie in the lattice."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import step
from plfe.arrays import Ints
from plfe.patches.grid.axis import SMALL, SNAP, Axis
from plfe.patches.grid.lattice import LatticeStrip
from plfe.patches.grid.nearest import tied_nodes


class TargetLocator(NamedTuple):
    """Takes a target to its half cell and its nodes, all counted from the block's origin."""

    half: Ints  # For each node from −1 on: the half cell of the targets from it to the next.
    origin: int
    low: float  # Targets outside low … high have no value.
    high: float
    last: int  # The block's last node.


def make_locator(axis: Axis, strip: LatticeStrip, origin: int, nodes: int) -> TargetLocator:
    filled = np.flatnonzero(strip.last[SMALL] >= strip.first[SMALL])
    found = np.searchsorted(strip.first[SMALL, filled], np.arange(-1, nodes + 1), side="right")
    return TargetLocator(filled[np.maximum(found - 1, 0)], int(origin), *axis.reach, nodes - 1)


@step
def split_target(t: float, locator: TargetLocator) -> tuple[int, float]:
    """The node at or below a target, and the fraction of a cell past it."""
    node = np.floor(t + SNAP)
    return int(node) - locator.origin, t - node if t - node > SNAP else 0.0


@step
def nearest_nodes(t: float, locator: TargetLocator) -> tuple[int, int]:
    """The nearest node, twice, or the two that tie."""
    low, high = tied_nodes(t)
    low, high = low - locator.origin, high - locator.origin
    return min(max(low, 0), locator.last), min(max(high, 0), locator.last)
