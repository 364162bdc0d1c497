"""A sparse matrix times a stack of slices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import peek, unrolled
from plfe.arrays import Floats, Ints

_TOGETHER = 4  # Slices share one pass over the matrix, and their sums overlap in the processor.


def multiply(matrix: Any, values: Floats, layers: Sequence[int], out: Floats) -> None:
    """Set `layers` of `out` to a CSR matrix times those of `values`. An empty row gives NaN."""
    if matrix.shape != (out.shape[1], values.shape[1]):
        raise ValueError(f"{matrix.shape} weights cannot take {values.shape} to {out.shape}.")
    rows = matrix.indptr, matrix.indices, matrix.data
    _multiply(rows, np.ascontiguousarray(values), np.array(layers), out)


@step
def _pass(
    rows: tuple[Ints, Ints, Floats], values: Floats, layers: Ints, count: int, out: Floats
) -> None:
    (starts, columns, weights), sums = rows, np.empty(_TOGETHER)
    for row in range(len(starts) - 1):
        for member in unrolled(count):
            sums[member] = 0.0 if starts[row] < starts[row + 1] else np.nan
        for at in range(starts[row], starts[row + 1]):
            for member in unrolled(count):
                sums[member] += peek(weights, at) * peek(values[layers[member]], peek(columns, at))
        for member in unrolled(count):
            out[layers[member], row] = sums[member]


@kernel
def _multiply(rows: tuple[Ints, Ints, Floats], values: Floats, layers: Ints, out: Floats) -> None:
    whole = len(layers) // _TOGETHER * _TOGETHER
    for first in range(0, whole, _TOGETHER):
        _pass(rows, values, layers[first:], _TOGETHER, out)
    for first in range(whole, len(layers)):
        _pass(rows, values, layers[first:], 1, out)
