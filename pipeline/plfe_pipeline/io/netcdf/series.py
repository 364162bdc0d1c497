"""NetCDF files that differ only in their steps, as if they were one file.

They are then decoded once, and make one Dask array. Opening each as a data set of its own costs
many times as much as regridding it.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore

from plfe_pipeline.cf.decoding import DECODING_KEYS, FILE_KEYS, RANGE_KEYS, SCALING_KEYS
from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.io.netcdf.arrays import StoredArray
from plfe_pipeline.io.netcdf.clocks import recounted
from plfe_pipeline.io.netcdf.description import Description, Storage, StoredVariable
from plfe_pipeline.io.netcdf.files import NetcdfFile

_FEW_A_STEP = 4  # values, as its bounds are. A coordinate with more is a moving grid.


class NotASeries(Exception):
    """The files have to be opened one by one."""


@dataclass(slots=True)
class _Steps:
    """What is kept of a file: little, since there may be very many."""

    file: NetcdfFile
    storages: dict[str, Storage | None]
    # The coordinates along the steps, and the times that had to be counted anew.
    values: dict[str, np.ndarray]
    packings: dict[str, dict[str, Any]] = field(default_factory=dict)


class _Agreement:
    """The attributes to which no two files give different values."""

    def __init__(self, first: Mapping[str, Any]) -> None:
        self._first, self._seen, self._disputed = first, dict(first), set[str]()

    def add(self, attrs: Mapping[str, Any]) -> list[str]:
        """Returns the keys in which these differ from the first file's."""
        first = self._first
        differing = [key for key, value in attrs.items() if not _same(first.get(key), value)]
        self._disputed.update(
            key
            for key in differing
            if not _same(self._seen.setdefault(key, attrs[key]), attrs[key])
        )
        return [*differing, *first.keys() - attrs.keys()]

    def of(self, given: Mapping[Any, Any], kept: Collection[str] = ()) -> dict[Any, Any]:
        """Those attributes, in the order in which the first file's are `given`."""
        later = {key: value for key, value in self._seen.items() if key not in self._first}
        attrs = {**given, **later}
        return {key: attrs[key] for key in attrs if key in kept or key not in self._disputed}


