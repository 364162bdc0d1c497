"""What a lazy result depends on, so that chunks of different jobs are never mixed."""

import hashlib
import io
import os
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
from dask.tokenize import tokenize
from xarray.backends import CachingFileManager

from plfe.version import __version__
from plfe_pipeline.engine.dask_internals import block_axes, block_function
from plfe_pipeline.engine.graph.gather import Gatherer
from plfe_pipeline.engine.graph.layer import TileLayer
from plfe_pipeline.engine.graph.provenance import Provenance
from plfe_pipeline.engine.graph.tiles import pick
from plfe_pipeline.engine.graph.tokens import function_token, is_users
from plfe_pipeline.engine.memory.budget import active_client
from plfe_pipeline.engine.xarray_internals import managed_file
from plfe_pipeline.io.input_arrays import InputArray, stored_version
from plfe_pipeline.io.location import Location

# These give the same values however their input is chunked.
_REARRANGING = (pick, np.transpose)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


@dataclass
class Origins:
    """The files, code and data in memory from which some Dask arrays are computed."""

    lineage: str = ""
    # A file, or a store with the folder of one of its arrays.
    files: set[tuple[Location, str | None]] = field(default_factory=set)
    # Tokens of arrays in memory and of the user's functions.
    contents: set[str] = field(default_factory=set)
    futures: dict[Any, Any] = field(default_factory=dict)
    unstable: str | None = None

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> "Origins":
        origins = cls()
        layers = {name: layer for a in arrays.values() for name, layer in a.dask.layers.items()}
        lineages = {name: _lineage(array.name, layers) for name, array in arrays.items()}
        origins.lineage = tokenize(lineages)
        scanner = _Scanner(origins)
        for layer in (layers[name] for name in _ingredients(arrays.values())):
            if not isinstance(layer, TileLayer):
                scanner.scan(layer)
            elif layer.values_token is None:
                origins.unstable = f"the input of {layer.label} cannot be told from a changed one"
        return origins

    def job(self) -> str | None:
        """A name for exactly these values, from the files as they are now; None if unstable."""
        versions = []
        for place, folder in self.files:
            version = stored_version(place, folder)
            versions.append(f"{place} {folder} {version}")
            if version is None:
                self.unstable = f"{place} has no ETag or time of change"
        if self.unstable:
            return None
        if self.futures and (client := active_client()):
            # A persisted chunk is named after its lineage, which does not see a file change.
            tokens = client.map(tokenize, list(self.futures.values()), pure=False)
            self.contents.update(client.gather(tokens))
            self.futures = {}
        parts = (__version__, self.lineage, sorted(versions), sorted(self.contents))
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _stated_provenance(layer: Any) -> Provenance | None:
    function = block_function(layer)
    return function if isinstance(function, Provenance) else None


def _ingredients(arrays: Iterable[Any]) -> set[str]:
    """The layers that the arrays come from, apart from those that a provenance stands for."""
    found: set[str] = set()
    for array in arrays:
        graph = array.dask
        # A graph put together by hand may not say what depends on what.
        stated = any(map(_stated_provenance, graph.layers.values()))
        stack = [array.name] if stated and array.name in graph.layers else list(graph.layers)
        while stack:
            if (name := stack.pop()) not in found and name in graph.layers:
                found.add(name)
                lineage = _stated_provenance(graph.layers[name])
                stack += lineage.sources if lineage else graph.dependencies.get(name, ())
    return found


def _lineage(name: Any, layers: Mapping[str, Any]) -> Any:
    """Like the array's name, but blind to plfe's own chunking, which follows the memory limit."""
    layer = layers.get(name)
    if isinstance(layer, TileLayer):
        lazy = [source for source in layer.sources if isinstance(source, Gatherer)]
        return layer.values_token, [_lineage(source.name, layers) for source in lazy]
    if stated := _stated_provenance(layer):
        return stated.token, [_lineage(source, layers) for source in stated.sources]
    if any((function := block_function(layer)) is known for known in _REARRANGING):
        own, arguments = block_axes(layer)
        inputs = [(arg if axes is None else _lineage(arg, layers), axes) for arg, axes in arguments]
        return function.__name__, own, inputs
    return name


class _Scanner(cloudpickle.Pickler):
    """Visits every object in a graph by pickling it to nowhere.

    Dask's names are not enough: they see a Zarr store through its folder's time of change, and an
    importable function through its name.
    """

    def __init__(self, origins: Origins) -> None:
        super().__init__(SimpleNamespace(write=len))
        self.origins = origins

    def scan(self, layer: Any) -> None:
        try:
            self.dump(layer)
        except Exception as error:
            self.origins.unstable = f"part of its task graph cannot be examined ({error})"

    def reducer_override(self, obj: Any) -> Any:
        if self._recognise(obj) or isinstance(obj, (*_LOCKS, io.IOBase)):
            return tuple, ()
        if isinstance(obj, FunctionType) and is_users(obj) and _pickles_by_name(obj):
            self.origins.contents.add(str(function_token(obj, state=False)))
        return super().reducer_override(obj)

    def _recognise(self, obj: Any) -> bool:
        kind = f"{type(obj).__module__.partition('.')[0]}.{type(obj).__name__}"
        if isinstance(obj, InputArray):
            folder = obj.name if obj.in_store else None
            self.origins.files.update((place, folder) for place in (obj.location, *obj.later))
        elif isinstance(obj, np.memmap) and obj.filename:
            self._add_file(obj.filename)
        elif isinstance(obj, np.ndarray):
            self.origins.contents.add(tokenize(obj))
        elif isinstance(obj, CachingFileManager):
            self._add_file(managed_file(obj))
        elif kind in ("zarr.Array", "zarr.AsyncArray"):
            self._add_store(obj.store, obj.path)
        elif kind == "h5py.Dataset":
            self._add_file(obj.file.filename)
        elif kind == "netCDF4.Variable":
            self._add_file(obj.group().filepath())
        elif kind == "distributed.Future":
            self.origins.futures[obj.key] = obj
        else:
            return False
        return True

    def _add_file(self, file: Any) -> None:
        if hasattr(file, "fs") and hasattr(file, "path"):
            self.origins.files.add((_location(file.fs, file.path), None))
        elif isinstance(file, str | os.PathLike) and os.path.isfile(file):
            self.origins.files.add((Location.of(file), None))
        else:
            self.origins.unstable = "it reads a stream that has no size and time of change"

    def _add_store(self, store: Any, folder: str) -> None:
        if hasattr(store, "root"):
            self.origins.files.add((Location.of(store.root), folder))
        elif hasattr(store, "fs"):
            self.origins.files.add((_location(store.fs, store.path), folder))
        elif type(store).__name__ == "ZipStore":
            self._add_file(store.path)
        else:
            self.origins.unstable = (
                f"it reads a {type(store).__name__}, whose changes cannot be seen"
            )


def _location(fs: Any, path: str) -> Location:
    fs = getattr(fs, "sync_fs", fs)
    options = {key: value for key, value in fs.storage_options.items() if key != "asynchronous"}
    return Location.of(fs.unstrip_protocol(path), options)


def _pickles_by_name(function: FunctionType) -> bool:
    return function.__module__ != "__main__" and "<" not in function.__qualname__
