"""NetCDF files that differ only in their steps, as if they were one file.

They are then decoded once, and make one Dask array. Opening each as a data set of its own costs
several times as much as regridding it.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray
from xarray.core import indexing

from plfe_pipeline.io.location import Location, reading

# These describe a file's values, and have no say in how they are decoded.
_FREE_ATTRIBUTES = ("actual_range",)
_FEW_VALUES = 64  # So few, such as the bounds of a step, are read while their file is open.


@dataclass(frozen=True)
class StoredFile:
    """A file's variables as they are stored, with the large ones still unread."""

    place: Location
    store: Any
    variables: Mapping[Hashable, xr.Variable]
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, place: Location, store: Any) -> "StoredFile":
        variables = store.get_variables()
        for variable in variables.values():
            if variable.size <= _FEW_VALUES:
                variable.load()
        return cls(place, store, variables, store.get_attrs())


class Series(AbstractDataStore):
    """Files in the order of their steps along `dim`."""

    def __init__(self, files: Sequence[StoredFile], dim: Hashable, steps: np.ndarray) -> None:
        self.files, self.dim, self._steps = files, dim, steps

    def get_variables(self) -> dict[Hashable, xr.Variable]:
        variables = {}
        for name, first in self.files[0].variables.items():
            parts, data = [file.variables[name] for file in self.files], self._steps
            if name != self.dim:
                joined = len(parts) if self.dim in first.dims else 1
                places = [file.place for file in self.files]
                data = indexing.LazilyIndexedArray(_Joined(name, parts[:joined], places, self.dim))  # type: ignore[assignment]
            attrs = _agreed([part.attrs for part in parts])
            variables[name] = xr.Variable(first.dims, data, attrs, first.encoding)
        return variables

    def get_attrs(self) -> dict[str, Any]:
        return _agreed([file.attrs for file in self.files])

    def get_encoding(self) -> dict[str, Any]:
        return self.files[0].store.get_encoding()

    def close(self) -> None:
        for file in self.files:
            file.store.close()


def as_series(files: Iterator[StoredFile], coordinates: Collection[Hashable]) -> Series | None:
    """The series of some files, or None as soon as they prove not to be one.

    They must have the same variables, stored alike, and the same `coordinates` but for one axis.
    """
    first, dim = next(files), None
    own = {name: first.variables[name].values for name in coordinates if name in first.variables}
    found = [(first, own)]
    for file in files:
        if file.variables.keys() != first.variables.keys():
            return None
        with reading(file.place):
            values = {name: file.variables[name].values for name in own}
        differing = [name for name in own if not _same(own[name], values[name])]
        dim = dim or next(
            (name for name in differing if first.variables[name].dims == (name,)), None
        )
        moving = [first.variables[name].dims != (dim,) for name in differing]
        if not dim or any(moving) or not _stored_alike(first, file, dim):
            return None
        found.append((file, {dim: values[dim]}))
    if not dim or own[dim].dtype.kind not in "iuf" or not all(len(v[dim]) for _, v in found):
        return None
    found.sort(key=lambda pair: pair[1][dim][0])
    steps = np.concatenate([values[dim] for _, values in found])
    return (
        Series([file for file, _ in found], dim, steps) if (steps[1:] > steps[:-1]).all() else None
    )


def _stored_alike(first: StoredFile, other: StoredFile, dim: Hashable) -> bool:
    for name, a in first.variables.items():
        b = other.variables[name]
        if (a.dims, a.dtype, {**a.sizes, dim: 0}) != (b.dims, b.dtype, {**b.sizes, dim: 0}):
            return False
        keys = (a.attrs.keys() | b.attrs.keys()).difference(_FREE_ATTRIBUTES)
        if not all(_same(a.attrs.get(key), b.attrs.get(key)) for key in keys):
            return False
    return True


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, str):
        return isinstance(b, str) and a == b
    a, b = np.asarray(a), np.asarray(b)
    return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")


def _agreed(attrs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes to which no two files give different values."""
    found: dict[str, Any] = {}
    differing = set()
    for each in attrs:
        for key, value in each.items():
            if key not in differing and not _same(found.setdefault(key, value), value):
                differing.add(key)
    return {key: value for key, value in found.items() if key not in differing}


class _Joined(BackendArray):
    """One variable of several files, end to end along `dim`."""

    def __init__(
        self, name: Hashable, parts: list[xr.Variable], places: list[Location], dim: Hashable
    ) -> None:
        self._name, self._parts, self._places = str(name), parts, places
        self.dtype, self.shape = parts[0].dtype, parts[0].shape
        self._axis = parts[0].dims.index(dim) if dim in parts[0].dims else None
        if self._axis is not None:
            self._edges = np.cumsum([0, *(part.sizes[dim] for part in parts)])
            self.shape = tuple({**parts[0].sizes, dim: int(self._edges[-1])}.values())

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        if (axis := self._axis) is None:
            return self._part(0, key)
        steps = np.arange(self.shape[axis])[key[axis]]
        owners = np.searchsorted(self._edges, steps, side="right") - 1
        before, after = key[:axis], key[axis + 1 :]
        if not steps.ndim:
            return self._part(owners, (*before, steps - self._edges[owners], *after))
        blocks = []
        for owner in np.unique(owners):
            own = steps[owners == owner] - self._edges[owner]
            blocks.append(
                self._part(owner, (*before, slice(own[0], own[-1] + 1, key[axis].step), *after))
            )
        blocks = blocks or [self._part(0, (*before, slice(0, 0), *after))]
        return np.concatenate(blocks, sum(isinstance(index, slice) for index in before))

    def _part(self, number: Any, key: tuple) -> np.ndarray:
        with reading(self._places[number], part=self._name):
            return self._parts[number][key].values
