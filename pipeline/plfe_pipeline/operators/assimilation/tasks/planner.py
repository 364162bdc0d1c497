"""Plan the tiles of an analysis, each with only the observations that can reach it."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Floats, Ints
from plfe.assimilation.graded_solves import reaching
from plfe.assimilation.local_problems import AnalysedNodes, Locality, TaskNodes, box_of
from plfe.assimilation.observations import AnalysisPoints, ObservationArrays
from plfe.patches.blended.bands import PatchBands
from plfe_pipeline.engine.graph.chunk_plan import Read
from plfe_pipeline.engine.indexing import Chunks, regular_chunks
from plfe_pipeline.engine.memory.budget import choose_chunks
from plfe_pipeline.operators.assimilation.observations.network import Network
from plfe_pipeline.operators.assimilation.observations.screening import BackgroundCheck, Status
from plfe_pipeline.operators.assimilation.tasks.coupling import Coupling
from plfe_pipeline.operators.assimilation.tasks.stored_nodes import StoredNodes

_CHUNK_VALUES = 2**21
_PATCHES_A_SIDE = 8  # in a tile; the patches on its rim are solved by its neighbours too
_PATCH_NODE_BYTES = 160


@dataclass(frozen=True, eq=False)
class TaskObservations:
    """What one task is told: its nodes and its own observations."""

    region: AnalysedNodes
    check: BackgroundCheck
    measured: ObservationArrays  # with their values in place of their innovations

    def usable(self, samples: Sequence[Floats]) -> ObservationArrays:
        """Those that pass quality control against the background's `samples` at their places."""
        own = self.measured
        innovation, uncertainty, status = self.check.compare(own.innovation, own.error, samples)
        return replace(own, innovation=innovation, background=uncertainty)[status == Status.USED]


@dataclass(frozen=True, eq=False)
class Assignment:
    """A tile before its method adds the reads of the background."""

    own: TaskObservations
    spans: tuple[slice, ...]  # along the planner's dimensions
    stored: tuple[slice, slice]  # its rows and columns in the background
    within: tuple[slice, ...]  # its spans, rows and columns in the chunk
    places: Ints  # of its observations in the samples
    surroundings: tuple[Ints, Ints]  # the stored rows and columns in which barriers are sought

    def sample_read(self, source: int) -> Read:
        return Read(source, (slice(None), self.places))


def fixed_sizes(shape: Sequence[int], asked: Mapping[int, int]) -> dict[int, int]:
    """The chunk sizes that are asked for, by axis. −1 stands for the whole of one."""
    return {axis: shape[axis] if size == -1 else size for axis, size in asked.items()}


