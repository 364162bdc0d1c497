"""Everything in a Zarr store apart from the shards that tasks write."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.engine.graph.tiles import missing_value
from plfe_pipeline.io.formats.zarr_manifest import GROUP, MANIFEST, Manifest
from plfe_pipeline.io.resume.output import ROOT_FILES
from plfe_pipeline.io.resume.staging import Staging
from plfe_pipeline.io.shards.shard_table import ArrayShards, ShardTable
from plfe_pipeline.io.shards.sharding import COMPRESSION, Receipt, shard_name
from plfe_pipeline.io.write.contents import ShardedArray, skeleton

OVERVIEWS = "overviews"
OVERVIEW_STEP = 8
_OVERVIEW_POINTS = 2**25


def overviews(dataset: xr.Dataset, arrays: Sequence[ShardedArray]) -> list[ShardedArray]:
    """Thinned copies of the fields whose maps are too large to read whole for a picture."""
    large = [
        a for a in arrays if a.variable.size > _OVERVIEW_POINTS and a.path in dataset.data_vars
    ]
    dims = _horizontal_dims(dataset) if large and OVERVIEWS not in dataset.variables else ()
    found = []
    for array in large:
        if dims and math.prod(array.variable.sizes.get(dim, 0) for dim in dims) > _OVERVIEW_POINTS:
            steps = tuple(OVERVIEW_STEP if dim in dims else 1 for dim in array.variable.dims)
            if sharding := array.sharding.thinned(steps):
                found.append(
                    ShardedArray(f"{OVERVIEWS}/{array.path}", array.variable, sharding, steps)
                )
    return found


class ZarrOut:
    """Makes the metadata first, so that what cannot be stored is refused before a long run."""

    def __init__(self, dataset: xr.Dataset, arrays: Sequence[ShardedArray]) -> None:
        if reserved := {GROUP, *ROOT_FILES} & {*dataset.variables}:
            raise InputError(f"A variable called {reserved.pop()} cannot be stored. Rename it.")
        self._arrays = arrays
        self._files: dict[str, Any] = {}
        fields = [array for array in arrays if array.steps is None]
        frame = skeleton(dataset, {array.path: array.sharding for array in fields})
        self._describe(frame, fields, None)
        if thinned := [array for array in arrays if array.steps is not None]:
            self._describe(_thinned(frame, thinned), thinned, OVERVIEWS)

    def finish(self, staging: Staging) -> int:
        """Write the rest, put the store in place and return its size."""
        staging.audit()
        shards = ShardTable(staging.checkpoint.shards)
        for array in self._arrays:
            if not array.is_lazy:
                shards[array.path] = entry = ArrayShards.blank(array.variable.dims, array.sharding)
                for position, _, block in array.blocks():
                    if parts := array.sharding.encode(block):
                        staging.store.put(f"{array.path}/{shard_name(position)}", parts)
                    entry.enter(position, Receipt.of_shard(parts))
        files = {name: buffer.to_bytes() for name, buffer in sorted(self._files.items())}
        manifest = Manifest(shards, {name: Receipt.of_file(data) for name, data in files.items()})
        root = files.pop(ROOT_FILES[0])
        for name, data in {**files, MANIFEST: manifest.to_bytes()}.items():
            staging.store.put(name, [data])
        staging.install_store(root)
        return sum(receipt.size for _, receipt in (*shards.files(), *manifest.files.items()))

    def _describe(
        self, frame: xr.Dataset, arrays: Sequence[ShardedArray], group: str | None
    ) -> None:
        from zarr.codecs import BloscCodec, Crc32cCodec
        from zarr.storage import MemoryStore

        for name, variable in list(frame.variables.items()):
            if variable.dtype.kind == "U":  # Zarr 3 has specified only strings of any length.
                frame = _replaced(frame, name, variable.astype(object))
        for array in arrays:
            frame.variables[array.path.rpartition("/")[2]].encoding |= {
                "fill_value": missing_value(np.dtype(array.sharding.dtype)),
                "chunks": array.sharding.chunk,
                "shards": array.sharding.shard,
                "compressors": (BloscCodec(**COMPRESSION), Crc32cCodec()),  # type: ignore[arg-type]
            }
        with warnings.catch_warnings():
            # Without consolidated metadata it is xarray that warns, each time the store is opened.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", r"The data type \(NullTerminatedBytes")
            try:
                frame.to_zarr(  # type: ignore[call-overload]
                    MemoryStore(self._files),
                    mode="a" if group else "w",
                    group=group,
                    compute=False,
                    zarr_format=3,
                    consolidated=True,
                    safe_chunks=False,
                )
            except (TypeError, ValueError, NotImplementedError) as error:
                raise InputError(f"This cannot be stored as Zarr: {error}") from error


def _horizontal_dims(dataset: xr.Dataset) -> tuple[Any, ...]:
    from plfe_pipeline.cf.layout import find_layout

    try:
        return tuple(find_layout(dataset).dims)
    except InputError:
        return ()


def _replaced(frame: xr.Dataset, name: Any, variable: xr.Variable) -> xr.Dataset:
    if name in frame.coords:
        return frame.assign_coords(xr.Coordinates({name: variable}, indexes={}))
    return frame.assign({name: variable})


def _thinned(frame: xr.Dataset, arrays: Sequence[ShardedArray]) -> xr.Dataset:
    """The overviews with those coordinates that are in memory."""
    steps = {d: s for a in arrays for d, s in zip(a.variable.dims, a.steps or (), strict=True)}
    fields = frame[[array.path.rpartition("/")[2] for array in arrays]]
    lazy = [name for name, coordinate in fields.coords.items() if coordinate.chunks]
    return fields.drop_vars(lazy).thin(steps).copy()
