"""Puts NaN on land, in such a way that a file's variable is still read straight from its file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Bools
from plfe_pipeline.engine.graph.tabulation import is_lazy

_SPARSE = 16  # With fewer than one node in so many, it is quicker to list them.


def masked(data: Any, wet: Any) -> Any:
    """As `np.where(wet, data, np.nan)`, for floats.

    On a Dask array that would make each task cut its block out of masked chunks, and join it up.
    """
    if not is_lazy(data) or not isinstance(wet, np.ndarray):
        return np.where(wet, data, np.nan)
    import dask.array as da
    from dask.base import tokenize

    from plfe_pipeline.engine.dask_internals import wrapped_object

    _, variable = wrapped_object(data) or (None, None)
    if not getattr(variable, "gives_new_arrays", False):
        return np.where(wet, data, np.nan)
    return da.from_array(
        _MaskedVariable(variable, np.logical_not(wet)),
        chunks=data.chunks,
        name=f"masked-{tokenize(data.name, wet)}",
        asarray=False,
        fancy=False,
        meta=np.empty((0,) * data.ndim, data.dtype),
    )


@dataclass(frozen=True, eq=False, repr=False)
class _MaskedVariable:
    variable: Any
    dry: Bools

    shape = property(lambda self: self.variable.shape)
    dtype = property(lambda self: self.variable.dtype)
    ndim = property(lambda self: self.variable.ndim)
    stored_chunk = property(lambda self: self.variable.stored_chunk)

    def __getitem__(self, key: Any) -> np.ndarray:
        values, dry = self.variable[key], np.broadcast_to(self.dry, self.shape)[key]
        if values.size and values.ndim > 2 and not any(dry.strides[:-2]):
            dry = dry[(0,) * (dry.ndim - 2)]
            if _SPARSE * np.count_nonzero(dry) < dry.size:
                values[(..., *np.unravel_index(np.flatnonzero(dry), dry.shape))] = np.nan
                return values
        np.copyto(values, np.nan, where=dry)
        return values
