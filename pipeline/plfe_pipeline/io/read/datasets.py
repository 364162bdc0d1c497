"""Open gridded files lazily."""

import math
import uuid
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.model_times import with_model_times
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.cf.validity import SCREENED, screen_of
from plfe_pipeline.io.formats.format import Format, Groups
from plfe_pipeline.io.formats.registry import format_of, listed
from plfe_pipeline.io.input_arrays import (
    IN_PLACE,
    InputArray,
    as_dask,
    file_version,
    stored_version,
)
from plfe_pipeline.io.location import Location, PathLike, locate, reading
from plfe_pipeline.io.read.combine import combine
from plfe_pipeline.io.read.groups import choose_group, no_such_group, with_inherited

_LARGEST_LOADED_COORDINATE = 2**22
_MOST_LISTED_CHUNKS = 2000


def open_dataset(
    path: PathLike | Iterable[PathLike],
    *,
    group: str | None = None,
    chunks: Mapping[str, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open NetCDF, Zarr, GeoTIFF or GRIB lazily, as a Dataset of Dask arrays.

    Packed values are unpacked and missing values become NaN, as do floats outside a field's valid
    range. Times become dates, also where a model such as WRF or ROMS writes them its own way, and
    those that cannot be decoded stay numbers. A GeoTIFF gives one variable for each band if its
    bands have names, and otherwise the variable `band_data`.

    Parameters
    ----------
    path : str, path or list of them
        A path or an fsspec URL such as `s3://bucket/sst.zarr`; or a glob or a list of them,
        whose files are joined along the coordinates in which they differ. The format is told
        from the contents, not the suffix.
    group : str, optional
        A group of a NetCDF file or Zarr store, such as `"forecast/surface"`, which gets the
        coordinates of its parents; or a kind of level in a GRIB file, such as `"isobaricInhPa"`.
        By default the root, or the only group with fields if the root has no variables.
    chunks : dict, optional
        Chunk sizes by dimension. By default a chunk holds about two million values and is
        aligned with the stored chunks.
    storage_options : dict, optional
        Passed to the fsspec file system of a URL, such as `{"anon": True}`.

    Returns
    -------
    xarray.Dataset
        Its coordinates are in memory, and its fields are read when they are computed.

    Raises
    ------
    InputError
        If a file is missing or damaged, several files do not fit together, or a group must be
        chosen. That message lists the groups and their fields.

    Examples
    --------
    >>> import plfe
    >>> plfe.demo_ocean().to_netcdf("runs.nc", group="control")
    >>> ocean = plfe.open_dataset("runs.nc", group="control", chunks={"lat": 50})
    >>> ocean.ssh.chunks
    ((50, 47), (129,))
    """
    if chunks is not None and not isinstance(chunks, Mapping):
        raise InputError(
            f"chunks must give sizes by dimension, like {{'time': 1}}, not {chunks!r}."
        )
    if not isinstance(group, str | None):
        raise InputError(f"group must be a name, like 'forecast/surface', not {group!r}.")
    files = [_File.at(place, chunks or {}) for place in locate(path, storage_options)]
    if group is None:
        if (root := files[0].open("")).data_vars:
            return _joined(files, "", root)
        root.close()
        group = choose_group(_groups_in(files), (), str(files[0].place))
    return _open_group(files, group)


def open_fields(path: PathLike, group: str | None, names: Sequence[str]) -> xr.Dataset:
    """As `open_dataset`. With no `group`, the one that holds the named fields, or any, is used."""
    files = [_File.at(place, {}) for place in locate(path)]
    if group is None:
        group = choose_group(_groups_in(files), names, str(files[0].place))
    return _open_group(files, group)


def groups_of(path: PathLike) -> Groups:
    """The fields in each group of a file, or of the files of a glob. The root's name is empty."""
    return _groups_in([_File.at(place, {}) for place in locate(path)])


@dataclass
class _File:
    place: Location
    format: Format
    chunks: Mapping[str, int]
    later: tuple[Location, ...] = ()  # The other files of a series that is read as this one.

    @classmethod
    def at(cls, place: Location, chunks: Mapping[str, int]) -> "_File":
        format = format_of(place)
        if format is None or format.open is None:
            found = f"a {format.name} file" if format else "in no format that plfe knows"
            raise InputError(f"{place} is {found}. Give a field as {listed(lambda f: f.open)}.")
        return cls(place, format, chunks)

    @cached_property
    def groups(self) -> Groups:
        with reading(self.place, self.format.name):
            return self.format.groups(self.place) if self.format.groups else {"": []}

    def open(self, group: str, series: xr.Dataset | None = None) -> xr.Dataset:
        """A group, with the coordinates that it inherits."""
        own = dataset = self._alone(group, series)
        if group:
            dataset = with_model_times(with_inherited(own, group, self.groups, self._alone))
        mappings = {n for v in dataset.variables.values() for n in referenced(v, "grid_mapping")}
        dataset = dataset.set_coords(sorted(mappings & {*dataset.variables}))
        with reading(self.place, self.format.name):
            for name, variable in dataset.variables.items():
                small = name in dataset.coords and variable.size <= _LARGEST_LOADED_COORDINATE
                if small and variable.chunks:
                    variable.load(scheduler="synchronous")
        dataset.encoding["source"] = str(self.place)
        dataset.set_close(own.close)
        return dataset

    def _alone(self, group: str, series: xr.Dataset | None = None) -> xr.Dataset:
        assert self.format.open is not None
        with reading(self.place, self.format.name):
            dataset = self.format.open(self.place, group) if series is None else series
            for name, variable in dataset.variables.items():
                variable.encoding["source"] = str(self.place)
                small = name in dataset.coords and variable.size <= _LARGEST_LOADED_COORDINATE
                if small or variable.ndim == 0 or variable.size == 0:
                    variable.load()
                elif name not in dataset.xindexes:
                    screen = screen_of(name, variable) if _holds_values(name, dataset) else None
                    path, stored = f"{group}/{name}".lstrip("/"), variable.copy(deep=False)
                    version, in_store = self._version(path, stored), bool(self.format.root_files)
                    array = InputArray(
                        stored, self.place, path, version, in_store, screen, self.later
                    )
                    variable.encoding[SCREENED] = screen is not None
                    variable.data = as_dask(array, self.chunks)
                variable.encoding.pop(IN_PLACE, None)
        return dataset

    @cached_property
    def _file_version(self) -> str:
        own, *others = (file_version(p) or uuid.uuid4().hex for p in (self.place, *self.later))
        return " ".join([own, *(f"{p} {v}" for p, v in zip(self.later, others, strict=True))])

    def _version(self, path: str, variable: xr.Variable) -> str:
        """What tells this variable from a changed one, as far as is quick to find out."""
        if not self.format.root_files:
            return self._file_version
        # Listing a remote or a huge store is slow, and waits until a job on it is written.
        stored = math.prod(variable.encoding.get("chunks") or ())
        if self.place.is_local and variable.size <= _MOST_LISTED_CHUNKS * stored:
            return str(stored_version(self.place, path))
        return repr(variable.attrs)


def _groups_in(files: Sequence[_File]) -> Groups:
    """If the first file has only a root, the others are taken to be like it."""
    found: dict[str, dict[str, None]] = {}
    for file in files if files[0].groups.keys() - {""} else files[:1]:
        for group, fields in file.groups.items():
            found.setdefault(group, {}).update(dict.fromkeys(fields))
    return {group: list(fields) for group, fields in found.items()}


def _open_group(files: Sequence[_File], group: str) -> xr.Dataset:
    group = group.strip("/")
    having = [file for file in files if not group or group in file.groups]
    if not having:
        raise no_such_group(group, _groups_in(files), str(files[0].place))
    if lacking := [str(file.place) for file in files if group and group not in file.groups]:
        warnings.warn(
            f"{len(lacking):,} of the files have no group {group!r} and are left out. "
            f"The first is {lacking[0]}.",
            PlfeWarning,
            stacklevel=3,
        )
    return _joined(having, group, having[0].open(group))


def _joined(files: Sequence[_File], group: str, first: xr.Dataset) -> xr.Dataset:
    """A group of all the files, given that of the first."""
    if len(files) == 1:
        return first
    if not group and (whole := _series(files, first)) is not None:
        first.close()
        return whole
    parts = [first, *(file.open(group) for file in files[1:])]
    return combine(parts, [str(file.place) for file in files])


def _series(files: Sequence[_File], first: xr.Dataset) -> xr.Dataset | None:
    """The roots of files that differ only in their steps, opened as one."""
    opener = files[0].format.open_series
    if opener is None or any(file.format is not files[0].format for file in files):
        return None
    if (found := opener([file.place for file in files], [*first.coords])) is None:
        return None
    series, (start, *later) = found
    whole = replace(files[0], place=start, later=tuple(later)).open("", series)
    whole.encoding = {"unlimited_dims": first.encoding.get("unlimited_dims", set())}
    # A model may take its times from more than its variables. Such files are opened one by one.
    with files[-1].open("") as last:
        if all(_is_part(part, whole) for part in (first, last)):
            return whole
    whole.close()
    return None


def _is_part(part: xr.Dataset, whole: xr.Dataset) -> bool:
    """Whether a file has the variables of a series, and some of its coordinates."""

    def kinds(dataset: xr.Dataset) -> Any:
        return {name: (v.dims, v.dtype.kind) for name, v in dataset.variables.items()}

    if kinds(part) != kinds(whole) or part.coords.keys() != whole.coords.keys():
        return False
    moved = {d: part.indexes[d] for d in part.indexes if part.sizes[d] != whole.sizes[d]}
    if len(moved) != 1:
        return False
    ((dim, steps),) = moved.items()
    every = whole.indexes[dim]
    if not (every.is_monotonic_increasing and every.is_unique and steps.isin(every).all()):
        return False
    own = whole.coords.to_dataset().sel(moved)
    return all(
        c.chunks or c.equals(own.variables[name]) for name, c in part.coords.variables.items()
    )


def _holds_values(name: Hashable, dataset: xr.Dataset) -> bool:
    """Whether it is a field of floats, and not a position."""
    variable = dataset.variables[name]
    position = name in dataset.coords or is_true_degrees(name, variable.attrs)
    return variable.dtype.kind == "f" and variable.ndim > 1 and not position
