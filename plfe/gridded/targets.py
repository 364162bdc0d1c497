"""Where targets lie in the lattice, and where their results go."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from plfe._jit.decorators import step
from plfe._jit.lanes import Lanes, poke, prefetch, store_where
from plfe.arrays import Floats, Ints
from plfe.geometry.axis import SMALL, SNAP, Axis
from plfe.geometry.lattice import Strip


class Ruler(NamedTuple):
    """Takes a target to its half cell and its nodes, all counted from the block's origin."""

    half: Ints  # For each node from −1 on: the half cell of the targets from it to the next.
    origin: int
    low: float  # Targets outside low … high have no value.
    high: float
    last: int  # The block's last node.


class Output(NamedTuple):
    """A flat view of the result. One of the two arrays is empty, so one kernel serves both."""

    single: Floats
    double: Floats
    strides: Ints  # Of each dimension, in elements.


def make_ruler(axis: Axis, strip: Strip, origin: int, nodes: int) -> Ruler:
    filled = np.flatnonzero(strip.last[SMALL] >= strip.first[SMALL])
    found = np.searchsorted(strip.first[SMALL, filled], np.arange(-1, nodes + 1), side="right")
    return Ruler(filled[np.maximum(found - 1, 0)], int(origin), *axis.reach, nodes - 1)


def is_direct(out: Floats) -> bool:
    """Whether kernels can write into `out`: its last dimension must be contiguous."""
    forwards = all(stride >= 0 and stride % out.itemsize == 0 for stride in out.strides)
    packed = out.strides[-1] == out.itemsize or out.shape[-1] == 1
    return forwards and packed and out.dtype in (np.float32, np.float64)


def flat_output(out: Floats) -> Output:
    strides = np.array(out.strides) // out.itemsize
    flat = as_strided(out, (int(strides @ (np.array(out.shape) - 1)) + 1,), (out.itemsize,))
    if out.dtype == np.float32:
        return Output(flat, np.empty(0), strides)
    return Output(np.empty(0, np.float32), flat, strides)


@step
def split_target(t: float, ruler: Ruler) -> tuple[int, float]:
    """The node at or below a target, and the fraction of a cell past it."""
    node = np.floor(t + SNAP)
    return int(node) - ruler.origin, t - node if t - node > SNAP else 0.0


@step
def nearest_nodes(t: float, ruler: Ruler) -> tuple[int, int]:
    """The nearest node, twice, or the two that tie."""
    low = math.floor(t + 0.5 - SNAP) - ruler.origin
    high = math.floor(t + 0.5 + SNAP) - ruler.origin
    return min(max(low, 0), ruler.last), min(max(high, 0), ruler.last)


@step
def prefetch_output(out: Output, at: int) -> None:
    if len(out.single):
        prefetch(out.single, at)
    else:
        prefetch(out.double, at)


@step
def put_lanes(out: Output, at: int, vector: Lanes, bits: int) -> None:
    """Write the lanes whose bit is set."""
    if len(out.single):
        store_where(out.single, at, vector, bits)
    else:
        store_where(out.double, at, vector, bits)


@step
def put(out: Output, at: int, value: float) -> None:
    if len(out.single):
        poke(out.single, at, value)
    else:
        poke(out.double, at, value)
