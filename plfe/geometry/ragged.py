"""Index arithmetic for lists of runs of unequal length."""

import numpy as np

from plfe.arrays import Ints


def runs(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of the given lengths laid end to end, each item's run and its place in that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def offsets(counts: Ints) -> Ints:
    """Where each run starts, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
