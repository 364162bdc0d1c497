"""The description of a NetCDF 3 file, from its header."""

import math
import os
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
# The files of an archive repeat most of their attributes.
_attribute_value = lru_cache(maxsize=1024)(attribute_value)


def describe(file: IO[bytes]) -> Description:
    """Raises EOFError if the header is cut short."""
    header = _Header(file)
    records = header.count()
    if records == 256**header.width - 1:  # The file was streamed, and does not say.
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
    return Description(variables, attrs)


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
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._left = file, file.seek(0, os.SEEK_END)
        file.seek(0)
        self.version = self.number(4) % 256
        self.width = 8 if self.version == 5 else 4

    def take(self, size: int) -> bytes:
        """So many bytes, which are padded to whole words."""
        self._left -= (padded := size + -size % 4)
        if self._left < 0:
            raise EOFError("it is cut short within its header")
        return self._file.read(padded)[:size]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), "big")

    def count(self) -> int:
        return int.from_bytes(self.take(self.width), "big")

    def name(self) -> str:
        return text(self.take(self.count()))

    def entries(self) -> range:
        self.take(4)  # The kind of list.
        return range(self.count())

    def attributes(self) -> dict[str, Any]:
        found = {}
        for _ in self.entries():
            name, dtype = self.name(), _TYPES[self.number(4)]
            found[name] = _attribute_value(name, dtype, self.take(dtype.itemsize * self.count()))
        return found

    def variable(
        self, dimensions: list[tuple[str, int]]
    ) -> tuple[str, tuple[str, ...], dict[str, Any], Storage]:
        name = self.name()
        sizes = [dimensions[self.count()] for _ in range(self.count())]
        attrs, dtype = self.attributes(), _TYPES[self.number(4)]
        self.count()  # The size again, which overflows for a large variable.
        layout = Layout(self.number(4 if self.version == 1 else 8))
        dims, shape = tuple(dim for dim, _ in sizes), tuple(size for _, size in sizes)
        return name, dims, attrs, Storage(dtype, shape, layout)
