"""The LETKF of an ensemble's variables, as tiles.

One solve updates every variable and level, so they are stacked along an axis of fields:
(members + 2, *times, fields, y, x), where the two extra slots are the increment and the spread.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.assimilation.coarse_transforms import COARSE_BYTES
from plfe.assimilation.ensemble_filter import EnsembleFilter
from plfe.errors import InputError
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tiles import Read, Tile, tiled_array
from plfe_pipeline.operators.assimilation.planning import Assignment, Planner, Share
from plfe_pipeline.operators.assimilation.results import Update
from plfe_pipeline.sources.fields import Field

_STATE_COPIES = 4
_ALL = slice(None)


@dataclass(frozen=True)
class _Variable:
    """How one variable's axes, less y and x, lie in the stack."""

    dims: tuple[Hashable, ...]
    member_axis: int
    levels: tuple[Hashable, ...]  # the dimensions that are updated together
    sizes: tuple[int, ...]  # of those
    start: int  # its first field

    @property
    def fields(self) -> slice:
        return slice(self.start, self.start + math.prod(self.sizes))

    def index(self, times: Mapping[Hashable, int]) -> list[slice]:
        return [slice(times[dim], times[dim] + 1) if dim in times else _ALL for dim in self.dims]


def with_common_mask(field: Field, member_dim: Hashable) -> Field:
    """The ensemble with land wherever any member has it, so that one operator serves them all."""
    valid = np.isfinite(field.data)
    common = valid.all(axis=field.other_dims.index(member_dim), keepdims=True)
    if not field.lazy and (valid == common).all():
        return field
    return replace(field, data=np.where(common, field.data, np.nan))


def update_ensemble(
    fields: Mapping[Hashable, Field],
    observed: Hashable,
    member_dim: Hashable,
    samples: Any,
    planner: Planner,
    solver: EnsembleFilter,
    chunks: Mapping[Hashable, int] | None,
) -> dict[Hashable, Update]:
    """The analysis of each of `fields`, given the `samples` of the `observed` one."""
    grid, times = planner.network.grid, planner.dims
    variables = _stack(fields, member_dim, times)
    sizes = dict(zip(fields[observed].other_dims, fields[observed].data.shape, strict=False))
    count = variables[-1].fields.stop
    shape = (solver.members + 2, *(sizes[dim] for dim in times), count, *grid.layout.shape)
    dtype = np.result_type(*(field.data.dtype for field in fields.values()))
    sources = [*(field.data for field in fields.values()), samples]
    place = list(fields).index(observed)

    def task_bytes(chunk: tuple[int, ...]) -> int:
        values = solver.members * count * math.prod(chunk[-2:])
        water = dtype.itemsize * math.prod(variables[place].sizes)
        lattice = min(2 * COARSE_BYTES, 8 * (solver.members * planner.patch_side) ** 2)
        local = planner.working_bytes(chunk[-2:], solver.members, water) + lattice
        held = values * (8 * _STATE_COPIES + dtype.itemsize)
        return local + held + dtype.itemsize * math.prod(chunk)

    axes = {dim: axis for axis, dim in enumerate((None, *times, None, *grid.dims))}
    fixed = {0: shape[0], len(shape) - 3: count}
    for dim, size in (chunks or {}).items():
        if dim in axes:
            fixed[axes[dim]] = size
        elif size != -1:
            raise InputError(f"The LETKF updates all of {dim!r} at once, so chunks cannot cut it.")
    lazy = chunks is not None or any(field.lazy for field in fields.values())
    chunk_sizes = planner.chunks(shape, fixed, dtype.itemsize, task_bytes, lazy)
    stacked = tiled_array(
        "assimilate",
        _Plan(planner, solver, variables, place),
        chunks=chunk_sizes,
        dtype=dtype,
        sources=sources,
        identity=(planner.identity, solver, variables, place),
        task_bytes=task_bytes(tuple(map(max, chunk_sizes))),
        lazy=lazy,
    )
    updates = {}
    for (name, field), variable in zip(fields.items(), variables, strict=True):
        dims = (*times, *variable.levels, *grid.dims)
        members, increment, spread = (
            _unstack(stacked, slots, variable, field.data.dtype)
            for slots in (slice(solver.members), -2, -1)
        )
        updates[name] = Update(
            xr.Variable((member_dim, *dims), members),
            xr.Variable(dims, increment),
            xr.Variable(dims, spread),
        )
    return updates


