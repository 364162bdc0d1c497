"""An array made of independent tiles: what an operation plans, and how the plan is run."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from plfe_pipeline.engine.blas import one_blas_thread
from plfe_pipeline.engine.indexing import (
    Chunks,
    Index,
    Region,
    edges_of,
    region_of,
    shape_of,
    take,
    view,
)

Plan: TypeAlias = Callable[[Region], Sequence["Tile"]]


@dataclass(frozen=True)
class Shared:
    """`function(*args)` as one key of the task graph, which each worker fetches once."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Read:
    """Outer indexing of `sources[source]`: a slice or an integer array for each dimension."""

    source: int
    index: Index


@dataclass(frozen=True)
class Tile:
    """One solve: `function(shared_value, blocks, out, *args)` sets every element of `out`.

    `blocks` holds one array for each of `reads`; they may be views, so they must not be changed.
    `region` is the part of the chunk that `out` is, counted from the chunk's corner. No two tiles
    of a chunk overlap.
    """

    function: Callable[..., None]
    args: tuple[Any, ...] = ()
    reads: tuple[Read, ...] = ()
    region: Region | None = None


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


def most_joined(chunks: Chunks, tiling: Any) -> int:
    """A chunk with no more tiles than this is one task. In any other, each tile is a task."""
    # The tiles of a lone chunk are all the parallel work there is.
    return 1 if tiling or math.prod(map(len, chunks)) == 1 else 16


def covers_chunk(tiles: Sequence[Tile], shape: tuple[int, ...]) -> bool:
    """Whether the tiles leave nothing of a chunk to be filled."""
    return sum(math.prod(shape_of(tile.region or (), shape)) for tile in tiles) == math.prod(shape)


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
    with one_blas_thread():
        value = shared.function(*shared.args) if shared else None
        for position in itertools.product(*(range(len(sizes)) for sizes in chunks)):
            region = region_of(edges, position)
            chunk, tiles = view(result, region), plan(region)
            if not covers_chunk(tiles, chunk.shape):
                chunk.fill(fill_value)
            for tile in tiles:
                blocks = [take(sources[read.source], read.index) for read in tile.reads]
                tile.function(value, blocks, view(chunk, tile.region), *tile.args)
    return result
