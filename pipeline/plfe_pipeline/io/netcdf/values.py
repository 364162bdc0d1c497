"""Reads a part of a variable from the bytes of its file.

Unlike the library it needs no lock, so threads read and inflate at the same time, and it needs to
know nothing of the rest of the file.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from plfe_pipeline.engine.memory.reuse import Recent
from plfe_pipeline.io.hdf5.blocks import NOWHERE, Blocks
from plfe_pipeline.io.hdf5.chunk_index import Chunk, chunks_between
from plfe_pipeline.io.hdf5.heaps import GlobalHeap
from plfe_pipeline.io.hdf5.messages import STRINGS
from plfe_pipeline.io.netcdf.description import Storage, text

_MOST_AT_ONCE = 2**18  # bytes, so that they are still in the cache when they are copied
_MOST_SKIPPED = 2**14  # Reading through a gap of so many bytes costs as much as another read.
# A block's halo and its neighbours lie in the same chunks. The library keeps as much of each
# variable.
_inflated = Recent(64_000_000)


def read_values(
    file: IO[bytes], identity: Any, storage: Storage, spans: Sequence[range], out: np.ndarray
) -> None:
    """Fill `out` with the elements in rising `spans`. `identity` tells the file from any other."""
    if not out.size:
        return
    if storage.dtype == STRINGS:
        references = np.empty(out.shape, "V16")
        read_values(file, identity, storage._replace(dtype=references.dtype), spans, references)
        out.flat[:] = list(map(text, GlobalHeap(Blocks(file)).values(references.tobytes())))
    elif storage.layout.address == NOWHERE:
        out[...] = _unwritten(storage, out.dtype)
    elif storage.layout.chunk:
        _read_chunks(file, identity, storage, spans, out)
    else:
        strides = _strides(storage.shape, storage.dtype)
        strides[:1] = [storage.record] if storage.record else strides[:1]
        _read_plain(file, storage.layout.address, strides, storage.dtype, spans, out)


def stored_bytes(file: IO[bytes], storage: Storage) -> tuple[Any, ...]:
    """A chunked variable as it is stored, without its addresses."""
    found = []
    for chunk in chunks_between(
        file, storage.layout.address, (0,) * len(storage.shape), storage.shape
    ):
        found.append((chunk.corner, chunk.skipped, _bytes_of(file, chunk, storage).tobytes()))
    return storage._replace(layout=storage.layout._replace(address=0)), found


def _unwritten(storage: Storage, dtype: np.dtype) -> Any:
    if storage.fill is None and dtype.kind == "f":
        return np.nan  # The library would give whatever was in its memory.
    return np.frombuffer(storage.fill or bytes(storage.dtype.itemsize), storage.dtype)[0]


def _strides(shape: Sequence[int], dtype: np.dtype) -> list[int]:
    return [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]


def _read_plain(
    file: IO[bytes],
    address: int,
    strides: Sequence[int],
    dtype: np.dtype,
    spans: Sequence[range],
    out: np.ndarray,
) -> None:
    pairs = list(zip(spans, strides, strict=True))
    address += sum(span.start * stride for span, stride in pairs)
    _read_strided(file, address, [span.step * stride for span, stride in pairs], dtype, out)


def _read_strided(
    file: IO[bytes], address: int, strides: Sequence[int], dtype: np.dtype, out: np.ndarray
) -> None:
    if out.shape[:1] == (1,):
        _read_strided(file, address, strides[1:], dtype, out[0, ...])
        return
    size = dtype.itemsize + sum((n - 1) * step for n, step in zip(out.shape, strides, strict=True))
    if size == out.nbytes and out.dtype == dtype and out.flags.c_contiguous:
        _read_into(file, address, out.reshape(-1).view(np.uint8))
        return
    is_sparse = bool(strides) and len(out) * strides[0] - size > _MOST_SKIPPED
    if size <= _MOST_AT_ONCE and not is_sparse:
        _read_into(file, address, buffer := np.empty(size, np.uint8))
        out[...] = np.ndarray(out.shape, dtype, buffer, strides=tuple(strides))
        return
    count = 1 if is_sparse else min(max(_MOST_AT_ONCE // strides[0], 1), len(out) - 1)
    for first in range(0, len(out), count):
        part = out[first : first + count]
        _read_strided(file, address + first * strides[0], strides, dtype, part)


def _read_into(file: Any, address: int, buffer: np.ndarray) -> None:
    file.seek(address)
    if file.readinto(buffer) < len(buffer):
        raise OSError("it is cut short")


def _read_chunks(
    file: IO[bytes], identity: Any, storage: Storage, spans: Sequence[range], out: np.ndarray
) -> None:
    index, shape = storage.layout
    assert shape is not None
    cuts = [_cut(span, size) for span, size in zip(spans, shape, strict=True)]
    first, last = tuple(map(min, cuts)), tuple(map(max, cuts))
    chunks = [
        (chunk, parts)
        for chunk in chunks_between(file, index, first, last)
        if all(parts := [cut.get(start) for cut, start in zip(cuts, chunk.corner, strict=True)])
    ]
    if len({chunk.corner for chunk, _ in chunks}) < math.prod(map(len, cuts)):
        out[...] = _unwritten(storage, out.dtype)
    strides = _strides(shape, storage.dtype)
    for chunk, parts in chunks:
        region, inner = zip(*parts, strict=True)
        if not storage.filters:
            _read_plain(file, chunk.address, strides, storage.dtype, inner, out[region])
            continue
        make = partial(_unfiltered, file, chunk, storage)
        values = _inflated.get((identity, chunk), make, lambda made: made.nbytes)
        out[region] = values[tuple(slice(span.start, span.stop, span.step) for span in inner)]


def _cut(span: range, size: int) -> dict[int, tuple[slice, range]]:
    """By the start of each chunk that `span` meets: the part of `span`, and that of the chunk."""
    found, done = {}, 0
    while done < len(span):
        start = span[done] // size * size
        inner = range(span[done] - start, min(span.stop - start, size), span.step)
        found[start] = slice(done, done + len(inner)), inner
        done += len(inner)
    return found


def _chunk_bytes(storage: Storage) -> int:
    return math.prod(storage.layout.chunk or ()) * storage.dtype.itemsize


def _bytes_of(file: IO[bytes], chunk: Chunk, storage: Storage) -> np.ndarray:
    if chunk.size > 2 * _chunk_bytes(storage) + 2**10:  # No filter adds so much.
        raise OSError("the index of its chunks is broken")
    _read_into(file, chunk.address, data := np.empty(chunk.size, np.uint8))
    return data


def _unfiltered(file: IO[bytes], chunk: Chunk, storage: Storage) -> np.ndarray:
    data, size = _bytes_of(file, chunk, storage), _chunk_bytes(storage)
    for rank, number in reversed(list(enumerate(storage.filters))):
        if not chunk.skipped >> rank & 1:
            data = np.frombuffer(_UNDO[number](data, storage.dtype.itemsize, size), np.uint8)
    return data.view(storage.dtype).reshape(storage.layout.chunk or ())


def _inflate(data: Any, _itemsize: int, size: int) -> bytes:
    return zlib.decompress(data, bufsize=size + 5)  # With room for a checksum, it never grows.


def _unshuffle(data: np.ndarray, itemsize: int, _size: int) -> np.ndarray:
    values, end = np.empty_like(data), len(data) // itemsize * itemsize
    for rank, plane in enumerate(data[:end].reshape(itemsize, -1)):
        values[rank:end:itemsize] = plane
    values[end:] = data[end:]
    return values


def _check(data: np.ndarray, _itemsize: int, _size: int) -> Any:
    from numcodecs import Fletcher32

    return Fletcher32().decode(data)


def _unzstd(data: np.ndarray, _itemsize: int, _size: int) -> Any:
    from numcodecs import Zstd

    return Zstd().decode(data)


# By HDF5's number for each filter.
_UNDO: dict[int, Callable[[np.ndarray, int, int], Any]] = {
    1: _inflate,
    2: _unshuffle,
    3: _check,
    32015: _unzstd,
}
FILTERS_KNOWN = frozenset(_UNDO)
