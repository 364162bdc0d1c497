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
from plfe_pipeline.engine.graph.file_blocks import FileBlock, FileReads, join
from plfe_pipeline.engine.graph.file_variables import FileVariable, file_variable
from plfe_pipeline.engine.indexing import Index, Region, as_slice, edges_of, shape_of, take

# A tile reads its own block from the file unless that would decode this many times more
# elements than the tile reads and writes. Then the tiles share the file's chunks instead.
_MOST_WASTE = 6
# One read of a file costs about as much as this many more nodes along an axis.
_GAP = 32
_MOST_READS = 16
_WIDEST_ROW = 4  # times a block's width, of a row that is read whole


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

    def block(
        self, index: Index, key: tuple, graph: dict, produces: int = 0, deferred: bool = False
    ) -> Task:
        """The node for `array[index]`, for a task that `produces` so many elements.

        Parts of chunks are cut out by tasks of their own, added to `graph` under keys that start
        with `key`, so that only those parts move between workers. If it may be `deferred`, a block
        that comes straight from a file is left unread, as a `FileBlock`.
        """
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        sorted_axes = [_sort(part, size) for part, size in zip(index, self.shape, strict=True)]
        nodes = [axis for axis, _ in sorted_axes]
        order = tuple(axis for _, axis in sorted_axes)
        shape = tuple(len(axis) for axis in nodes)
        if 0 in shape:
            return Task(None, join, List(), [], shape, self.dtype, order)
        is_region = all(isinstance(part, slice) and part.step in (None, 1) for part in index[:-2])
        deferred = deferred and is_region and len(shape) > 2
        if self.file and (cuts := self._file_cuts(nodes, produces, deferred)):
            reads = self._file_reads(cuts, shape, order)
            return Task(None, FileBlock if deferred else _read_file, TaskRef(self.file.key), reads)
        cuts = [_cut(axis, edges) for axis, edges in zip(nodes, self.edges, strict=True)]
        pieces, places = [], []
        for number, corner in enumerate(itertools.product(*cuts)):
            pieces.append(self._piece(corner, (*key, number), graph))
            places.append(tuple(cut.place for cut in corner))
        return Task(None, join, List(*pieces), places, shape, self.dtype, order)

    def _file_cuts(
        self, nodes: Sequence[Ints], produces: int, deferred: bool
    ) -> list[list[_Cut]] | None:
        assert self.file is not None
        cuts = [_runs(axis, _GAP) for axis in nodes]
        if deferred and self._has_most_of_rows(nodes[-1]):
            # The two ends of a row that is stored in one piece take as long to read as all of it.
            cuts[-1] = _runs(nodes[-1], self.shape[-1])
        decoded = math.prod(
            sum(((cut.span.stop - 1) // size - cut.span.start // size + 1) * size for cut in axis)
            for axis, size in zip(cuts, self.file.stored_chunk, strict=True)
        )
        useful = math.prod(map(len, nodes)) + produces
        cheap = decoded <= _MOST_WASTE * useful and math.prod(map(len, cuts)) <= _MOST_READS
        return cuts if cheap else None

    def _has_most_of_rows(self, columns: Ints) -> bool:
        assert self.file is not None
        width, stored = self.shape[-1], self.file.stored_chunk[-1]
        return (stored == 1 or stored >= width) and width <= _WIDEST_ROW * len(columns)

    def _file_reads(
        self, cuts: list[list[_Cut]], shape: tuple[int, ...], order: Index
    ) -> FileReads:
        assert self.file is not None
        corners = list(itertools.product(*cuts))
        spans = [tuple(cut.span for cut in corner) for corner in corners]
        withins = [tuple(cut.within for cut in corner) for corner in corners]
        places = [tuple(cut.place for cut in corner) for corner in corners]
        if len(corners) == 1:  # One index does the work of both, and so makes one copy.
            shape = shape_of(spans[0])
            order = tuple(map(_composed, shape, withins[0], order))
            withins = [(slice(None),) * len(shape)]
        return FileReads(spans, withins, places, shape, self.dtype, order, self.file.stored_chunk)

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
            if node.func in (_read_file, FileBlock):
                yield from ((node.args[0].key, span) for span in node.args[1].spans)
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


def _composed(size: int, first: slice | Ints, then: slice | Ints) -> slice | Ints:
    return as_slice(np.arange(size)[first][then])


def _runs(nodes: Ints, gap: int) -> list[_Cut]:
    cuts = []
    for place in _places(np.diff(nodes) > gap):
        span = slice(int(nodes[place.start]), int(nodes[place.stop - 1]) + 1)
        cuts.append(_Cut(0, span, as_slice(nodes[place] - span.start), place))
    return cuts


def _places(breaks: np.ndarray) -> list[slice]:
    bounds = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]
    return [slice(start, stop) for start, stop in itertools.pairwise(bounds)]


def _read_file(variable: Any, reads: FileReads) -> np.ndarray:
    return reads.read(variable)


def _cut_out(chunk: Any, within: Index) -> np.ndarray:
    # A view would keep the whole chunk in memory.
    return np.array(take(chunk, within))
