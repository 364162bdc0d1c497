"""NetCDF: versions 3 and 4 are read, and version 4 is written."""

import atexit
import math
import os
import weakref
from collections.abc import Collection, Hashable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any

import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.decoding import UNDECODED, decoded
from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.cf.validity import UNWRITTEN
from plfe_pipeline.io.formats.format import Format, Groups
from plfe_pipeline.io.formats.netcdf_writer import NetcdfWriter
from plfe_pipeline.io.hdf5.blocks import Blocks, CutShort, Unfamiliar
from plfe_pipeline.io.input_arrays import file_version, local_file
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.io.netcdf import classic, version4
from plfe_pipeline.io.netcdf.arrays import StoredArray
from plfe_pipeline.io.netcdf.description import Description, Storage
from plfe_pipeline.io.netcdf.files import Dialect, NetcdfFile
from plfe_pipeline.io.netcdf.series import NotASeries, Series

# The library reads chunks of fewer values faster.
_SMALLEST_CHUNK = 2**12


def _open(dialect: Dialect, place: Location, group: str) -> xr.Dataset:
    """The library gives the metadata. The fields are read without it, if they can be."""
    stored, file = _stored(dialect.store(place, group)), NetcdfFile(place, dialect)
    dataset = decoded(stored)
    description = None if group else file.from_bytes()
    for name, (*_, storage) in description.variables.items() if description else ():
        if storage and name in dataset.data_vars and _is_worth_reading(storage):
            own, edges = (
                replace(file, library={name: stored.variables[name]}),
                (0, storage.shape[0]),
            )
            array = StoredArray(name, storage.shape, storage.dtype, [own], [storage], 0, edges)
            array.unpack_into(dataset.variables[name], [{}])
    return dataset


def _is_worth_reading(storage: Storage) -> bool:
    chunk = storage.layout.chunk or storage.shape
    return len(chunk) > 1 and math.prod(chunk) >= _SMALLEST_CHUNK


def _open_series(
    dialect: Dialect, places: Sequence[Location], coordinates: Collection[Hashable]
) -> tuple[xr.Dataset, list[Location]] | None:
    stores: list[Any] = []

    def opened(place: Location) -> Any:
        stores.append(dialect.store(place, ""))
        return stores[-1]

    def described(place: Location) -> tuple[NetcdfFile, Description]:
        with reading(place, "NetCDF"):
            file = NetcdfFile(place, dialect)
            found = file.from_bytes()
            if found is None or not all(variable.storage for variable in found.variables.values()):
                found = file.from_library(opened(place))
        return file, found

    with ExitStack() as failure, suppress(NotASeries):
        failure.callback(_close_all, stores)
        series = Series(*described(places[0]), opened(places[0]), coordinates)
        for place in places[1:]:
            series.add(*described(place))
        series.sort()
        series.unpack_into(dataset := decoded(_stored(series)))
        dataset.set_close(partial(_close_all, stores))
        failure.pop_all()
        return dataset, [file.place for file in series.files]
    return None


def _close_all(stores: Sequence[Any]) -> None:
    for store in stores:
        store.close()


def _require_length(place: Location, file: IO[bytes], needed: int) -> None:
    if (size := file.seek(0, os.SEEK_END)) < needed:
        raise InputError(
            f"{place} is cut short: it has {size:,} bytes, and its variables need {needed:,}. "
            "Copy or download it again."
        )


def _describe_classic(place: Location, file: IO[bytes]) -> Description:
    description = classic.describe(file)
    _require_length(place, file, classic.proper_length(description))
    return description


def _describe_hdf5(place: Location, file: IO[bytes]) -> Description:
    return version4.describe(file)


def _classic_store(place: Location, group: str) -> Any:
    version = file_version(place)
    with open(local_file(place, version), "rb") as file:
        _describe_classic(place, file)
    if place.is_local:
        return NetCDF4DataStore.open(place.url)
    return NetCDF4DataStore(CachingFileManager(_copied, place, version, mode="r"))


def _store(place: Location, group: str) -> Any:
    if place.is_local:
        # The library would only say that there is an HDF error.
        with open(place.url, "rb") as file, suppress(Unfamiliar):
            try:
                Blocks(file)
            except CutShort as error:
                _require_length(place, file, error.needed)
        return NetCDF4DataStore.open(place.url, group=group or None)
    require("h5netcdf", extra="remote", purpose="Reading NetCDF 4 from a URL")
    manager = CachingFileManager(_streamed, place, mode="r")
    return H5NetCDFStore(manager, group=group or None, mode="r")


def _stored(store: Any) -> xr.Dataset:
    dataset = xr.open_dataset(store, engine="store", **UNDECODED)
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f" and not {*FILL_KEYS} & {*variable.attrs}:
            variable.attrs["_FillValue"] = variable.dtype.type(UNWRITTEN)
    return dataset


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


_CLASSIC, _HDF5 = Dialect(_describe_classic, _classic_store), Dialect(_describe_hdf5, _store)
NETCDF3 = Format(
    "NetCDF 3",
    recognises=lambda head: head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    open=partial(_open, _CLASSIC),
    open_series=partial(_open_series, _CLASSIC),
    holds_points=True,
)
NETCDF4 = Format(
    "NetCDF 4",
    recognises=lambda head: b"\x89HDF" in (head[:4], head[512:516]),
    open=partial(_open, _HDF5),
    open_series=partial(_open_series, _HDF5),
    groups=_groups,
    holds_points=True,
    suffixes=(".nc", ".nc4"),
    writer=NetcdfWriter,
)
