"""Tasks that collect a block, halo included, from an array with any chunking."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from plfe.arrays import Ints
from plfe_pipeline.engine.dask_internals import SeparateTask
from plfe_pipeline.engine.graph.file_variables import FileVariable, file_variable
from plfe_pipeline.engine.indexing import Index, Region, as_slice, edges_of, take
from plfe_pipeline.engine.memory.buffers import concatenate, empty

# A tile reads its own block from the file unless that would decode this many times more
# elements than the tile reads and writes. Then the tiles share the file's chunks instead.
_MOST_WASTE = 6
# One read of a file costs about as much as this many more nodes along an axis.
_GAP = 32
_MOST_READS = 16


@dataclass(frozen=True)
class _Cut:
    """What one chunk, or one read of a file, gives to a block along one dimension."""

    chunk: int
    span: slice
    within: slice | Ints
    place: slice


class Gatherer:
    """Builds the graph nodes that give the blocks of one Dask array."""

    def __init__(self, array: Any) -> None:
        self.name, self.shape, self.dtype = array.name, array.shape, array.dtype
        self.edges = edges_of(array.chunks)
        self.chunk_bytes = math.prod(array.chunksize) * array.dtype.itemsize
        self.file: FileVariable | None = file_variable(array)

    def block(self, index: Index, key: tuple, graph: dict, produces: int = 0) -> Task:
        """The node for `array[index]`, for a task that `produces` so many elements.

        Parts of chunks are cut out by tasks of their own, added to `graph` under keys that start
        with `key`, so that only those parts move between workers.
        """
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        sorted_axes = [_sort(part, size) for part, size in zip(index, self.shape, strict=True)]
        nodes = [axis for axis, _ in sorted_axes]
        order = tuple(axis for _, axis in sorted_axes)
        shape = tuple(len(axis) for axis in nodes)
        if 0 in shape:
            return Task(None, _join, List(), [], shape, self.dtype, order)
        cuts = self._file_cuts(nodes, produces) if self.file else None
        direct = cuts is not None
        if cuts is None:
            cuts = [_cut(axis, edges) for axis, edges in zip(nodes, self.edges, strict=True)]
        pieces, places = [], []
        for number, corner in enumerate(itertools.product(*cuts)):
            pieces.append(
                self._read(corner) if direct else self._piece(corner, (*key, number), graph)
            )
            places.append(tuple(cut.place for cut in corner))
        return Task(None, _join, List(*pieces), places, shape, self.dtype, order)

    def _file_cuts(self, nodes: Sequence[Ints], produces: int) -> list[list[_Cut]] | None:
        assert self.file is not None
        cuts = [_runs(axis) for axis in nodes]
        decoded = math.prod(
            sum(((cut.span.stop - 1) // size - cut.span.start // size + 1) * size for cut in axis)
            for axis, size in zip(cuts, self.file.stored_chunk, strict=True)
        )
        useful = math.prod(map(len, nodes)) + produces
        cheap = decoded <= _MOST_WASTE * useful and math.prod(map(len, cuts)) <= _MOST_READS
        return cuts if cheap else None

    def _read(self, corner: Sequence[_Cut]) -> Task:
        assert self.file is not None
        span, within = tuple(c.span for c in corner), tuple(c.within for c in corner)
        return Task(None, _read_file, TaskRef(self.file.key), span, within)

    def _piece(self, corner: Sequence[_Cut], key: tuple, graph: dict) -> TaskRef:
        chunk = TaskRef((self.name, *(cut.chunk for cut in corner)))
        if all(c.place.stop - c.place.start == c.span.stop - c.span.start for c in corner):
            return chunk
        graph[key] = SeparateTask(key, _cut_out, chunk, tuple(cut.within for cut in corner))
        return TaskRef(key)


def file_reads(nodes: Iterable[Any]) -> Iterator[tuple[Any, Region]]:
    """The variable's key and the span of each read of a file within these graph nodes."""
    for node in nodes:
        if isinstance(node, Task):
            if node.func is _read_file:
                yield node.args[0].key, node.args[1]
            else:
                yield from file_reads(node.args)


def _sort(index: slice | Ints, size: int) -> tuple[Ints, slice | Ints]:
    """The distinct nodes in rising order, and the index that puts them in the order asked for."""
    if isinstance(index, slice):
        nodes = np.arange(*index.indices(size))
        step = -1 if (index.step or 1) < 0 else 1
        return nodes[::step], slice(None, None, step)
    if len(index) and not -size <= index.min() <= index.max() < size:
        raise IndexError(f"a tile reads outside an axis of {size} nodes")
    nodes, order = np.unique(index % max(size, 1), return_inverse=True)
    return nodes, as_slice(order)


def _cut(nodes: Ints, edges: Ints) -> list[_Cut]:
    owners = np.searchsorted(edges, nodes, side="right") - 1
    cuts = []
    for place in _places(np.diff(owners) > 0):
        chunk = int(owners[place.start])
        span = slice(int(edges[chunk]), int(edges[chunk + 1]))
        cuts.append(_Cut(chunk, span, as_slice(nodes[place] - span.start), place))
    return cuts


def _runs(nodes: Ints) -> list[_Cut]:
    cuts = []
    for place in _places(np.diff(nodes) > _GAP):
        span = slice(int(nodes[place.start]), int(nodes[place.stop - 1]) + 1)
        cuts.append(_Cut(0, span, as_slice(nodes[place] - span.start), place))
    return cuts


def _places(breaks: np.ndarray) -> list[slice]:
    bounds = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]
    return [slice(start, stop) for start, stop in itertools.pairwise(bounds)]


def _read_file(array: Any, span: Region, within: Index) -> np.ndarray:
    return take(np.asarray(array[span]), within)


def _cut_out(chunk: Any, within: Index) -> np.ndarray:
    # A view would keep the whole chunk in memory.
    return np.array(take(chunk, within))


def _join(
    pieces: Sequence[Any],
    places: Sequence[Region],
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Index,
) -> np.ndarray:
    if len(pieces) == 1:
        return take(np.asarray(pieces[0], dtype), order, concatenate)
    block = empty(shape, dtype)
    for piece, place in zip(pieces, places, strict=True):
        block[place] = piece
    return take(block, order, concatenate)
