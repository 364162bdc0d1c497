"""The index of a dataset's chunks: a B-tree of version 1, in the C order of their corners."""

import struct
from collections.abc import Iterator, Sequence
from functools import cache
from typing import IO, NamedTuple

import numpy as np

from plfe.arrays import Ints
from plfe_pipeline.io.hdf5.blocks import NOWHERE

_NODE = struct.Struct("<5sBHQQ")  # A signature, the level, the entries in use, and the siblings.
_SIGNATURE = b"TREE\x01"
_ENTRIES = 64  # The library reads a node as if it had so many.


class Chunk(NamedTuple):
    """Each bit of `skipped` stands for a filter that was not applied to this chunk."""

    corner: tuple[int, ...]
    address: int
    size: int
    skipped: int


def chunks_between(
    file: IO[bytes], address: int, first: tuple[int, ...], last: tuple[int, ...]
) -> Iterator[Chunk]:
    """The stored chunks whose corners are from `first` to `last`, in C order."""
    if address == NOWHERE:
        return
    file.seek(address)
    signature, level, count, _, _ = _NODE.unpack(file.read(_NODE.size))
    if signature != _SIGNATURE:
        raise OSError("the index of its chunks is broken")
    entry = _entry(len(first))
    entries = list(entry.iter_unpack(file.read(count * entry.size)))
    for rank, fields in enumerate(entries):
        corner, child = fields[2:-2], fields[-1]
        if corner > last:
            return
        if not level and corner >= first:
            yield Chunk(corner, child, *fields[:2])
        elif level and (rank == count - 1 or entries[rank + 1][2:-2] > first):
            yield from chunks_between(file, child, first, last)


@cache
def _entry(rank: int) -> struct.Struct:
    """A size, the skipped filters, a corner with a last 0 for the value's bytes, and an address."""
    return struct.Struct(f"<II{rank + 1}QQ")


def write_index(
    file: IO[bytes], corners: Ints, addresses: Ints, chunk: Sequence[int], itemsize: int
) -> int:
    """Write an index of unfiltered chunks at the file's position, and return its address."""
    if not len(corners):
        return NOWHERE
    order = np.lexsort(corners.T[::-1])
    kind = [("size", "<u4"), ("skipped", "<u4"), ("corner", "<u8", (len(chunk) + 1,))]
    entries = np.zeros(len(order) + 1, [*kind, ("child", "<u8")])
    entries["size"][:-1], entries["child"][:-1] = np.prod(chunk) * itemsize, addresses[order]
    entries["corner"][:-1, :-1] = corners[order]
    # A node ends with the corner at which the next begins, and the last with one beyond them all.
    entries["corner"][-1] = (*(corners[order[-1]] + chunk), itemsize)
    level = 0
    while len(nodes := _write_level(file, entries, level)) > 1:
        entries = np.concatenate([entries[:-1:_ENTRIES], entries[-1:]])
        entries["child"][:-1] = nodes
        level += 1
    return nodes[0]


def _write_level(file: IO[bytes], entries: np.ndarray, level: int) -> list[int]:
    size = _NODE.size + (_ENTRIES + 1) * entries.itemsize - 8
    starts = range(0, len(entries) - 1, _ENTRIES)
    nodes = [file.tell() + rank * size for rank in range(len(starts))]
    siblings = [NOWHERE, *nodes, NOWHERE]
    for rank, start in enumerate(starts):
        own = entries[start : start + _ENTRIES + 1]
        head = _NODE.pack(_SIGNATURE, level, len(own) - 1, siblings[rank], siblings[rank + 2])
        file.write((head + own.tobytes()[:-8]).ljust(size, b"\0"))
    return nodes
