"""NetCDF 4 output, written block by block."""

import json
import os
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from plfe.errors import InputError
from plfe_pipeline.io.formats.format import Blocks
from plfe_pipeline.io.write.contents import ShardedArray, skeleton


class NetcdfFormat:
    """xarray defines the variables, and the large ones are then filled from their blocks."""

    def __init__(self, dataset: xr.Dataset, arrays: Sequence[ShardedArray]) -> None:
        for name, variable in dataset.variables.items():
            if variable.dtype.kind == "c":
                raise InputError(
                    f"NetCDF has no complex numbers, and {name} is complex. Write a .zarr store, "
                    "or its real and imaginary parts."
                )
        self._frame = frame = skeleton(dataset, {array.path: array.sharding for array in arrays})
        frame.attrs = _attributes(frame.attrs)
        for variable in frame.variables.values():
            variable.attrs = _attributes(variable.attrs)
        for array in arrays:
            # In a chunked variable, land that is never written takes no room.
            sizes = tuple(map(min, array.sharding.chunk, array.sharding.shape))
            frame.variables[array.path].encoding["chunksizes"] = sizes
        with tempfile.TemporaryDirectory() as folder:
            try:
                self.write(os.path.join(folder, "trial.nc"), {a.path: iter(()) for a in arrays})
            except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
                raise InputError(f"This cannot be stored as NetCDF: {error}") from error

    def write(self, file: str, blocks: dict[str, Blocks]) -> None:
        store = NetCDF4DataStore.open(file, mode="w", format="NETCDF4")
        writer = _Writer(blocks)
        try:
            try:
                self._frame.dump_to_store(store, writer=writer)
            finally:
                store.close()
        except RuntimeError as error:
            if "Name" in str(error):
                raise ValueError(error) from error
            raise OSError(f"The NetCDF library failed ({error}); the disk may be full.") from error


class _Writer:
    """Receives each variable's data and its place in the file from xarray."""

    def __init__(self, blocks: dict[str, Blocks]) -> None:
        self._blocks = blocks

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        for where, values in self._blocks.get(target.variable_name, [(..., source)]):
            target[where] = np.asarray(values, source.dtype)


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
