"""An order of points in which neighbours in the list are neighbours in space."""

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.surfaces import length

_BITS = 21
_SPREADS = (
    (32, 0x1F00000000FFFF),
    (16, 0x1F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)


def spatial_order(points: Floats) -> Ints:
    """Along a Z-shaped curve. It depends on the places alone, and not on how they are numbered."""
    low, keys = points.min(0), np.zeros(len(points), np.int64)
    # The odd offset keeps round coordinates, which rounding may tip either way, off the cuts.
    scale = (2**_BITS - 2) / max(float((points.max(0) - low).max()), 1e-300)
    for axis in range(3):
        bits = ((points[:, axis] - low[axis]) * scale + 0.3183).astype(np.int64)
        for shift, mask in _SPREADS:
            bits = (bits | bits << shift) & mask
        keys |= bits << axis
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    some = order[tied]
    finer = np.round((points[some] - low) * scale, 5)
    order[tied] = some[np.lexsort((some, *finer.T, keys[some]))]
    return order


def distinct(points: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """The points in `spatial_order`, and where each run of those at one place starts in it."""
    order = spatial_order(points)
    moved = length(np.diff(points[order], axis=0)) > tolerance
    return order, np.flatnonzero(np.r_[True, moved])
