"""What a header's messages say: shapes, types, layouts, filters, fill values and attributes."""

import math
import struct
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from plfe_pipeline.io.hdf5.blocks import Unfamiliar, number

# Values that are kept in the global heap: each is a reference to a string, or to a list.
STRINGS, LISTS = np.dtype([("string", "V16")]), np.dtype([("list", "V16")])
# Where the message of a chunked layout has the address of its index.
INDEX_FIELD = 3
_INTEGER, _FLOAT, _TEXT, _RAGGED = 0, 1, 3, 9
_COMPACT, _CONTIGUOUS, _CHUNKED = range(3)
_NEVER_FILLED = 1
# The files of an archive repeat most of their messages, byte for byte.
_remembered = lru_cache(maxsize=1024)


class Layout(NamedTuple):
    """The address of the values; or of their index, if they are cut into chunks of this shape."""

    address: int
    chunk: tuple[int, ...] | None = None


def shape_field(dataspace: bytes) -> int:
    """Where a dataspace's message has its lengths."""
    return 8 if dataspace[0] == 1 else 4


@_remembered
def shape_in(dataspace: bytes) -> tuple[int, ...]:
    if dataspace[0] == 2 and dataspace[3] == 2:  # It has no values at all.
        return (0,)
    return struct.unpack_from(f"<{dataspace[1]}Q", dataspace, shape_field(dataspace))


@_remembered
def dtype_in(datatype: bytes) -> np.dtype | None:
    """None for a compound, an enumeration and the like."""
    kind, flags, size = datatype[0] & 15, datatype[1], number(datatype, 4, 4)
    if kind == _TEXT:
        return np.dtype(f"S{size}")
    if kind == _RAGGED:
        return STRINGS if flags & 15 else LISTS
    if kind in (_INTEGER, _FLOAT) and struct.unpack_from("<HH", datatype, 8) == (0, 8 * size):
        code = "f" if kind == _FLOAT else "i" if flags & 8 else "u"
        if size in ((4, 8) if kind == _FLOAT else (1, 2, 4, 8)):
            return np.dtype(f"{'>' if flags & 1 else '<'}{code}{size}")
    return None


def layout_in(layout: bytes, address: int) -> Layout | None:
    """The layout in the message at `address`; None if its index is of a later kind."""
    version, kind = layout[:2]
    if version in (3, 4) and kind in (_COMPACT, _CONTIGUOUS):
        return Layout(address + 4 if kind == _COMPACT else number(layout, 2))
    if (version, kind) == (3, _CHUNKED):
        index, *chunk = struct.unpack_from(f"<Q{layout[2] - 1}I", layout, INDEX_FIELD)
        return Layout(index, tuple(chunk))
    return None


@_remembered
def filters_in(pipeline: bytes) -> tuple[int, ...]:
    """The filters' numbers, in the order in which they were applied."""
    is_old, found = pipeline[0] == 1, []
    at = 8 if is_old else 2
    for _ in range(pipeline[1]):
        found.append(number(pipeline, at, 2))
        if is_old or found[-1] >= 256:
            name, _, settings = struct.unpack_from("<HHH", pipeline, at + 2)
            at += 8 + name + 4 * (settings + is_old * (settings % 2))
        else:
            at += 6 + 4 * number(pipeline, at + 4, 2)
    return tuple(found)


@_remembered
def fill_in(fill: bytes) -> bytes | None:
    """The value of an unwritten element: no bytes for zero, and None if it has none."""
    if fill[0] == 3:
        when, is_defined, at = fill[1] >> 2 & 3, fill[1] & 32, 2
    else:
        when, is_defined, at = fill[2], fill[3], 4
    if when == _NEVER_FILLED:
        return None
    return fill[at + 4 : at + 4 + number(fill, at, 4)] if is_defined else b""


def attribute_in(attribute: bytes) -> tuple[str, np.dtype | None, bytes]:
    """An attribute's name and type, and the bytes of its values."""
    version, is_shared, *sizes = struct.unpack_from("<BBHHH", attribute)
    if version > 1 and is_shared:
        raise Unfamiliar("an attribute of a named type")
    at, parts = 8 + (version == 3), []
    for size in sizes:
        parts.append(attribute[at : at + size])
        at += size + (-size % 8 if version == 1 else 0)
    name, datatype, dataspace = parts
    size = math.prod(shape_in(dataspace)) * number(datatype, 4, 4)
    return name.rstrip(b"\0").decode(), dtype_in(datatype), attribute[at : at + size]
