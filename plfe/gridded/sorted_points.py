"""Scattered targets, sorted by the half cell that holds them."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe._jit.lanes import peek, poke, prefetch
from plfe.arrays import Bools, Floats, Ints
from plfe.gridded.locator import TargetLocator, nearest_nodes, split_target
from plfe.patches.grid.lattice import Wanted

_DENSE = 24  # With so many targets in a half cell, nearly all its water has one.
_AHEAD = 16  # The targets by which fetching a bucket's end precedes writing to it.


class SortedPoints(NamedTuple):
    """Targets sorted by half cell, with the four of a lattice cell side by side."""

    locators: tuple[TargetLocator, TargetLocator]
    columns: int  # Of lattice cells.
    bounds: Ints
    order: Ints
    given: Floats  # (target, axis), sorted. Decides the mask.
    straight: Floats  # The same as the solvers see them.


def sort_points(
    given: tuple[Floats, Floats],
    straight: tuple[Floats, Floats],
    locators: tuple[TargetLocator, TargetLocator],
    halves: tuple[int, int],
) -> SortedPoints:
    count = len(given[0])
    bounds = np.zeros(halves[0] * halves[1] + 2, np.int64)
    places = np.empty((count, 2))
    points = SortedPoints(
        locators, halves[1] // 2, bounds, np.empty(count, np.int64), places, places
    )
    _sort(given[0], given[1], np.empty(count, np.int32), points)
    if straight[0] is given[0] and straight[1] is given[1]:
        return points
    order = points.order[: bounds[-1]]
    return points._replace(straight=np.stack([straight[0][order], straight[1][order]], axis=1))


def wanted_by(points: SortedPoints) -> Wanted:
    filled = (np.diff(points.bounds[:-1]) > 0).reshape(-1, points.columns, 2, 2)
    halves = np.ascontiguousarray(filled.transpose(0, 2, 1, 3)).reshape(-1, 2 * points.columns)
    shape = tuple(locator.last + 1 for locator in points.locators)
    if points.bounds[-1] > _DENSE * np.count_nonzero(halves):
        return Wanted(halves, np.ones(shape, bool))
    _mark_nearest(points, nodes := np.zeros(shape, bool))
    return Wanted(halves, nodes)


@step
def bucket_of(row: int, column: int, columns: int) -> int:
    return ((row >> 1) * columns + (column >> 1)) * 4 + (row & 1) * 2 + (column & 1)


@kernel
def _sort(ty: Floats, tx: Floats, buckets: Ints, points: SortedPoints) -> None:
    (y, x), bounds = points.locators, points.bounds
    for k in range(len(ty)):
        bucket, up, right = -1, peek(ty, k), peek(tx, k)
        if y.low <= up <= y.high and x.low <= right <= x.high:
            row = peek(y.half, split_target(up, y)[0] + 1)
            bucket = bucket_of(row, peek(x.half, split_target(right, x)[0] + 1), points.columns)
            poke(bounds, bucket + 2, peek(bounds, bucket + 2) + 1)
        poke(buckets, k, bucket)
    for bucket in range(2, len(bounds)):
        bounds[bucket] += bounds[bucket - 1]
    for k in range(len(ty)):
        ahead = peek(bounds, peek(buckets, min(k + _AHEAD, len(ty) - 1)) + 1)
        prefetch(points.order, ahead)
        prefetch(points.given, 2 * ahead)
        bucket = peek(buckets, k)
        if bucket >= 0:
            at = peek(bounds, bucket + 1)
            poke(bounds, bucket + 1, at + 1)
            poke(points.order, at, k)
            poke(points.given, 2 * at, peek(ty, k))
            poke(points.given, 2 * at + 1, peek(tx, k))


@kernel
def _mark_nearest(points: SortedPoints, nodes: Bools) -> None:
    for k in range(points.bounds[-1]):
        for row in nearest_nodes(points.given[k, 0], points.locators[0]):
            for column in nearest_nodes(points.given[k, 1], points.locators[1]):
                nodes[row, column] = True
