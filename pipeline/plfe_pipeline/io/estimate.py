"""The cost of a write, and the reasons to refuse it before it starts."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.engine.cost import delivery_bytes, peak_bytes
from plfe_pipeline.engine.layer import tile_layers
from plfe_pipeline.engine.memory import tightest_worker
from plfe_pipeline.io.contents import Sharded, as_dataset
from plfe_pipeline.io.filling import solved_together
from plfe_pipeline.io.output import Output
from plfe_pipeline.io.report import Report, readable_bytes

MOST_CHUNKS = 4_000_000
# Dask's nanny ends a worker at this part of its limit.
_FATAL = 0.95
# Compression and a third of land leave about this part of a field of floats.
_LIKELY_STORED = 0.45


def estimate(output: object, dataset: xr.Dataset, lazy: Sequence[Sharded], resumed: int) -> Report:
    fields = [array for array in lazy if array.steps is None]
    chunks = sum(math.prod(array.sharding.grid) for array in fields)
    largest = max(
        (
            delivery_bytes(
                [a.variable.data for a in group], [a.sharding.shard_bytes for a in group]
            )
            for group in solved_together(fields)
        ),
        default=0,
    )
    worker = tightest_worker()
    return Report(
        output=str(output),
        fields=tuple(_describe(name, variable) for name, variable in dataset.data_vars.items()),
        points=sum(variable.size for variable in dataset.data_vars.values()),
        nbytes=dataset.nbytes,
        chunks=chunks,
        resumed=resumed,
        peak_memory=peak_bytes(worker, largest, chunks),
        memory_limit=worker.memory_limit,
        threads=worker.threads,
    )


def rehearse_in_memory(obj: xr.Dataset | xr.DataArray) -> Report:
    """The dry run of a result that is small enough to print, though its input may be huge."""
    dataset = as_dataset(obj)
    lazy = [variable.data for variable in dataset.variables.values() if variable.chunks is not None]
    layers = {layer.name: layer for array in lazy for layer in tile_layers(array.dask)}
    tiles = sum(math.prod(map(len, layer.chunks)) for layer in layers.values())
    largest = max((delivery_bytes([array], [0]) for array in lazy), default=0)
    report = estimate("standard output", dataset, [], 0)
    peak = peak_bytes(tightest_worker(), largest, tiles)
    return replace(report, chunks=tiles, tasks=tiles, peak_memory=peak)


def refusals(report: Report, output: Output, check_space: bool) -> list[str]:
    """Each limit that the run would break, as a message. Warns if the disk may be too small."""
    found = []
    if report.chunks > MOST_CHUNKS:
        found.append(
            f"The output has {report.chunks:,} chunks, and the limit is {MOST_CHUNKS:,}. "
            "Ask for larger chunks, give the workers more memory, or write it in parts."
        )
    if report.chunks and report.peak_memory > _FATAL * report.memory_limit:
        found.append(
            f"A worker would need about {readable_bytes(report.peak_memory)} of memory, and its "
            f"limit is {readable_bytes(report.memory_limit)}. Raise --memory-limit, or use smaller "
            "chunks or fewer threads."
        )
    free = output.free_bytes()
    if free is None or not check_space:
        return found
    to_stage = report.nbytes * (1 - report.resumed / report.chunks if report.chunks else 1)
    # A single file is not compressed, and its staged shards stay until it is whole.
    file = report.nbytes if output.format != "Zarr" else 0
    staged = to_stage if output.format == "Zarr" or report.chunks else 0
    most, likely = staged + file, _LIKELY_STORED * staged + file
    sizes = f"up to {readable_bytes(most)} of disk space, and {readable_bytes(free)} is free"
    if free < likely:
        found.append(
            f"{output} needs {sizes}. Free some space or write elsewhere; if the field is mostly "
            "land, pass --no-space-check (check_space=False in Python)."
        )
    elif free < most:
        message = f"{output} needs {sizes}. It will fit only if it compresses well."
        warnings.warn(message, PlfeWarning, stacklevel=4)
    return found


def _describe(name: object, variable: xr.DataArray) -> str:
    shape = " × ".join(map(str, variable.shape)) or "scalar"
    dims = f" ({', '.join(map(str, variable.dims))})" * bool(variable.ndim)
    return f"{name}: {variable.dtype}, {shape}{dims}"
