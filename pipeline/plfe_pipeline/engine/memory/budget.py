"""The memory that a task may use, and the chunks that fit in it."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from plfe_pipeline.engine.indexing import Chunks, regular_chunks
from plfe_pipeline.engine.memory.machine import memory_limit

# A worker that has imported everything and loaded the kernels, before its first task.
IDLE_BYTES = 340_000_000
# Dask pauses a worker at this part of its limit.
_USABLE = 0.8
# While a chunk is written, its compressed parts and their concatenation exist beside it.
WRITE_COPIES = 2
_SLACK = 1.5
_MOST_SLACK = 100_000_000
_LEAST_BUDGET = 32_000_000
_THREAD_BYTES = 150_000_000
_CHUNK_POINTS = 2**23
_SIDE = 2048
_SLICES = 32
# One scheduler keeps about this many threads busy with chunks of the usual size.
_THREADS_FED = 4
_MOST_GROWTH = 16


@dataclass(frozen=True)
class Worker:
    """A process that runs `threads` tasks at a time within `memory_limit` bytes.

    `cluster_threads` counts those of all the workers that share its scheduler, if it has one.
    """

    memory_limit: int
    threads: int
    cluster_threads: int = 0

    @property
    def task_budget(self) -> int:
        room = int(_USABLE * self.memory_limit - IDLE_BYTES) // self.threads
        return max(int(room / (1 + _SLACK)), room - _MOST_SLACK, _LEAST_BUDGET)

    @property
    def environment(self) -> dict[str, str]:
        """Lets glibc reuse freed memory, if there is room.

        Dask has it give every block back at once, and the page faults make a task a third slower.
        """
        if self.task_budget < _THREAD_BYTES:
            return {}
        return {
            "MALLOC_TRIM_THRESHOLD_": str(2**26),
            "MALLOC_MMAP_THRESHOLD_": str(2**23),
            "MALLOC_ARENA_MAX": str(self.threads + 1),
        }

    def within(self, limit: int | None) -> "Worker":
        return replace(self, memory_limit=min(self.memory_limit, limit or self.memory_limit))


def with_slack(task_bytes: int) -> int:
    """A task's memory, with the freed blocks that the allocator keeps for the next one."""
    return task_bytes + min(int(_SLACK * task_bytes), _MOST_SLACK)


_PLANNED: ContextVar[Worker | None] = ContextVar("planned_worker", default=None)
_WHOLE = ContextVar("computing_everything", default=False)


@contextmanager
def planning_for(worker: Worker | None) -> Iterator[None]:
    """Size chunks and predict memory for `worker`, which need not be running yet."""
    token = _PLANNED.set(worker)
    try:
        yield
    finally:
        _PLANNED.reset(token)


@contextmanager
def computing_everything() -> Iterator[None]:
    """Promise that the results planned within the block are computed whole, as a command's are."""
    token = _WHOLE.set(True)
    try:
        yield
    finally:
        _WHOLE.reset(token)