def _stack(
    fields: Mapping[Hashable, Field], member_dim: Hashable, times: tuple[Hashable, ...]
) -> tuple[_Variable, ...]:
    variables: list[_Variable] = []
    for field in fields.values():
        dims = field.other_dims
        levels = tuple(dim for dim in dims if dim != member_dim and dim not in times)
        sizes = tuple(field.data.shape[dims.index(dim)] for dim in levels)
        start = variables[-1].fields.stop if variables else 0
        variables.append(_Variable(dims, dims.index(member_dim), levels, sizes, start))
    return tuple(variables)


def _unstack(stacked: Any, slots: slice | int, variable: _Variable, dtype: np.dtype) -> Any:
    if isinstance(stacked, np.ndarray):
        return _cut(stacked, slots, variable, dtype)
    import dask.array as da

    axes = tuple(f"axis{n}" for n in range(stacked.ndim))
    levels = {f"level{n}": size for n, size in enumerate(variable.sizes)}
    members = {"member": slots.stop} if isinstance(slots, slice) else {}
    kept = (*members, *axes[1:-3], *levels, *axes[-2:])
    meta = np.empty((0,) * len(kept), dtype)
    literals = (slots, None, variable, None, dtype, None)
    part = da.blockwise(_cut, kept, stacked, axes, *literals, new_axes=members | levels, meta=meta)
    return determined_by(part, [stacked], literals)


def _cut(stacked: Any, slots: slice | int, variable: _Variable, dtype: np.dtype) -> Floats:
    while isinstance(stacked, list):  # Dask wraps a chunk once for each axis that goes.
        (stacked,) = stacked
    part = stacked[slots, ..., variable.fields, :, :]
    return part.reshape(*part.shape[:-3], *variable.sizes, *part.shape[-2:]).astype(
        dtype, copy=False
    )


@dataclass(frozen=True, eq=False)
class _Plan:
    planner: Planner
    solver: EnsembleFilter
    variables: tuple[_Variable, ...]
    observed: int

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        tasks = self.planner.assignments((*region[1:-3], *region[-2:]))
        return [self._tile(task) for task in tasks]

    def _tile(self, task: Assignment) -> Tile:
        times = dict(zip(self.planner.dims, task.position, strict=True))
        reads = [
            Read(source, (*variable.index(times), *task.stored))
            for source, variable in enumerate(self.variables)
        ]
        reads.append(task.sample_read(len(self.variables)))
        if self.planner.barriers:
            observed = self.variables[self.observed]
            index = observed.index(times)
            index[observed.member_axis] = slice(0, 1)
            reads.append(Read(self.observed, (*index, *task.surroundings)))
        fields, slots = slice(0, self.variables[-1].fields.stop), slice(0, self.solver.members + 2)
        region = (slots, *task.within[:-2], fields, *task.within[-2:])
        return Tile(_analyse, (task.share, self.solver, self.variables), tuple(reads), region)


def _analyse(
    _: None,
    blocks: list[Floats],
    out: Floats,
    share: Share,
    solver: EnsembleFilter,
    variables: tuple[_Variable, ...],
) -> None:
    count, height, width = out.shape[-3:]
    state = np.empty((height, width, count, solver.members))
    for variable, block in zip(variables, blocks, strict=False):
        members = np.moveaxis(block, variable.member_axis, 0).reshape(
            solver.members, -1, height, width
        )
        state[:, :, variable.fields] = members.transpose(2, 3, 1, 0)
    state[np.isinf(state)] = np.nan
    samples, *around = blocks[len(variables) :]
    water: Any = None
    if around:
        water = np.isfinite(around[0]).reshape(-1, *around[0].shape[-2:]).any(axis=0)
    change = solver.solve(share.region, state, share.observations([samples]), water)
    state += change
    spread = state.std(axis=-1, ddof=1)
    increment = np.where(np.isnan(spread), np.nan, change.mean(axis=-1))
    out = out.squeeze(tuple(range(1, out.ndim - 3)))
    out[:-2] = state.transpose(3, 2, 0, 1)
    out[-2], out[-1] = increment.transpose(2, 0, 1), spread.transpose(2, 0, 1)
