"""Where the kernels write their results."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from plfe._jit.decorators import step
from plfe._jit.lanes import Lanes, poke, prefetch, store_where
from plfe.arrays import Floats, Ints


class FlatOutput(NamedTuple):
    """A flat view of the result. One of the two arrays is empty, so one kernel serves both."""

    single: Floats
    double: Floats
    strides: Ints  # Of each dimension, in elements.


def is_direct(out: Floats) -> bool:
    """Whether kernels can write into `out`: its last dimension must be contiguous."""
    forwards = all(stride >= 0 and stride % out.itemsize == 0 for stride in out.strides)
    packed = out.strides[-1] == out.itemsize or out.shape[-1] == 1
    return forwards and packed and out.dtype in (np.float32, np.float64)


def flat_output(out: Floats) -> FlatOutput:
    strides = np.array(out.strides) // out.itemsize
    flat = as_strided(out, (int(strides @ (np.array(out.shape) - 1)) + 1,), (out.itemsize,))
    if out.dtype == np.float32:
        return FlatOutput(flat, np.empty(0), strides)
    return FlatOutput(np.empty(0, np.float32), flat, strides)


@step
def prefetch_output(out: FlatOutput, at: int) -> None:
    if len(out.single):
        prefetch(out.single, at)
    else:
        prefetch(out.double, at)


@step
def put_lanes(out: FlatOutput, at: int, vector: Lanes, bits: int) -> None:
    """Write the lanes whose bit is set."""
    if len(out.single):
        store_where(out.single, at, vector, bits)
    else:
        store_where(out.double, at, vector, bits)


@step
def put(out: FlatOutput, at: int, value: float) -> None:
    if len(out.single):
        poke(out.single, at, value)
    else:
        poke(out.double, at, value)
