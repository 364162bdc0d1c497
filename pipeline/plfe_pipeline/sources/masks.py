"""Lining up a user's mask with the field that it belongs to."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.meshes.description import ROW, shown_dims
from plfe_pipeline.cf.metadata import FILL_KEYS


def named_mask(option: str, mask: Any, holder: xr.Dataset | xr.DataArray | None) -> Any:
    """The mask itself, if it is given by its name in `holder`."""
    if not isinstance(mask, str):
        return mask
    if holder is None or mask not in (holder if isinstance(holder, xr.Dataset) else holder.coords):
        where = "the source" if option == "mask" else "like"
        raise InputError(f"{option}={mask!r} is not a variable of {where}.")
    return holder[mask]


def lined_up(
    option: str,
    mask: Any,
    sizes: Mapping[Hashable, int],
    coords: Mapping[Hashable, Any],
    stored_dims: tuple[Hashable, ...],
) -> xr.DataArray:
    """A mask or the like, checked against a field of `sizes` and put in its order.

    A plain array is read in the field's own order, `stored_dims`.
    """
    dims = list(sizes)
    if not isinstance(mask, xr.DataArray):
        own = tuple(dim for dim in stored_dims if dim != ROW)
        mask = _labelled(option, mask, own, [dim for dim in dims[-2:] if dim != ROW])
    if ROW in dims and ROW not in mask.dims:
        mask = mask.expand_dims(ROW)
    if mask.dtype.kind not in "biuf":
        raise InputError(f"{option} must hold booleans or numbers, not {mask.dtype}.")
    # A model's mask often has a time or a level of its own, with one entry.
    mask = mask.squeeze(
        [d for d in mask.dims if mask.sizes[d] == 1 and sizes.get(d) != 1], drop=True
    )
    if not set(dims[-2:]) <= set(mask.dims) <= set(dims):
        raise InputError(
            f"{option} has the dimensions {shown_dims(mask.dims)}, and the field has "
            f"{shown_dims(dims)}. It needs the horizontal ones and none of its own: select from "
            "it or rename them."
        )
    for dim in mask.dims:
        if mask.sizes[dim] != sizes[dim]:
            raise InputError(
                f"{option} has {mask.sizes[dim]} entries along {dim!r}, not {sizes[dim]}."
            )
        if dim in mask.coords and dim in coords and sizes[dim] > 1:
            mask = _in_order(option, mask, dim, np.asarray(coords[dim]))
    return mask


def aligned_mask(
    option: str,
    mask: Any,
    sizes: Mapping[Hashable, int],
    coords: Mapping[Hashable, Any],
    stored_dims: tuple[Hashable, ...],
) -> Any:
    """The mask as booleans that broadcast against an array of `sizes`, whose last are y and x."""
    mask = lined_up(option, mask, sizes, coords, stored_dims)
    values = mask.variable.set_dims(list(sizes)).data
    if values.dtype == bool:
        return values
    # Packing may leave a zero a little off.
    rounding = abs(float(np.ravel(mask.encoding.get("scale_factor", 0))[0])) / 2
    wet = ((values > rounding) | (values < -rounding)) & np.isfinite(values)
    for key in FILL_KEYS:
        for fill in np.ravel(mask.attrs.get(key, [])):
            wet &= values != fill
    return wet


def _labelled(
    option: str, mask: Any, dims: tuple[Hashable, ...], horizontal: list[Hashable]
) -> xr.DataArray:
    if isinstance(mask, xr.Dataset | str):
        raise InputError(f"{option} must be one array, not a {type(mask).__name__}.")
    values = mask if hasattr(mask, "ndim") else np.asarray(mask)
    if values.ndim not in range(len(horizontal), len(dims) + 1):
        raise InputError(f"{option} has {values.ndim} dimensions, and the field has {dims}.")
    is_map = values.ndim == len(horizontal)
    named = [dim for dim in dims if dim in horizontal] if is_map else dims[-values.ndim :]
    return xr.DataArray(values, dims=named)


def _in_order(option: str, mask: xr.DataArray, dim: Hashable, wanted: Any) -> xr.DataArray:
    """The mask with its labels along `dim` in the field's order, allowing for rounding."""
    held = mask[dim].values
    if np.array_equal(held, wanted):
        return mask
    order = np.empty(len(wanted), int)
    order[np.argsort(wanted, kind="stable")] = np.argsort(held, kind="stable")
    if held.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        wanted = wanted.astype(float)
        same = np.abs(held[order] - wanted).max() <= 0.01 * np.diff(np.sort(wanted)).min()
    else:
        same = np.array_equal(held[order], wanted)
    if not same:
        raise InputError(
            f"{option} is on other coordinates than the field along {dim!r}. Align the two, or "
            "drop its coordinate to match them by position."
        )
    return mask if (np.diff(order) == 1).all() else mask.isel({dim: order})
