"""Tell a file's format from its contents, and open it undecoded with the library that suits."""

import atexit
import os
import tempfile
import warnings
import weakref
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.cf.validity import UNWRITTEN
from plfe_pipeline.io.input_arrays import file_version
from plfe_pipeline.io.location import Location, reading

_SIGNATURES = {
    b"CDF\x01": "NetCDF 3",
    b"CDF\x02": "NetCDF 3",
    b"CDF\x05": "NetCDF 3",
    b"\x89HDF": "NetCDF 4",
    b"II*\x00": "GeoTIFF",
    b"MM\x00*": "GeoTIFF",
    b"II+\x00": "GeoTIFF",
    b"MM\x00+": "GeoTIFF",
    b"PAR1": "Parquet",
    b"GRIB": "GRIB",
    b"PK\x03\x04": "zip",
}
_UNDECODED: dict[str, Any] = {"decode_cf": False, "chunks": None, "cache": False}


def format_of(place: Location) -> str | None:
    """The name of the format, or None for a file with no known signature."""
    with reading(place):
        fs, path = place.fs, place.path
        if place.is_local and not os.path.isdir(path):
            with open(path, "rb") as file:
                return _SIGNATURES.get(file.read(4))
        if "?" not in path and any(
            fs.isfile(f"{path.rstrip('/')}/{name}") for name in ("zarr.json", ".zgroup", ".zarray")
        ):
            return "Zarr"
        if place.is_local or (not fs.isfile(path) and fs.isdir(path)):
            raise InputError(
                f"{place} is a folder but not a finished Zarr store. If plfe was writing it, run "
                f"that command again; to read the files in it, give a pattern such as {place}/*.nc."
            )
        return _SIGNATURES.get(fs.cat_file(path, start=0, end=4)[:4])


def open_undecoded(place: Location, kind: str | None) -> xr.Dataset:
    """Open a file or store whose format is `kind`, reading its metadata and axes only."""
    openers = {
        "NetCDF 3": _open_netcdf,
        "NetCDF 4": _open_netcdf,
        "Zarr": _open_zarr,
        "GeoTIFF": _open_geotiff,
    }
    if kind not in openers:
        found = f"a {kind} file" if kind else "in no format that plfe knows"
        raise InputError(f"{place} is {found}. Give a field as NetCDF, Zarr or GeoTIFF.")
    with reading(place, kind):
        return openers[kind](place, kind)


def _open_netcdf(place: Location, kind: str) -> xr.Dataset:
    if place.is_local:
        dataset = xr.open_dataset(place.url, engine="netcdf4", **_UNDECODED)
    elif kind == "NetCDF 4":
        require("h5netcdf", extra="remote", purpose="Reading NetCDF 4 from a URL")
        manager = CachingFileManager(_stream_netcdf4, place, mode="r")
        dataset = xr.open_dataset(H5NetCDFStore(manager, mode="r"), engine="store", **_UNDECODED)
    else:
        manager = CachingFileManager(_fetch_netcdf3, place, file_version(place), mode="r")
        dataset = xr.open_dataset(NetCDF4DataStore(manager, mode="r"), engine="store", **_UNDECODED)
    if kind == "NetCDF 3":
        _refuse_truncated(dataset, place)
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f" and not {*FILL_KEYS} & {*variable.attrs}:
            variable.attrs["_FillValue"] = variable.dtype.type(UNWRITTEN)
    return dataset


def _refuse_truncated(dataset: xr.Dataset, place: Location) -> None:
    """The library reads the missing end of a classic file as zeros, with no error."""
    needed = _least_header(dataset) + sum(v.nbytes for v in dataset.variables.values())
    size = place.fs.size(place.path)
    if size is not None and size < needed:
        dataset.close()
        raise InputError(
            f"{place} is cut short: it has {size:,} bytes, and its variables need {needed:,}. "
            "Copy or download it again."
        )


def _least_header(dataset: xr.Dataset) -> int:
    """The bytes that the classic format takes for these dimensions, variables and attributes."""

    def entry(value: Any) -> int:  # A count, then the contents in whole words.
        size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        return 4 + size + -size % 4

    owners: list[Any] = [dataset, *dataset.variables.values()]
    attributes = sum(entry(k) + 4 + entry(v) for owner in owners for k, v in owner.attrs.items())
    variables = sum(entry(name) + 24 + 4 * v.ndim for name, v in dataset.variables.items())
    return 32 + sum(entry(dim) + 4 for dim in dataset.dims) + variables + attributes


def _stream_netcdf4(place: Location, mode: str) -> Any:
    import h5netcdf

    file = place.fs.open(place.path, "rb", cache_type="blockcache", block_size=2**21)
    opened = h5netcdf.File(file, mode, decode_vlen_strings=True, phony_dims="access")
    # HDF5 would close it after Python has shut down, and crash on the Python file beneath.
    atexit.register(_close, weakref.ref(opened))
    return opened


def _close(reference: weakref.ref) -> None:
    if (opened := reference()) is not None:
        opened.close()


def _fetch_netcdf3(place: Location, version: str | None, mode: Any) -> Any:
    import netCDF4

    copy = _local_copy(place, version) if version else _local_copy.__wrapped__(place, version)
    return netCDF4.Dataset(copy, mode)


@cache
def _local_copy(place: Location, version: str | None) -> str:
    """No library reads part of a remote classic file, so each process keeps a copy on disk."""
    descriptor, copy = tempfile.mkstemp(prefix="plfe-", suffix=".nc")
    os.close(descriptor)
    atexit.register(os.unlink, copy)
    place.fs.get_file(place.path, copy)
    return copy


def _open_zarr(place: Location, kind: str) -> xr.Dataset:
    options = {"storage_options": dict(place.options)} if place.options else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        return xr.open_dataset(place.url, engine="zarr", backend_kwargs=options, **_UNDECODED)


def _open_geotiff(place: Location, kind: str) -> xr.Dataset:
    rioxarray = require("rioxarray", extra="geo", purpose="Reading GeoTIFF")
    options = {} if place.is_local else {"opener": place.fs}
    bands = rioxarray.open_rasterio(place.path, cache=False, mask_and_scale=True, **options)
    close = bands.close
    if bands.rio.crs is not None and "x" in bands.coords:
        bands = bands.rio.write_coordinate_system()
    bands.attrs = {k: v for k, v in bands.attrs.items() if not k.startswith("STATISTICS_")}
    described = bands.attrs.pop("long_name", None)
    names = list(described) if isinstance(described, tuple) else [described]
    if all(names) and len(set(names) - {*bands.coords}) == bands.sizes["band"]:
        fields = {name: bands.isel(band=i, drop=True) for i, name in enumerate(names)}
    else:
        fields = {"band_data": bands if bands.sizes["band"] > 1 else bands.isel(band=0, drop=True)}
    dataset = xr.Dataset(fields)
    for field in dataset.data_vars.values():
        field.encoding.pop("grid_mapping", None)
        field.attrs["grid_mapping"] = "spatial_ref"
    dataset.set_close(close)
    return dataset