def following_steps(source: Any, asked: Sequence[int | None]) -> list[int | None]:
    """Chunk sizes for a result, with a 1 wherever none is asked for and `source` has single steps.

    One step of the result then reads one step. Slices in one chunk share their factorisations,
    though, so a result that will be computed whole keeps its larger chunks.
    """
    chunks = () if _WHOLE.get() else getattr(source, "chunks", ())[:-2]
    steps = {axis for axis, sizes in enumerate(chunks) if len(sizes) > 1 == max(sizes)}
    return [1 if size is None and axis in steps else size for axis, size in enumerate(asked)]


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, or None."""
    if not sys.modules.get("distributed"):
        return None
    from distributed import Client

    from plfe_pipeline.engine.dask_internals import scheduler_owner

    owner = scheduler_owner()
    return owner if isinstance(owner, Client) else None


def this_machine(limit: int | None = None) -> Worker:
    """This process, with a thread for each core as far as its memory allows."""
    import dask
    from dask.system import CPU_COUNT

    room = Worker(limit or memory_limit(), 1)
    threads = min(CPU_COUNT, max(room.task_budget // _THREAD_BYTES, 1))
    return Worker(room.memory_limit, dask.config.get("num_workers", None) or threads)


def tightest_worker() -> Worker:
    """Of the workers that will run the tasks, the one with the least memory for each."""
    if planned := _PLANNED.get():
        return planned
    client = active_client()
    known = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    threads = sum(w["nthreads"] for w in known)
    workers = [
        Worker(w["memory_limit"], w["nthreads"], threads) for w in known if w["memory_limit"]
    ]
    return min(workers, key=lambda worker: worker.task_budget) if workers else this_machine()


def choose_chunks(
    shape: Sequence[int],
    *,
    horizontal: Sequence[int],
    itemsize: int,
    task_bytes: Callable[[tuple[int, ...]], int],
    fixed: Mapping[int, int] | None = None,
    least_side: int = 512,
    read_per_slice: int = 0,
) -> Chunks:
    """Cut an output into chunks that are quick to solve and to write, and that fit in memory.

    The chunks have one size unless memory is short, or a scheduler's costs call for fewer.
    Slices share factorisations, so a chunk takes many of them and a smaller area.

    Args:
        shape: The output's shape.
        horizontal: The axes that are tiled: y and x, or one axis of points.
        itemsize: Bytes in one output element.
        task_bytes: A task's peak memory, given the shape of its chunk.
        fixed: Chunk sizes that are not to be chosen, by axis.
        least_side: The side below which halos cost too much; only a lack of memory goes lower.
        read_per_slice: The values that a task reads of each slice, if more than it writes.
    """
    sizes = [max(size, 1) for size in shape]
    fixed = {axis % len(sizes): size for axis, size in (fixed or {}).items()}
    tiled = [axis % len(sizes) for axis in horizontal if axis % len(sizes) not in fixed]
    sliced = [axis for axis in range(len(sizes)) if axis not in fixed and axis not in tiled]
    chunk = [max(min(fixed.get(axis, 1), size), 1) for axis, size in enumerate(sizes)]

    worker = tightest_worker()
    growth = _growth(worker.cluster_threads, math.prod(sizes))
    points = growth * _CHUNK_POINTS
    room = max(points // math.prod(chunk), 1)
    slices = min(math.prod(sizes[axis] for axis in sliced), _SLICES)
    area = min(max(room // slices, min(least_side, _SIDE) ** 2), growth * _SIDE**2)
    _grow(chunk, sizes, tiled, area)
    most = min(points // math.prod(chunk), max(2 * points // max(read_per_slice, 1), _SLICES))
    _grow(chunk, sizes, sliced, max(most, 1), evenly=False)

    def cost(sizes: Sequence[int]) -> int:
        return task_bytes(tuple(sizes)) + WRITE_COPIES * itemsize * math.prod(sizes)

    # Near what the smallest chunk needs, halving adds tasks and saves nothing.
    smallest = [
        1 if axis in sliced else min(n, 16) if axis in tiled else n for axis, n in enumerate(chunk)
    ]
    budget = max(worker.task_budget, 1.25 * cost(smallest))
    while cost(chunk) > budget:
        wide = [axis for axis in tiled if chunk[axis] > least_side]
        axes = wide or [a for a in sliced if chunk[a] > 1] or [a for a in tiled if chunk[a] > 16]
        longest = max(axes, key=lambda axis: chunk[axis])
        chunk[longest] = 1 << ((chunk[longest] - 1).bit_length() - 1)
    return regular_chunks(shape, chunk)


def _growth(threads: int, points: int) -> int:
    """The factor by which chunks grow on a cluster, leaving several for each thread."""
    spare = points // (4 * max(threads, 1) * _CHUNK_POINTS)
    wanted = max(threads // _THREADS_FED, 2) if threads else 1
    return max(min(wanted, spare, _MOST_GROWTH), 1)


def _grow(
    chunk: list[int], sizes: Sequence[int], axes: Sequence[int], most: int, evenly: bool = True
) -> None:
    """Double the chunk along `axes`, the shortest or else the first, up to `most` elements."""
    while growing := [axis for axis in axes if chunk[axis] < sizes[axis]]:
        axis = min(reversed(growing), key=lambda a: chunk[a]) if evenly else growing[0]
        doubled = min(2 * chunk[axis], sizes[axis])
        if math.prod(chunk[a] for a in axes) // chunk[axis] * doubled > most:
            return
        chunk[axis] = doubled
