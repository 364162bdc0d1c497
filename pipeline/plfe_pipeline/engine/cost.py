"""Predicts a worker's peak memory from a graph, without running it."""

import math
from collections.abc import Sequence
from typing import Any

from plfe_pipeline.engine.gather import Gatherer
from plfe_pipeline.engine.layer import tile_layers
from plfe_pipeline.engine.memory import IDLE_BYTES, WRITE_COPIES, Worker

# Reading a chunk holds its compressed, raw and decoded forms.
_READ_COPIES = 3


def delivery_bytes(arrays: Sequence[Any], shard_bytes: Sequence[int]) -> int:
    """The peak memory of a task that computes one shard of each array, and writes them."""
    chunk_bytes = [math.prod(array.chunksize) * array.dtype.itemsize for array in arrays]
    layers = {layer.name: layer for array in arrays for layer in tile_layers(array.dask)}
    solving = max(
        (layer.task_bytes + sum(map(_reading_bytes, layer.sources)) for layer in layers.values()),
        default=_READ_COPIES * sum(chunk_bytes),
    )
    writing = sum(chunk_bytes) + WRITE_COPIES * max(shard_bytes)
    # A shard of several chunks is put together from them.
    joining = (
        sum(shard_bytes) + max(shard_bytes) if sum(shard_bytes) > 1.5 * sum(chunk_bytes) else 0
    )
    return joining + max(solving, writing)


def peak_bytes(worker: Worker, task_bytes: int, tasks: int) -> int:
    """The peak memory of a worker whose threads all run the largest task at once."""
    return IDLE_BYTES + min(worker.threads, tasks) * task_bytes


def _reading_bytes(source: Any) -> int:
    if not isinstance(source, Gatherer):
        return 0
    if source.file is None:
        return (_READ_COPIES + 1) * source.chunk_bytes
    return _READ_COPIES * math.prod(source.file.stored_chunk) * source.dtype.itemsize
