"""A NetCDF 4 file with all but its large variables' chunks, to which those are then attached.

The library can only put a chunk in a file by writing it. So it makes this part alone, and plfe adds
an index of the chunks that its tasks have written.
"""

import io
import struct
import unicodedata
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np

from plfe_pipeline.io.hdf5.blocks import NOWHERE, Blocks, Unfamiliar
from plfe_pipeline.io.hdf5.chunk_index import write_index
from plfe_pipeline.io.hdf5.messages import INDEX_FIELD, Layout, shape_field
from plfe_pipeline.io.hdf5.objects import DATASPACE, LAYOUT
from plfe_pipeline.io.netcdf.version4 import describe, members
from plfe_pipeline.io.shards.draft import Slot
from plfe_pipeline.io.shards.sharding import Sharding


class Header:
    """Raises `Unfamiliar` unless the file awaits plain chunks just as `shardings` cut them."""

    def __init__(self, data: bytes, shardings: Mapping[str, Sharding]) -> None:
        self.size, self._shardings = len(data), shardings
        self._bytes = io.BytesIO(data)
        self._blocks = Blocks(self._bytes)
        self._members = members(self._blocks)
        self._variables = describe(self._bytes, is_whole=False).variables
        for name, sharding in shardings.items():
            found = self._variables.get(_normal(name))
            dtype = np.dtype("i1" if sharding.dtype == "bool" else sharding.dtype).newbyteorder("<")
            layout = Layout(NOWHERE, sharding.trimmed_chunk)
            storage = found and found.storage
            if not storage or storage.filters or (storage.layout, storage.dtype) != (layout, dtype):
                raise Unfamiliar(f"the definition of {name}")

    def marks_land(self, name: str) -> bool:
        """Whether a chunk that is left out of this variable reads as missing values."""
        variable = self._variables[_normal(name)]
        return variable.dtype.kind == "f" and "_FillValue" in variable.attrs

    def attach(self, file: IO[bytes], name: str, slots: Sequence[Slot]) -> None:
        """Write the index of a variable's chunks at the file's position."""
        sharding, member = self._shardings[name], self._members[_normal(name)].header
        corners = np.array([slot.corner for slot in slots])
        addresses = np.array([slot.address for slot in slots])
        itemsize = np.dtype(sharding.dtype).itemsize
        index = write_index(file, corners, addresses, sharding.trimmed_chunk, itemsize)
        member.amend(LAYOUT, INDEX_FIELD, struct.pack("<Q", index))
        # Along an unlimited dimension, a variable is only as long as what the library wrote.
        shape = struct.pack(f"<{len(sharding.shape)}Q", *sharding.shape)
        member.amend(DATASPACE, shape_field(member[DATASPACE].data), shape)

    def write(self, file: IO[bytes]) -> None:
        """End the file at its position, and put the header at its start."""
        self._blocks.end_at(file.truncate())
        file.seek(0)
        file.write(self._bytes.getbuffer())


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)