class Series(AbstractDataStore):
    """Files with the same variables, stored alike, and the same `coordinates` but for one axis.

    They may differ in their packing and in the origin of their times. `store` is the library's view
    of the first file. Each method raises `NotASeries` as soon as the files prove to be none.
    """

    def __init__(
        self, file: NetcdfFile, first: Description, store: Any, coordinates: Collection[Hashable]
    ) -> None:
        self._first = first.variables
        self._dim = self._clock = ""  # The axis of the steps, and the coordinate that orders them.
        self._templates = store.get_variables()
        self._given, self._encoding = store.get_attrs(), store.get_encoding()
        if {name: (v.dims, v.shape) for name, v in self._templates.items()} != {
            name: (v.dims, v.shape) for name, v in first.variables.items()
        }:
            raise NotASeries
        self._attrs = _Agreement(first.attrs)
        self._agreements = {name: _Agreement(v.attrs) for name, v in first.variables.items()}
        own = {name: v for name, v in first.variables.items() if name in coordinates}
        self._coordinates = {name: file.values(name, v) for name, v in own.items()}
        self._compressed = {name: file.compressed(name, v.storage) for name, v in own.items()}
        storages = {name: v.storage for name, v in first.variables.items()}
        self._parts = [_Steps(file, storages, self._coordinates)]
        self._in_memory: set[str] = set()

    @property
    def files(self) -> list[NetcdfFile]:
        return [part.file for part in self._parts]

    def add(self, file: NetcdfFile, description: Description) -> None:
        variables, last = description.variables, self._parts[-1].storages
        disputed = self._attrs.add(description.attrs)
        if variables.keys() != self._first.keys() or not FILE_KEYS.isdisjoint(disputed):
            raise NotASeries
        storages = {name: v.storage for name, v in variables.items()}
        part = _Steps(file, {n: last[n] if s == last[n] else s for n, s in storages.items()}, {})
        changed = {name: self._agreements[name].add(v.attrs) for name, v in variables.items()}
        for name in (name for name, keys in changed.items() if "units" in keys):
            part.values |= self._recounted(file, description, name)
        for name, wanted in self._coordinates.items():
            if name not in part.values and not self._has_same_bytes(file, name, storages[name]):
                values = file.values(name, variables[name])
                if variables[name].dims == (self._dim,) or not _same(values, wanted):
                    part.values[name] = values
        if not self._clock:
            self._choose_clock(part.values)
        for name, variable in variables.items():
            self._require_alike(name, variable, changed[name], part)
        if self._clock not in part.values:
            raise NotASeries
        self._parts.append(part)
        self._in_memory.update(part.values)

    def sort(self) -> None:
        """Put the files in the order of their steps, once all have been added."""
        clock = self._clock
        if not all(part.values[clock].size for part in self._parts):
            raise NotASeries
        self._parts.sort(key=lambda part: part.values[clock][0])
        steps = np.concatenate([part.values[clock] for part in self._parts])
        if not (steps[1:] > steps[:-1]).all():
            raise NotASeries

    def get_variables(self) -> dict[Hashable, xr.Variable]:
        variables: dict[Hashable, xr.Variable] = {}
        for name, template in self._templates.items():
            attrs = self._agreements[name].of(template.attrs, kept=DECODING_KEYS)
            data = self._stored(name).lazily() if template.ndim else template.values
            variables[name] = variable = xr.Variable(template.dims, data, attrs, template.encoding)
            if name in self._in_memory:
                variable.data = self._joined(name, variable)
        return variables

    def get_attrs(self) -> dict[str, Any]:
        return self._attrs.of(self._given)

    def get_encoding(self) -> dict[str, Any]:
        return dict(self._encoding)

    def unpack_into(self, dataset: xr.Dataset) -> None:
        """Give each field of the decoded series the packing that it has in each file."""
        for name, first in self._first.items():
            packings = [part.packings.get(name, {}) for part in self._parts]
            is_field = name in dataset.data_vars and len(first.dims) > 1
            is_done = (
                is_field
                and name not in self._in_memory
                and self._stored(name).unpack_into(dataset.variables[name], packings)
            )
            if any(packings) and not is_done:
                raise NotASeries

    def _stored(self, name: str) -> StoredArray:
        first, dim = self._first[name], self._dim
        if dim in first.dims:
            parts, axis = self._parts, first.dims.index(dim)
            edges = [0, *itertools.accumulate(len(part.values[self._clock]) for part in parts)]
        else:
            parts, axis, edges = self._parts[:1], 0, [0, first.shape[0]]
        shape = (*first.shape[:axis], edges[-1], *first.shape[axis + 1 :])
        files, storages = [part.file for part in parts], [part.storages[name] for part in parts]
        dtype = self._templates[name].dtype if first.dtype.hasobject else first.dtype
        return StoredArray(name, shape, dtype, files, storages, axis, edges)

    def _joined(self, name: str, lazy: xr.Variable) -> np.ndarray:
        stored = self._stored(name)
        spans = itertools.starmap(slice, itertools.pairwise(stored.edges))
        pieces = [
            part.values[name] if name in part.values else lazy.isel({self._dim: span}).values
            for part, span in zip(self._parts, spans, strict=True)
        ]
        return np.concatenate(pieces, stored.axis)

    def _choose_clock(self, differing: Collection[str]) -> None:
        """An axis; or dates along one that has no coordinate or only counts, as in WRF and NEMO."""
        own = {n: self._first[n] for n in differing if n in self._coordinates}
        own = {n: v for n, v in own.items() if len(v.dims) == 1 and v.dtype.kind in "iuf"}
        axes = [name for name, v in own.items() if v.dims == (name,)]
        dates = [name for name, v in own.items() if " since " in str(v.attrs.get("units"))]
        if not (axes or dates):
            raise NotASeries
        self._clock = (axes or dates)[0]
        (self._dim,) = own[self._clock].dims

    def _recounted(
        self, file: NetcdfFile, description: Description, name: str
    ) -> dict[str, np.ndarray]:
        """A clock in the first file's units, with the bounds that take their units from it."""
        variables, found = description.variables, {}
        attrs, units = variables[name].attrs, self._first[name].attrs.get("units")
        for each in {name, str(attrs.get("bounds"))} & variables.keys():
            variable = variables[each]
            if each == name or "units" not in variable.attrs:
                if math.prod(variable.shape[1:]) > _FEW_A_STEP:
                    raise NotASeries
                own = {**attrs, **variable.attrs}
                counted = recounted(file.values(each, variable), own, description.attrs, units)
                if counted is None:
                    raise NotASeries
                found[each] = counted
        return found

    def _has_same_bytes(self, file: NetcdfFile, name: str, storage: Storage | None) -> bool:
        first = self._compressed[name]
        return first is not None and first == file.compressed(name, storage)

    def _require_alike(
        self, name: str, variable: StoredVariable, changed: list[str], part: _Steps
    ) -> None:
        first, dim = self._first[name], self._dim
        if (variable.dims, variable.dtype) != (first.dims, first.dtype):
            raise NotASeries
        sizes = zip(first.dims, first.shape, variable.shape, strict=True)
        if any(a != b for each, a, b in sizes if each != dim):
            raise NotASeries
        others = math.prod(
            size for each, size in zip(first.dims, first.shape, strict=True) if each != dim
        )
        if name in part.values and (dim not in first.dims or others > _FEW_A_STEP):
            raise NotASeries
        # What only describes a file's own steps, such as their date or their range, may differ.
        keys = {*changed} & DECODING_KEYS - {"units"} if dim in first.dims else {*changed}
        if keys - {"actual_range"}:
            if not keys.issubset(SCALING_KEYS) or name in self._coordinates:
                raise NotASeries
            part.packings[name] = _scaling(first.attrs, variable.attrs)


def _scaling(first: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A file's own scale and offset, if they change nothing but the values."""
    is_alike = all(type(first.get(key)) is type(own.get(key)) for key in SCALING_KEYS)
    # Without a fill value, or with a valid range, the packing also decides what is missing.
    if not is_alike or own.keys().isdisjoint(FILL_KEYS) or own.keys() & RANGE_KEYS:
        raise NotASeries
    return {key: own[key] for key in SCALING_KEYS if key in own}


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, str):
        return isinstance(b, str) and a == b
    a, b = np.asarray(a), np.asarray(b)
    if (a.dtype, a.shape) != (b.dtype, b.shape):
        return False
    return a.tobytes() == b.tobytes() or np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
