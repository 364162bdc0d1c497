"""Which neighbouring shards go into one task, to share their reads or spare the scheduler."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from plfe.arrays import Ints
from plfe_pipeline.engine.run.read_ahead import ReadBox, join_reads

_FEWEST_SHARDS = 32
_MOST_READS = 16
# Two neighbours are worth a task together if they then decode no more than this part.
_WORTHWHILE = 0.85
# With this many tasks for each thread, threads spend little time waiting for the last one.
_TASKS_PER_THREAD = 16
_FEWEST_TASKS = 4
# A scheduler keeps at least so many threads busy with tasks of one shard.
_THREADS_FED = 32
_MOST_JOINED = 8


def bundle_shape(
    grid: Sequence[int],
    reads_of: Callable[[tuple[int, ...]], list[ReadBox]],
    room: int,
    threads: int,
) -> tuple[int, ...]:
    """The shards of a bundle along each axis of `grid`, judged by those in its middle."""
    shape = [1] * len(grid)
    fewest = _FEWEST_TASKS + _TASKS_PER_THREAD * (threads - 1)
    middle = tuple((size - 1) // 2 for size in grid)
    if not room or math.prod(grid) < max(_FEWEST_SHARDS, 2 * fewest):
        return tuple(shape)
    if not (reads := reads_of(middle)):
        return tuple(shape)
    axes = [
        axis
        for axis, size in enumerate(grid)
        if size > 1
        and _share(reads, reads_of((*middle[:axis], middle[axis] + 1, *middle[axis + 1 :])), room)
    ]
    most = min(_MOST_READS // len(reads), room // sum(read.nbytes for read in reads))
    while growing := [axis for axis in axes if shape[axis] < grid[axis]]:
        if 2 * math.prod(shape) > min(most, math.prod(grid) // fewest):
            break
        shape[min(growing, key=shape.__getitem__)] *= 2
    return tuple(shape)


def _share(reads: list[ReadBox], others: list[ReadBox], room: int) -> bool:
    apart, together = (
        sum(box.decoded for part in parts for box in join_reads(part, room))
        for parts in ([reads, others], [reads + others])
    )
    return together <= _WORTHWHILE * apart


@dataclass(frozen=True)
class Bundles:
    """Flat indices of shards, in runs that each lie in one bundle."""

    flats: Ints
    bounds: Ints

    @classmethod
    def of(cls, flats: Ints, grid: Sequence[int], shape: Sequence[int]) -> "Bundles":
        if math.prod(shape) == 1:
            return cls(flats, np.arange(len(flats) + 1))
        places = [i // n for i, n in zip(np.unravel_index(flats, grid), shape, strict=True)]
        bundle = np.ravel_multi_index(places, grid)
        order = np.argsort(bundle, kind="stable")
        starts = np.flatnonzero(np.diff(bundle[order], prepend=-1))
        return cls(flats[order], np.append(starts, len(flats)))

    def joined(self, threads: int) -> "Bundles":
        """Longer runs for a large cluster, whose scheduler has time for only so many tasks.

        Each round of tasks takes up to half of what is left, so the longest are the first, and
        no thread waits long for the last.
        """
        shards, most = len(self.flats), _MOST_JOINED // np.diff(self.bounds).max(initial=1)
        least = min(threads // _THREADS_FED, shards // (_FEWEST_TASKS * threads), _MOST_JOINED)
        if least < 2 or most < 2:
            return self
        starts, first, least = [], 0, max(least * len(self) // shards, 1)
        while first < len(self):
            step = min(max((len(self) - first) // (2 * threads), least), most)
            starts.append(self.bounds[:-1][first : first + step * threads : step])
            first += step * threads
        return replace(self, bounds=np.append(np.concatenate(starts), shards))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def runs(self, start: int = 0, stop: int | None = None) -> Iterator[list[int]]:
        ends = self.bounds[start : None if stop is None else stop + 1]
        return (self.flats[low:high].tolist() for low, high in itertools.pairwise(ends))
