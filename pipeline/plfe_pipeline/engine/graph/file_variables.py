"""Recognises a Dask array that is nothing but a variable in a file."""

import math
from dataclasses import dataclass
from typing import Any

from plfe_pipeline.engine.dask_internals import wrapped_object
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.xarray_internals import backend_array, stored_chunk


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
    if (wrapped := wrapped_object(array)) is None:
        return None
    key, variable = wrapped
    if not (stored := getattr(variable, "stored_chunk", None)):  # `plfe.open_dataset` gives it.
        if (backend := backend_array(variable)) is None:
            return None
        stored = stored_chunk(backend)
    if stored is None or len(stored) != array.ndim:
        stored = array.chunksize
    chunk = tuple(max(int(size), 1) for size in stored)
    return FileVariable(key, chunk, array.size, array.itemsize)
