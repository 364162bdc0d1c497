"""The tiles of one chunk of a mesh's evaluation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.frames import embedded
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.operators.tiles import target_groups
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.sources.indices import TargetIndices
from plfe_pipeline.sources.source import Source

if TYPE_CHECKING:
    from plfe.meshes.part import MeshPart

TILE_SITES = 2**19  # about the most in the cores of one tile
_GROUP, _MOST_GROUPS = 256, 128  # Patches with near numbers are counted as one group.
PART_BYTES = 130  # for each site


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """Gives the tiles of a region of (quantities, *other dimensions, *targets)."""

    grid: Source
    targets: TargetIndices
    method: BlockMethod
    patches_per_task: int | None = None

    def __call__(self, region: Region) -> list[Tile]:
        count = len(self.targets.shape)
        whole = tuple(slice(0, part.stop - part.start) for part in region)
        if not all(part.stop for part in whole):
            return []
        return [
            Tile(
                mesh_tile,
                (part, self.method),
                (Read(0, (*region[1:-count], slice(0, 1), stored)),),
                None if place == whole[-count:] else (*whole[:-count], *place),
            )
            for place, part, stored in self.parts(region[-count:])
        ]

    def parts(self, region: Region) -> list[tuple[Region, "MeshPart", Ints]]:
        """Where each tile is among some targets, its part of the mesh, and the values it reads."""
        locate: Any = self.targets.locate
        ty, tx = np.broadcast_arrays(*locate(*region))
        # Every variable and every chunk of steps asks again.
        asked = self.grid.__dask_tokenize__(), ty, tx, self.method.reach, self.patches_per_task
        return reused(
            asked,
            partial(self._parts, embedded(tx, ty, self.grid.frame)),
            lambda made: sum(PART_BYTES * len(p.points) + 32 * len(p.targets) for _, p, _ in made),
        )

    def _parts(self, points: Floats) -> list[tuple[Region, "MeshPart", Ints]]:
        from plfe.meshes.part import MeshPart  # It loads SciPy.

        mesh, cores, reach = self.grid.mesh, self.grid.cores, self.method.reach
        assert mesh is not None and cores is not None
        target, site = mesh.anchors(points.reshape(-1, 3), reach)
        groups, parts = np.full(points.shape[:-1], target_groups.NO_GROUP), []
        groups.flat[target] = cores.patch[site] // (1 if self.patches_per_task else _GROUP)
        numbers = np.arange(groups.size).reshape(groups.shape)
        for place in target_groups.regions(groups, self.patches_per_task or _MOST_GROUPS):
            own = numbers[place].ravel()
            first, last = np.searchsorted(target, [own[0], own[-1] + 1])
            at = np.searchsorted(own, target[first:last])
            among = own[at] == target[first:last]
            if among.any():
                anchors = at[among], site[first:last][among]
                part = MeshPart.of(mesh, cores, points[place].reshape(-1, 3), anchors, reach)
                parts.append((place, *part))
        return parts


def mesh_tile(
    _: Any, blocks: Sequence[NDArray[Any]], out: NDArray[Any], part: "MeshPart", method: BlockMethod
) -> None:
    (block,) = blocks
    slices = math.prod(block.shape[:-2])
    flat = np.empty((len(out), slices, len(part.targets)), out.dtype)
    method.on_mesh(part, block.reshape(slices, block.shape[-1]), flat)
    out[...] = flat.reshape(out.shape)
