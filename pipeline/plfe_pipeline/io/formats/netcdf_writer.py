"""Writes NetCDF 4. Each value is written once, unless it is compressed or its way is by a URL."""

import json
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from plfe.errors import InputError
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.io.formats.format import Blocks, FileWriter, WriteOptions
from plfe_pipeline.io.hdf5.blocks import Unfamiliar
from plfe_pipeline.io.netcdf.header import Header
from plfe_pipeline.io.resume.staging import Staging
from plfe_pipeline.io.shards.draft import DraftShards, Slot
from plfe_pipeline.io.shards.sharded_arrays import LIKELY_COMPRESSED, ShardedArray, skeleton

# With more land than this, copying the rest takes less than writing the land would have.
_MOST_LAND = 0.5


class NetcdfWriter(FileWriter):
    """xarray defines the variables, and writes the small ones.

    That file becomes the header of the draft into which tasks have written the large ones. Where
    there is no draft, or it will not do, the library fills them in from their blocks.
    """

    takes = ("compress",)

    def __init__(
        self, dataset: xr.Dataset, arrays: Sequence[ShardedArray], options: WriteOptions
    ) -> None:
        super().__init__(dataset, arrays, options)
        self.copy_size = LIKELY_COMPRESSED if options.compress else 1.0
        self.fills_draft = not options.compress
        self._header: Header | None = None
        for name, variable in dataset.variables.items():
            if variable.dtype.kind == "c":
                raise InputError(
                    f"NetCDF has no complex numbers, and {name} is complex. Write a .zarr store, "
                    "or its real and imaginary parts."
                )

    def prepare(self) -> None:
        self._frame = frame = skeleton(self.dataset, self.arrays)
        frame.attrs = _attributes(frame.attrs)
        for variable in frame.variables.values():
            variable.attrs = _attributes(variable.attrs)
        _unlist_grid_mappings(frame)
        for array in self.arrays:
            # In a chunked variable, land that is never written takes no room.
            encoding = frame.variables[array.path].encoding
            encoding["chunksizes"] = array.sharding.trimmed_chunk
            if level := self.options.compress:
                encoding |= {"zlib": True, "complevel": level, "shuffle": True}
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.write(trial := os.path.join(folder, "trial.nc"), {})
            except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
                raise InputError(f"This cannot be stored as NetCDF: {error}") from error
            if self.fills_draft and any(array.is_lazy for array in self.arrays):
                with suppress(Unfamiliar):
                    shardings = {array.path: array.sharding for array in self.arrays}
                    self._header = Header(Path(trial).read_bytes(), shardings)
                    self.header_size = self._header.size

    def finish(self, staging: Staging) -> int:
        header, starts = self._header, staging.checkpoint.starts
        if not (header and starts and header.size <= min(starts.values())):
            return super().finish(staging)
        homes = {
            array.path: staging.in_draft(array.path, array.sharding, starts[array.path])
            for array in self.arrays
            if array.is_lazy
        }
        slots = {name: _written_by_tasks(shards, staging) for name, shards in homes.items()}
        end = max(shards.end for shards in homes.values())
        # Land is a hole in the draft, which takes no room on the disk but does in a copy.
        land = sum(
            shards.chunk_bytes * sum(not slot.is_filled for slot in slots[name])
            for name, shards in homes.items()
            if header.marks_land(name)
        )
        if land > _MOST_LAND * end:
            return super().finish(staging)
        for array in self.arrays:
            if not array.is_lazy:
                homes[array.path] = shards = staging.in_draft(array.path, array.sharding, end)
                slots[array.path], end = _written_now(shards, array), shards.end
        with open(staging.draft, "r+b") as file:
            for name, shards in homes.items():
                if header.marks_land(name):
                    slots[name] = [slot for slot in slots[name] if slot.is_filled]
                else:
                    shards.fill(file, slots[name])
            file.seek(end)
            for name in homes:
                header.attach(file, name, slots[name])
            header.write(file)
        size = os.path.getsize(staging.draft)
        staging.install_file(staging.draft)
        return size

    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        store = NetCDF4DataStore.open(file, mode="w", format="NETCDF4")
        unlimited = self.dataset.encoding.get("unlimited_dims", ())
        try:
            try:
                # This leaves the variables that are Dask arrays unwritten.
                self._frame.dump_to_store(store, unlimited_dims=unlimited)
                for name, parts in blocks.items():
                    _fill(store, name, self._frame.variables[name], parts, unlimited)
            finally:
                store.close()
        except RuntimeError as error:
            if "Name" in str(error):
                raise ValueError(error) from error
            raise OSError(f"The NetCDF library failed ({error}); the disk may be full.") from error


def _written_by_tasks(shards: DraftShards, staging: Staging) -> list[Slot]:
    slots: list[Slot] = []
    for position in shards.sharding.positions():
        with staging.reading(shards, position) as receipt:
            slots += shards.slots(position, receipt)
    return slots


def _written_now(shards: DraftShards, array: ShardedArray) -> list[Slot]:
    return [
        slot
        for position, _, block in array.blocks()
        for slot in shards.slots(position, shards.put(position, shards.encode(block)))
    ]


def _fill(store: Any, name: str, variable: xr.Variable, blocks: Blocks, unlimited: Any) -> None:
    def put(where: Any, values: Any) -> None:
        target = store.ds.variables[name]  # This takes the lock itself.
        with store.lock:
            target.set_auto_maskandscale(False)
            target[where] = np.asarray(values, target.dtype)

    if variable.dtype.kind == "f" and {*unlimited} & {*variable.dims}:
        # The dimension must reach its length even if the last steps are all land.
        put(tuple(size - 1 for size in variable.shape), variable.attrs.get("_FillValue", np.nan))
    for region, block in blocks:
        put(region, block)


def _unlist_grid_mappings(frame: xr.Dataset) -> None:
    """Keep grid mappings out of each variable's `coordinates`, where CF does not allow them.

    xarray then lists them in a global attribute, from which it reads them back as coordinates.
    """
    variables = frame.variables.values()
    mappings = {name for variable in variables for name in referenced(variable, "grid_mapping")}
    if not mappings & {*frame.coords}:
        return
    others = [name for name in frame.coords if name not in mappings and name not in frame.dims]
    for variable in frame.data_vars.variables.values():
        if "coordinates" not in variable.attrs and "coordinates" not in variable.encoding:
            own = [str(name) for name in others if {*frame[name].dims} <= {*variable.dims}]
            variable.encoding["coordinates"] = " ".join(sorted(own)) or None
    for name in mappings & {*frame.coords}:
        for variable in variables:
            if "grid_mapping" in variable.encoding and name in referenced(variable, "grid_mapping"):
                variable.attrs["grid_mapping"] = variable.encoding.pop("grid_mapping")


def _attributes(attrs: dict[Any, Any]) -> dict[str, Any]:
    """NetCDF holds text and flat lists of numbers. Anything else becomes JSON."""
    return {key: value if _fits(value) else _text(value) for key, value in attrs.items()}


def _fits(value: Any) -> bool:
    if isinstance(value, list):
        texts = all(isinstance(item, str) for item in value)
        return texts or all(type(item) in (int, float) for item in value)
    return np.ndim(value) <= 1 and np.asarray(value).dtype.kind in "iufU"


def _text(value: Any) -> str:
    return json.dumps(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
