"""An array made of independent tiles, as a Dask array, or computed at once."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from plfe_pipeline.engine.blas import one_blas_thread
from plfe_pipeline.engine.graph.chunk_plan import Plan, Shared, covers_chunk
from plfe_pipeline.engine.indexing import (
    Chunks,
    edges_of,
    region_of,
    take,
    view,
)
from plfe_pipeline.engine.memory.buffers import concatenate, reusing_memory


def tiled_array(
    label: str,
    plan: Plan,
    *,
    chunks: Chunks,
    dtype: DTypeLike,
    sources: Sequence[Any] = (),
    shared: Shared | None = None,
    identity: Any,
    task_bytes: int,
    lazy: bool,
    fill_value: Any = None,
    tiling: Any = None,
) -> Any:
    """Return the array whose chunks `plan` describes, as a Dask array or computed at once.

    Args:
        label: Names the tasks.
        plan: Gives the tiles of the chunk at a region of the output. It is called only for chunks
            that are asked for, and is pickled when a `distributed` scheduler builds the graph.
        chunks: The sizes of the chunks along each dimension.
        dtype: The result's type.
        sources: NumPy or Dask arrays, with any chunking.
        shared: A value that every tile needs.
        identity: Whatever, with the sources, determines the values. Chunking is no part of it.
            None if nothing does so reliably; a run then never resumes.
        task_bytes: One task's peak memory: its blocks, its scratch and its `out`.
        lazy: Whether to return a Dask array.
        fill_value: What no tile covers; NaN by default, or zero in a type without NaN.
        tiling: Whatever else changes the tiles but not the values, such as `patches_per_task`.
            If there is any, each tile is a task; otherwise a chunk of a few tiles is one task.
    """
    dtype = np.dtype(dtype)
    if fill_value is None:
        fill_value = missing_value(dtype)
    chunks = tuple(tuple(int(size) for size in sizes) for sizes in chunks)
    if not lazy:
        return _compute_now(plan, chunks, dtype, sources, shared, fill_value)

    from plfe_pipeline.engine.graph.layer import lazy_array

    return lazy_array(
        label, plan, chunks, dtype, sources, shared, identity, task_bytes, fill_value, tiling
    )


def unstack(array: Any) -> list[Any]:
    """Split the leading axis, which holds several results of one solve in a single chunk.

    Unlike indexing, this builds no task until one is asked for.
    """
    if isinstance(array, np.ndarray):
        return list(array)
    import dask.array as da

    axes = tuple(range(array.ndim))
    meta = np.empty((0,) * (array.ndim - 1), array.dtype)
    return [
        da.blockwise(pick, axes[1:], array, axes, position, None, meta=meta)
        for position in range(array.shape[0])
    ]


def pick(chunks: list[np.ndarray], position: int) -> np.ndarray:
    """One result of a stacked chunk, which Dask hands over in a list."""
    (chunk,) = chunks
    return chunk[position]


def missing_value(dtype: np.dtype) -> Any:
    """NaN where the type has it, and zero elsewhere."""
    if dtype.kind == "c":
        return complex(np.nan, np.nan)
    return np.nan if dtype.kind == "f" else np.zeros((), dtype)[()]


def _compute_now(
    plan: Plan,
    chunks: Chunks,
    dtype: np.dtype,
    sources: Sequence[Any],
    shared: Shared | None,
    fill_value: Any,
) -> np.ndarray:
    edges = edges_of(chunks)
    result = np.empty([sum(sizes) for sizes in chunks], dtype)
    with one_blas_thread(), reusing_memory():
        value = shared.function(*shared.args) if shared else None
        for position in itertools.product(*(range(len(sizes)) for sizes in chunks)):
            region = region_of(edges, position)
            chunk, tiles = view(result, region), plan(region)
            if not covers_chunk(tiles, chunk.shape):
                chunk.fill(fill_value)
            for tile in tiles:
                blocks = [
                    take(sources[read.source], read.index, concatenate) for read in tile.reads
                ]
                tile.function(value, blocks, view(chunk, tile.region), *tile.args)
                del blocks  # The next tile's can then take their memory.
    return result
