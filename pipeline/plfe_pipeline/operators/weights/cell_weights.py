"""The matrix of cell means, from the same tiles that compute them."""

import math
from typing import Any

import numpy as np
import scipy

from plfe.arrays import Bools, Floats
from plfe_pipeline.engine.graph.chunk_plan import Tile


def mean_weights(
    plan: Any, shape: tuple[int, int], wet: Bools, shares_of: Any
) -> tuple[Any, Floats]:
    """The weights of the wet cells in each target's mean, and each target's wet fraction.

    `shares_of(tile, shape)` gives a matrix for each of a tile's reads: the share of each target
    cell that each cell of the read covers.
    """
    tile: Tile
    (tile,) = plan((slice(0, 2), slice(0, shape[0]), slice(0, shape[1])))
    numbers = np.arange(wet.size).reshape(wet.shape)
    rows, columns, shares = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for read, matrix in zip(tile.reads, shares_of(tile, shape), strict=True):
        entries = scipy.sparse.coo_array(matrix)
        nodes = numbers[read.index[-2]][:, read.index[-1]].ravel()[entries.col]
        used = wet.ravel()[nodes] & (entries.data > 0)
        rows.append(entries.row[used])
        columns.append(nodes[used])
        shares.append(entries.data[used])
    row, column, share = map(np.concatenate, (rows, columns, shares))
    fraction = np.bincount(row, share, math.prod(shape)).astype(float)
    weights = share / fraction[row], (row, column)
    return scipy.sparse.csr_array(weights, shape=(len(fraction), wet.size)), np.minimum(fraction, 1)
