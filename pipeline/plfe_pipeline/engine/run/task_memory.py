"""Predicts a worker's peak memory from a graph, without running it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from plfe_pipeline.engine.graph.gather import Gatherer
from plfe_pipeline.engine.graph.layer import files_read, tile_layers
from plfe_pipeline.engine.memory.budget import IDLE_BYTES, WRITE_COPIES, Worker, with_slack

# A worker that only copies arrays never loads the compiled kernels.
_PLAIN_IDLE_BYTES = 200_000_000
# Reading a chunk can hold its compressed, raw and decoded forms at once.
_READ_COPIES = 3
_MOST_AHEAD = 24_000_000


@dataclass(frozen=True, order=True)
class TaskMemory:
    """The most and the least that a task may need, and what a worker holds before any."""

    most: int = 0
    least: int = 0
    idle: int = _PLAIN_IDLE_BYTES
    # What is worth reading ahead, if there is room.
    ahead: int = 0

    def room(self, worker: Worker) -> int:
        """The bytes that such a task may read ahead."""
        return min(self.ahead, max(worker.task_budget - self.most, 0))

    def peak(self, worker: Worker, tasks: int) -> int:
        """A worker's peak if all its threads run such a task at once."""
        return self.idle + min(worker.threads, tasks) * (with_slack(self.most) + self.room(worker))


def task_memory(arrays: Sequence[Any], shard_bytes: Sequence[int]) -> TaskMemory:
    """The memory of a task that computes one shard of each array, and writes them."""
    chunks = sum(math.prod(array.chunksize) * array.dtype.itemsize for array in arrays)
    layers = {layer.name: layer for array in arrays for layer in tile_layers(array.dask)}
    solves = [(t.task_bytes, sum(map(_source_chunk_bytes, t.sources))) for t in layers.values()]
    writing = chunks + WRITE_COPIES * max(shard_bytes)
    # A shard of several chunks is put together from them.
    joining = sum(shard_bytes) + max(shard_bytes) if sum(shard_bytes) > 1.5 * chunks else 0
    most, least = (
        max(own + copies * read for own, read in solves or [(0, chunks)])
        for copies in (_READ_COPIES, 1)
    )
    idle = IDLE_BYTES if layers else _PLAIN_IDLE_BYTES
    ahead = min(sum(file.size * file.itemsize for file in files_read(arrays)), _MOST_AHEAD)
    least = max(least, chunks + max(shard_bytes))
    return TaskMemory(joining + max(most, writing), least, idle, ahead)


def _source_chunk_bytes(source: Any) -> int:
    if not isinstance(source, Gatherer):
        return 0
    if source.file is None:
        return source.chunk_bytes
    return math.prod(source.file.stored_chunk) * source.dtype.itemsize
