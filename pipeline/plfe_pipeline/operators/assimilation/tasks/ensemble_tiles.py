"""The analysis of an ensemble's variables, as tiles.

One solve updates every variable and level, so they are stacked along an axis of fields:
(slots + 2, *times, fields, y, x), where the two extra slots are the increment and the spread.
The LETKF has a slot for each member. EnOI keeps its ensemble as it is, and has one.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.assimilation.ensemble.coarse_transforms import COARSE_BYTES
from plfe.assimilation.ensemble.transform_filter import EnsembleFilter
from plfe.errors import InputError
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.operators.assimilation.results import Update
from plfe_pipeline.operators.assimilation.tasks.planner import Assignment, Planner, TaskObservations
from plfe_pipeline.operators.methods.point_values import Limits, inward
from plfe_pipeline.sources.fields import Field

_STATE_COPIES = 4
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class EnsembleInputs:
    members: Field
    background: Field | None  # EnOI's, whose levels are in the order of the members'
    depths: xr.Variable | None  # in units of the vertical taper's support
    limits: Limits | None


@dataclass(frozen=True)
class _Variable:
    """How one variable's axes, less y and x, lie in the stack."""

    dims: tuple[Hashable, ...]
    member_axis: int
    levels: tuple[Hashable, ...]  # the dimensions that are updated together
    sizes: tuple[int, ...]  # of those
    start: int  # its first field
    limits: Limits | None

    @property
    def fields(self) -> slice:
        return slice(self.start, self.start + math.prod(self.sizes))


def with_common_mask(field: Field, member_dim: Hashable) -> Field:
    """The ensemble with land wherever any member has it, so that one operator serves them all."""
    valid = np.isfinite(field.data)
    common = valid.all(axis=field.other_dims.index(member_dim), keepdims=True)
    if not field.lazy and (valid == common).all():
        return field
    return replace(field, data=np.where(common, field.data, np.nan))


def update_ensemble(
    inputs: Mapping[Hashable, EnsembleInputs],
    observed: Hashable,
    member_dim: Hashable,
    sizes: Mapping[Hashable, int],
    samples: Any,
    planner: Planner,
    chunks: Mapping[Hashable, int] | None,
) -> dict[Hashable, Update]:
    """The analysis of each variable, given the `samples`. Barriers are those of `observed`."""
    grid, times, solver = planner.network.grid, planner.dims, cast(EnsembleFilter, planner.solver)
    variables, place = _stack(inputs, member_dim, times), list(inputs).index(observed)
    count, fixed_ensemble = variables[-1].fields.stop, inputs[observed].background is not None
    slots = 1 if fixed_ensemble else solver.members
    shape = (slots + 2, *(sizes[dim] for dim in times), count, *grid.layout.shape)
    sources, depths = _sources(list(inputs.values()), variables)
    results = [each.background or each.members for each in inputs.values()]
    dtype = np.result_type(*(field.data.dtype for field in results))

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
            raise InputError(
                f"An ensemble updates all of {dim!r} at once, so chunks cannot cut it."
            )
    arrays = [*(source.data for source in sources.values()), samples]
    lazy = chunks is not None or not all(isinstance(array, np.ndarray) for array in arrays)
    chunk_sizes = planner.chunks(shape, fixed, dtype.itemsize, task_bytes, lazy)
    layout = {key: source.dims[:-2] for key, source in sources.items()}
    stacked = tiled_array(
        "assimilate",
        _EnsemblePlan(planner, variables, place, layout, depths, slots),
        chunks=chunk_sizes,
        dtype=dtype,
        sources=arrays,
        identity=(planner.identity, variables, place, layout, depths),
        task_bytes=task_bytes(tuple(map(max, chunk_sizes))),
        lazy=lazy,
    )
    updates = {}
    for name, field, variable in zip(inputs, results, variables, strict=True):
        dims = (*times, *variable.levels, *grid.dims)
        analysis, increment, spread = (
            _unstack(stacked, some, variable, field.data.dtype)
            for some in (0 if fixed_ensemble else slice(slots), -2, -1)
        )
        updates[name] = Update(
            xr.Variable(dims if fixed_ensemble else (member_dim, *dims), analysis),
            xr.Variable(dims, increment),
            xr.Variable(dims, spread),
        )
    return updates


def _stack(
    inputs: Mapping[Hashable, EnsembleInputs], member_dim: Hashable, times: tuple[Hashable, ...]
) -> tuple[_Variable, ...]:
    variables: list[_Variable] = []
    for each in inputs.values():
        dims = each.members.other_dims
        levels = tuple(dim for dim in dims if dim != member_dim and dim not in times)
        sizes = tuple(each.members.data.shape[dims.index(dim)] for dim in levels)
        start = variables[-1].fields.stop if variables else 0
        variables.append(_Variable(dims, dims.index(member_dim), levels, sizes, start, each.limits))
    return tuple(variables)


