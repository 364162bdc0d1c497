"""The patch graph of a gridded field, listed from the very tiles that solve it."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.errors import InputError
from plfe.gridded.patch_plans import graph_of
from plfe.patches.graph import PatchGraph
from plfe.patches.grid.axis import Axis
from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.indexing import take
from plfe_pipeline.operators.meshes.partitioning import mesh_graph
from plfe_pipeline.operators.meshes.plan import MeshPlan
from plfe_pipeline.operators.methods.method import places_and_chunks
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.regridding import Regridding
from plfe_pipeline.operators.tiles.evaluation import tasks_of_first_slice
from plfe_pipeline.operators.tiles.plan import EvaluationPlan, TileWork
from plfe_pipeline.operators.tiles.poles import NO_POLES
from plfe_pipeline.operators.tiles.target_groups import SIDE
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.indices import PointIndices, TensorIndices
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.source import Box

MAX_NODES = 4 * 10**9  # The table takes about a byte for each.
_CORE = 16  # A core that starts this far before a box may still reach into it.
_WAVE = 16  # tasks whose blocks are read together


def patches_of_regridding(regridding: Regridding, bounds: Any) -> PatchGraph:
    """The patches of the first field's first slice, with a row for each task that solves one."""
    inventory, target, chunking = regridding.inventory, regridding.target, regridding.chunking
    variable = next(iter(inventory.variables.values()))
    field = variable.field(regridding.domain, vector=regridding.changes_sign(variable))
    _check_size(math.prod(field.grid.shape))
    (indices, chunks), patches = (
        places_and_chunks(field, target, chunking),
        chunking.patches_per_task,
    )
    if field.grid.layout.mesh:
        plan = MeshPlan(field.grid, indices, regridding.method, patches)
        return _touching(mesh_graph(field, plan, chunks), _checked_box(bounds))
    tasks = tasks_of_first_slice(field, indices, regridding.method, chunks, patches)
    return _listed(field, tasks, _checked_box(bounds))


def patches_of_water(inventory: Inventory, domain: Any, bounds: Any) -> PatchGraph:
    """Every patch of the first field's first slice, once. A task lists a square of them."""
    field, box = next(iter(inventory.variables.values())).field(domain), _checked_box(bounds)
    grid, method = field.grid, PointValues.of("auto")
    if grid.layout.mesh:
        x, y = grid.node_coordinates()
        graph = mesh_graph(field, MeshPlan(grid, PointIndices(y[0], x[0]), method), None)
        once = np.unique(np.c_[graph.core, graph.window], axis=0, return_index=True)[1]
        return _touching(graph.take(np.sort(once)), box)
    near = grid.nodes_near(box, _CORE) if box else [np.ones(size, bool) for size in grid.shape]
    _check_size(math.prod(int(nodes.sum()) for nodes in near))
    first = [slice(0, 1)] * (field.data.ndim - 1)

    def tiles(ty: Floats, tx: Floats) -> list[Tile]:
        plan = EvaluationPlan(grid, TensorIndices(ty, tx), method, 1, None, NO_POLES)
        return plan((*first, slice(0, len(ty)), slice(0, len(tx))))

    squares = itertools.product(*map(_cell_middles, grid.axes, near))
    return _listed(field, itertools.starmap(tiles, squares), box)


def _cell_middles(axis: Axis, wanted: Bools) -> list[Floats]:
    """A target between each two nodes, in runs of whole lattice cells that start at wanted ones."""
    first, last = axis.core(np.arange(axis.cells))
    cells = np.flatnonzero(wanted[first])
    cuts = np.flatnonzero((np.diff(cells) > 1) | (np.diff(first[cells] // SIDE) > 0)) + 1
    runs = np.split(cells, cuts) if len(cells) else []
    return [np.arange(first[run[0]], last[run[-1]]) + 0.5 for run in runs]


def _listed(field: Field, tasks: Iterable[list[Tile]], box: Box | None) -> PatchGraph:
    graphs = [graph_of([])]
    for number, graph in enumerate(_graphs(field, iter(tasks))):
        graphs.append(replace(graph, task=np.full(len(graph), number)))
    graph = PatchGraph.join(graphs)
    core, window = field.grid.patch_bounds(np.stack([graph.core, graph.window]), box)
    return _touching(replace(graph, core=core, window=window, slice=None), box)


def _touching(graph: PatchGraph, box: Box | None) -> PatchGraph:
    low, high = graph.core[:, :2], graph.core[:, 2:]
    return (
        graph.take(np.flatnonzero(((low <= box[2:]) & (high >= box[:2])).all(1))) if box else graph
    )


def _graphs(field: Field, tasks: Iterator[list[Tile]]) -> Iterator[PatchGraph]:
    """Each task's patches. A lazy field's mask is read on the workers, a few tasks at a time."""
    plane = field.data[(0,) * len(field.other_dims)]

    def blocks(tile: Tile) -> list[Any]:
        parts = [read.index[-2:] for read in tile.reads if read.source == 0]
        if field.lazy:
            return [plane[rows][:, columns] for rows, columns in parts]
        return [take(plane, part) for part in parts]

    while wave := list(itertools.islice(tasks, _WAVE)):
        calls = [(_Listing([t.args[0] for t in tiles]), list(map(blocks, tiles))) for tiles in wave]
        if field.lazy:
            import dask

            yield from dask.compute(
                *(dask.delayed(call, traverse=False)(read) for call, read in calls)
            )
        else:
            yield from (call(read) for call, read in calls)


@dataclass(frozen=True, eq=False)
class _Listing:
    """Finds the patches of one task's tiles, without solving them."""

    tiles: list[TileWork]

    def __call__(self, blocks: list[list[Floats]]) -> PatchGraph:
        pairs = zip(self.tiles, blocks, strict=True)
        return graph_of(plan for work, read in pairs for plan in work.patch_plans(read))


def _check_size(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(
            f"The patch graph of {nodes:,} nodes is too large to hold; the limit is {MAX_NODES:,}. "
            "Give bounds and no target, or select a part of the source."
        )


def _checked_box(bounds: Any) -> Box | None:
    if bounds is None:
        return None
    try:
        box = np.asarray(bounds, float).reshape(4)
    except (TypeError, ValueError):
        box = np.full(4, np.nan)
    if not (np.isfinite(box).all() and (box[:2] <= box[2:]).all()):
        raise InputError(f"bounds must be (xmin, ymin, xmax, ymax), not {bounds!r}.")
    return box[0], box[1], box[2], box[3]
