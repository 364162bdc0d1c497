"""The cost of a write, and the reasons to refuse it before it starts."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask
import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.engine.graph.layer import tile_layers
from plfe_pipeline.engine.memory.budget import active_client, tightest_worker
from plfe_pipeline.engine.run.task_memory import TaskMemory, task_memory
from plfe_pipeline.io.resume.output import Output
from plfe_pipeline.io.shards.sharded_arrays import LIKELY_COMPRESSED, ShardedArray
from plfe_pipeline.io.write.contents import as_dataset
from plfe_pipeline.io.write.report import Report, readable_bytes
from plfe_pipeline.io.write.shard_tasks import writing_memory

MOST_CHUNKS = 4_000_000
# Dask's nanny ends a worker at this part of its limit.
_FATAL = 0.95


class DiskUse(NamedTuple):
    """`copy_size` is as a `Writer` gives it. Shards that go into a draft need no copy."""

    copy_size: float
    in_draft: bool


def estimate(
    output: Output,
    dataset: xr.Dataset,
    lazy: Sequence[ShardedArray],
    resumed: int,
    disk: DiskUse | None,
) -> Report:
    """The report of a run that has not started, with each limit that it would break.

    Without `disk`, the free space is not one of them.
    """
    fields = [array for array in lazy if array.steps is None]
    chunks = sum(math.prod(array.sharding.grid) for array in fields)
    memory = writing_memory(fields)
    report = replace(_report(str(output), dataset, chunks, memory), resumed=resumed)
    free = output.free_bytes()
    reasons = [
        _size_refusal(chunks),
        _memory_refusal(report, memory) if chunks else None,
        _disk_refusal(report, disk, free) if disk and free is not None else None,
    ]
    return replace(report, refusals=tuple(filter(None, reasons)))


def estimate_in_memory(obj: xr.Dataset | xr.DataArray) -> Report:
    """The same for a result that is small enough to print, though its input may be huge."""
    dataset = as_dataset(obj)
    lazy = [variable.data for variable in dataset.variables.values() if variable.chunks is not None]
    layers = {layer.name: layer for array in lazy for layer in tile_layers(array.dask)}
    tiles = sum(math.prod(map(len, layer.chunks)) for layer in layers.values())
    memory = max((task_memory([array], [0]) for array in lazy), default=TaskMemory())
    report = _report("standard output", dataset, tiles, memory)
    reason = _memory_refusal(report, memory) if tiles else None
    return replace(report, tasks=tiles, refusals=(reason,) if reason else ())


def _report(output: str, dataset: xr.Dataset, chunks: int, memory: TaskMemory) -> Report:
    worker = tightest_worker()
    maps_first = sorted(dataset.data_vars.items(), key=lambda item: item[1].ndim < 2)
    return Report(
        output=output,
        fields=tuple(_describe(name, variable) for name, variable in maps_first),
        points=sum(variable.size for variable in dataset.data_vars.values()),
        nbytes=dataset.nbytes,
        chunks=chunks,
        peak_memory=memory.peak(worker, chunks),
        memory_limit=worker.memory_limit,
        threads=worker.threads,
    )


def _size_refusal(chunks: int) -> str | None:
    if chunks <= MOST_CHUNKS:
        return None
    return (
        f"The output has {chunks:,} chunks, and the limit is {MOST_CHUNKS:,}. "
        "Ask for larger chunks, give the workers more memory, or write it in parts."
    )


def _memory_refusal(report: Report, memory: TaskMemory) -> str | None:
    limit = report.memory_limit
    # A worker that Dask pauses while it holds nothing is never resumed.
    pause = active_client() and dask.config.get("distributed.worker.memory.pause", None)
    message = (
        f"A worker would need up to {readable_bytes(report.peak_memory)} of memory, and its limit "
        f"is {readable_bytes(limit)}. Raise --memory-limit, or use smaller chunks or fewer threads."
    )
    if memory.idle + memory.least > _FATAL * limit or memory.idle > (pause or 1) * limit:
        return message
    if report.peak_memory > limit:
        warnings.warn(message, PlfeWarning, stacklevel=5)
    return None


def _disk_refusal(report: Report, disk: DiskUse, free: int) -> str | None:
    left = report.nbytes * (1 - report.resumed / report.chunks if report.chunks else 1)
    if disk.in_draft:
        shards, file = 0.0, left
    else:  # The staged shards stay until a copy that is made from them is whole.
        shards = left if report.chunks or not disk.copy_size else 0
        file = disk.copy_size * report.nbytes
    message = (
        f"{report.output} needs up to {readable_bytes(shards + file)} of disk space, and "
        f"{readable_bytes(free)} is free."
    )
    if free < LIKELY_COMPRESSED * shards + file:
        return (
            f"{message} Free some space or write elsewhere; if the field is mostly land, pass "
            "--no-space-check (check_space=False in Python)."
        )
    if free < shards + file:
        warnings.warn(f"{message} It will fit if it compresses well.", PlfeWarning, stacklevel=5)
    return None


def _describe(name: object, variable: xr.DataArray) -> str:
    shape = " × ".join(map(str, variable.shape)) or "scalar"
    dims = f" ({', '.join(map(str, variable.dims))})" * bool(variable.ndim)
    return f"{name}: {variable.dtype}, {shape}{dims}"
