"""The variables of a Dataset that are stored as shards."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.names import axis_role, dimension_role
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import choose_chunks
from plfe_pipeline.engine.run.sending import sending_data
from plfe_pipeline.io.shards.sharding import Sharding

# Compression and a fifth of land leave about this part of a field of floats.
LIKELY_COMPRESSED = 0.45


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


def sharded_arrays(dataset: xr.Dataset) -> list[ShardedArray]:
    """The numeric arrays, apart from the axes."""
    arrays = []
    for name, variable in dataset.variables.items():
        if any(math.isnan(size) for size in variable.shape):
            raise InputError(f"The size of {name} is not known. Call compute_chunk_sizes() first.")
        numeric = variable.dtype.kind in "biufc"
        if numeric and variable.ndim and variable.size and name not in dataset.xindexes:
            axes = map_axes(dataset, variable) or tuple(range(variable.ndim)[-2:])
            chunks = variable.chunks or choose_chunks(
                variable.shape,
                horizontal=axes,
                itemsize=variable.dtype.itemsize,
                task_bytes=lambda _: 0,
            )
            sharding = Sharding.for_tasks(
                variable.shape, variable.dtype, list(map(max, chunks)), axes
            )
            arrays.append(ShardedArray(str(name), variable, sharding))
    return arrays


def map_axes(dataset: xr.Dataset, variable: xr.Variable) -> tuple[int, ...]:
    """The two axes of a variable that its coordinates or their names say are a map's; or none."""
    placed = {
        dim
        for name, coord in dataset.coords.variables.items()
        if axis_role(name, coord.attrs) and {*coord.dims} <= {*variable.dims}
        for dim in coord.dims[-2:]
    }
    for dims in (placed, {*filter(dimension_role, variable.dims)}):
        if len(dims) == 2:
            return tuple(sorted(variable.get_axis_num(list(dims))))
    return ()


def skeleton(dataset: xr.Dataset, arrays: Sequence[ShardedArray]) -> xr.Dataset:
    """`dataset` in memory, apart from `arrays`, which stand in it as a shape and a type."""
    import dask.array as da

    result, shardings = dataset.copy(), {array.path: array.sharding for array in arrays}
    small = [name for name in dataset.variables if name not in shardings]
    loaded = xr.Dataset({f"_{n}": dataset.variables[n].to_base_variable() for n in small})
    with sending_data():
        loaded = loaded.compute()
    for name in small:
        if name not in dataset.xindexes:
            result.variables[name].data = loaded.variables[f"_{name}"].data
    for name, sharding in shardings.items():
        result.variables[name].data = da.empty(sharding.shape, dtype=sharding.dtype, chunks=-1)
    return result
