"""What the root group of a NetCDF file holds, and where."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from plfe_pipeline.io.hdf5.messages import Layout


class Storage(NamedTuple):
    """How a variable's values lie in its file.

    If they are not in chunks they are in C order, with `record` bytes from each step of the first
    axis to the next if the steps do not touch.
    """

    dtype: np.dtype
    shape: tuple[int, ...]
    layout: Layout
    record: int | None = None
    filters: tuple[int, ...] = ()
    fill: bytes | None = None


class StoredVariable(NamedTuple):
    """A variable before any decoding. It has no `storage` if only the library can read it."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    storage: Storage | None = None


class Description(NamedTuple):
    variables: Mapping[str, StoredVariable]
    attrs: Mapping[str, Any]


def attribute_value(name: str, dtype: np.dtype, data: bytes) -> Any:
    """An attribute as the library gives it. Nothing may change it, since files share it."""
    if dtype.kind == "S":
        return data if name == "_FillValue" else text(data)
    values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
    return values[0] if len(values) == 1 else values


def text(data: bytes) -> str:
    return data.decode(errors="replace").replace("\0", "")
