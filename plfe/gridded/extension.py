"""Extension past the coast: a target takes the fit at the nearest point of the nearest wet cell.

That is continuous at the coast, belongs to one body of water, and cannot run away with distance.
"""

import math

import numpy as np

from plfe._jit.decorators import borrowing_kernel
from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.axis import SNAP
from plfe.gridded.block import Block

_INSIDE = 0.5 - 100 * SNAP  # Short of a tie, so that the point stays with its own node.


def nearest_water(
    block: Block, layer: int, ty: Floats, tx: Floats, reach: float
) -> tuple[Floats, Floats]:
    """The points that stand in for the targets, or NaN where no wet node is within `reach`."""
    wet = np.isfinite(block.values[layer])
    for dimension, axis in enumerate((block.y, block.x)):
        node = np.arange(wet.shape[dimension]) + block.origin[dimension]
        if not axis.periodic:  # Only real nodes are extended, never their ghosts.
            np.moveaxis(wet, dimension, 0)[(node < 0) | (node >= axis.size)] = False
    columns = np.arange(wet.shape[1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(wet, columns, -1), axis=1)
    after = np.minimum.accumulate(np.where(wet, columns, len(columns))[:, ::-1], axis=1)[:, ::-1]
    y, x = np.array(ty, np.float64), np.array(tx, np.float64)
    origin = (int(block.origin[0]), int(block.origin[1]))
    _move(wet.any(axis=1), before, np.ascontiguousarray(after), origin, float(reach), y, x)
    return y, x


@borrowing_kernel
def _move(
    has_water: Bools,
    before: Ints,
    after: Ints,
    origin: tuple[int, int],
    reach: float,
    ty: Floats,
    tx: Floats,
) -> None:
    height, width = before.shape
    for k in range(len(ty)):
        y, x = ty[k] - origin[0], tx[k] - origin[1]
        best, row, column = reach**2, -1, -1
        if -reach - 1 < y < height + reach and -reach - 1 < x < width + reach:
            near = min(max(math.floor(x), 0), width - 1)
            for j in range(max(math.floor(y - reach), 0), min(math.ceil(y + reach) + 1, height)):
                if not has_water[j]:
                    continue
                for i in (before[j, near], after[j, min(near + 1, width - 1)]):
                    squared = (y - j) ** 2 + (x - i) ** 2
                    # Later nodes win a tie: the greater row, then the greater column.
                    if 0 <= i < width and squared <= best + SNAP:
                        best, row, column = min(best, squared), j, i
        ty[k] = origin[0] + row + min(max(y - row, -_INSIDE), _INSIDE) if row >= 0 else np.nan
        tx[k] = origin[1] + column + min(max(x - column, -_INSIDE), _INSIDE)
