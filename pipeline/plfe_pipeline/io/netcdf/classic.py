"""The description of a NetCDF 3 file, from its header."""

import math
import struct
from functools import lru_cache
from typing import IO, Any

import numpy as np

from plfe_pipeline.io.hdf5.messages import Layout
from plfe_pipeline.io.netcdf.description import (
    Description,
    Storage,
    StoredVariable,
    attribute_value,
    text,
)

# By the number of each type.
_CODES = ("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8")
_TYPES = {number: np.dtype(f">{code}") for number, code in enumerate(_CODES, 1)}
_WORD, _LONG = struct.Struct(">I"), struct.Struct(">Q")
_USUAL_HEADER, _LARGEST_HEADER = 2**13, 2**27


def describe(file: IO[bytes]) -> Description:
    """Raises EOFError if the header is cut short."""
    file.seek(0)
    data = b""
    while more := file.read(max(3 * len(data), _USUAL_HEADER)):
        data += more
        try:
            return _described(_Header(data))
        except (struct.error, LookupError) as error:
            # It is no fault if the header only goes on beyond these bytes.
            if isinstance(error, LookupError) or len(data) > _LARGEST_HEADER:
                raise ValueError("its header is damaged") from error
    raise EOFError("it is cut short within its header")


def _described(header: "_Header") -> Description:
    records = header.count()
    if records == 256**header.counter.size - 1:  # The file was streamed, and does not say.
        records = 0
    # The dimension of records has a length of 0 here.
    dimensions = [(header.name(), header.count()) for _ in header.entries()]
    attrs = header.attributes()
    entries = [header.variable(dimensions) for _ in header.entries()]
    sizes = [math.prod(s.shape[1:]) * s.dtype.itemsize for *_, s in entries if s.shape[:1] == (0,)]
    # Each variable's part of a record is padded to whole words, unless it is the only one.
    record = sum(size + (-size % 4 if len(sizes) > 1 else 0) for size in sizes)
    variables = {}
    for name, dims, own, storage in entries:
        if storage.shape[:1] == (0,):
            storage = storage._replace(shape=(records, *storage.shape[1:]), record=record)
        dtype = storage.dtype.newbyteorder("=")
        variables[name] = StoredVariable(dims, storage.shape, dtype, own, storage)
    _require_apart([storage for *_, storage in entries], header.length)
    return Description(variables, attrs)


def _require_apart(storages: list[Storage], end: int) -> None:
    """Nothing else shows a damaged address. The variables of the records follow the others."""
    for storage in sorted(storages, key=lambda storage: storage.shape[:1] == (0,)):
        if storage.layout.address < end:
            raise ValueError("its header is damaged")
        end = (
            storage.layout.address + math.prod(filter(None, storage.shape)) * storage.dtype.itemsize
        )


def proper_length(description: Description) -> int:
    """Where the last value ends. The library reads the missing end of a file as zeros."""
    ends = [0]
    for *_, storage in description.variables.values():
        if storage and (size := math.prod(storage.shape) * storage.dtype.itemsize):
            if storage.record:
                size = (storage.shape[0] - 1) * storage.record + size // storage.shape[0]
            ends.append(storage.layout.address + size)
    return max(ends)


class _Header:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0
        self.version = self.number(_WORD) % 256
        self.counter = _LONG if self.version == 5 else _WORD

    @property
    def length(self) -> int:
        """The bytes that have been read."""
        return self._at

    def number(self, kind: struct.Struct) -> int:
        self._at += kind.size
        return int(kind.unpack_from(self._data, self._at - kind.size)[0])

    def count(self) -> int:
        return self.number(self.counter)

    def take(self, itemsize: int = 1) -> bytes:
        """A count, and so many items, which are padded to whole words."""
        size = itemsize * self.count()
        start, self._at = self._at, self._at + size + -size % 4
        return self._data[start : start + size]

    def name(self) -> str:
        return text(self.take())

    def entries(self) -> range:
        self._at += 4  # The kind of list.
        return range(self.count())

    def attributes(self) -> dict[str, Any]:
        """It only finds where each ends, since the files of an archive repeat most of them."""
        entries, found = self.entries(), []
        data, at, width, count = self._data, self._at, self.counter.size, self.counter.unpack_from
        for _ in entries:
            start, at = at, at + width + (count(data, at)[0] + 3) // 4 * 4
            size = _TYPES[_WORD.unpack_from(data, at)[0]].itemsize * count(data, at + 4)[0]
            at += 4 + width + (size + 3) // 4 * 4
            if at > len(data):
                raise struct.error
            found.append(_attribute(data[:4] + data[start:at]))
        self._at = at
        return dict(found)

    def variable(
        self, dimensions: list[tuple[str, int]]
    ) -> tuple[str, tuple[str, ...], dict[str, Any], Storage]:
        name = self.name()
        sizes = [dimensions[self.count()] for _ in range(self.count())]
        attrs, dtype = self.attributes(), _TYPES[self.number(_WORD)]
        self.count()  # The size again, which overflows for a large variable.
        layout = Layout(self.number(_WORD if self.version == 1 else _LONG))
        dims, shape = tuple(dim for dim, _ in sizes), tuple(size for _, size in sizes)
        return name, dims, attrs, Storage(dtype, shape, layout)


@lru_cache(maxsize=1024)
def _attribute(data: bytes) -> tuple[str, Any]:
    """From the file's signature, and then the attribute's bytes."""
    header = _Header(data)
    name, dtype = header.name(), _TYPES[header.number(_WORD)]
    return name, attribute_value(name, dtype, header.take(dtype.itemsize))
