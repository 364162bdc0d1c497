"""A grid with one axis for each coordinate: geographic, rotated, projected or plain."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints
from plfe_pipeline.cf.frames import METRES_PER_DEGREE
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.cells.edges import Cells, axis_cells
from plfe_pipeline.sources.footprints import Footprint, RowBand, RowInterpolation, bands_of, compact
from plfe_pipeline.sources.grids.ordering import closed_at_poles, coordinate_axis
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.limits import check_target
from plfe_pipeline.sources.nodes import ListedNodes, NodePositions
from plfe_pipeline.sources.source import Box, Source

_STENCIL = 10


class RectilinearGrid(Source):
    """The grid whose columns are at `x` and whose rows are at `y`."""

    along_frame = True

    def __init__(self, layout: Layout, x: xr.DataArray, y: xr.DataArray) -> None:
        spherical = layout.frame.spherical
        self.x = coordinate_axis(x, "longitude" if spherical else None)
        self.y = coordinate_axis(y, "latitude" if spherical else None)
        if self.x.periodic:
            self.y = closed_at_poles(self.y)
        super().__init__(layout, (self.y.axis, self.x.axis), (self.y.stored, self.x.stored))
        if self.y.empty is not None or self.x.empty is not None:
            rows, columns = (
                np.zeros(len(a), bool) if a.empty is None else a.empty for a in (self.y, self.x)
            )
            self.gaps = rows, columns
        if spherical:
            self.poles = tuple(self.y.locate([-90.0, 90.0]).tolist())

    @classmethod
    def of(cls, layout: Layout) -> "RectilinearGrid | None":
        """The grid of two axes, or of 2-D coordinates that only repeat two axes."""
        if not layout.curvilinear:
            return cls(layout, layout.x, layout.y)
        x, y = layout.x.values, layout.y.values
        if not ((x == x[:1]).all() and (y == y[:, :1]).all()):
            return None
        return cls(layout, layout.x[0], layout.y[:, 0])

    @property
    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        return self.y.extent, self.x.extent

    def canonical_coordinates(self) -> tuple[Floats, Floats]:
        return self.x.nodes[None, :], self.y.nodes[:, None]

    def node_indices(self) -> TensorIndices:
        (ty, tx), x = self.canonical_order(), self.node_coordinates()[0][0]
        return TensorIndices(ty, np.where(np.isnan(tx), np.round(self.x.locate(x)), tx))

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize(repr(self.frame), self.x.labels, self.y.labels, self.rows, self.columns)

    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        return self.y.outside_gaps(self.y.locate(y)), self.x.outside_gaps(self.x.locate(x))

    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        x, y = np.broadcast_arrays(self.x.position(tx), self.y.position(ty))
        return x, y

    def jacobian(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
        east, north = self._unit_lengths(ty)
        return self.x.slope(tx) * east, np.zeros(()), np.zeros(()), self.y.slope(ty) * north

    def slopes(self, d_dx: Any, d_dy: Any, ty: Floats, tx: Floats) -> tuple[Any, Any]:
        east, north = self._unit_lengths(ty)
        east = np.where(east > 1e-12 * north, east, np.nan)  # A pole has no length to the east.
        return d_dx / (self.x.fit_unit * east), d_dy / (self.y.fit_unit * north)

    def footprint(self, rows: tuple[int, int], columns: tuple[int, int]) -> Footprint:
        wanted = np.arange(*columns)
        bands = []
        for shown, crossings, void in bands_of(rows, len(self.y), self.y.mirrors):
            across = crossings % 2 == 1
            read, interpolation = self._opposite(wanted) if across else (wanted, None)
            stored = compact(self.rows[shown]), compact(self.columns[read % len(self.x)])
            bands.append(RowBand(*stored, across, void, interpolation))
        return self._with_gaps(bands, rows, columns, self.y.mirrors)

    def nodes_across(self, end: int) -> tuple[int, Ints]:
        opposite = np.rint(self.x.locate(self.x.nodes + 180)).astype(np.int64)
        return end * (len(self.y) - 1), opposite % len(self.x)

    def nodes_near(self, box: Box, margin: int) -> tuple[Bools, Bools]:
        return self.y.near(box[1], box[3], margin), self.x.near(box[0], box[2], margin)

    def patch_bounds(self, boxes: Floats, view: Box | None = None) -> Floats:
        """Here they are coordinates, with longitudes near those in `view`."""
        x, y = self.x.position(boxes[..., 0::2]), self.y.position(boxes[..., 1::2])
        if self.x.angle:
            own = self.x.labels if self.x.periodic else self.x.nodes
            middle = np.mean(own if view is None else view[0::2])
            x += 360 * np.round((middle - x[0].mean(1, keepdims=True)) / 360)
        return np.stack([x, y], -1).reshape(boxes.shape)

    @property
    def patch_period(self) -> float:
        return 360 * self.frame.spherical

    def cells(self) -> Cells:
        return axis_cells(self.layout, self.x, self.y)

    def bounds(self) -> Box:
        (west, east), (south, north) = self.x.ends(), self.y.ends()
        return west, south, east, north

    def grid_at(self, ty: Floats, tx: Floats, lazy: bool) -> tuple[Layout, NodePositions]:
        if self.layout.curvilinear:
            return super().grid_at(ty, tx, lazy)
        nodes = self._nodes_at(ty, tx)
        return self.layout.with_positions(nodes.x, nodes.y), nodes

    def _nodes_at(self, ty: Floats, tx: Floats) -> ListedNodes:
        return ListedNodes(self.x.label(tx), self.y.label(ty))

    def stepped(self, dx: float, dy: float) -> Layout:
        """Here the steps run along the source's own axes, from its first node."""
        if self.layout.curvilinear:
            return self._at_multiples(super().bounds(), dx, dy)
        check_target(self.y.count_at(dy), self.x.count_at(dx))
        return self.layout.with_positions(self.x.stepped(dx), self.y.stepped(dy))

    def refined(self, factor: int) -> tuple[Floats, Floats]:
        return self._between_nodes(self.y.refined(factor), self.x.refined(factor))

    def _unit_lengths(self, ty: ArrayLike) -> tuple[Any, float]:
        """The length of one unit of x, and of y."""
        if not self.frame.spherical:
            return 1.0, 1.0
        return METRES_PER_DEGREE * np.cos(np.radians(self.y.position(ty))), METRES_PER_DEGREE

    def _opposite(self, columns: Ints) -> tuple[Ints, RowInterpolation | None]:
        """The columns half a turn away, or those from which to interpolate there."""
        size = len(self.x)
        if self.x.even and size % 2 == 0:
            return columns + size // 2, None
        t = self.x.locate(self.x.nodes[columns % size] + 180)
        west = np.floor(t + 1e-9).astype(int)
        near = west[:, None] + np.arange(_STENCIL) - (_STENCIL // 2 - 1)
        offsets = self.x.position(near) - self.x.position(t)[:, None]
        gaps = offsets[:, None, :] - offsets[:, :, None]
        same = np.eye(_STENCIL, dtype=bool)
        weights = np.where(same, 1, offsets[:, None, :] / np.where(same, 1, gaps)).prod(-1)
        read, place = np.unique(near % size, return_inverse=True)
        return read, RowInterpolation(place.reshape(near.shape), weights, np.round(t - west, 9))
