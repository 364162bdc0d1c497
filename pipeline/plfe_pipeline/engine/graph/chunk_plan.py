"""What an operation plans for each chunk of its result: tiles, and what they read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from plfe_pipeline.engine.indexing import (
    Chunks,
    Index,
    Region,
    shape_of,
)

Plan: TypeAlias = Callable[[Region], Sequence["Tile"]]


@dataclass(frozen=True)
class Shared:
    """`function(*args)` as one key of the task graph, which each worker fetches once."""

    function: Callable[..., Any]
    args: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Read:
    """Outer indexing of `sources[source]`: a slice or an integer array for each dimension.

    If it is `deferred`, its tile may be given a `FileBlock` to read in place of the array.
    """

    source: int
    index: Index
    deferred: bool = False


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


def most_joined(chunks: Chunks, tiling: Any) -> int:
    """A chunk with no more tiles than this is one task. In any other, each tile is a task."""
    # The tiles of a lone chunk are all the parallel work there is.
    return 1 if tiling or math.prod(map(len, chunks)) == 1 else 16


def covers_chunk(tiles: Sequence[Tile], shape: tuple[int, ...]) -> bool:
    """Whether the tiles leave nothing of a chunk to be filled."""
    return sum(math.prod(shape_of(tile.region or (), shape)) for tile in tiles) == math.prod(shape)
