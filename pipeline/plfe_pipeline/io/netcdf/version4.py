"""The description of a NetCDF 4 file, from the HDF5 objects that stand for its parts."""

import struct
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np

from plfe_pipeline.io.hdf5 import messages
from plfe_pipeline.io.hdf5.blocks import Blocks, Unfamiliar, number
from plfe_pipeline.io.hdf5.heaps import GlobalHeap
from plfe_pipeline.io.hdf5.objects import (
    DATASPACE,
    DATATYPE,
    EXTERNAL,
    FILL,
    FILTERS,
    LAYOUT,
    ObjectHeader,
)
from plfe_pipeline.io.netcdf.description import (
    Description,
    Storage,
    StoredVariable,
    attribute_value,
    text,
)
from plfe_pipeline.io.netcdf.values import FILTERS_KNOWN

# The attributes with which the library keeps its books.
_HIDDEN = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", "_nc3_strict"}
_HIDDEN |= {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# It begins the name of a variable that has a dimension's name, and is not its coordinate.
_NAMESAKE = "_nc4_non_coord_"


class Member(NamedTuple):
    """A dataset of the root group, with the hidden attributes among its own."""

    address: int
    header: ObjectHeader
    attrs: dict[str, Any]


def members(blocks: Blocks) -> dict[str, Member]:
    """The variables, by name."""
    return _variables(_Root(blocks).members)


def describe(file: IO[bytes], is_whole: bool = True) -> Description:
    """Raises `Unfamiliar` for a file that only the library can be trusted with."""
    try:
        root = _Root(Blocks(file))
        names = {member.address: name for name, member in root.members.items()}
        variables = {n: _variable(n, m, names) for n, m in _variables(root.members).items()}
    except (struct.error, LookupError, ValueError) as error:
        raise Unfamiliar(str(error)) from error
    lengths = {pair for v in variables.values() for pair in zip(v.dims, v.shape, strict=True)}
    if is_whole and len(lengths) > len(dict(lengths)):
        raise Unfamiliar("a variable that stops short of the end of its unlimited dimension")
    return Description(variables, _shown(root.attrs))


class _Root:
    def __init__(self, blocks: Blocks) -> None:
        self._heap, group = GlobalHeap(blocks), ObjectHeader(blocks, blocks.root)
        self.attrs, self.members = self._attributes(group), {}
        for name, address in group.links().items():
            if LAYOUT in (header := ObjectHeader(blocks, address)):
                self.members[name] = Member(address, header, self._attributes(header))

    def _attributes(self, header: ObjectHeader) -> dict[str, Any]:
        found = {}
        for name, dtype, value in map(_attribute, header.attributes()):
            if dtype is messages.LISTS:
                value = self._heap.values(value)
            elif dtype is messages.STRINGS:
                strings = list(map(text, self._heap.values(value)))
                value = strings[0] if len(strings) == 1 else strings
            found[name] = value
        return found


@lru_cache(maxsize=1024)
def _attribute(message: bytes) -> tuple[str, np.dtype | None, Any]:
    """Its name, type and value; or the references to its values, if they are in the heap."""
    name, dtype, data = messages.attribute_in(message)
    if dtype is None or dtype is messages.LISTS:
        if name not in _HIDDEN:
            raise Unfamiliar(f"the type of the attribute {name}")
    elif dtype is not messages.STRINGS:
        return name, dtype, attribute_value(name, dtype, data)
    return name, dtype, data


def _shown(attrs: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name not in _HIDDEN}


def _variables(datasets: dict[str, Member]) -> dict[str, Member]:
    return {
        name.removeprefix(_NAMESAKE): member
        for name, member in datasets.items()
        if not str(member.attrs.get("NAME")).startswith(_ONLY_A_DIMENSION)
    }


def _variable(name: str, member: Member, names: dict[int, str]) -> StoredVariable:
    header, attrs = member.header, member.attrs
    shape, dtype = (
        messages.shape_in(header[DATASPACE].data),
        messages.dtype_in(header[DATATYPE].data),
    )
    if attrs.get("CLASS") == "DIMENSION_SCALE":
        dims: tuple[str, ...] = (name,)
    else:
        dims = tuple(names[number(scales, 0)] for scales in attrs.get("DIMENSION_LIST", ()))
    if len(dims) != len(shape) or dtype is None or dtype is messages.LISTS:
        raise Unfamiliar(f"the dimensions or the type of {name}")
    if dtype.kind == "S" and dtype.itemsize > 1:
        raise Unfamiliar(f"the strings of {name}, which have a fixed length")
    given = np.dtype(object) if dtype is messages.STRINGS else dtype.newbyteorder("=")
    return StoredVariable(dims, shape, given, _shown(attrs), _storage(header, dtype, shape))


def _storage(header: ObjectHeader, dtype: np.dtype, shape: tuple[int, ...]) -> Storage | None:
    layout = messages.layout_in(header[LAYOUT].data, header[LAYOUT].address)
    filters = messages.filters_in(header[FILTERS].data) if FILTERS in header else ()
    if layout is None or EXTERNAL in header:
        return None
    if not FILTERS_KNOWN.issuperset(filters):
        return None
    fill = messages.fill_in(header[FILL].data) if FILL in header else b""
    return Storage(dtype, shape, layout, None, filters, fill)