def _sources(
    inputs: list[EnsembleInputs], variables: tuple[_Variable, ...]
) -> tuple[dict[tuple[str, int], xr.Variable], Floats | None]:
    """The arrays that tiles read, by role and variable, and the depth of each flat field."""
    sources, depths = {}, np.full(variables[-1].fields.stop, np.nan)
    for number, (each, variable) in enumerate(zip(inputs, variables, strict=True)):
        for role, field in (("members", each.members), ("background", each.background)):
            if field is not None:
                sources[role, number] = xr.Variable(
                    (*field.other_dims, *field.grid.dims), field.data
                )
        if each.depths is not None and each.depths.ndim > 1:
            sources["depths", number] = each.depths
        elif each.depths is not None:
            flat = each.depths.set_dims(dict(zip(variable.levels, variable.sizes, strict=True)))
            depths[variable.fields] = flat.transpose(*variable.levels).values.ravel()
    return sources, None if inputs[0].depths is None else depths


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
class _EnsemblePlan:
    planner: Planner
    variables: tuple[_Variable, ...]
    observed: int
    layout: dict[tuple[str, int], tuple[Hashable, ...]]  # each source's other dimensions
    depths: Floats | None
    slots: int

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        tasks = self.planner.assignments((*region[1:-3], *region[-2:]))
        return [self._tile(task) for task in tasks]

    def _tile(self, task: Assignment) -> Tile:
        times, keys = dict(zip(self.planner.dims, task.spans, strict=True)), list(self.layout)
        indices = [[times.get(dim, _ALL) for dim in dims] for dims in self.layout.values()]
        reads = [Read(source, (*index, *task.stored)) for source, index in enumerate(indices)]
        reads.append(task.sample_read(len(keys)))
        if self.planner.barriers:
            index = indices[source := keys.index(("members", self.observed))]
            index[self.variables[self.observed].member_axis] = slice(0, 1)
            reads.append(Read(source, (*index, *task.surroundings)))
        fields, slots = slice(0, self.variables[-1].fields.stop), slice(0, self.slots + 2)
        region = (slots, *task.within[:-2], fields, *task.within[-2:])
        args = task.own, self.planner.solver, self.variables, keys, self.depths
        return Tile(_analyse, args, tuple(reads), region)


def _analyse(
    _: None,
    blocks: list[Floats],
    out: Floats,
    own: TaskObservations,
    solver: EnsembleFilter,
    variables: tuple[_Variable, ...],
    keys: list[tuple[str, int]],
    depths: Floats | None,
) -> None:
    count, height, width = out.shape[-3:]
    out = out.squeeze(tuple(range(1, out.ndim - 3)))
    state, background = np.empty((height, width, count, solver.members)), None
    if depths is not None:
        sloping = any(role == "depths" for role, _ in keys)
        depths = np.tile(depths, (height, width, 1) if sloping else (1, 1, 1))
    if len(out) == 3:
        background = np.empty((height, width, count))
    for (role, number), block in zip(keys, blocks, strict=False):
        variable = variables[number]
        if role == "members":
            members = np.moveaxis(block, variable.member_axis, 0).reshape(
                solver.members, -1, height, width
            )
            state[:, :, variable.fields] = members.transpose(2, 3, 1, 0)
        elif (into := depths if role == "depths" else background) is not None:
            into[:, :, variable.fields] = block.reshape(-1, height, width).transpose(1, 2, 0)
    if background is not None:
        state += (background - state.mean(axis=-1))[..., None]
    state[np.isinf(state)] = np.nan
    samples, *around = blocks[len(keys) :]
    water: Any = None
    if around:
        water = np.isfinite(around[0]).reshape(-1, *around[0].shape[-2:]).any(axis=0)
    change = solver.solve(own.region, state, own.usable([samples]), water, depths)
    if background is None:
        _limit(state, change, variables, out.dtype)
    state += change
    spread = state.std(axis=-1, ddof=1)
    if background is not None:
        state, change = background[..., None], change.mean(axis=-1, keepdims=True)
        _limit(state, change, variables, out.dtype)
        state = state + change
    increment = np.where(np.isnan(spread), np.nan, change.mean(axis=-1))
    out[:-2] = state.transpose(3, 2, 0, 1)
    out[-2], out[-1] = increment.transpose(2, 0, 1), spread.transpose(2, 0, 1)
    for variable in variables:
        if variable.limits:  # Adding the change back can round past a limit.
            analysis = out[:-2, variable.fields]
            np.clip(analysis, *inward(variable.limits, out.dtype), out=analysis)


def _limit(
    state: Floats, change: Floats, variables: tuple[_Variable, ...], dtype: np.dtype
) -> None:
    for variable in variables:
        if variable.limits:
            low, high = (
                end - state[:, :, variable.fields] for end in inward(variable.limits, dtype)
            )
            change[:, :, variable.fields] = np.fmin(
                np.fmax(change[:, :, variable.fields], low), high
            )
