"""Which of a mesh's sites are neighbours. Water joins along these links, and nowhere else."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from plfe._jit.decorators import kernel
from plfe.arrays import Bools, Floats, Ints, sorted_distinct
from plfe.geometry.ragged import runs

# How many nodes are searched for a bare node's neighbours, in turn while those are all in one line.
_SEARCHED = (14, 160, 2000)
_MOST_PAIRS = 50_000_000  # in the last turn. It is for the rows by a pole, and not for long tracks.
_BATCH = 2**21  # pairs
_IN_LINE = 0.2  # Links whose angles have a smaller squared sine miss the rows to either side.


class Links(NamedTuple):
    """The neighbours of site i are `sites[starts[i]:starts[i + 1]]`, in ascending order."""

    starts: Ints
    sites: Ints

    @classmethod
    def between(cls, first: Ints, second: Ints, count: int) -> Self:
        """Both ways between each pair. One with a −1 is no pair."""
        real = (first >= 0) & (second >= 0) & (first != second)
        pairs = first[real].astype(np.int32, copy=False), second[real].astype(np.int32, copy=False)
        one_way = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(count, count))
        return cls.of_matrix(one_way + one_way.T)

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> Self:
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32, copy=False))

    def matrix(self) -> sparse.csr_array:
        shape = (len(self.starts) - 1,) * 2
        return sparse.csr_array((np.ones(len(self.sites), bool), self.sites, self.starts), shape)

    def of(self, sites: Ints) -> tuple[Ints, Ints]:
        """Each link of some sites: the place in `sites` that it starts from, and its other end."""
        run, place = runs(self.starts[sites + 1] - self.starts[sites])
        return run, self.sites[self.starts[sites][run] + place]

    def within(self, sites: Ints, steps: int) -> Ints:
        """The sites that are at most so many links from one of these, in ascending order."""
        found = rim = sorted_distinct(sites)
        for _ in range(steps):
            rim = np.setdiff1d(sorted_distinct(self.of(rim)[1]), found, assume_unique=True)
            found = np.sort(np.r_[found, rim], kind="stable")
        return found

    def among(self, sites: Ints, numbers: Ints) -> "Links":
        """The links between some sites. `numbers` has each one's place among them, and else −1."""
        run, other = self.of(sites)
        other = numbers[other]
        counts = np.bincount(run[other >= 0], minlength=len(sites))
        return Links(np.r_[0, np.cumsum(counts)].astype(np.int32), other[other >= 0])


def across_sides(sides: Ints, site_of_face: Ints, count: int) -> Links:
    """The links between the faces that share a side."""
    order = np.argsort(sides, axis=None)
    keys = sides.ravel()[order]
    shared = np.flatnonzero((keys[1:] == keys[:-1]) & (keys[1:] >= 0))
    first, second = (site_of_face[order[at] // sides.shape[1]] for at in (shared, shared + 1))
    return Links.between(first, second, count)


def between_bare_nodes(points: Floats, tree: KDTree) -> Links:
    """Gabriel's links: two near nodes are neighbours if no third is in the circle between them."""
    pending, firsts, seconds = np.arange(len(points), dtype=np.int32), [], []
    for wanted in _SEARCHED:
        if wanted == _SEARCHED[-1] and wanted * len(pending) > _MOST_PAIRS:
            break
        count, in_line = min(wanted + 1, len(points)), [pending[:0]]
        for start in range(0, len(pending), step := _BATCH // count):
            some = pending[start : start + step]
            distances, near = tree.query(points[some], [*range(1, count + 1)])
            # Of nodes equally far, the tree returns any. So none of those at the limit counts.
            linked = (
                distances < distances[:, -1:] * (1 - 1e-9) if count < len(points) else near >= 0
            )
            again = np.zeros(len(some), bool)
            _keep_unscreened(points, some, near, linked, again)
            firsts.append(some[np.nonzero(linked)[0]])
            seconds.append(near[linked].astype(np.int32))
            in_line.append(some[again])
        pending = np.concatenate(in_line)
    return Links.between(np.concatenate(firsts), np.concatenate(seconds), len(points))


@kernel
def _keep_unscreened(points: Floats, own: Ints, near: Ints, linked: Bools, in_line: Bools) -> None:
    for row in range(len(own)):
        here, fx, fy, fz, turn = own[row], 0.0, 0.0, 0.0, 0.0
        for j in range(1, near.shape[1]):
            x = points[near[row, j], 0] - points[here, 0]
            y = points[near[row, j], 1] - points[here, 1]
            z = points[near[row, j], 2] - points[here, 2]
            square = x * x + y * y + z * z
            for k in range(1, j if linked[row, j] else 0):
                a = points[near[row, k], 0] - points[here, 0]
                b = points[near[row, k], 1] - points[here, 1]
                c = points[near[row, k], 2] - points[here, 2]
                if a * (a - x) + b * (b - y) + c * (c - z) < 1e-6 * square:
                    linked[row, j] = False
                    break
            if j == 1:
                fx, fy, fz = x / square**0.5, y / square**0.5, z / square**0.5
            elif linked[row, j]:
                turn = max(turn, 1 - (x * fx + y * fy + z * fz) ** 2 / square)
        in_line[row] = turn < _IN_LINE
