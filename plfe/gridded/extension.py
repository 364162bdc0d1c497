"""Extension past the coast: a target takes the fit at the nearest point of the nearest wet cell.

That is continuous at the coast, belongs to one body of water, and cannot run away with distance.
"""

import numpy as np

from plfe.arrays import Floats
from plfe.gridded.block import Block
from plfe.patches.grid.axis import SNAP
from plfe.patches.grid.nearest import nearest_wet_within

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
    y, x = ty - block.origin[0], tx - block.origin[1]
    row, column = nearest_wet_within(wet, y, x, reach)
    moved_y = block.origin[0] + row + np.clip(y - row, -_INSIDE, _INSIDE)
    moved_x = block.origin[1] + column + np.clip(x - column, -_INSIDE, _INSIDE)
    return np.where(row >= 0, moved_y, np.nan), moved_x
