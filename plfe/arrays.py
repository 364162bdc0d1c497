"""The array types that the numerics pass around, and the range of one."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def extremes(values: Floats) -> tuple[float, float]:
    """The least and the greatest value that is not NaN. With none, both are NaN."""
    if not values.size:
        return math.nan, math.nan
    if not math.isnan(low := float(values.min())):  # This is three times as fast as fmin.
        return low, float(values.max())
    return float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))


def sorted_distinct(numbers: Ints) -> Ints:
    """As `np.unique`, which hashes integers and so takes ten times as long as sorting them."""
    ordered = np.sort(numbers, axis=None)
    return ordered[np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]]
