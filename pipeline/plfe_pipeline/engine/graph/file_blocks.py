"""A block that is put together from pieces, and one whose pieces are still in their file."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe_pipeline.engine.indexing import Index, Region, shape_of, take
from plfe_pipeline.engine.memory.buffers import concatenate, empty

_SLAB_BYTES = 2**22  # So much, and a few copies of it, stay in the processor's cache.


def join(
    pieces: Sequence[Any],
    places: Sequence[Region],
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Index,
) -> np.ndarray:
    """The pieces at their places in an array of `shape`, taken in `order`."""
    if len(pieces) == 1:
        return take(np.asarray(pieces[0], dtype), order, concatenate)
    block = empty(shape, dtype)
    for piece, place in zip(pieces, places, strict=True):
        block[place] = piece
    return take(block, order, concatenate)


@dataclass(frozen=True)
class FileReads:
    """The spans of a file's variable that are read for a block, and how `join` gets the pieces."""

    spans: Sequence[Region]
    withins: Sequence[Index]
    places: Sequence[Region]
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Index
    stored_chunk: tuple[int, ...]

    def read(self, variable: Any, slab: Region = ()) -> np.ndarray:
        """The block, or a `slab` of its leading dimensions."""
        starts, count = [part.start for part in self.spans[0]], len(slab)
        outer = tuple(slice(a + b.start, a + b.stop) for a, b in zip(starts, slab, strict=False))
        every = (slice(None),) * count
        pieces = [
            take(np.asarray(variable[(*outer, *span[count:])]), (*every, *within[count:]))
            for span, within in zip(self.spans, self.withins, strict=True)
        ]
        places = [(*every, *place[count:]) for place in self.places]
        shape = (*shape_of(slab), *self.shape[count:])
        return join(pieces, places, shape, self.dtype, (*every, *self.order[count:]))


@dataclass(frozen=True)
class FileBlock:
    """An unread block, whose dimensions before the last two are a plain region of its variable.

    Reading it a slab at a time keeps the copies that are made of it small.
    """

    variable: Any
    reads: FileReads

    def __getitem__(self, slab: Region) -> np.ndarray:
        return self.reads.read(self.variable, slab)

    @property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.reads.shape, self.reads.order, strict=True)
        return tuple(size if isinstance(order, slice) else len(order) for size, order in pairs)

    @property
    def is_one_read(self) -> bool:
        """Whether reading it makes no copy."""
        return len(self.reads.spans) == 1 and all(isinstance(o, slice) for o in self.reads.order)

    def slabs(self) -> list[Region]:
        """Regions of the leading dimensions that share no stored chunk."""
        reads = self.reads
        cuts: list[list[slice]] = []
        room = _SLAB_BYTES // (math.prod(reads.shape[-2:]) * reads.dtype.itemsize)
        room //= math.prod(map(min, reads.stored_chunk[:-2], reads.shape))
        for part, stored in zip(reads.spans[0][-3::-1], reads.stored_chunk[-3::-1], strict=True):
            size, step = part.stop - part.start, max(room, 1) * stored
            edges = [0, *range(step - part.start % stored, size, step), size]
            cuts.insert(0, list(itertools.starmap(slice, itertools.pairwise(edges))))
            room //= -(-size // stored)
        return list(itertools.product(*cuts))
