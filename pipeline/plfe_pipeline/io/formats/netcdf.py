"""NetCDF: versions 3 and 4 are read, and version 4 is written block by block."""

import atexit
import json
import os
import tempfile
import weakref
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.decoding import UNDECODED, decoded
from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.cf.validity import UNWRITTEN
from plfe_pipeline.io.formats.format import Blocks, FileWriter, Format, Groups, WriteOptions
from plfe_pipeline.io.formats.netcdf_classic import proper_length
from plfe_pipeline.io.formats.netcdf_series import StoredFile, as_series
from plfe_pipeline.io.input_arrays import file_version, local_file
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.io.shards.sharded_arrays import LIKELY_COMPRESSED, ShardedArray, skeleton


def _open_netcdf3(place: Location, group: str) -> xr.Dataset:
    return _dataset(_classic_store(place, group))


def _classic_store(place: Location, group: str) -> Any:
    version = file_version(place)
    with open(local_file(place, version), "rb") as file:
        needed, size = proper_length(file), file.seek(0, os.SEEK_END)
    if size < needed:
        raise InputError(
            f"{place} is cut short: it has {size:,} bytes, and its variables need {needed:,}. "
            "Copy or download it again."
        )
    if place.is_local:
        return NetCDF4DataStore.open(place.url)
    return NetCDF4DataStore(CachingFileManager(_copied, place, version, mode="r"))


def _open_netcdf4(place: Location, group: str) -> xr.Dataset:
    return _dataset(_store(place, group))


def _store(place: Location, group: str) -> Any:
    if place.is_local:
        return NetCDF4DataStore.open(place.url, group=group or None)
    require("h5netcdf", extra="remote", purpose="Reading NetCDF 4 from a URL")
    manager = CachingFileManager(_streamed, place, mode="r")
    return H5NetCDFStore(manager, group=group or None, mode="r")


def _open_series(
    store_of: Any, places: Sequence[Location], group: str, coordinates: Collection[Hashable]
) -> tuple[xr.Dataset, list[Location]] | None:
    def files() -> Iterator[StoredFile]:
        for place in places:
            with reading(place, "NetCDF"):
                file = StoredFile.of(place, stores.enter_context(store_of(place, group)))
            yield file

    with ExitStack() as stores:
        if (series := as_series(files(), coordinates)) is None:
            return None
        stores.pop_all()
    return _dataset(series), [file.place for file in series.files]


def _dataset(store: Any) -> xr.Dataset:
    dataset = xr.open_dataset(store, engine="store", **UNDECODED)
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f" and not {*FILL_KEYS} & {*variable.attrs}:
            variable.attrs["_FillValue"] = variable.dtype.type(UNWRITTEN)
    return decoded(dataset)


def _groups(place: Location) -> Groups:
    def walk(group: Any, path: str) -> Groups:
        found = {path: [name for name, v in group.variables.items() if len(v.dimensions) > 1]}
        for name, child in group.groups.items():
            found |= walk(child, f"{path}/{name}".lstrip("/"))
        return found

    with _store(place, "") as store:
        return walk(store.ds, "")


def _streamed(place: Location, mode: str) -> Any:
    import h5netcdf

    file = place.fs.open(place.path, "rb", cache_type="blockcache", block_size=2**21)
    opened = h5netcdf.File(file, mode, decode_vlen_strings=True, phony_dims="access")
    # HDF5 would close it after Python has shut down, and crash on the Python file beneath.
    atexit.register(_close, weakref.ref(opened))
    return opened


def _close(reference: weakref.ref) -> None:
    if (opened := reference()) is not None:
        opened.close()


def _copied(place: Location, version: str | None, mode: Any) -> Any:
    import netCDF4

    return netCDF4.Dataset(local_file(place, version), mode)


class NetcdfWriter(FileWriter):
    """xarray defines the variables, and the large ones are then filled from their blocks."""

    takes = ("compress",)

    def __init__(
        self, dataset: xr.Dataset, arrays: Sequence[ShardedArray], options: WriteOptions
    ) -> None:
        super().__init__(dataset, arrays, options)
        self.copy_size = LIKELY_COMPRESSED if options.compress else 1.0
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
            encoding["chunksizes"] = tuple(map(min, array.sharding.chunk, array.sharding.shape))
            if level := self.options.compress:
                encoding |= {"zlib": True, "complevel": level, "shuffle": True}
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.write(os.path.join(folder, "trial.nc"), {})
            except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
                raise InputError(f"This cannot be stored as NetCDF: {error}") from error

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


NETCDF3 = Format(
    "NetCDF 3",
    recognises=lambda head: head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    open=_open_netcdf3,
    open_series=partial(_open_series, _classic_store),
    holds_points=True,
)
NETCDF4 = Format(
    "NetCDF 4",
    recognises=lambda head: b"\x89HDF" in (head[:4], head[512:516]),
    open=_open_netcdf4,
    open_series=partial(_open_series, _store),
    groups=_groups,
    holds_points=True,
    suffixes=(".nc", ".nc4"),
    writer=NetcdfWriter,
)
