"""The rules by which a source's cells are integrated. Areas on a sphere are in square metres."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.geometry.covers import Cover
from plfe.geometry.quadrature import ORDER, gauss_points
from plfe_pipeline.cf.frames import EARTH_RADIUS, METRES_PER_DEGREE, Frame
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.sources.cells.box_overlaps import Quads
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class GaussCells:
    """Gauss points on canonical cells that end half-way between nodes, for integrating a fit."""

    grid: Source

    def __dask_tokenize__(self) -> Any:
        return "fitted", self.grid.__dask_tokenize__()

    def points(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The row and the column indices of the Gauss points."""
        y, x = map(gauss_points, self._lines(rows, columns))
        return self.grid.locate(x, y) if self.grid.along_frame else (y, x)

    def densities(self, rows: slice, columns: slice, needed: Bools) -> tuple[Floats, Floats]:
        """The area for a unit share of each `needed` cell at its points, as two factors.

        One broadcasts to (rows, ORDER, columns, ORDER), and the other is for each column.
        """
        y, x = self._lines(rows, columns)
        heights = np.repeat(np.diff(y), ORDER).reshape(-1, ORDER, 1, 1)
        if not self.grid.along_frame:
            asked = self.grid.__dask_tokenize__(), y, x, needed
            stretch = reused(asked, partial(self._stretch, *asked[1:]), lambda made: made.nbytes)
            heights = heights * stretch
        elif self.grid.frame.spherical:
            heights *= (
                np.cos(np.radians(gauss_points(y))).reshape(heights.shape) * METRES_PER_DEGREE**2
            )
        return heights, np.diff(x)

    def _stretch(self, y: Floats, x: Floats, needed: Bools) -> Floats:
        """The area for each unit of index space."""
        stretch = self.grid.area_density(gauss_points(y)[:, None], gauss_points(x))
        stretch = stretch.reshape(len(needed), ORDER, -1, ORDER)
        return np.where(needed[:, None, :, None], stretch, 0)

    def _lines(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The cells' edges: coordinates on a grid along its frame, and else indices."""
        ty, tx = self.grid.cell_edges(rows, columns)
        if self.grid.along_frame:
            return self.grid.position(ty, 0)[1], self.grid.position(0, tx)[0]
        return ty, tx

    def cover(self, shapes: Any, own: Frame) -> tuple[Cover, Floats]:
        """How regions in the frame `own` cover the cells, and the regions' areas."""
        from plfe_pipeline.sources.cells import region_cover

        grid = self.grid
        y, x = self._lines(*(slice(0, size) for size in grid.shape))
        if grid.along_frame:
            cover, areas = region_cover.cover_of_boxes(shapes, own, grid.frame, (y, x), False)
        else:
            quads = Quads.of_lattice(*grid.position(y[:, None], x), grid.frame)
            if (absent := grid.absent_cells()) is not None:
                quads.x[absent] = np.nan
            cells = Cells(quads, grid.rows, grid.columns)
            regions, areas = region_cover.outlines_of(shapes, own, cells)
            cover = region_cover.cover_of_curved_cells(grid, cells, regions)
        return cover, areas * square_unit(grid.frame)


@dataclass(frozen=True, eq=False)
class PolygonCells:
    """The cells of conservative means: for values that are constant over each, or a mesh's fit."""

    cells: Cells
    order: int = 1  # Gauss points each way

    def __dask_tokenize__(self) -> Any:
        return self._token

    @cached_property
    def _token(self) -> str:
        from dask.base import tokenize

        return tokenize(self.cells, self.order)

    def areas(self, rows: slice, columns: slice) -> Floats:
        from plfe_pipeline.sources.cells.outlines import Outlines

        part = self.cells.part(*(np.arange(run.start, run.stop) for run in (rows, columns)))
        frame, boxes = part.quads.frame, part.box_cells
        areas = boxes.areas(part.shape) if boxes else Outlines.of_cells(part, frame).areas
        return areas.reshape(part.shape) * square_unit(frame)

    def cover(self, shapes: Any, own: Frame) -> tuple[Cover, Floats]:
        from plfe_pipeline.sources.cells import region_cover

        frame = self.cells.quads.frame
        if boxes := self.cells.box_cells:
            lines = boxes.y.lines, boxes.x.lines
            cover, areas = region_cover.cover_of_boxes(shapes, own, frame, lines, True)
        else:
            regions, areas = region_cover.outlines_of(shapes, own, self.cells)
            cover = region_cover.cover_of_polygons(self.cells, regions, self.order)
        return cover, areas * square_unit(frame)


def square_unit(frame: Frame) -> float:
    """What an area on the unit sphere, or in a plane, is in the units of an integral."""
    return EARTH_RADIUS**2 if frame.spherical else 1.0
