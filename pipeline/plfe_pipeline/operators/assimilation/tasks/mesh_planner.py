"""Plan the tiles of an analysis on a mesh, whose stored nodes are one row in any order."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.assimilation.local_problems import AnalysedNodes, Locality, ball_of
from plfe.assimilation.mesh_problems import MeshGeometry, MeshNodes, NodeCluster, clusters_of
from plfe.assimilation.observations import AnalysisPoints
from plfe.geometry.mesh.mesh import Mesh
from plfe_pipeline.cf.frames import embedded
from plfe_pipeline.engine.indexing import Chunks, regular_chunks
from plfe_pipeline.operators.assimilation.observations.network import Network
from plfe_pipeline.operators.assimilation.observations.screening import BackgroundCheck
from plfe_pipeline.operators.assimilation.tasks.coupling import Coupling
from plfe_pipeline.operators.assimilation.tasks.planner import Planner, fixed_sizes
from plfe_pipeline.operators.assimilation.tasks.stored_nodes import geometry_of, surface_of
from plfe_pipeline.operators.tiles.planning import slice_steps

_CHUNK_NODES, _CHUNK_VALUES = 2**18, 2**22
_ROW = np.zeros(1, np.int64)


def planner_for(
    network: Network,
    places: Ints,
    check: BackgroundCheck,
    solver: Locality,
    unit: float,
    barriers: bool,
    dims: tuple[Hashable, ...],
    coupling: Coupling,
) -> Planner:
    """The planner for the network's grid or mesh. `unit` is the solver's unit of length."""
    grid, rest = network.grid, (barriers, dims, coupling)
    if (mesh := grid.mesh) is None:
        return Planner(network, places, check, solver, geometry_of(grid, unit), *rest)
    surface, (x, y) = surface_of(grid, unit), grid.node_coordinates()
    first = mesh.first_stored
    geometry = MeshGeometry(
        surface, surface.embed(x[0, first], y[0, first]), mesh.links, np.arange(len(mesh))
    )
    return MeshPlanner(network, places, check, solver, geometry, *rest)


class MeshPlanner(Planner):
    def task_nodes(
        self, rows: slice, columns: slice
    ) -> Iterator[tuple[slice, AnalysedNodes, tuple[Ints, Ints]]]:
        points, (members, cluster_of), clusters = self._points, self._clusters, []
        for number in np.setdiff1d(cluster_of[columns], [-1]):
            nodes = members[number]
            inside = np.flatnonzero((nodes >= columns.start) & (nodes < columns.stop))
            own = nodes[inside]
            clusters.append(
                NodeCluster(points[nodes], own - columns.start, inside, self._sites[own])
            )
        geometry, around = self._around([each.points for each in clusters])
        yield rows, MeshNodes(geometry, clusters), around

    def surroundings(self, points: AnalysisPoints) -> tuple[Any, tuple[Ints, Ints] | None]:
        geometry, around = self._around([points.points])
        return geometry, around if self.barriers else None

    def nodes_of(self, network: Network) -> Floats:
        """Only barriers ask which site a row is at."""
        nodes = np.tile([0.0, -1.0], (len(network), 1))
        if self.barriers:
            points = embedded(network.x, network.y, network.grid.frame)
            row, site = self._mesh.anchors(points, self.solver.extend)
            nodes[row[::-1], 1] = site[::-1]
        return nodes

    def chunks(
        self,
        shape: Sequence[int],
        fixed: Mapping[int, int],
        itemsize: int,
        task_bytes: Callable[[tuple[int, ...]], int],
        lazy: bool,
    ) -> Chunks:
        """Long runs of nodes, since every chunk that has a node of a patch solves that patch."""
        sizes = fixed_sizes(shape, fixed)
        last, held = len(shape) - 1, math.prod(n for a, n in sizes.items() if a < len(shape) - 2)
        sizes.setdefault(last, min(shape[-1], _CHUNK_NODES, max(_CHUNK_VALUES // held, 1)))
        free = [axis for axis in range(last) if axis not in sizes]
        steps = slice_steps([shape[axis] for axis in free], _CHUNK_VALUES // (held * sizes[last]))
        sizes |= dict(zip(free, steps, strict=True))
        return regular_chunks(shape, [sizes[axis] for axis in range(len(shape))])

    @property
    def patch_side(self) -> int:
        """That of a square with as many nodes as the largest cluster."""
        return math.ceil(math.sqrt(max(map(len, self._clusters[0]))))

    def working_bytes(self, tile: Sequence[int], members: int, water_bytes: int) -> int:
        each = 50 + self.barriers * (100 + water_bytes)
        return each * len(self._points) + 40 * (members + 14) * self._busiest

    def _around(self, groups: list[Floats]) -> tuple[MeshGeometry, tuple[Ints, Ints]]:
        """The sites within reach of some groups of points, if there are barriers to find."""
        near, reach = [_ROW[:0]], self.solver.reach
        for points in groups if self.barriers else ():
            centre, radius = ball_of(points)
            near.append(self.geometry.near(centre, 2 * radius + reach))
        sites = np.unique(np.concatenate(near))
        return self.geometry.part(sites), (_ROW, self._mesh.first_stored[sites])

    @property
    def _mesh(self) -> Mesh:
        assert self.network.grid.mesh is not None
        return self.network.grid.mesh

    @cached_property
    def _points(self) -> Floats:
        return self.geometry.surface.embed(*self.network.grid.node_coordinates())[0]

    @cached_property
    def _sites(self) -> Ints:
        """The site of each stored node, or −1."""
        mesh, sites = self._mesh, np.full(len(self._points), -1)
        counts = 1 if mesh.repeats is None else np.diff(mesh.repeats)
        sites[mesh.stored] = np.repeat(np.arange(len(mesh)), counts)
        return sites

    @cached_property
    def _clusters(self) -> tuple[list[Ints], Ints]:
        """The nodes of each patch, and the patch of each node."""
        size = self.solver.coast_width if self.barriers else self.solver.patch_size
        members, cluster_of = clusters_of(self._points, size), np.full(len(self._points), -1)
        for number, nodes in enumerate(members):
            cluster_of[nodes] = number
        return members, cluster_of
