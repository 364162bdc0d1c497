"""Plan the tiles of an analysis, each with only the observations that can reach it."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Floats, Ints
from plfe.assimilation.ensemble_filter import EnsembleFilter
from plfe.assimilation.local_problems import TaskNodes
from plfe.assimilation.observations import ObservationArrays
from plfe.assimilation.optimal_interpolation import OptimalInterpolation
from plfe.geometry.grid_geometry import GridGeometry
from plfe.patches.blended.bands import PatchBands
from plfe_pipeline.engine.graph.tiles import Read
from plfe_pipeline.engine.indexing import Chunks, regular_chunks
from plfe_pipeline.engine.memory.budget import choose_chunks
from plfe_pipeline.operators.assimilation.meshes import StoredNodes, mesh_of
from plfe_pipeline.operators.assimilation.network import Network
from plfe_pipeline.operators.assimilation.screening import Screen, Status

_CHUNK_VALUES = 2**21
_PATCHES_A_SIDE = 8  # in a tile; the patches on its rim are solved by its neighbours too
_PATCH_NODE_BYTES = 160


@dataclass(frozen=True, eq=False)
class Share:
    """What one task is told: its nodes and its own observations."""

    region: TaskNodes
    screen: Screen
    points: Floats
    nodes: Floats
    value: Floats
    error: Floats

    def observations(self, samples: Sequence[Floats]) -> ObservationArrays:
        """Those that pass quality control against the background's `samples` at their places."""
        innovation, uncertainty, status = self.screen.compare(self.value, self.error, samples)
        observations = ObservationArrays(
            self.points, self.nodes, innovation, self.error, uncertainty
        )
        return observations[status == Status.USED]


@dataclass(frozen=True, eq=False)
class Assignment:
    """A tile before its method adds the reads of the background."""

    share: Share
    position: tuple[int, ...]  # along the dimensions that are analysed apart
    stored: tuple[slice, slice]  # its rows and columns in the background
    within: tuple[slice, ...]  # its position, rows and columns in the chunk
    places: Ints  # of its observations in the samples
    surroundings: tuple[Ints, Ints]  # the stored rows and columns in which barriers are sought

    def sample_read(self, source: int) -> Read:
        return Read(source, (slice(None), self.places))


@dataclass(frozen=True, eq=False)
class Planner:
    network: Network
    screen: Screen
    mesh: GridGeometry
    bands: PatchBands
    stored: StoredNodes
    reach: float
    barriers: bool
    dims: tuple[Hashable, ...]  # analysed apart, slice by slice
    _trees: dict[tuple[int, ...], tuple[Ints, KDTree]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        network: Network,
        screen: Screen,
        solver: OptimalInterpolation | EnsembleFilter,
        length: float,
        barriers: bool,
        dims: tuple[Hashable, ...],
    ) -> "Planner":
        """The planner for a solver whose distances are in units of `length`."""
        mesh = mesh_of(network.grid, length)
        bands, stored = PatchBands.of(mesh, solver.patch_size), StoredNodes.of(network.grid)
        return cls(network, screen, mesh, bands, stored, solver.reach, barriers, dims)

    def assignments(self, region: Sequence[slice]) -> Iterator[Assignment]:
        """The tiles of a chunk, whose `region` is along `dims`, y and x."""
        *apart, rows, columns = region
        for part, canonical in self.stored.parts(rows, columns):
            nodes = TaskNodes(self.mesh, self.bands, *canonical)
            box = nodes.footprint(self.reach if self.barriers else 0)
            cropped = replace(nodes, grid=self.mesh.crop(*box))
            grid = self.network.grid
            surroundings = grid.rows[box[0]], grid.columns.take(box[1], mode="wrap")
            for position in itertools.product(*(range(s.start, s.stop) for s in apart)):
                members, tree = self._tree(position)
                own = members if math.isinf(self.reach) else members[nodes.nearby(tree, self.reach)]
                spans = (*(slice(at, at + 1) for at in position), part, columns)
                within = tuple(
                    slice(a.start - b.start, a.stop - b.start)
                    for a, b in zip(spans, region, strict=True)
                )
                share, places = self._share(cropped, own), self.network.places[own]
                yield Assignment(share, position, (part, columns), within, places, surroundings)

    def chunks(
        self,
        shape: Sequence[int],
        fixed: Mapping[int, int],
        itemsize: int,
        task_bytes: Callable[[tuple[int, ...]], int],
        lazy: bool,
    ) -> Chunks:
        """Chunks of a result (..., y, x) that are several patches wide, and fit in memory."""
        fixed = {axis: shape[axis] if size == -1 else size for axis, size in fixed.items()}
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
        height, width = self.mesh.shape
        steps = [float(np.median(s)) for s in self.mesh.spacings(range(height), range(width))]
        halos = [self.reach / step if step else math.inf for step in steps]
        share = math.prod(
            min((side + 2 * (self.patch_side + halo)) / size, 1)
            for side, halo, size in zip(tile, halos, self.mesh.shape, strict=True)
        )
        rows = min(2 * share, 1) * self._busiest
        barriers = share * height * width * (water_bytes + 12) * self.barriers
        return int(_PATCH_NODE_BYTES * self.patch_side**2 + 40 * (members + 10) * rows + barriers)

    @property
    def _busiest(self) -> int:
        """The most observations in one slice, at most."""
        counts = (np.bincount(self.network.slices[dim] + 1, minlength=1) for dim in self.dims)
        return min((int(count.max()) for count in counts), default=len(self.network))

    def _share(self, region: TaskNodes, rows: Ints) -> Share:
        network = self.network
        points = self.mesh.surface.embed(network.x[rows], network.y[rows])
        columns = (column[rows] for column in (network.nodes, network.value, network.error))
        return Share(region, self.screen, points, *columns)

    def _tree(self, position: tuple[int, ...]) -> tuple[Ints, KDTree]:
        if position not in self._trees:
            network = self.network
            chosen = network.status == Status.USED
            for dim, at in zip(self.dims, position, strict=True):
                chosen &= network.slices[dim] == at
            rows = np.flatnonzero(chosen)
            points = self.mesh.surface.embed(network.x[rows], network.y[rows])
            self._trees[position] = rows, KDTree(points)
        return self._trees[position]

    @property
    def identity(self) -> Any:
        return self.network, self.screen, self.mesh.surface, self.barriers, self.dims
