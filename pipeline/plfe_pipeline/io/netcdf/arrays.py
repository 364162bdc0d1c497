"""A variable of one file, or of several end to end, as an array that xarray reads lazily."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from plfe_pipeline.cf.decoding import Unpacking
from plfe_pipeline.engine.memory.buffers import empty
from plfe_pipeline.io.input_arrays import IN_PLACE
from plfe_pipeline.io.netcdf.description import Storage
from plfe_pipeline.io.netcdf.files import NetcdfFile

_LARGE_MAP = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class StoredArray(BackendArray):
    """The files meet at `edges` along `axis`. Without `unpackings`, values are as stored."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    files: Sequence[NetcdfFile]
    storages: Sequence[Storage | None]
    axis: int
    edges: Sequence[int]
    unpackings: Sequence[Unpacking] = ()

    @cached_property
    def is_plain(self) -> bool:
        """Whether a part of a stored chunk is read at no more than its share of the cost."""
        return all(
            storage
            and not storage.filters
            and math.prod((storage.layout.chunk or storage.shape)[-2:]) >= _LARGE_MAP
            for storage in self.storages
        )

    def lazily(self) -> Any:
        return indexing.LazilyIndexedArray(self)

    def unpack_into(self, variable: xr.Variable, packings: Sequence[Mapping[str, Any]]) -> bool:
        """Stand in for xarray's decoding of a field, if that is plain. It is then done in place.

        `packings` has for each file the attributes in which it differs from the variable.
        """
        if variable.shape != self.shape or not (usual := Unpacking.of(variable)):
            return False
        unpackings = [usual._replace(**packing) if packing else usual for packing in packings]
        unpacked = replace(self, dtype=variable.dtype, unpackings=unpackings)
        variable.data, variable.encoding[IN_PLACE] = unpacked.lazily(), unpacked
        return True

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple) -> np.ndarray:
        """A new array, for an integer or a rising slice in each dimension."""
        picks = [range(size)[index] for size, index in zip(self.shape, key, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        out, axis = empty(tuple(map(len, spans)), self.dtype), self.axis
        steps, done = spans[axis], 0
        while done < len(steps):
            number = bisect.bisect(self.edges, steps[done]) - 1
            start, stop = self.edges[number : number + 2]
            spans[axis] = range(steps[done] - start, min(steps.stop, stop) - start, steps.step)
            part = out[(slice(None),) * axis + (slice(done, done := done + len(spans[axis])),)]
            self.files[number].read(self.name, self.storages[number], spans, part)
            if self.unpackings:
                self.unpackings[number].apply(part)
        return out.reshape([len(pick) for pick in picks if isinstance(pick, range)])
