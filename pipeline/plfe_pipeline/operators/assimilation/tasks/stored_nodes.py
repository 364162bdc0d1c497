"""A grid as the assimilation's numerics see it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Ints
from plfe.geometry.grid_geometry import GridGeometry
from plfe.geometry.surfaces import FlatSurface, SphericalSurface, Surface
from plfe_pipeline.cf.frames import EARTH_RADIUS
from plfe_pipeline.sources.source import Source


def surface_of(grid: Source, unit: float) -> Surface:
    """What the grid lies on, with `unit` as the length 1: kilometres on a sphere."""
    if grid.frame.spherical:
        return SphericalSurface(EARTH_RADIUS / 1000 / unit)
    return FlatSurface(unit)


def geometry_of(grid: Source, unit: float) -> GridGeometry:
    """The canonical nodes."""
    surface = surface_of(grid, unit)
    x, y = grid.canonical_coordinates()
    return GridGeometry(surface, x, y, grid.shape, grid.axes[1].periodic, _seams(grid))


def _seams(grid: Source) -> Ints:
    height, width = grid.shape
    columns = np.arange(width)
    seams = [np.empty((0, 4), dtype=np.int64)]
    for end in np.flatnonzero(grid.axes[0].closed).tolist():
        pairs = np.broadcast_arrays(end * (height - 1), columns, *grid.nodes_across(end))
        seams.append(np.column_stack(pairs))
    return np.concatenate(seams)


@dataclass(frozen=True, eq=False)
class StoredNodes:
    """The canonical node that each stored one is, or repeats."""

    rows: Ints
    columns: Ints
    folded: dict[int, Ints]  # the columns of each row that repeats another across a fold

    @classmethod
    def of(cls, grid: Source) -> "StoredNodes":
        targets, (tall, wide) = grid.node_indices(), grid.layout.shape
        ty, tx = (
            np.broadcast_to(t, (tall, wide)) for t in targets.locate(slice(None), slice(None))
        )
        rows = np.nan_to_num(grid.canonical_order()[0], nan=-1).astype(np.int64)
        repeats = np.flatnonzero(rows < 0).tolist()
        rows[repeats] = np.rint(np.nan_to_num(np.nanmedian(ty[repeats], axis=1))) if repeats else 0

        def columns(row: int) -> Ints:
            return np.nan_to_num(tx[row]).astype(np.int64) % grid.shape[1]

        middle = grid.rows[len(grid.rows) // 2]
        return cls(rows, columns(middle), {row: columns(row) for row in repeats})

    def parts(self, rows: slice, columns: slice) -> Iterator[tuple[slice, tuple[Ints, Ints]]]:
        """Cut stored rows into runs, each with its canonical rows and columns."""
        cuts = {at for row in self.folded for at in (row, row + 1) if rows.start < at < rows.stop}
        for start, stop in itertools.pairwise(sorted({rows.start, rows.stop, *cuts})):
            across = self.folded.get(start, self.columns)
            yield slice(start, stop), (self.rows[start:stop], across[columns])
