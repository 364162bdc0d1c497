"""Everything in a Zarr store apart from the shards that tasks write."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.engine.graph.tiles import missing_value
from plfe_pipeline.io.folder import PARALLEL_REQUESTS, Folder
from plfe_pipeline.io.formats.format import WriteOptions, Writer
from plfe_pipeline.io.formats.zarr_manifest import ATTRIBUTES, GROUP, ROOT_FILES, Manifest
from plfe_pipeline.io.resume.staging import Staging
from plfe_pipeline.io.shards.shard_table import ArrayShards, ShardTable, json_bytes
from plfe_pipeline.io.shards.sharded_arrays import (
    LIKELY_COMPRESSED,
    ShardedArray,
    map_axes,
    skeleton,
)
from plfe_pipeline.io.shards.sharding import COMPRESSION, Receipt, shard_name

OVERVIEWS = "overviews"
OVERVIEW_STEP = 8
# It ends the names of an overview's thinned dimensions. With the root's names and other lengths,
# they would keep `xarray.open_datatree` from opening the store.
THINNED = "_overview"
_OVERVIEW_POINTS = 2**25


class ZarrWriter(Writer):
    """Zarr 3 keeps the tasks' shards. Zarr 2 has none, so each is cut into its chunks."""

    takes = ("zarr_format",)

    def __init__(
        self, dataset: xr.Dataset, arrays: Sequence[ShardedArray], options: WriteOptions
    ) -> None:
        if reserved := {GROUP, *ROOT_FILES, ATTRIBUTES[2]} & {*dataset.variables}:
            raise InputError(f"A variable called {reserved.pop()} cannot be stored. Rename it.")
        super().__init__(dataset, [*arrays, *_overviews(dataset, arrays)], options)
        self._version = options.zarr_format or 3
        self.keeps_shards = self._version == 3
        self.copy_size = 0 if self.keeps_shards else LIKELY_COMPRESSED
        self._metadata: dict[str, Any] = {}

    def prepare(self) -> None:
        fields = [array for array in self.arrays if array.steps is None]
        frame = skeleton(self.dataset, fields)
        self._describe(frame, fields, None)
        if thinned := [array for array in self.arrays if array.steps is not None]:
            self._describe(_thinned(frame, thinned), thinned, OVERVIEWS)

    def finish(self, staging: Staging) -> int:
        staging.audit()
        files = {name: buffer.to_bytes() for name, buffer in sorted(self._metadata.items())}
        if self.keeps_shards:
            store, manifest = staging.store, Manifest(self._all_shards(staging), {})
        else:
            store = staging.assembly()
            manifest = self._cut_into_chunks(staging, store)
            files[f"{GROUP}/.zgroup"] = json_bytes({"zarr_format": 2})
        manifest.files.update({name: Receipt.of_file(data) for name, data in files.items()})
        files[f"{GROUP}/{ATTRIBUTES[self._version]}"] = manifest.to_bytes()
        root = {name: files.pop(name) for name in reversed(ROOT_FILES) if name in files}
        for name, data in files.items():
            store.put(name, [data])
        staging.install_store(store, root)
        return sum(receipt.size for receipt in manifest.expected.values())

    def _all_shards(self, staging: Staging) -> ShardTable:
        """Add the shards of the arrays that are in memory to those that tasks wrote."""
        shards = ShardTable(staging.checkpoint.shards)
        for array in self.arrays:
            if not array.is_lazy:
                shards[array.path] = entry = ArrayShards.blank(array.variable.dims, array.sharding)
                for position, _, block in array.blocks():
                    if parts := array.sharding.encode(block):
                        staging.store.put(f"{array.path}/{shard_name(position)}", parts)
                    entry.enter(position, Receipt.of_shard(parts))
        return shards

    def _cut_into_chunks(self, staging: Staging, store: Folder) -> Manifest:
        """A shard's chunks are already compressed as Zarr 2 has them, and are only copied."""
        files: dict[str, Receipt] = {}
        stored = land = 0

        def put(name: str, data: bytes) -> None:
            store.put(name, [data])
            files[name] = Receipt.of_file(data)

        with ThreadPoolExecutor(1 if store.place.is_local else PARALLEL_REQUESTS) as pool:
            for array in self.arrays:
                # A chunk with no file reads as the fill value, which also marks missing values.
                variable = array.variable
                is_nan = "_FillValue" not in variable.attrs | variable.encoding
                blank = None if variable.dtype.kind == "f" and is_nan else array.sharding.blank()
                for position, shard in staging.shards(array):
                    chunks = {
                        f"{array.path}/{'.'.join(map(str, place))}": data or blank
                        for place, data in array.sharding.chunks_in(shard, position)
                    }
                    kept = {name: data for name, data in chunks.items() if data}
                    list(pool.map(put, kept, kept.values()))
                    if array.steps is None:
                        stored, land = stored + len(kept), land + len(chunks) - len(kept)
        return Manifest(ShardTable(), dict(sorted(files.items())), (stored, land))

    def _describe(
        self, frame: xr.Dataset, arrays: Sequence[ShardedArray], group: str | None
    ) -> None:
        from zarr.storage import MemoryStore

        for name, variable in list(frame.variables.items()):
            # Zarr 3 has specified only strings of any length.
            if variable.dtype.kind == "U" and self._version == 3:
                frame = _replaced(frame, name, variable.astype(object))
        for array in arrays:
            frame.variables[array.path.rpartition("/")[2]].encoding |= self._encoding(array)
        with warnings.catch_warnings():
            # Without consolidated metadata it is xarray that warns, each time the store is opened.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", r"The data type \(NullTerminatedBytes")
            try:
                frame.to_zarr(  # type: ignore[call-overload]
                    MemoryStore(self._metadata),
                    mode="a" if group else "w",
                    group=group,
                    compute=False,
                    zarr_format=self._version,
                    consolidated=True,
                    safe_chunks=False,
                )
            except (TypeError, ValueError, NotImplementedError) as error:
                raise InputError(f"This cannot be stored as Zarr: {error}") from error

    def _encoding(self, array: ShardedArray) -> dict[str, Any]:
        from numcodecs import Blosc
        from zarr.codecs import BloscCodec, Crc32cCodec

        if self._version == 2:
            codec = Blosc(COMPRESSION["cname"], COMPRESSION["clevel"], Blosc.SHUFFLE)
            return {"chunks": array.sharding.chunk, "compressors": (codec,)}
        return {
            "fill_value": missing_value(np.dtype(array.sharding.dtype)),
            "chunks": array.sharding.chunk,
            "shards": array.sharding.shard,
            "compressors": (BloscCodec(**COMPRESSION), Crc32cCodec()),  # type: ignore[arg-type]
        }


