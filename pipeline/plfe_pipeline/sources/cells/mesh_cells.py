"""A mesh's cells. Each is a few quadrilaterals, and neighbours in the list are near in space."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.mesh.cells import cell_pieces, with_faces
from plfe.geometry.mesh.mesh import Mesh
from plfe.geometry.mesh.tangents import tangent_axes
from plfe.geometry.ragged import offsets, runs
from plfe_pipeline.cf.frames import Frame, degrees_of, embedded
from plfe_pipeline.sources.cells.box_overlaps import Quads
from plfe_pipeline.sources.cells.edges import Cells


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshCells(Cells):
    """One row of cells, of which the first belong to the mesh's sites, in their order."""

    starts: Ints  # of each cell's quads, and then the end of the last

    @classmethod
    def of(cls, mesh: Mesh, frame: Frame, count: int, *, repeats: bool = False) -> Self:
        """The cells of `count` stored values. Of several at one site, the first has its cell.

        With `repeats`, the others have it too.
        """
        faced = with_faces(mesh)
        assert faced.faces is not None
        pieces = [cell_pieces(faced, rows) for rows in faced.faces.batches()]
        corners, sites = (np.concatenate(each) for each in zip(*pieces, strict=True))
        site_of = np.full(count, -1)
        site_of[mesh.stored] = runs(np.diff(_value_starts(mesh)))[0]
        own = mesh.stored[_value_starts(mesh)[:-1]]
        others = np.setdiff1d(np.arange(count), own, assume_unique=True)
        owners = np.r_[: len(mesh), site_of[others] if repeats else np.full(len(others), -1)]
        counts = np.bincount(sites, minlength=len(mesh) + 1)
        cell, place = runs(counts[owners])
        corners = corners[np.argsort(sites, kind="stable")[offsets(counts)[owners][cell] + place]]
        x, y = degrees_of(corners) if frame.spherical else (corners[..., 0], corners[..., 1])
        quads, columns = Quads(x[None], y[None], frame), np.r_[own, others].astype(np.int64)
        return cls(quads, np.zeros(1, np.int64), columns, starts=offsets(counts[owners]))

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize(super().__dask_tokenize__(), self.starts)

    def part(self, rows: Ints, columns: Ints) -> "MeshCells":
        cell, place = runs(counts := self.starts[columns + 1] - self.starts[columns])
        chosen, quads = self.starts[columns][cell] + place, self.quads
        quads = Quads(quads.x[:, chosen], quads.y[:, chosen], quads.frame)
        return MeshCells(quads, self.rows, np.arange(len(columns)), starts=offsets(counts))

    def numbers(self) -> Ints:
        return np.repeat(self.columns, np.diff(self.starts))

    def blocks(self, side: int) -> list[tuple[Ints, Ints]]:
        columns = np.arange(len(self.columns))
        return [(self.rows, run) for run in np.split(columns, columns[side**2 :: side**2])]

    def polygons(self) -> tuple[Floats, Floats]:
        """The x and y of each cell's corners, anticlockwise, with the last repeated to fill."""
        frame, cell = self.quads.frame, np.repeat(self.numbers(), 4)
        corners = np.column_stack([cell, self.quads.x.ravel(), self.quads.y.ravel()])
        corners, start = np.unique(corners, axis=0, return_inverse=True)
        start, end = start.ravel(), np.roll(start.reshape(-1, 4), 1, axis=1).ravel()
        sides = (np.minimum(start, end) * len(corners) + np.maximum(start, end))[start != end]
        sides, uses = np.unique(sides, return_counts=True)
        cell, x, y = corners[np.unique(np.divmod(sides[uses == 1], len(corners)))].T
        cell, points = cell.astype(np.int64), embedded(x, y, frame)
        counts = np.bincount(cell, minlength=len(self.columns))
        middles = (
            np.column_stack([np.bincount(cell, v) for v in points.T])[cell] / counts[cell, None]
        )
        axes = tangent_axes(middles, frame.spherical)
        east, north = np.einsum("nck,nk->cn", axes[:, :2], points - middles)
        order = np.append(np.lexsort((np.arctan2(north, east), cell)), -1)
        chosen = offsets(counts)[:-1, None] + np.minimum(
            np.arange(counts.max()), counts[:, None] - 1
        )
        chosen = order[np.where(counts[:, None] > 0, chosen, -1)]
        return np.append(x, np.nan)[chosen], np.append(y, np.nan)[chosen]

    def centroids(self, otherwise: Floats) -> Floats:
        """The centre of area of each site's cell, or for one that has none, `otherwise`."""
        frame, found = self.quads.frame, np.zeros((len(self.columns), 3))
        for rows, columns in self.blocks(256):
            part = self.part(rows, columns)
            a, b, c, d = np.moveaxis(embedded(part.quads.x[0], part.quads.y[0], frame), 1, 0)
            weights = np.linalg.norm([np.cross(b - a, c - a), np.cross(c - a, d - a)], axis=-1)
            moments = weights[0, :, None] * (a + b + c) + weights[1, :, None] * (a + c + d)
            *sums, areas = (
                np.bincount(part.numbers(), each, len(columns))
                for each in (*moments.T, 3 * weights.sum(0))
            )
            found[columns] = np.column_stack(sums) / np.where(areas > 0, areas, np.nan)[:, None]
        found = found[: len(otherwise)]
        if frame.spherical:
            found /= np.linalg.norm(found, axis=1, keepdims=True)
        return np.where(np.isnan(found), otherwise, found)


def _value_starts(mesh: Mesh) -> Ints:
    return np.arange(len(mesh) + 1) if mesh.repeats is None else mesh.repeats
