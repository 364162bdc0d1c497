"""The rules by which a source's cells are integrated. Areas on a sphere are in square metres."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.covers import Cover
from plfe.geometry.quadrature import ORDER, gauss_points
from plfe_pipeline.cf.frames import EARTH_RADIUS, METRES_PER_DEGREE, Frame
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

    def densities(self, row: Ints, column: Ints) -> Floats:
        """The area for a unit share of each listed cell, at its points (cell, y, x)."""
        grid, rows, columns = self.grid, span_of(row), span_of(column)
        (y, x), row, column = self._lines(rows, columns), row - rows.start, column - columns.start
        sizes, points = (
            (np.diff(y)[row] * np.diff(x)[column])[:, None, None],
            gauss_points(y)[:, None],
        )
        if not grid.along_frame:
            stretch = grid.area_density(points, gauss_points(x))
            return sizes * stretch.reshape(len(y) - 1, ORDER, -1, ORDER)[row, :, column]
        if not grid.frame.spherical:
            return sizes
        return sizes * METRES_PER_DEGREE**2 * np.cos(np.radians(points)).reshape(-1, ORDER, 1)[row]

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


def span_of(cells: Ints) -> slice:
    return slice(int(cells.min()), int(cells.max()) + 1)