@dataclass(frozen=True, eq=False)
class Planner:
    network: Network
    places: Ints  # of its rows in the samples
    check: BackgroundCheck
    solver: Locality
    geometry: Any  # in the solver's unit of length
    barriers: bool
    dims: tuple[Hashable, ...]  # those that tiles are cut along, besides y and x
    coupling: Coupling
    _trees: dict[tuple[int, ...], tuple[Ints, KDTree]] = field(default_factory=dict)

    @cached_property
    def bands(self) -> PatchBands:
        return PatchBands.of(self.geometry, self.solver.patch_size)

    @cached_property
    def stored(self) -> StoredNodes:
        return StoredNodes.of(self.network.grid)

    @property
    def apart(self) -> tuple[Hashable, ...]:
        """The dimensions whose slices share no observation."""
        return tuple(dim for dim in self.dims if dim not in self.coupling.axes)

    @property
    def together(self) -> tuple[Hashable, ...]:
        """Those whose slices are solved at once. With barriers, each slice has its own coast."""
        return () if self.barriers else tuple(self.coupling.axes)

    def assignments(self, region: Sequence[slice]) -> Iterator[Assignment]:
        """The tiles of a chunk, whose `region` is along `dims`, y and x."""
        *others, rows, columns = region
        cuts = [
            [span]
            if dim in self.together
            else [slice(n, n + 1) for n in range(span.start, span.stop)]
            for dim, span in zip(self.dims, others, strict=True)
        ]
        for part, nodes, around in self.task_nodes(rows, columns):
            nearby = {}
            for spans in itertools.product(*cuts):
                by_dim = dict(zip(self.dims, spans, strict=True))
                if (position := tuple(by_dim[dim].start for dim in self.apart)) not in nearby:
                    members, tree = self.tree(position)
                    nearby[position] = members[nodes.nearby(tree, self.solver)]
                own = nearby[position]
                if self.coupling.axes:
                    own = own[
                        reaching(
                            self._others[own] * self.coupling.active, self.coupling.bounds(by_dim)
                        )
                    ]
                within = tuple(
                    slice(a.start - b.start, a.stop - b.start)
                    for a, b in zip((*spans, part, columns), region, strict=True)
                )
                told = TaskObservations(nodes, self.check, self._measured(own))
                yield Assignment(told, spans, (part, columns), within, self.places[own], around)

    def task_nodes(
        self, rows: slice, columns: slice
    ) -> Iterator[tuple[slice, AnalysedNodes, tuple[Ints, Ints]]]:
        """Runs of stored rows, each with its nodes and with where its barriers are sought."""
        for part, canonical in self.stored.parts(rows, columns):
            nodes = TaskNodes(self.geometry, self.bands, *canonical)
            box = nodes.footprint(self.solver.reach if self.barriers else 0)
            yield part, replace(nodes, grid=self.geometry.crop(*box)), self._stored_box(box)

    def surroundings(self, points: AnalysisPoints) -> tuple[Any, tuple[Ints, Ints] | None]:
        """The geometry that some points need, and with barriers the stored nodes that it has."""
        geometry, reach = self.geometry, self.solver.reach
        if not self.barriers:
            return replace(geometry, x=np.empty((1, 0)), y=np.empty((0, 1))), None
        box = geometry.surroundings(*box_of(geometry, points.nodes, reach), reach)
        return geometry.crop(*box), self._stored_box(box)

    def nodes_of(self, network: Network) -> Floats:
        """Where the rows of a table are, as the solvers take it."""
        return network.nodes

    def _stored_box(self, box: tuple[range, range]) -> tuple[Ints, Ints]:
        grid = self.network.grid
        return grid.rows[box[0]], grid.columns.take(box[1], mode="wrap")

    def observations(self, samples: Sequence[Floats]) -> ObservationArrays:
        """Every row, usable or not, compared with samples that are in memory."""
        own, samples = self._measured(slice(None)), [each[:, self.places] for each in samples]
        innovation, uncertainty, _ = self.check.compare(own.innovation, own.error, samples)
        return replace(own, innovation=innovation, background=uncertainty)

    def targets(self, at: Network, own: Ints) -> AnalysisPoints:
        points = self.geometry.surface.embed(at.x, at.y)
        return AnalysisPoints(points, self.nodes_of(at), self.coupling.scaled(at), own)

    def places_in_space(self) -> Floats:
        """The rows, placed so that those which say most about each other are nearest."""
        points = self.geometry.surface.embed(self.network.x, self.network.y)
        far = 1e3 * (1 + np.nanmax(np.abs(points), initial=0))
        numbers = self.coupling.slice_numbers(self.network, self.dims)
        return np.column_stack([points, np.nan_to_num(self._others), far * numbers])

    def chunks(
        self,
        shape: Sequence[int],
        fixed: Mapping[int, int],
        itemsize: int,
        task_bytes: Callable[[tuple[int, ...]], int],
        lazy: bool,
    ) -> Chunks:
        """Chunks of a result (..., y, x) that are several patches wide, and fit in memory."""
        fixed = fixed_sizes(shape, fixed)
        side = 2 ** math.ceil(math.log2(max(_PATCHES_A_SIDE * self.patch_side, 512)))
        if lazy and math.prod(shape[-2:]) < 2 * side**2:
            side //= 2  # so that several workers have something to do
        # Solving costs far more than writing, so a chunk is no larger than it need be.
        wanted = [*shape[:-2], side, side]
        limits = [min(fixed.get(axis, wanted[axis]), size) for axis, size in enumerate(shape)]
        for axis in sorted(set(range(len(shape) - 2)) - set(fixed)):
            rest = math.prod(limits[:axis] + limits[axis + 1 :])
            limits[axis] = min(limits[axis], max(_CHUNK_VALUES // max(rest, 1), 1))
        sizes = choose_chunks(
            limits,
            horizontal=(-2, -1),
            itemsize=itemsize,
            task_bytes=task_bytes,
            fixed=fixed,
            least_side=256,
        )
        return regular_chunks(shape, [max(*along, 1) for along in sizes])

    @property
    def patch_side(self) -> int:
        return int(np.diff(self.bands.edges).max()) + 2 * self.bands.overlap

    def working_bytes(self, tile: Sequence[int], members: int, water_bytes: int) -> int:
        """What a tile needs for its patches, its observations and its barriers."""
        height, width = self.geometry.shape
        steps = self.geometry.typical_steps()
        halos = [self.solver.reach / step if step else math.inf for step in steps]
        share = math.prod(
            min((side + 2 * (self.patch_side + halo)) / size, 1)
            for side, halo, size in zip(tile, halos, self.geometry.shape, strict=True)
        )
        rows = min(2 * share, 1) * self._busiest
        barriers = share * height * width * (water_bytes + 12) * self.barriers
        return int(_PATCH_NODE_BYTES * self.patch_side**2 + 40 * (members + 14) * rows + barriers)

    def tree(self, position: tuple[int, ...]) -> tuple[Ints, KDTree]:
        """The usable rows of one slice along the dimensions that are `apart`, and their tree."""
        if position not in self._trees:
            network, chosen = self.network, self.network.used
            for dim, at in zip(self.apart, position, strict=True):
                chosen &= network.slices[dim] == at
            rows = np.flatnonzero(chosen)
            points = self.geometry.surface.embed(network.x[rows], network.y[rows])
            self._trees[position] = rows, KDTree(points)
        return self._trees[position]

    @property
    def identity(self) -> Any:
        joined = self.coupling.scales, dict(self.coupling.axes)
        return (
            self.network,
            self.check,
            self.solver,
            self.geometry.surface,
            self.barriers,
            self.dims,
            joined,
        )

    @cached_property
    def _busiest(self) -> int:
        """The most observations in one slice, at most."""
        counts = (np.bincount(self.network.slices[dim] + 1, minlength=1) for dim in self.apart)
        return min((int(count.max()) for count in counts), default=len(self.network))

    @cached_property
    def _nodes(self) -> Floats:
        return self.nodes_of(self.network)

    @cached_property
    def _others(self) -> Floats:
        return self.coupling.scaled(self.network)

    def _measured(self, rows: Ints | slice) -> ObservationArrays:
        network = self.network
        points = self.geometry.surface.embed(network.x[rows], network.y[rows])
        nodes, value, error = (
            column[rows] for column in (self._nodes, network.value, network.error)
        )
        return ObservationArrays(points, nodes, value, error, error, self._others[rows])
