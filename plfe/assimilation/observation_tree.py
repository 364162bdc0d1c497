"""A binary tree of observations, in which each branch can stand for all of its own."""

from typing import NamedTuple

import numpy as np

from plfe._jit.decorators import kernel, step
from plfe.arrays import Floats, Ints
from plfe.assimilation.covariance_kernels import COORDINATES, DEPTH, LEVEL

# A branch's first observation, how many it has, and its first child, or 0 if all are at one place.
START, COUNT, CHILD = range(3)
# After its centroid: its weighted mean, that mean's variance, the values' variance about it, and
# the root-mean-square distance from the centroid, horizontally and otherwise.
VALUE, NOISE, SCATTER, RADIUS, THICKNESS = range(COORDINATES, COORDINATES + 5)

_LEVEL_WEIGHT = 2.0  # The correlation falls over one level about as it does over two scales.


class ObservationTree(NamedTuple):
    order: Ints  # Each branch's observations are one run of these.
    links: Ints  # (branch, START … CHILD)
    moments: Floats  # (branch, centroid and VALUE … THICKNESS)
    boxes: Floats  # (branch, 2, COORDINATES): the least and the greatest

    @classmethod
    def of(cls, points: Floats, values: Floats, noise: Floats) -> "ObservationTree":
        rows = np.column_stack([points.T, values, noise])
        most = 2 * len(values)
        tree = cls(
            np.arange(len(values)),
            np.zeros((most, 3), int),
            np.zeros((most, THICKNESS + 1)),
            np.zeros((most, 2, COORDINATES), np.float32),
        )
        _grow(rows, tree)
        return tree

    def graded(self, low: Floats, high: Floats, growth: float, finest: float, most: int) -> Ints:
        """Branches that are narrow for their gap from a box, or none if that takes too many."""
        found, pending = np.empty(most, np.int64), np.empty(most + 2, np.int64)
        return found[: _grade(self, low, high, growth, finest, found, pending)]

    def split(self, branches: Ints, chosen: Ints) -> Ints:
        """The branches, in order, with those at the `chosen` places replaced by their children."""
        children = np.zeros(len(branches), np.int64)
        children[chosen] = self.links[branches[chosen], CHILD]
        pairs = np.column_stack([np.where(children, children, branches), children + 1])
        return pairs[np.column_stack([np.ones(len(branches), bool), children > 0])]


@step
def _weight(axis: int) -> float:
    return _LEVEL_WEIGHT if axis == LEVEL else 1.0


@kernel
def _grow(rows: Floats, tree: ObservationTree) -> None:
    """Halve each branch's box along its longest side, then sum the moments from the leaves up."""
    links, count, branch = tree.links, 1, 0
    links[0, COUNT] = len(rows)
    while branch < count:
        start, stop = links[branch, START], links[branch, START] + links[branch, COUNT]
        cut = _divide(rows, tree.order, start, stop, tree.boxes[branch])
        if start < cut < stop:
            links[branch, CHILD] = count
            links[count, START], links[count, COUNT] = start, cut - start
            links[count + 1, START], links[count + 1, COUNT] = cut, stop - cut
            count += 2
        branch += 1
    single = np.zeros(THICKNESS + 1)
    for branch in range(count - 1, -1, -1):
        own, child = tree.moments[branch], links[branch, CHILD]
        if child:
            _absorb(own, tree.moments[child])
            _absorb(own, tree.moments[child + 1])
            continue
        for row in range(links[branch, START], links[branch, START] + links[branch, COUNT]):
            for column in range(NOISE + 1):
                single[column] = rows[row, column]
            _absorb(own, single)


@step
def _divide(rows: Floats, order: Ints, start: int, stop: int, box: Floats) -> int:
    longest, widest, middle = 0, 0.0, 0.0
    for axis in range(COORDINATES):
        low = high = rows[start, axis]
        for row in range(start + 1, stop):
            low, high = min(low, rows[row, axis]), max(high, rows[row, axis])
        box[0, axis], box[1, axis] = low, high
        if (high - low) * _weight(axis) > widest:
            longest, widest, middle = axis, (high - low) * _weight(axis), (low + high) / 2
    cut = start
    for row in range(start, stop if widest > 0 else start):
        if rows[row, longest] < middle:
            for column in range(rows.shape[1]):
                rows[row, column], rows[cut, column] = rows[cut, column], rows[row, column]
            order[row], order[cut] = order[cut], order[row]
            cut += 1
    return cut


@step
def _absorb(own: Floats, other: Floats) -> None:
    share = own[NOISE] / (own[NOISE] + other[NOISE]) if own[NOISE] else 1.0
    across = up = 0.0
    for axis in range(COORDINATES):
        gap = other[axis] - own[axis]
        own[axis] += share * gap
        if axis < DEPTH:
            across += gap**2
        else:
            up += (gap * _weight(axis)) ** 2
    gap, rest = other[VALUE] - own[VALUE], 1 - share
    own[VALUE] += share * gap
    own[NOISE] = share * other[NOISE]
    own[SCATTER] = rest * own[SCATTER] + share * (other[SCATTER] + rest * gap**2)
    own[RADIUS] = np.sqrt(rest * own[RADIUS] ** 2 + share * (other[RADIUS] ** 2 + rest * across))
    own[THICKNESS] = np.sqrt(
        rest * own[THICKNESS] ** 2 + share * (other[THICKNESS] ** 2 + rest * up)
    )


@kernel
def _grade(
    tree: ObservationTree,
    low: Floats,
    high: Floats,
    growth: float,
    finest: float,
    found: Ints,
    pending: Ints,
) -> int:
    pending[0], waiting, count = 0, 1, 0
    while waiting:
        if count + waiting > len(found):  # Each branch that waits gives at least one.
            return 0
        waiting -= 1
        branch = pending[waiting]
        box, child, gap, radius = tree.boxes[branch], tree.links[branch, CHILD], 0.0, 0.0
        for axis in range(COORDINATES):
            gap += (
                max(low[axis] - box[1, axis], box[0, axis] - high[axis], 0) * _weight(axis)
            ) ** 2
            radius += ((box[1, axis] - box[0, axis]) / 2 * _weight(axis)) ** 2
        if child and radius >= max(growth**2 * gap, finest**2):
            pending[waiting], pending[waiting + 1] = child + 1, child
            waiting += 2
        else:
            found[count] = branch
            count += 1
    return count