def _overviews(dataset: xr.Dataset, arrays: Sequence[ShardedArray]) -> list[ShardedArray]:
    """Thinned copies of the fields whose maps are too large to read whole for a picture."""
    found = []
    for array in arrays if OVERVIEWS not in dataset.variables else ():
        axes = map_axes(dataset, array.variable) if array.path in dataset.data_vars else ()
        if math.prod(array.variable.shape[axis] for axis in axes) > _OVERVIEW_POINTS:
            steps = tuple(OVERVIEW_STEP if a in axes else 1 for a in range(array.variable.ndim))
            if sharding := array.sharding.thinned(steps):
                path = f"{OVERVIEWS}/{array.path}"
                found.append(ShardedArray(path, array.variable, sharding, steps))
    return found


def _replaced(frame: xr.Dataset, name: Any, variable: xr.Variable) -> xr.Dataset:
    if name in frame.coords:
        return frame.assign_coords(xr.Coordinates({name: variable}, indexes={}))
    return frame.assign({name: variable})


def _thinned(frame: xr.Dataset, arrays: Sequence[ShardedArray]) -> xr.Dataset:
    """The overviews with those coordinates that are in memory."""
    steps = {d: s for a in arrays for d, s in zip(a.variable.dims, a.steps or (), strict=True)}
    fields = frame[[array.path.rpartition("/")[2] for array in arrays]]
    lazy = [name for name, coordinate in fields.coords.items() if coordinate.chunks]
    names = {dim: f"{dim}{THINNED}" for dim, step in steps.items() if step > 1}
    return fields.drop_vars(lazy).thin(steps).swap_dims(names).copy()
