"""Optimal interpolation of a field, as tiles."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.assimilation.optimal_interpolation import OptimalInterpolation
from plfe.errors import InputError
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.operators.assimilation.results import Update
from plfe_pipeline.operators.assimilation.tasks.planner import Planner, TaskObservations
from plfe_pipeline.operators.methods.point_values import Limits, inward
from plfe_pipeline.sources.fields import Field

_NODE_BYTES, _COUPLED_NODE_BYTES = 64, 200


@dataclass(frozen=True, eq=False)
class FieldInputs:
    """The arrays have the background's shape."""

    background: Field
    error: Any  # a number or an array
    trend: Any  # the fitted mean of the increment, or None
    depths: Any  # of sloping levels in vertical scales, or None
    limits: Limits | None

    @property
    def arrays(self) -> dict[str, Any]:
        every = {**vars(self), "background": self.background.data}
        return {name: array for name, array in every.items() if getattr(array, "ndim", 0)}


def update_field(
    inputs: FieldInputs,
    samples: Sequence[Any],
    planner: Planner,
    chunks: Mapping[Hashable, int] | None,
) -> Update:
    """The analysis, given the `samples` of the background and of any field of its error."""
    background, arrays = inputs.background, inputs.arrays
    solver = cast(OptimalInterpolation, planner.solver)
    data, dims = background.data, (*background.other_dims, *background.grid.dims)
    sources = [*arrays.values(), *samples]
    lazy = chunks is not None or not all(isinstance(source, np.ndarray) for source in sources)

    def task_bytes(chunk: tuple[int, ...]) -> int:
        solving = solver.working_bytes(len(planner.network))
        local = planner.working_bytes(chunk[-2:], 1, data.dtype.itemsize)
        layers = math.prod(
            n for dim, n in zip(dims, chunk[1:], strict=True) if dim in planner.together
        )
        each = _NODE_BYTES if solver.smooth else _COUPLED_NODE_BYTES
        held = (each + 8 * len(arrays)) * layers * math.prod(chunk[-2:])
        return solving + local + held + data.dtype.itemsize * math.prod(chunk)

    fixed = {0: 3} | {1 + dims.index(dim): size for dim, size in (chunks or {}).items()}
    sizes = planner.chunks((3, *data.shape), fixed, data.dtype.itemsize, task_bytes, lazy)
    stacked = tiled_array(
        "assimilate",
        _FieldPlan(planner, tuple(arrays), len(samples), inputs.limits),
        chunks=sizes,
        dtype=data.dtype,
        sources=sources,
        identity=(planner.identity, tuple(arrays), inputs.limits),
        task_bytes=task_bytes(tuple(map(max, sizes))),
        lazy=lazy,
    )
    analysis, increment, spread = (xr.Variable(dims, part) for part in unstack(stacked))
    return Update(analysis, increment, spread)


@dataclass(frozen=True, eq=False)
class _FieldPlan:
    planner: Planner
    names: tuple[str, ...]  # of the sources on the grid, which the samples follow
    samples: int
    limits: Limits | None

    def __call__(self, region: tuple[slice, ...]) -> list[Tile]:
        tiles, planner = [], self.planner
        for task in planner.assignments(region[1:]):
            reads = [Read(source, (*task.spans, *task.stored)) for source in range(len(self.names))]
            reads += [task.sample_read(len(self.names) + n) for n in range(self.samples)]
            if planner.barriers:
                reads.append(Read(0, (*task.spans, *task.surroundings)))
            others = planner.coupling.of_nodes(dict(zip(planner.dims, task.spans, strict=True)))
            args = task.own, planner.solver, self.names, others, self.limits
            tiles.append(Tile(_analyse, args, tuple(reads), (slice(0, 3), *task.within)))
        return tiles


def _analyse(
    _: None,
    blocks: list[Floats],
    out: Floats,
    own: TaskObservations,
    solver: OptimalInterpolation,
    names: tuple[str, ...],
    others: list[Floats],
    limits: Limits | None,
) -> None:
    shape = (-1, *out.shape[-2:])
    arrays = {
        name: block.reshape(shape).astype(np.float64)
        for name, block in zip(names, blocks, strict=False)
    }
    background, trend = arrays["background"], arrays.get("trend", 0.0)
    error: Any = arrays.get("error", own.check.background_error)
    wet = np.isfinite(background + trend + arrays.get("depths", 0.0))
    if not (np.isfinite(error) & (error >= 0) | ~wet).all():
        raise InputError(
            "background_error is missing or negative at nodes where the background has a "
            "value. Fill it there; 0 keeps the background."
        )
    water = np.isfinite(blocks[-1].reshape(blocks[-1].shape[-2:])) if solver.barriers else None
    observations = own.usable(blocks[len(names) : len(blocks) - solver.barriers])
    others = [arrays.get("depths", others[0]), *others[1:]]
    increment, spread = solver.solve(own.region, wet, others, observations, water)
    error = np.where(wet, error, np.nan)
    increment = trend + increment * error
    if limits:
        increment = np.clip(background + increment, *inward(limits, out.dtype)) - background
    results = background + increment, increment, spread * error
    out[...] = np.reshape(results, out.shape)
    if limits:  # Adding the increment back can round past a limit.
        np.clip(out[0], *inward(limits, out.dtype), out=out[0])
