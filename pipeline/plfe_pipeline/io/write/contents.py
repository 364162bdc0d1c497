"""An xarray object made ready for storing: its clean form, and the arrays to write as shards."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe.version import __version__
from plfe_pipeline.cf.references import KEYS
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import choose_chunks
from plfe_pipeline.engine.run.sending import sending_data
from plfe_pipeline.io.shards.sharding import Sharding
from plfe_pipeline.io.write.conformance import conform, omissions

FORMAT = 1
_TIME_ENCODINGS = ("units", "calendar")


@dataclass(frozen=True)
class ShardedArray:
    """An array at `path` in a store: every `steps`-th element of `variable`."""

    path: str
    variable: xr.Variable
    sharding: Sharding
    steps: tuple[int, ...] | None = None

    @property
    def is_lazy(self) -> bool:
        return self.variable.chunks is not None

    def blocks(self) -> Iterator[tuple[tuple[int, ...], Region, np.ndarray]]:
        """The position, region and values of each shard of an array that is not lazy."""
        variable = self.variable[every(self.steps)]
        for position in self.sharding.positions():
            region = self.sharding.region(position)
            yield position, region, variable[region].to_numpy()


def every(steps: tuple[int, ...] | None) -> Region:
    """The index that takes every `steps`-th element, or all of them."""
    return tuple(slice(None, None, step) for step in steps or ())


def as_dataset(obj: Any) -> xr.Dataset:
    """A shallow copy of `obj` with no stale encoding, marked with the format and the version."""
    if isinstance(obj, xr.DataArray):
        name = "field" if obj.name is None or obj.name in obj.coords else obj.name
        obj = obj.to_dataset(name=name)
    if not isinstance(obj, xr.Dataset):
        raise InputError(f"Give a Dataset or a DataArray to write, not a {type(obj).__name__}.")
    dataset = obj.copy()
    conform(dataset)
    omitted = omissions(dataset)
    for name, variable in dataset.variables.items():
        if not isinstance(name, str) or "/" in name or not name.strip("."):
            raise InputError(f"A variable called {name!r} cannot be stored. Rename it.")
        variable.encoding = _meaningful(variable) | omitted.get(name, {})
        variable.attrs = _storable(variable.attrs)
        fill = variable.attrs.get("_FillValue")
        if variable.dtype.kind in "iu" and isinstance(fill, float | np.floating) and np.isnan(fill):
            del variable.attrs["_FillValue"]  # It matches no integer, and a cast would make it 0.
    dataset.encoding = {}
    dataset.attrs = {**_storable(dataset.attrs), "plfe_format": FORMAT, "plfe_version": __version__}
    return dataset


def sharded_arrays(dataset: xr.Dataset) -> list[ShardedArray]:
    """The numeric arrays, apart from the axes."""
    arrays = []
    for name, variable in dataset.variables.items():
        if any(math.isnan(size) for size in variable.shape):
            raise InputError(f"The size of {name} is not known. Call compute_chunk_sizes() first.")
        numeric = variable.dtype.kind in "biufc"
        if numeric and variable.ndim and variable.size and name not in dataset.xindexes:
            chunks = variable.chunks or choose_chunks(
                variable.shape,
                horizontal=range(variable.ndim)[-2:],
                itemsize=variable.dtype.itemsize,
                task_bytes=lambda _: 0,
            )
            sharding = Sharding.for_tasks(variable.shape, variable.dtype, list(map(max, chunks)))
            arrays.append(ShardedArray(str(name), variable, sharding))
    return arrays


def skeleton(dataset: xr.Dataset, arrays: Mapping[str, Sharding]) -> xr.Dataset:
    """`dataset` in memory, apart from `arrays`, which stand in it as a shape and a type."""
    import dask.array as da

    result = dataset.copy()
    small = [name for name in dataset.variables if name not in arrays]
    loaded = xr.Dataset({f"_{n}": dataset.variables[n].to_base_variable() for n in small})
    with sending_data():
        loaded = loaded.compute()
    for name in small:
        if name not in dataset.xindexes:
            result.variables[name].data = loaded.variables[f"_{name}"].data
    for name, sharding in arrays.items():
        result.variables[name].data = da.empty(sharding.shape, dtype=sharding.dtype, chunks=-1)
    return result


def _meaningful(variable: xr.Variable) -> dict[str, Any]:
    """The encodings that say what a variable means. The rest say how some other file stored it."""
    kept = set(KEYS) - {"coordinates", *variable.attrs}  # xarray lists the coordinates anew.
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if variable.dtype.kind in "MO":
        encoding |= {k: v for k, v in variable.encoding.items() if k in _TIME_ENCODINGS}
        if "units" in encoding and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
            encoding["dtype"] = "float64"
    return encoding


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes that JSON can hold. Dates, paths and the like become text."""
    clean = {}
    for key, value in attrs.items():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            pass
        elif isinstance(value, np.ndarray):
            value = value.astype(str).tolist()
        else:
            value = json.loads(json.dumps(value, default=_plain))
        clean[str(key)] = value
    return clean


def _plain(value: Any) -> Any:
    is_number = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return value.tolist() if is_number else str(value)
