"""The Source interface: where a field's nodes are, and how they join up.

The numerics work in canonical index space, and anchor their patches at node 0. So that flipping,
transposing or rolling a field does not change an answer, canonical axes ascend and a closed one
starts at a fixed meridian. Index pairs are (y, x), and coordinate pairs (x, y).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe.patches.grid.axis import Axis
from plfe_pipeline.cf.frames import EARTH_RADIUS, Frame, east_and_north, embedded
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.cells.box_overlaps import Quads
from plfe_pipeline.sources.cells.corners import sound_corners
from plfe_pipeline.sources.cells.edges import Cells, given_quads
from plfe_pipeline.sources.footprints import Footprint, RowBand, compact, reflected
from plfe_pipeline.sources.indices import (
    GridIndices,
    MappedIndices,
    TabledIndices,
    TensorIndices,
    within,
)
from plfe_pipeline.sources.limits import check_target
from plfe_pipeline.sources.nodes import IndexedNodes, ListedNodes, NodePositions, coordinate_array

if TYPE_CHECKING:
    from plfe.geometry.mesh.mesh import Mesh
    from plfe.patches.mesh.cores import Cores

Box = tuple[float, float, float, float]

_NUDGE = 1e-4  # in cells, for the derivatives of `position`


class Source(ABC):
    """Nodes in rows and columns, placed by a smooth map from indices to coordinates.

    A kind of source supplies that map, as `position` and `locate`. Every other answer follows from
    those two, and a kind overrides the ones that it can give exactly or more quickly.
    """

    # Whether the rows run along the frame's x and the columns along its y. `locate` then finds
    # each index from one coordinate alone, so its x and y need not have one shape.
    along_frame = False
    # The row index of the south and of the north pole, where the columns are meridians.
    poles = (np.nan, np.nan)
    # The stored nodes that have no position, and so do not exist, if there are any.
    missing: Bools | None = None
    # Where the positions jump, as between two swaths: the canonical rows and columns that stand for
    # the jumps and hold no node; and whether a jump ever goes back over ground that is covered.
    gaps: tuple[Bools, Bools] | None = None
    overlaps_itself = False
    # A mesh has these in place of rows and columns.
    mesh: "Mesh | None" = None
    cores: "Cores | None" = None
    _original: "Source | None" = None

    def __init__(
        self,
        layout: Layout,
        axes: tuple[Axis, Axis] | None = None,
        order: tuple[Ints, Ints] | None = None,
    ) -> None:
        """`order` says where each canonical row and column is stored; by default, in place."""
        self.layout = layout
        self.axes = axes or (Axis(layout.shape[0]), Axis(layout.shape[1]))
        self.rows: Ints
        self.columns: Ints
        self.rows, self.columns = order or (np.arange(self.shape[0]), np.arange(self.shape[1]))

    def __dask_tokenize__(self) -> Any:
        return self._token

    @cached_property
    def _token(self) -> str:
        from dask.base import tokenize

        nodes = self.stored_nodes
        kind = type(self).__name__
        return tokenize(kind, repr(self.frame), nodes.x, nodes.y, self.rows, self.columns)

    def under(self, layout: Layout, shares_work: bool) -> Self:
        """The same nodes as another object names them, without working out again how they join."""
        twin = copy(self)
        twin.layout, twin._original = layout, self.original if shares_work else None
        return twin

    @property
    def original(self) -> "Source":
        """The source under which targets keep what they have worked out about these nodes."""
        return self._original or self

    # Dimensions and nodes

    @property
    def dims(self) -> tuple[Hashable, Hashable]:
        return self.layout.dims

    @property
    def frame(self) -> Frame:
        return self.layout.frame

    @property
    def shape(self) -> tuple[int, int]:
        return self.axes[0].size, self.axes[1].size

    @property
    def has_compass_axes(self) -> bool:
        """Whether the rows run east and the columns north, everywhere."""
        return self.along_frame and self.frame.kind == "geographic"

    @property
    def has_frame_axes(self) -> bool:
        """Whether its x and y point along those of its frame."""
        return self.along_frame or self.layout.mesh is not None

    @property
    def stored_nodes(self) -> ListedNodes:
        return ListedNodes(np.asarray(self.layout.x, float), np.asarray(self.layout.y, float))

    def node_coordinates(self) -> tuple[Floats, Floats]:
        """The x and y of every node, as stored."""
        return self.stored_nodes(slice(None), slice(None))

    def outer_coordinates(self) -> tuple[Floats, Floats]:
        """The x and y of places among which are the source's furthest each way."""
        return self.node_coordinates()

    def canonical_coordinates(self) -> tuple[Floats, Floats]:
        """The x and y of the canonical nodes, as arrays that broadcast to `shape`."""
        x, y = (stored[np.ix_(self.rows, self.columns)] for stored in self.node_coordinates())
        return x, y

    def canonical_order(self) -> tuple[Floats, Floats]:
        """The canonical index of each stored row and column, or NaN for one that is a repeat."""
        orders = np.full(self.layout.shape[0], np.nan), np.full(self.layout.shape[1], np.nan)
        for axis, stored in enumerate((self.rows, self.columns)):
            real = np.flatnonzero(~self.gaps[axis]) if self.gaps else np.arange(len(stored))
            orders[axis][stored[real]] = real
        return orders

    def node_indices(self) -> GridIndices:
        """Every stored node in its stored order, repeated rows and columns too."""
        ty, tx = self.canonical_order()
        if np.isfinite(ty).all() and np.isfinite(tx).all():
            return TensorIndices(ty, tx)
        (rows, columns), (x, y) = np.meshgrid(ty, tx, indexing="ij"), self.node_coordinates()
        repeated = np.isnan(rows + columns)
        rows[repeated], columns[repeated] = np.round(self.locate(x[repeated], y[repeated]))
        return MappedIndices(self.layout.shape, TabledIndices(rows, columns), ("nodes", self))

    # Where points fall

    @abstractmethod
    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        """The indices of points. More than `reach` nodes off the grid, they may be NaN."""

    @abstractmethod
    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        """The coordinates at fractional indices."""

    def covers(self, ty: Floats, tx: Floats, reach: int = 0) -> Bools:
        """Whether each place is in a cell of the grid, or within `reach` nodes of one."""
        return within(self.axes[0], ty, reach) & within(self.axes[1], tx, reach)

    def jacobian(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
        """Eastward distance per column and per row, then northward: in metres on a sphere."""
        ty, tx = np.asarray(ty, float), np.asarray(tx, float)

        def change(dy: float, dx: float) -> Floats:
            ahead = embedded(*self.position(ty + dy, tx + dx), self.frame)
            return (ahead - embedded(*self.position(ty - dy, tx - dx), self.frame)) / (2 * _NUDGE)

        return self._in_frame(self.position(ty, tx), change(0, _NUDGE), change(_NUDGE, 0))

    def _in_frame(
        self, at: tuple[Floats, Floats], per_column: Floats, per_row: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The Jacobian, from the changes of a point in space."""
        if not self.frame.spherical:
            return per_column[..., 0], per_row[..., 0], per_column[..., 1], per_row[..., 1]
        xx, xy, yx, yy = (
            EARTH_RADIUS * (direction * change).sum(-1)
            for direction in east_and_north(*at)
            for change in (per_column, per_row)
        )
        return xx, xy, yx, yy

    def area_density(self, ty: Floats, tx: Floats) -> Floats:
        """The area that a unit of index space covers: in square metres on a sphere."""
        xx, xy, yx, yy = self.jacobian(ty, tx)
        return np.abs(xx * yy - xy * yx)

    def slopes(self, d_dx: Any, d_dy: Any, ty: Floats, tx: Floats) -> tuple[Any, Any]:
        """Turn a fit's derivatives into eastward and northward ones: per metre on a sphere."""
        xx, xy, yx, yy = self.jacobian(ty, tx)
        area = xx * yy - xy * yx
        area = np.where(area == 0, np.nan, area)
        return d_dx * (yy / area) - d_dy * (yx / area), d_dy * (xx / area) - d_dx * (xy / area)

    # The nodes that a region needs

    def footprint(self, rows: tuple[int, int], columns: tuple[int, int]) -> Footprint:
        """How to read these ranges of nodes, which may pass a periodic or closed end."""
        across = self.columns[np.arange(*columns) % len(self.columns)]
        band = RowBand(compact(self.rows[slice(*rows)]), compact(across))
        return self._with_gaps([band], rows, columns, (None, None))

    def _with_gaps(
        self, bands: list[RowBand], rows: tuple[int, int], columns: tuple[int, int], mirrors: Any
    ) -> Footprint:
        gaps = None
        if self.gaps:
            shown = reflected(np.arange(*rows), self.shape[0], mirrors)[0]
            gaps = (
                self.gaps[0].take(shown, mode="clip"),
                self.gaps[1].take(range(*columns), mode="wrap"),
            )
        return Footprint(tuple(bands), (rows[0], columns[0]), gaps)

    def nodes_across(self, end: int) -> tuple[int, Ints]:
        """The canonical row, and the column for each column, that lie past a closed end."""
        ghost = self.shape[0] if end else -1
        ((rows, columns),) = self.footprint((ghost, ghost + 1), (0, self.shape[1])).parts
        ty, tx = self.canonical_order()
        return int(ty[rows][0]), tx[columns].astype(np.int64)

    def nodes_near(self, box: Box, margin: int) -> tuple[Bools, Bools]:
        """Which rows and columns may be within `margin` nodes of a box of `patch_bounds`."""
        return np.ones(self.shape[0], bool), np.ones(self.shape[1], bool)

    def patch_bounds(self, boxes: Floats, view: Box | None = None) -> Floats:
        """(core or window, patches, 4) indices as a user reads them: here, as stored indices."""
        sides = []
        for side, stored in enumerate((self.columns, self.rows)):
            ends = boxes[..., side::2]
            if side == 0 and self.axes[1].periodic:
                ends = ends - len(stored) * (ends[0].mean(1, keepdims=True) // len(stored))
            node = np.clip(ends[0].mean(1, keepdims=True).round(), 0, len(stored) - 1).astype(int)
            sides.append(np.sort(stored[node] + _direction(stored) * (ends - node)))
        return np.stack(sides, -1).reshape(boxes.shape)

    @property
    def patch_period(self) -> float:
        """The distance along x after which `patch_bounds` repeat, or 0."""
        return self.shape[1] * self.axes[1].periodic

    # Cells

    @property
    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The ranges of indices that the cells cover once."""
        return (-0.5, self.shape[0] - 0.5), (-0.5, self.shape[1] - 0.5)

    def cell_edges(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        """The row and the column indices at which some canonical cells begin and end."""
        ty, tx = (
            np.clip(np.arange(part.start, part.stop + 1) - 0.5, *extent)
            for part, extent in zip((rows, columns), self.extent, strict=True)
        )
        return ty, tx

    def cells(self) -> Cells:
        """The cells that cover the source once, without repeated columns or rows past a fold."""
        ty, tx = self.cell_edges(*(slice(0, size) for size in self.shape))
        quads = Quads.of_lattice(*self.position(ty[:, None], tx), self.frame)
        if (absent := self.absent_cells()) is not None:
            quads = replace(quads, x=np.where(absent[..., None], np.nan, quads.x))
        # Where a fold runs through the last row, its bounds cover the far side a second time.
        halved = self.extent[0] != (-0.5, self.shape[0] - 0.5)
        if (given := given_quads(self.layout)) and not halved:
            given, nodes = given.part(self.rows, self.columns), self.canonical_coordinates()
            quads, unsound = sound_corners(given, quads, nodes)
            return Cells(quads, self.rows, self.columns, unsound=unsound)
        return Cells(quads, self.rows, self.columns)

    def absent_cells(self) -> Bools | None:
        """The canonical nodes that do not exist, and so have no cell, if there are any."""
        return None

    def bounds(self) -> Box:
        """The box that the grid covers, in the file's own convention for longitude."""
        x, y = self.outer_coordinates()
        x, y = x[np.isfinite(x)], y[np.isfinite(y)]
        west, south, east, north = x.min(), y.min(), x.max(), y.max()
        if not self.frame.spherical:
            return west, south, east, north
        poles = self.covers(*self.locate(np.zeros(2), np.array([-90.0, 90.0])))
        if poles.any() or self.axes[1].periodic:
            west = 0 if west >= 0 and east > 180 else -180
            return west, -90 if poles[0] else south, west + 360, 90 if poles[1] else north
        around = np.unique(x)
        gaps = np.diff(around, append=around[0] + 360)
        if (widest := int(gaps.argmax())) < len(around) - 1:  # The region spans the seam.
            west, east = around[widest + 1], around[widest] + 360
            west, east = (west - 360, east - 360) if east > 360 else (west, east)
        return west, south, east, north

    # Target grids that follow from the source

    def refined(self, factor: int) -> tuple[Floats, Floats]:
        """The row and column indices that cut each cell into `factor`, in the source's order."""
        indices = []
        for stored, axis in zip((self.rows, self.columns), self.axes, strict=True):
            steps = np.arange(axis.size * factor if axis.periodic else (axis.size - 1) * factor + 1)
            indices.append((stored.argmin() * factor + _direction(stored) * steps) / factor)
        return self._between_nodes(indices[0], indices[1])

    def _between_nodes(self, ty: Floats, tx: Floats) -> tuple[Floats, Floats]:
        """The row and column indices, less those that are in a jump."""
        if not self.gaps:
            return ty, tx
        ty, tx = (
            t[
                ~(
                    empty.take(np.floor(t).astype(int), mode="wrap")
                    | empty.take(np.ceil(t).astype(int), mode="wrap")
                )
            ]
            for t, empty in zip((ty, tx), self.gaps, strict=True)
        )
        return ty, tx

    def grid_at(self, ty: Floats, tx: Floats, lazy: bool) -> tuple[Layout, NodePositions]:
        """The grid at a product of indices, with its coordinates stored as the source's are."""
        nodes, shape = self._nodes_at(ty, tx), (len(ty), len(tx))
        x, y = (coordinate_array(nodes, shape, self.frame, self.frame, n, lazy) for n in (0, 1))
        return self.layout.with_positions(x, y), nodes

    def _nodes_at(self, ty: Floats, tx: Floats) -> NodePositions:
        return IndexedNodes(self, ty, tx)

    def stepped(self, dx: float, dy: float) -> Layout:
        """The even grid that a bare `resolution` means: here, at the multiples of each step."""
        return self._at_multiples(self.bounds(), dx, dy)

    def _at_multiples(self, box: Box, dx: float, dy: float) -> Layout:
        x, y = multiples_within(box, dx, dy, self.frame.spherical)
        return self.layout.with_positions(x, y, self.layout.axis_names)


def multiples_within(box: Box, dx: float, dy: float, spherical: bool) -> tuple[Floats, Floats]:
    """The multiples of each step within a box. A whole turn of longitude does not repeat."""
    west, south, east, north = box
    if spherical and east - west >= 360:
        east = west + 360 - 1e-5 * dx
    check_target((north - south) / dy, (east - west) / dx)
    x, y = (
        step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
        for low, high, step in ((west, east, dx), (south, north, dy))
    )
    if not (len(x) and len(y)):
        raise InputError(
            f"No multiple of the resolution ({dx:g}, {dy:g}) is on the grid. Lower it."
        )
    return x, np.clip(y, -90, 90) if spherical else y


def _direction(stored: Ints) -> int:
    """1 where canonical nodes are stored in their own order, and -1 where they are reversed."""
    steps = np.diff(stored)
    return -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1
