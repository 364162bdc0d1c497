"""Optimal interpolation of a field, as tiles."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.assimilation.optimal_interpolation import SOLVE_BYTES, OptimalInterpolation
from plfe.errors import InputError
from plfe_pipeline.engine.graph.tiles import Read, Tile, tiled_array, unstack
from plfe_pipeline.operators.assimilation.planning import Planner, Share
from plfe_pipeline.operators.assimilation.results import Update
from plfe_pipeline.sources.fields import Field, prepare_field

_NODE_BYTES = 64
_FIELD, _SAMPLES, _ERROR, _ERROR_SAMPLES = range(4)


def error_field(error: Any, array: xr.DataArray, background: Field) -> Field:
    """A field of background errors with the background's dimensions and its land."""
    if not isinstance(error, xr.DataArray):
        if np.shape(error) != array.shape:
            raise InputError(
                f"background_error has the shape {np.shape(error)}, and the background "
                f"{array.shape}. Give a number, or a DataArray on the background's grid."
            )
        error = xr.DataArray(error, dims=array.dims)
    if extra := [dim for dim in error.dims if dim not in array.dims]:
        raise InputError(
            f"background_error has the dimension {extra[0]!r}; the background has not."
        )
    for dim in error.dims:
        error = _aligned(error, array, dim)
    dims = (*background.other_dims, *background.grid.dims)
    spread = error.variable.set_dims([*(dim for dim in dims if dim not in error.dims), *error.dims])
    field = prepare_field(xr.DataArray(spread.transpose(*dims)), background.grid)
    # Whatever it holds on land must not reach the observations along the coast.
    return replace(field, data=np.where(np.isfinite(background.data), field.data, np.nan))


def _aligned(error: xr.DataArray, array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if error.sizes[dim] == array.sizes[dim]:
        if dim not in error.indexes or dim not in array.indexes:
            return error
        ours, theirs = array[dim].to_numpy(), error[dim].to_numpy()
        order = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
        if ours.dtype.kind == "f" and theirs.dtype.kind in "fiu":
            same = np.abs(ours - theirs[order]).max() <= 2e-7 * np.abs(ours).max()
        else:
            same = np.array_equal(ours, theirs[order])
        if same:
            return error if (np.diff(order) == 1).all() else error.isel({dim: order})
    raise InputError(
        f"background_error and the background differ along {dim!r}. Put it on the background's "
        "grid first, with plfe.regrid(background_error, like=background)."
    )


def update_field(
    background: Field,
    error: Field | None,
    samples: Sequence[Any],
    planner: Planner,
    solver: OptimalInterpolation,
    chunks: Mapping[Hashable, int] | None,
) -> Update:
    """The analysis of `background`, given its `samples` and those of any field of `error`."""
    data, dims = background.data, (*background.other_dims, *background.grid.dims)
    shape = (3, *data.shape)
    sources = [data, samples[0], *((error.data, samples[1]) if error else ())]
    lazy = chunks is not None or not all(isinstance(source, np.ndarray) for source in sources)

    def task_bytes(chunk: tuple[int, ...]) -> int:
        solving = min(SOLVE_BYTES, 30_000_000 + 24 * len(planner.network) ** 2)
        local = planner.working_bytes(chunk[-2:], 1, data.dtype.itemsize)
        return (
            solving
            + local
            + _NODE_BYTES * math.prod(chunk[-2:])
            + data.dtype.itemsize * math.prod(chunk)
        )

    fixed = {0: 3} | {1 + dims.index(dim): size for dim, size in (chunks or {}).items()}
    sizes = planner.chunks(shape, fixed, data.dtype.itemsize, task_bytes, lazy)
    stacked = tiled_array(
        "assimilate",
        _Plan(planner, solver),
        chunks=sizes,
        dtype=data.dtype,
        sources=sources,
        identity=(planner.identity, solver),
        task_bytes=task_bytes(tuple(map(max, sizes))),
        lazy=lazy,
    )
    analysis, increment, spread = (xr.Variable(dims, part) for part in unstack(stacked))
    return Update(analysis, increment, spread)


@dataclass(frozen=True, eq=False)
class _Plan:
    planner: Planner
    solver: OptimalInterpolation

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        tiles = []
        for task in self.planner.assignments(region[1:]):
            position = [slice(at, at + 1) for at in task.position]
            reads = [Read(_FIELD, (*position, *task.stored)), task.sample_read(_SAMPLES)]
            if self.planner.screen.background_error is None:
                reads += [task.sample_read(_ERROR_SAMPLES), Read(_ERROR, (*position, *task.stored))]
            if self.planner.barriers:
                reads.append(Read(_FIELD, (*position, *task.surroundings)))
            args = (task.share, self.solver, self.planner.barriers)
            tiles.append(Tile(_analyse, args, tuple(reads), (slice(0, 3), *task.within)))
        return tiles


def _analyse(
    _: None,
    blocks: list[Floats],
    out: Floats,
    share: Share,
    solver: OptimalInterpolation,
    barriers: bool,
) -> None:
    background = blocks[0].reshape(out.shape[-2:]).astype(np.float64)
    wet = np.isfinite(background)
    error: Any = share.screen.background_error
    samples = blocks[1:2]
    if error is None:
        samples, error = blocks[1:3], blocks[3].reshape(wet.shape).astype(np.float64)
        if not (np.isfinite(error) & (error >= 0))[wet].all():
            raise InputError(
                "background_error is missing or negative at nodes where the background has a "
                "value. Fill it there; 0 keeps the background."
            )
    water = np.isfinite(blocks[-1].reshape(blocks[-1].shape[-2:])) if barriers else None
    increment, spread = solver.solve(share.region, wet, share.observations(samples), water)
    error = np.where(wet, error, np.nan)
    increment *= error
    out[0], out[1], out[2] = background + increment, increment, spread * error
