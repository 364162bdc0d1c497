"""All that plfe uses of xarray beyond its documented interface. Each part has a test of its own."""

from typing import Any

from xarray.backends import BackendArray, CachingFileManager


def backend_array(lazy: Any) -> BackendArray | None:
    """The array in a file that lies beneath xarray's layers of lazy indexing and decoding."""
    while lazy is not None and not isinstance(lazy, BackendArray):
        lazy = getattr(lazy, "array", None)
    return lazy


def stored_chunk(array: Any) -> tuple[int, ...] | None:
    """The shape of a backend array's chunks in its file: ones if it has none; None if unknown."""
    if not hasattr(array, "get_array"):
        return None
    stored = array.get_array()
    is_netcdf = hasattr(type(stored), "chunking")
    chunk = stored.chunking() if is_netcdf else getattr(stored, "chunks", None)
    return tuple(chunk) if isinstance(chunk, list | tuple) else (1,) * len(array.shape)


def managed_file(manager: CachingFileManager) -> Any:
    """The path or the file object that a file manager opens."""
    return next(iter(manager._args), None)
