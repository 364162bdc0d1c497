"""The node that a place belongs to, and the tie rule.

A place belongs to its nearest node. Of nodes that are equally near a wet one wins, then the one in
the greater row, then the one in the greater column. Places are fractional node indices.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import SNAP


@step
def tied_nodes(t: Any) -> tuple[Any, Any]:
    """The nearest node along an axis, twice, or the two that tie. `t` may be an array."""
    return np.int64(np.floor(t + 0.5 - SNAP)), np.int64(np.floor(t + 0.5 + SNAP))


def tie_candidates(y: Floats, x: Floats) -> Iterator[tuple[Ints, Ints]]:
    """The rows and columns of each place's nearest nodes. The last of them that is wet wins."""
    rows, columns = (
        (high,) if np.array_equal(low, high) else (low, high)
        for low, high in map(tied_nodes, (y, x))
    )
    return ((row, column) for row in rows for column in columns)


@step
def owned(water_above: int, wet_above: int, water_below: int) -> int:
    """The rule on a bit for each target: which are in one body of `water`, among all that is `wet`.

    Each word marks those with such a nearest node in a row. Two in one row are never separate.
    """
    return water_above | (water_below & ~wet_above)


def nearest_wet_within(wet: Bools, y: Floats, x: Floats, reach: float) -> tuple[Ints, Ints]:
    """The row and column of each place's nearest wet node, or −1 if none is within `reach`."""
    columns = np.arange(wet.shape[1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(wet, columns, -1), axis=1)
    after = np.minimum.accumulate(np.where(wet, columns, len(columns))[:, ::-1], axis=1)[:, ::-1]
    found = np.empty((2, len(y)), np.int64)
    sides = np.ascontiguousarray(before), np.ascontiguousarray(after)
    _search(wet.any(axis=1), *sides, float(reach), np.array([y, x], np.float64), found)
    return found[0], found[1]


@kernel
def _search(
    has_water: Bools, before: Ints, after: Ints, reach: float, places: Floats, found: Ints
) -> None:
    height, width = before.shape
    for k in range(places.shape[1]):
        y, x = places[0, k], places[1, k]
        best, row, column = reach**2, -1, -1
        if -reach - 1 < y < height + reach and -reach - 1 < x < width + reach:
            near = min(max(math.floor(x), 0), width - 1)
            for j in range(max(math.floor(y - reach), 0), min(math.ceil(y + reach) + 1, height)):
                if not has_water[j]:
                    continue
                for i in (before[j, near], after[j, min(near + 1, width - 1)]):
                    squared = (y - j) ** 2 + (x - i) ** 2
                    if 0 <= i < width and squared <= best + SNAP:  # Later nodes win a tie.
                        best, row, column = min(best, squared), j, i
        found[0, k], found[1, k] = row, column
