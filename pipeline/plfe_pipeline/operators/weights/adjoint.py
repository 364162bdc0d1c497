"""The transpose of a regridder's weights, applied to values on its target."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.description import ROW
from plfe_pipeline.cf.meshes.rows import with_row, without_row
from plfe_pipeline.operators.labelling import fresh_coord


def adjoint(weights: Any, values: Any, source: Layout, target: Layout) -> Any:
    """Values on the source, as the kind of object that was given."""
    spread = partial(_spread, weights, source.shape)
    if not isinstance(values, xr.DataArray | xr.Dataset):
        array = np.asarray(values)
        if target.mesh and array.ndim > 1:
            array = array[..., None, :]
        if array.dtype.kind not in "biufc" or not (
            array.shape[-2:] == target.shape or array.shape == weights.shape[:1]
        ):
            raise InputError(
                f"adjoint takes numbers whose last two sizes are the target's, {target.shape}, "
                f"not {array.dtype} in the shape {array.shape}."
            )
        if array.ndim == 1:
            return spread(array.reshape(target.shape)).ravel()
        return spread(array)[..., 0, :] if source.mesh else spread(array)
    _check_on(values, target)
    if target.mesh:
        values = with_row(values, [target])
    if isinstance(values, xr.Dataset):
        fields = {k: v for k, v in values.data_vars.items() if {*target.dims} <= {*v.dims}}
        return xr.Dataset({k: adjoint(weights, v, source, target) for k, v in fields.items()})
    others = [dim for dim in values.dims if dim not in target.dims]
    data = values.variable.transpose(*others, *target.dims).data
    if isinstance(data, np.ndarray):
        data = spread(data)
    else:
        data = data.rechunk({-2: -1, -1: -1})
        chunks, dtype = (*data.chunks[:-2], *source.shape), np.result_type(data.dtype, float)
        data = data.map_blocks(spread, chunks=chunks, meta=np.empty((0,) * data.ndim, dtype))
    coords = {k: c for k, c in values.coords.variables.items() if {*c.dims} <= {*others}}
    coords.pop(None if target.mapping is None else target.mapping.name, None)
    own = (each for each in (source.y, source.x, source.mapping) if each is not None)
    coords |= {each.name: fresh_coord(each.variable, ()) for each in own}
    return without_row(xr.DataArray(data, coords, (*others, *source.dims), values.name))


def _check_on(values: xr.DataArray | xr.Dataset, target: Layout) -> None:
    for dim, size in zip(target.dims, target.shape, strict=True):
        if values.sizes.get(dim) != size and dim != ROW:
            raise InputError(f"adjoint takes values on the target, where {dim!r} has {size} nodes.")
    for axis in (target.x, target.y):
        if axis.name in values.coords:
            given = values[axis.name].variable.transpose(*axis.dims, missing_dims="ignore")
            wanted = without_row(axis)
            if given.shape != wanted.shape or not np.allclose(
                given, wanted, 1e-6, 0, equal_nan=True
            ):
                raise InputError(
                    f"adjoint takes values on the target, whose {axis.name!r} differs."
                )


def _spread(weights: Any, shape: tuple[int, int], values: Any) -> Any:
    slices = np.where(np.isnan(values), 0, values).reshape(-1, weights.shape[0])
    return (weights.T @ slices.T).T.reshape(*values.shape[:-2], *shape)
