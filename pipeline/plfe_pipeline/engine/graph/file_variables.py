"""Recognises a Dask array that is nothing but a variable in a file."""

import math
from dataclasses import dataclass
from typing import Any

from dask.blockwise import Blockwise
from xarray.backends import BackendArray

from plfe_pipeline.engine.indexing import Region


@dataclass(frozen=True)
class FileVariable:
    """The graph key of a lazily indexed variable, and the shape of the chunks in its file."""

    key: str
    stored_chunk: tuple[int, ...]
    size: int
    itemsize: int

    def decoded(self, region: Region) -> int:
        """The elements in the stored chunks that hold `region`."""
        return math.prod(
            (-(-part.stop // size) - part.start // size) * size
            for part, size in zip(region, self.stored_chunk, strict=True)
        )


def file_variable(array: Any) -> FileVariable | None:
    """Find the variable behind an array that xarray opened and that nothing has changed since."""
    key = f"original-{array.name}"
    layers = getattr(array.dask, "layers", {})
    if key not in layers or not isinstance(layers.get(array.name), Blockwise):
        return None
    if layers[array.name].task.kwargs.get("lock"):
        return None  # Reads are to hold a lock.
    variable = layers[key][key]
    variable = getattr(variable, "value", variable)
    if stored := getattr(variable, "stored_chunk", None):  # From `plfe.open_dataset`.
        return FileVariable(key, tuple(stored), array.size, array.itemsize)
    while not isinstance(variable, BackendArray):
        variable = getattr(variable, "array", None)
        if variable is None:
            return None
    stored = _stored_chunk(variable)
    if stored is None or len(stored) != array.ndim:
        stored = array.chunksize
    return FileVariable(
        key, tuple(max(int(size), 1) for size in stored), array.size, array.itemsize
    )


def _stored_chunk(variable: Any) -> tuple[int, ...] | None:
    if not hasattr(variable, "get_array"):
        return None
    stored = variable.get_array()
    chunk = (
        stored.chunking() if hasattr(type(stored), "chunking") else getattr(stored, "chunks", None)
    )
    return tuple(chunk) if isinstance(chunk, list | tuple) else (1,) * len(variable.shape)
