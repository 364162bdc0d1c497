"""The patch graph of a field on a mesh, listed from the very tiles that solve it."""

from collections.abc import Iterator, Sequence

import numpy as np

from plfe.arrays import Bools, Floats, Ints
from plfe.meshes.part import MeshPart
from plfe.patches.graph import PatchGraph
from plfe_pipeline.cf.frames import degrees_of, short_way
from plfe_pipeline.engine.graph.chunk_plan import most_joined
from plfe_pipeline.engine.indexing import edges_of, region_of
from plfe_pipeline.operators.meshes.evaluation import in_spatial_order, mesh_chunks
from plfe_pipeline.operators.meshes.plan import MeshPlan
from plfe_pipeline.sources.fields import Field

KINDS = ("mesh", "coast")


def mesh_graph(field: Field, plan: MeshPlan, chunks: Sequence[int | None] | None) -> PatchGraph:
    """A row for each patch of the first slice that each task solves. Bounds are in coordinates."""
    plan, values = in_spatial_order(plan)[0], field.first_slice()
    none = np.zeros(0, np.int64)
    graphs = [PatchGraph(KINDS, none, np.zeros((0, 4)), np.zeros((0, 4)), none)]
    for task, parts in enumerate(_tasks(field, plan, chunks)):
        graphs += [_graph(field, part, values[:, stored], task) for part, stored in parts]
    return PatchGraph.join(graphs)


def _tasks(
    field: Field, plan: MeshPlan, chunks: Sequence[int | None] | None
) -> Iterator[list[tuple[MeshPart, Ints]]]:
    sizes, count = mesh_chunks(field, plan, chunks), len(plan.targets.shape)
    for position in np.ndindex(*map(len, sizes[-count:])):
        parts = [each[1:] for each in plan.parts(region_of(edges_of(sizes[-count:]), position))]
        joined = len(parts) <= most_joined(sizes, plan.patches_per_task)
        yield from [parts] if joined else ([part] for part in parts)


def _graph(field: Field, part: MeshPart, values: Floats, task: int) -> PatchGraph:
    """A patch is at the coast if its window has a dry site, or one on the mesh's outline."""
    mesh, cores, wet = field.grid.mesh, field.grid.cores, np.isfinite(part.at_sites(values)[:, 0])
    assert mesh is not None and cores is not None
    served = part.served_by(wet)
    rows = np.unique(part.patch[served[served >= 0]])
    windows, whole = part.windows[rows], part.sites[part.windows[rows]]
    real = windows >= 0
    coast = ((~wet[windows] | mesh.on_edge[whole]) & real).any(1)
    in_core = real & (cores.patch[whole] == part.numbers[rows, None])
    x, y = degrees_of(part.points) if part.spherical else part.points.T[:2]
    x, y = x[windows], y[windows]
    if part.spherical:  # Each box is on one side of the seam, in the file's own longitudes.
        seeds = field.grid.layout.x.values[0, mesh.first_stored[whole[:, 0]]]
        x = seeds[:, None] + short_way(x - seeds[:, None])
    core, window = _boxes(x, y, in_core), _boxes(x, y, real)
    return PatchGraph(KINDS, np.array(coast, np.int64), core, window, np.full(len(rows), task))


def _boxes(x: Floats, y: Floats, held: Bools) -> Floats:
    """(xmin, ymin, xmax, ymax) of the sites that each row holds."""
    lows = [at.min(1, where=held, initial=np.inf) for at in (x, y)]
    highs = [at.max(1, where=held, initial=-np.inf) for at in (x, y)]
    return np.stack([*lows, *highs], 1)
