"""An unstructured mesh as a source. Its values are one row, and its indices are its coordinates."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats
from plfe.errors import InputError
from plfe.geometry.mesh.faces import Faces
from plfe.geometry.mesh.mesh import Mesh
from plfe.patches.mesh.cores import Cores
from plfe_pipeline.cf.frames import embedded
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.positions import points_of
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.mesh_cells import MeshCells
from plfe_pipeline.sources.indices import GridIndices, MappedIndices, TabledIndices
from plfe_pipeline.sources.source import Source


def mesh_of(layout: Layout) -> Mesh:
    """The sites, links and faces of a layout that is on a mesh."""
    mesh, frame = layout.mesh, layout.frame
    assert mesh is not None
    points = embedded(layout.x.values[0], layout.y.values[0], frame)
    if mesh.corners is None:
        return Mesh.of_nodes(points, frame.spherical)
    vertices = points if layout.location == "node" else points_of(mesh.places["node"], frame)
    faces, edges = Faces(frame.spherical, vertices, mesh.corners), mesh.edges
    return Mesh.on_faces(
        faces, layout.location, points, edges if layout.location == "edge" else None
    )


class MeshSource(Source):
    """The values on a mesh's nodes, on its faces or on its edges."""

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("mesh", "cores")}

    @cached_property
    def mesh(self) -> Mesh:  # type: ignore[override]
        return self._original.mesh if self._original else mesh_of(self.layout)  # type: ignore[return-value]

    @cached_property
    def cores(self) -> Cores:  # type: ignore[override]
        return self._original.cores if self._original else Cores.of(self.mesh.links)  # type: ignore[return-value]

    @cached_property
    def _token(self) -> str:
        from dask.base import tokenize

        layout, mesh = self.layout, self.layout.mesh
        assert mesh is not None
        positions = [each.values for each in (layout.x, layout.y, *mesh.places["node"])]
        return tokenize(repr(self.frame), layout.location, positions, mesh.corners, mesh.edges)

    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        ty, tx = np.broadcast_arrays(np.asarray(y, float), np.asarray(x, float))
        return ty, tx

    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        return self.locate(ty, tx)

    def covers(self, ty: Floats, tx: Floats, reach: int = 0) -> Bools:
        points = embedded(tx, ty, self.frame)
        covered = np.zeros(points.shape[:-1], bool)
        covered.flat[self.mesh.anchors(points.reshape(-1, 3), reach)[0]] = True
        return covered

    def cells(self) -> Cells:
        return MeshCells.of(self.mesh, self.frame, self.shape[1])

    def node_indices(self) -> GridIndices:
        x, y = self.node_coordinates()
        return MappedIndices(self.layout.shape, TabledIndices(y, x), ("nodes", self))

    def outer_coordinates(self) -> tuple[Floats, Floats]:
        assert self.layout.mesh is not None
        x, y = self.layout.mesh.places["node"]
        return x.values, y.values

    def refined(self, factor: int) -> tuple[Floats, Floats]:
        raise InputError(
            "refine cuts a grid's rows and columns, and a mesh has none. Give resolution or like."
        )
