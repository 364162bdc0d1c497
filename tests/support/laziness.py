"""Watching what a lazy call computes."""

import dask
import numpy as np


def computing_nothing():
    """A context in which computing any Dask array fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed.")

    return dask.config.set(scheduler=refuse)


def watched(field, chunks):
    """The field with those chunks, and the set that collects the position of each one read."""
    read = set()

    def note(block, block_id=None):
        read.add(block_id)
        return block

    data = field.chunk(chunks).data
    return field.copy(data=data.map_blocks(note, meta=np.empty((0,) * data.ndim, data.dtype))), read
