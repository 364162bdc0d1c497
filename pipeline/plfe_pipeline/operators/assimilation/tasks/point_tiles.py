"""An analysis at scattered points, as tasks of neighbouring points."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.local_problems import ball_of
from plfe.assimilation.observations import AnalysisPoints, ObservationArrays
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.budget import active_client
from plfe_pipeline.operators.assimilation.observations.network import Network, computed
from plfe_pipeline.operators.assimilation.tasks.planner import Planner
from plfe_pipeline.sources.fields import Field

_POINTS_A_TASK = 2**14
_TASK_BYTES = 200_000_000


def solve_points(
    planner: Planner,
    observations: ObservationArrays,
    usable: Bools,
    targets: AnalysisPoints,
    at: Network,
    water: Field,
    *extra: Floats,
) -> Floats:
    """The solver's increment and error at `targets`, which are the rows of `at`. It is not lazy.

    Each of `extra` has a row for each target, and goes to the solver too.
    """
    out = np.empty((2, len(at)))
    if not len(at):
        return out
    dims = planner.dims if planner.barriers else planner.apart
    keys = np.column_stack([np.zeros(len(at), int), *(at.slices[dim] for dim in dims)])
    numbers = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(numbers, kind="stable")
    slices = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    batches = [batch for rows in slices for batch in _batches(targets.points, rows)]
    starts = np.cumsum([0, *map(len, batches)])
    tiles = {
        int(start): _tile(planner, observations, usable, targets, at, water, extra, rows)
        for start, rows in zip(starts, batches, strict=False)
    }
    solved = tiled_array(
        "assimilate-points",
        _PointPlan(tiles),
        chunks=((2,), tuple(b - a for a, b in itertools.pairwise(starts))),
        dtype=np.float64,
        sources=[water.data] if planner.barriers else [],
        identity=None,
        task_bytes=_TASK_BYTES,
        lazy=active_client() is not None or (planner.barriers and water.lazy),
    )
    out[:, np.concatenate(batches)] = computed(solved)[0]
    return out


@dataclass(frozen=True, eq=False)
class _PointPlan:
    tiles: dict[int, Tile]

    def __call__(self, region: Region) -> list[Tile]:
        return [self.tiles[region[1].start]]


def _batches(points: Floats, rows: Ints) -> list[Ints]:
    if len(rows) <= _POINTS_A_TASK:
        return [rows]
    order = np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()], kind="stable")
    return [batch for half in np.array_split(rows[order], 2) for batch in _batches(points, half)]


def _tile(
    planner: Planner,
    observations: ObservationArrays,
    usable: Bools,
    targets: AnalysisPoints,
    at: Network,
    water: Field,
    extra: tuple[Floats, ...],
    rows: Ints,
) -> Tile:
    position = {dim: int(at.slices[dim][rows[0]]) for dim in planner.dims}
    members, tree = planner.tree(tuple(position[dim] for dim in planner.apart))
    near = members[planner.solver.candidates(tree, *ball_of(targets.points[rows]))]
    near, own = near[usable[near]], targets.own[rows]
    index = np.searchsorted(near, own)
    own = np.where(np.append(near, -1)[index] == own, index, -1)
    some = AnalysisPoints(
        targets.points[rows],
        targets.nodes[rows],
        targets.others[rows],
        np.where(targets.own[rows] < 0, -1, own),
    )
    (geometry, around), reads = planner.surroundings(some), []
    if around:
        spans = [
            slice(position[d], position[d] + 1) if d in position else slice(None)
            for d in water.other_dims
        ]
        reads = [Read(0, (*spans, *around))]
    args = planner.solver, geometry, some, observations[near], [each[rows] for each in extra]
    return Tile(_solve, args, tuple(reads))


def _solve(
    _: None,
    blocks: list[Floats],
    out: Floats,
    solver: Any,
    geometry: Any,
    targets: AnalysisPoints,
    observations: ObservationArrays,
    extra: list[Floats],
) -> None:
    water = (
        np.isfinite(blocks[0]).reshape(-1, *blocks[0].shape[-2:]).any(axis=0) if blocks else None
    )
    out[:] = solver.solve_points(geometry, targets, observations, water, *extra)
