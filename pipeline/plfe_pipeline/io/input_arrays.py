"""Variables on disk as Dask arrays that remember where they came from."""

import atexit
import hashlib
import itertools
import math
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from plfe_pipeline.cf.validity import ValueScreen
from plfe_pipeline.engine.memory.buffers import empty
from plfe_pipeline.io.location import Location, reading

# In a variable's encoding: the `StoredArray` that reads and decodes it with no copies.
IN_PLACE = "plfe_in_place"
_PREFIX = "plfe-input-"
_USUAL_CHUNK = 2**21
_LARGEST_CHUNK = 2**24
_VERSION_KEYS = ("ETag", "etag", "md5Hash", "generation", "mtime", "LastModified", "Last-Modified")


@dataclass(frozen=True, eq=False, repr=False)
class InputArray:
    """One lazily decoded variable of a file or store."""

    variable: xr.Variable
    location: Location
    name: str
    """Its path within the file, after any groups."""
    version: str
    """What was known of the contents when the file was opened."""
    in_store: bool
    screen: ValueScreen | None = None
    later: tuple[Location, ...] = ()
    """The files that follow `location`, if the variable runs through a series of them."""

    shape = property(lambda self: self.variable.shape)
    dtype = property(lambda self: self.variable.dtype)
    ndim = property(lambda self: self.variable.ndim)

    @property
    def stored_chunk(self) -> tuple[int, ...]:
        """The shape of the parts that are decoded as a whole, however little of one is wanted."""
        is_plain = self.gives_new_arrays and self.variable.encoding[IN_PLACE].is_plain
        return (1,) * self.ndim if is_plain else self.disk_chunk

    @property
    def disk_chunk(self) -> tuple[int, ...]:
        """The shape of a chunk on disk; all ones if the variable is contiguous."""
        preferred = self.variable.encoding.get("preferred_chunks") or {}
        return tuple(int(np.max(preferred.get(dim, 1))) for dim in self.variable.dims)

    @property
    def gives_new_arrays(self) -> bool:
        """Whether each read fills an array of its own, which the caller may change."""
        return IN_PLACE in self.variable.encoding

    def __dask_tokenize__(self) -> Any:
        # Dask would otherwise hash the variable, which loads all of it.
        return str(self.location), self.name, self.version, self.shape, str(self.dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Many slices are decoded a few at a time, since each step of that makes a copy."""
        is_box = isinstance(key, tuple) and len(key) == self.ndim
        is_box = is_box and all(isinstance(part, slice) and (part.step or 1) > 0 for part in key)
        if is_box and self.gives_new_arrays:
            return self._screened(self.variable.encoding[IN_PLACE].read(key))
        if not (is_box and self.ndim > 2):
            return self._read(key)
        spans = [range(*part.indices(size)) for part, size in zip(key, self.shape, strict=True)]
        shape, first, stored = tuple(map(len, spans)), spans[0], self.stored_chunk[0]
        step = max(_USUAL_CHUNK // max(math.prod(shape[1:]), 1) // stored, 1) * stored
        if first.step != 1 or len(first) <= 2 * step:
            return self._read(key)
        values = empty(shape, self.dtype)
        cuts = range(first.start - first.start % stored + step, first.stop, step)
        for start, stop in itertools.pairwise([first.start, *cuts, first.stop]):
            part = self._read((slice(start, stop), *key[1:]))
            values[start - first.start : stop - first.start] = part
        return values

    def _read(self, key: Any) -> np.ndarray:
        with reading(self.location, part=self.name):
            values = self.variable[key].to_numpy()
        return self._screened(values)

    def _screened(self, values: np.ndarray) -> np.ndarray:
        return self.screen(values) if self.screen else values


def stored_version(place: Location, folder: str | None) -> str | None:
    """The version of a file, or a digest of the versions of all objects in a store's `folder`."""
    with reading(place):
        if folder is None:
            return file_version(place)
        digest = hashlib.sha256()
        for name, version in _objects(place, folder):
            if version is None:
                return None
            digest.update(f"{name} {version}\n".encode())
        return digest.hexdigest()


def file_version(place: Location) -> str | None:
    """A file's size with its ETag or time of change."""
    if place.is_local:
        return local_version(os.stat(place.url))
    place.fs.invalidate_cache()
    return _remote_version(place.fs.info(place.path))


def local_file(place: Location, version: str | None) -> str:
    """A path for a library that reads only local files. Each process copies a remote one once."""
    if place.is_local:
        return place.url
    return (_local_copy if version else _local_copy.__wrapped__)(place, version)


@cache
def _local_copy(place: Location, version: str | None) -> str:
    descriptor, copy = tempfile.mkstemp(prefix="plfe-")
    os.close(descriptor)
    atexit.register(os.unlink, copy)
    place.fs.get_file(place.path, copy)
    return copy


def local_version(status: os.stat_result) -> str:
    return f"{status.st_size} {status.st_mtime_ns}"


def _remote_version(info: Mapping[str, Any]) -> str | None:
    version = next((info[key] for key in _VERSION_KEYS if info.get(key)), None)
    return None if version is None else f"{info.get('size')} {version}"


def _objects(store: Location, folder: str) -> Iterator[tuple[str, str | None]]:
    if store.is_local:
        for parent, children, names in os.walk(os.path.join(store.url, folder), followlinks=True):
            children.sort()
            for path in (os.path.join(parent, name) for name in sorted(names)):
                yield path, local_version(os.stat(path))
        return
    store.fs.invalidate_cache()
    listing = store.fs.find(f"{store.path.rstrip('/')}/{folder}", detail=True)
    if not listing:  # A plain web server cannot list a store.
        yield folder, None
    for path in sorted(listing):
        yield path, _remote_version(listing[path])


def bounded_chunks(shape: Sequence[int], stored: Sequence[int]) -> tuple[int, ...]:
    """Chunks of a few megabytes: whole stored chunks, and squarish in the last two dimensions."""
    chunks = [max(1, min(pair)) for pair in zip(stored, shape, strict=True)]
    axes = range(len(shape))
    while math.prod(chunks) > _LARGEST_CHUNK:
        leading = [axis for axis in axes[:-2] if chunks[axis] > 1]
        axis = max(leading or axes[-2:], key=chunks.__getitem__)
        chunks[axis] = -(-chunks[axis] // 2)
    for group in (axes[-2:], *([axis] for axis in reversed(axes[:-2]))):
        while short := [axis for axis in reversed(group) if chunks[axis] < shape[axis]]:
            axis = min(short, key=chunks.__getitem__)
            grown = min(2 * chunks[axis], shape[axis])
            if math.prod(chunks) // chunks[axis] * grown > _USUAL_CHUNK:
                break
            chunks[axis] = grown
    return tuple(chunks)


def as_dask(array: InputArray, chunks: Mapping[str, int]) -> Any:
    """Wrap `array`, with the given chunk sizes along the dimensions that `chunks` names."""
    variable = array.variable
    usual = bounded_chunks(variable.shape, array.disk_chunk)
    sizes = tuple(chunks.get(str(dim), n) for dim, n in zip(variable.dims, usual, strict=True))
    return da.from_array(
        array,
        chunks=sizes,
        name=f"{_PREFIX}{tokenize(array, sizes)}",
        asarray=False,
        fancy=False,
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
