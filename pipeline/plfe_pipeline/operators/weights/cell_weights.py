"""The matrix of cell means, from the same overlaps that compute them."""

import math
from typing import Any

import numpy as np
import scipy

from plfe.arrays import Bools, Floats
from plfe_pipeline.operators.means.cutting import OverlapPlan


def mean_weights(plan: OverlapPlan, shape: tuple[int, int], wet: Bools) -> tuple[Any, Floats]:
    """The weights of the wet cells in each target's mean, and each target's wet fraction."""
    numbers = np.arange(wet.size).reshape(wet.shape)
    rows, columns, shares = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for stored, matrix in plan.shares(slice(0, shape[0]), slice(0, shape[1])):
        entries = scipy.sparse.coo_array(matrix)
        nodes = numbers[np.ix_(*stored)].ravel()[entries.col]
        used = wet.ravel()[nodes] & (entries.data > 0)
        rows.append(entries.row[used])
        columns.append(nodes[used])
        shares.append(entries.data[used])
    row, column, share = map(np.concatenate, (rows, columns, shares))
    row = row if plan.places is None else np.argsort(plan.places)[row]
    fraction = np.bincount(row, share, math.prod(shape)).astype(float)
    weights = share / fraction[row], (row, column)
    return scipy.sparse.csr_array(weights, shape=(len(fraction), wet.size)), np.minimum(fraction, 1)
