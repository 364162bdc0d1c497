"""Open gridded files lazily."""

import math
import uuid
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.cf.validity import SCREENED, screen_of
from plfe_pipeline.io.formats.backends import format_of, open_undecoded
from plfe_pipeline.io.input_arrays import InputArray, as_dask, file_version, stored_version
from plfe_pipeline.io.location import Location, PathLike, locate, reading
from plfe_pipeline.io.read.combine import combine

_LARGEST_LOADED_COORDINATE = 2**22
_MOST_LISTED_CHUNKS = 2000


def open_dataset(
    path: PathLike | Iterable[PathLike],
    *,
    chunks: Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open NetCDF, Zarr or GeoTIFF lazily, as a Dataset of Dask arrays.

    Packed values are unpacked and missing values become NaN, as do floats outside a field's valid
    range. Times that cannot be decoded stay numbers. A GeoTIFF gives one variable for each band if
    its bands have names, and otherwise the variable `band_data`.

    Parameters
    ----------
    path
        A path or an fsspec URL such as `s3://bucket/sst.zarr`; or a glob or a list of them,
        whose files are joined along the coordinates in which they differ. The format is told
        from the contents, not the suffix.
    chunks
        Chunk sizes by dimension. By default a chunk holds about two million values and is
        aligned with the stored chunks.
    storage_options
        Passed to the fsspec file system of a URL, such as `{"anon": True}`.

    Raises
    ------
    InputError
        If a file is missing or damaged, or several files do not fit together.
    """
    if chunks is not None and not isinstance(chunks, Mapping):
        raise InputError(
            f"chunks must give sizes by dimension, like {{'time': 1}}, not {chunks!r}."
        )
    places = locate(path, storage_options)
    parts = [_open_one(place, chunks or {}) for place in places]
    return parts[0] if len(parts) == 1 else combine(parts, [str(place) for place in places])


def _open_one(place: Location, chunks: Mapping[str, int]) -> xr.Dataset:
    kind = format_of(place)
    undecoded = open_undecoded(place, kind)
    with reading(place, str(kind)):
        dataset = undecoded if kind == "GeoTIFF" else _decode(undecoded)
        mappings = {
            name for v in dataset.variables.values() for name in referenced(v, "grid_mapping")
        }
        dataset = dataset.set_coords(sorted(mappings & {*dataset.variables}))
        for name, variable in dataset.variables.items():
            variable.encoding["source"] = str(place)
            small = name in dataset.coords and variable.size <= _LARGEST_LOADED_COORDINATE
            if small or variable.ndim == 0 or variable.size == 0:
                variable.load()
            elif name not in dataset.xindexes:
                version = _version(place, str(name), variable, kind)
                stored = variable.copy(deep=False)
                screen = screen_of(name, variable) if _holds_values(name, dataset) else None
                array = InputArray(stored, place, str(name), version, kind == "Zarr", screen)
                variable.encoding[SCREENED] = screen is not None
                variable.data = as_dask(array, chunks)
    dataset.encoding["source"] = str(place)
    dataset.set_close(undecoded.close)
    return dataset


def _holds_values(name: Hashable, dataset: xr.Dataset) -> bool:
    """Whether it is a field of floats, and not a position."""
    variable = dataset.variables[name]
    position = name in dataset.coords or is_true_degrees(name, variable.attrs)
    return variable.dtype.kind == "f" and variable.ndim > 1 and not position


def _version(place: Location, name: str, variable: xr.Variable, kind: str | None) -> str:
    """What tells this variable from a changed one, as far as is quick to find out."""
    if kind != "Zarr":
        return file_version(place) or uuid.uuid4().hex
    # Listing a remote or a huge store is slow, and waits until a job on it is written.
    stored = math.prod(variable.encoding.get("chunks") or ())
    if place.is_local and variable.size <= _MOST_LISTED_CHUNKS * stored:
        return str(stored_version(place, name))
    return repr(variable.attrs)


def _decode(undecoded: xr.Dataset) -> xr.Dataset:
    with warnings.catch_warnings():
        # These say how xarray coped with an ordinary file; the user has nothing to act on.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        keep_numbers: dict[Any, bool] = {}
        for name, variable in undecoded.variables.items():
            if " since " in str(variable.attrs.get("units")) and not _is_time(variable):
                keep_numbers.update(dict.fromkeys([name, *referenced(variable, "bounds")], False))
        return xr.decode_cf(undecoded, decode_times=keep_numbers or True, decode_timedelta=False)


def _is_time(variable: xr.Variable) -> bool:
    try:
        decoded = xr.decode_cf(xr.Dataset({"trial": variable}), decode_timedelta=False)
        if variable.size <= _LARGEST_LOADED_COORDINATE:
            decoded.load()
    except (ValueError, OverflowError, TypeError):
        return False
    return True


def select_variables(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Keep the named variables, with the bounds and measures of their cells. No names keep all.

    The constants of a vertical formula are kept if its maps, such as surface pressure, are.
    """
    if not names:
        return dataset
    for name in names:
        if name not in dataset.data_vars:
            known = ", ".join(map(str, dataset.data_vars)) or "none"
            where = dataset.encoding.get("source", "The input")
            raise InputError(f"{where} has no variable {name!r}. Its variables are: {known}.")
    keep: dict[Hashable, None] = dict.fromkeys(names)
    for variable in dataset[list(keep)].variables.values():
        for attribute in ("bounds", "climatology", "cell_measures", "grid_mapping"):
            keep.update({name: None for name in referenced(variable, attribute) if name in dataset})
    for variable in dataset[list(keep)].variables.values():
        terms = [name for name in referenced(variable, "formula_terms") if name in dataset]
        maps = [name for name in terms if not {*dataset[name].dims} <= {*variable.dims}]
        if all(name in keep or name in dataset.coords for name in maps):
            keep.update(dict.fromkeys(terms))
    return dataset[list(keep)]
