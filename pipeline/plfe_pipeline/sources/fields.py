"""Preparing variables for a fit: unpacked, with NaN for land, and with y and x last."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.metadata import (
    FILL_KEYS,
    fitted_attrs,
    gridless_attrs,
    unpack,
    unpacked_attrs,
)
from plfe_pipeline.cf.validity import screened
from plfe_pipeline.engine.graph.masking import masked
from plfe_pipeline.engine.graph.tabulation import chunks_over, is_lazy
from plfe_pipeline.sources.domains import domain_mask
from plfe_pipeline.sources.masks import aligned_mask
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class Field:
    """One variable on its grid. A value that is not finite, or that is `fill`, is land."""

    grid: Source
    data: Any  # NumPy or Dask: (*other_dims, y, x) in the stored order
    other_dims: tuple[Hashable, ...]
    attrs: dict[Hashable, Any]
    sign: int = 1  # -1 for a vector's component, which changes sign across a pole
    fill: Any = None  # only where the type has no NaN

    @property
    def lazy(self) -> bool:
        return is_lazy(self.data)

    def first_slice(self) -> Any:
        """The first map, in memory."""
        return np.asarray(self.data[(0,) * (self.data.ndim - 2)])


def prepare_field(
    array: xr.DataArray, grid: Source, *, mask: Any = None, domain: Any = None, vector: bool = False
) -> Field:
    """The variable as floats. Nothing is copied or computed that does not have to be."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{array.name or 'The field'} holds {array.dtype}, not real numbers.")
    variable = _horizontal_last(array, grid)
    data = screened(_unpacked(variable.data, array.attrs), array)
    if (wet := _wet(array, variable, grid, mask, domain)) is not None:
        data = masked(data, wet)
    return Field(grid, data, variable.dims[:-2], fitted_attrs(array.attrs), -1 if vector else 1)


def prepare_labels(
    array: xr.DataArray, grid: Source, *, mask: Any = None, domain: Any = None
) -> Field:
    """The variable in its own type, for taking the nearest node."""
    variable = _horizontal_last(array, grid)
    data, declared = variable.data, _fills(array.attrs, array.dtype)
    fill = declared[0] if declared and data.dtype.kind in "iu" else None
    blank = blank_of(data.dtype) if fill is None else fill
    for other in declared:
        if other != blank:
            data = np.where(data == other, blank, data)
    if (wet := _wet(array, variable, grid, mask, domain)) is not None:
        data, fill = np.where(wet, data, blank), blank
    fill = fill if data.dtype.kind in "iu" else None
    return Field(grid, data, variable.dims[:-2], gridless_attrs(unpacked_attrs(array)), fill=fill)


def blank_of(dtype: np.dtype) -> Any:
    """What stands for no value in a type that declares nothing else."""
    if dtype.kind in "iu":
        return dtype.type(np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max)
    if dtype.kind in "mM":
        return np.array("NaT", dtype)[()]
    return dtype.type(np.nan) if dtype.kind in "fc" else "" if dtype.kind in "OT" else dtype.type()


def _horizontal_last(array: xr.DataArray, grid: Source) -> xr.Variable:
    if not set(grid.dims) <= set(array.dims):
        raise InputError(f"{array.name or 'The field'} lacks one of the dimensions {grid.dims}.")
    return (
        array.variable
        if array.dims[-2:] == grid.dims
        else array.variable.transpose(..., *grid.dims)
    )


def _fills(attrs: Any, dtype: np.dtype) -> list[Any]:
    """The declared fill values, as they would be stored in `dtype`."""
    fills = []
    for value in (value for key in FILL_KEYS for value in np.ravel(attrs.get(key, []))):
        try:
            with np.errstate(all="ignore"):
                number = np.asarray(float(value) if isinstance(value, str) else value)
                stored = number.astype(dtype)[()]
        except (TypeError, ValueError):
            continue
        if dtype.kind in "iuf" and np.isfinite(stored) and (dtype.kind == "f" or stored == number):
            fills.append(stored)
    return fills


def _unpacked(stored: Any, attrs: Any) -> Any:
    """Apply the packing and fill values that are still in the attributes of an undecoded file."""
    data = stored
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    if kind and data.dtype.kind in "iu":
        data = data.astype(f"{kind}{data.dtype.itemsize}")
    dtype = np.dtype("f4" if data.dtype.kind == "f" and data.dtype.itemsize <= 4 else "f8")
    if data.dtype != dtype:
        data = data.astype(dtype)
    data = unpack(data, attrs)
    for fill in _fills(attrs, stored.dtype):
        data = np.where(stored == fill, np.nan, data)
    return data


def _wet(array: xr.DataArray, variable: xr.Variable, grid: Source, mask: Any, domain: Any) -> Any:
    wet = None
    if mask is not None:
        wet = aligned_mask("mask", mask, variable.sizes, array.coords.variables, array.dims)
    if domain is not None:
        layout, chunks = grid.layout, chunks_over(variable.data)
        inside = domain_mask(domain, grid.stored_nodes, layout.shape, grid.frame, layout, chunks)
        wet = inside if wet is None else wet & inside
    if grid.missing is not None:
        wet = ~grid.missing if wet is None else wet & ~grid.missing
    return wet
