"""A NetCDF file that is read from its bytes where that can be done, and else by the library."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.io.hdf5.blocks import Unfamiliar
from plfe_pipeline.io.input_arrays import local_version
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.io.netcdf.description import Description, Storage, StoredVariable
from plfe_pipeline.io.netcdf.values import read_values, stored_bytes

_FEW_VALUES = 64  # So few, such as the bounds of a step, are read while their file is open.


class Dialect(NamedTuple):
    """How one version of NetCDF is described from its bytes, and opened as a store of xarray's."""

    describe: Callable[[Location, IO[bytes]], Description]
    store: Callable[[Location, str], Any]


@dataclass(eq=False, slots=True)
class NetcdfFile:
    """It holds no descriptor, unless it has `library` variables to fall back on."""

    place: Location
    dialect: Dialect
    version: str | None = None
    library: Mapping[Any, xr.Variable] = field(default_factory=dict)
    # A time of change may be too coarse to tell this file from a later one of its name.
    opening: bytes = field(default_factory=partial(os.urandom, 16))

    def from_bytes(self) -> Description | None:
        """None if the file is remote, or is one for the library."""
        if self.place.is_local:
            with open(self.place.url, "rb") as file, suppress(Unfamiliar):
                self.version = local_version(os.fstat(file.fileno()))
                return self.dialect.describe(self.place, file)
        return None

    def from_library(self, store: Any) -> Description:
        self.library = store.get_variables()
        for variable in self.library.values():
            if variable.size <= _FEW_VALUES:
                variable.load()
        variables = {
            name: StoredVariable(
                tuple(map(str, v.dims)), v.shape, v.dtype.newbyteorder("="), dict(v.attrs)
            )
            for name, v in self.library.items()
        }
        return Description(variables, store.get_attrs())

    def read(
        self, name: str, storage: Storage | None, spans: Sequence[range], out: np.ndarray
    ) -> None:
        """Fill `out` with a variable's values as they are stored."""
        with reading(self.place, part=name):
            try:
                if storage:
                    return self._read_bytes(name, storage, spans, out)
            except (Unfamiliar, FileNotFoundError):
                if not self.library:
                    raise
            key = tuple(slice(span.start, span.stop, span.step) for span in spans)
            out[...] = self.library[name][key].values

    def values(self, name: str, variable: StoredVariable) -> np.ndarray:
        out = np.empty(variable.shape, variable.dtype)
        self.read(name, variable.storage, list(map(range, variable.shape)), out)
        return out

    def compressed(self, name: str, storage: Storage | None) -> Any:
        """Something that is equal only for equal values, got without inflating them; or None."""
        if not (storage and storage.filters and storage.dtype.kind in "iuf"):
            return None
        with reading(self.place, part=name), open(self.place.url, "rb") as file:
            return stored_bytes(file, storage)

    def _read_bytes(
        self, name: str, storage: Storage, spans: Sequence[range], out: np.ndarray
    ) -> None:
        with open(self.place.url, "rb") as file:
            if (version := local_version(os.fstat(file.fileno()))) != self.version:
                self._require_same(file, name, storage)
            read_values(file, (self.opening, version), storage, spans, out)

    def _require_same(self, file: IO[bytes], name: str, storage: Storage) -> None:
        """A worker may have a copy of its own. Any other change could move the values."""
        if self.library:
            raise Unfamiliar("a file that has changed")
        now = self.dialect.describe(self.place, file).variables.get(name)
        if now is None or now.storage != storage:
            raise InputError(f"{self.place} has changed since it was opened. Open it again.")
