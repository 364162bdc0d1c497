"""A grid with 2-D coordinates, such as an ocean model's tripolar grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.nearest import tie_candidates
from plfe_pipeline.cf.frames import EARTH_RADIUS, degrees_of, embedded
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.footprints import Footprint, RowBand, bands_of, compact
from plfe_pipeline.sources.grids.gaps import Spread, continued, spread, torn_nodes
from plfe_pipeline.sources.grids.ordering import angles_of, checked_values
from plfe_pipeline.sources.grids.spacing import snapped
from plfe_pipeline.sources.grids.topology import Fold, topology_of
from plfe_pipeline.sources.nodes import IndexedNodes, NodePositions
from plfe_pipeline.sources.source import Source

_PAD = 6  # ghost nodes around the coordinates, for the map's stencil and Newton's steps
_GUESSES = 4


class CurvilinearGrid(Source):
    """The grid whose nodes are at a layout's 2-D coordinates. Those at NaN do not exist."""

    def __init__(self, layout: Layout) -> None:
        spherical, angles = layout.frame.spherical, angles_of(layout.frame)
        x, y = map(checked_values, (layout.x, layout.y), angles)
        points = embedded(x, y, layout.frame)
        _check_sizes(layout)
        rows, columns = spread(points, 0), spread(points, 1)
        missing = np.isnan(x + y) | torn_nodes(points, (rows, columns))
        if missing.any():
            self.missing, points[missing] = missing, np.nan
        self.overlaps_itself = rows.overlaps or columns.overlaps
        opened = points
        jumps = rows.empty.any() or columns.empty.any()
        if jumps:
            opened = points[np.ix_(rows.stored, columns.stored)]
            opened[rows.empty], opened[:, columns.empty] = np.nan, np.nan
        _check_sheet(layout, opened, (rows, columns))
        self._topology = found = topology_of(opened, spherical)
        if jumps:
            self.gaps = rows.empty[found.rows], columns.empty[found.columns]
        low, high = self._mirrors = (_mirror(found.folds[0]), _mirror(found.folds[1]))
        tall, wide = len(found.rows), len(found.columns)
        axes = Axis(tall, False, (low is not None, high is not None)), Axis(wide, found.periodic)
        super().__init__(layout, axes, (rows.stored[found.rows], columns.stored[found.columns]))
        self._lon_from = 0.0 if np.nanmin(x) >= 0 and np.nanmax(x) > 180 else -180.0
        self._corner = (0 if low is None else -_PAD, -_PAD if found.periodic else 0)
        padded = self.footprint(
            (self._corner[0], tall + (0 if high is None else _PAD)),
            (self._corner[1], wide - self._corner[1]),
        )
        bands = [np.moveaxis(points[rows][:, columns], -1, 0) for rows, columns in padded.parts]
        self._points = np.ascontiguousarray(np.moveaxis(padded.assemble(bands), 0, -1))
        self._absent: Bools | None = None  # in the order of `_points`
        if jumps or missing.any():
            self._absent = np.isnan(self._points[..., 0])
            self._points = continued(self._points, spherical)

    @property
    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        (low, high), (tall, wide) = self._mirrors, self.shape
        rows = -0.5 if low is None else low / 2, tall - 0.5 if high is None else high / 2
        return rows, (-0.5, wide - 0.5)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_search"}

    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        single = np.float32 in (np.asarray(x).dtype, np.asarray(y).dtype)
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        usable = np.isfinite(x) & (np.abs(y) <= (90 + 1e-4 if self.frame.spherical else 1e300))
        t = np.full((2, *x.shape), np.nan)
        t[:, usable] = self._invert(embedded(x[usable], y[usable], self.frame), reach)
        ty, tx = snapped(t, 1e-4 if single else 1e-7)
        return self._folded(ty, tx)

    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        points = self._mapped(ty, tx)[..., 0, :]
        if not self.frame.spherical:
            return points[..., 0], points[..., 1]
        lon, lat = degrees_of(points)
        return np.where(lon < self._lon_from - 1e-9, lon + 360, lon), lat

    def jacobian(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
        point, per_row, per_column = np.moveaxis(self._mapped(ty, tx), -2, 0)
        return self._in_frame(degrees_of(point), per_column, per_row)

    def area_density(self, ty: Floats, tx: Floats) -> Floats:
        if ty.shape[1:] == (1,) and tx.ndim == 1 and min(self._points.shape[:2]) >= _PAD:
            return self._densities_on_product(ty[:, 0], tx)
        point, per_row, per_column = np.moveaxis(self._mapped(ty, tx), -2, 0)
        normal = np.cross(per_column, per_row)
        if not self.frame.spherical:
            return np.abs(normal[..., 2])
        upward, squared = (np.einsum("...k,...k", point, other) for other in (normal, point))
        return EARTH_RADIUS**2 * np.abs(upward) / np.sqrt(squared)

    def _densities_on_product(self, ty: Floats, tx: Floats) -> Floats:
        from plfe_pipeline.sources.grids.index_map import area_densities

        spherical, (top, left) = self.frame.spherical, self._corner
        densities = area_densities(self._points, ty - top, tx - left, spherical)
        densities *= EARTH_RADIUS**2 if spherical else 1
        row, column = np.nonzero(np.isnan(densities))
        densities[row, column] = self.area_density(ty[row], tx[column])
        return densities

    def footprint(self, rows: tuple[int, int], columns: tuple[int, int]) -> Footprint:
        wanted, bands = np.arange(*columns), []
        for shown, crossings, void in bands_of(rows, len(self.rows), self._mirrors):
            fold = self._topology.folds[crossings > 0] if crossings else None
            read = fold.offset + fold.direction * wanted if fold else wanted
            stored = compact(self.rows[shown]), compact(self.columns[read % len(self.columns)])
            bands.append(RowBand(*stored, crossings != 0, void or abs(crossings) > 1))
        for fold in self._topology.folds:
            if fold and fold.mirror % 2 == 0 and rows[0] <= fold.mirror // 2 < rows[1]:
                row, read = fold.mirror // 2, fold.offset + fold.direction * wanted
                stored = self.rows[row : row + 1], self.columns[read % len(self.columns)]
                bands.append(RowBand(*stored, across=True, twin_of=row - rows[0]))
        return self._with_gaps(bands, rows, columns, self._mirrors)

    def canonical_coordinates(self) -> tuple[Floats, Floats]:
        """A node that does not exist is given the position of the nearest one that does."""
        x, y = super().canonical_coordinates()
        if not np.isnan(x).any():
            return x, y
        from scipy.ndimage import distance_transform_edt

        nearest = tuple(distance_transform_edt(np.isnan(x), None, False, True))
        return x[nearest], y[nearest]

    def absent_cells(self) -> Bools | None:
        (top, left), (tall, wide) = self._corner, self.shape
        return (
            None if self._absent is None else self._absent[-top : tall - top, -left : wide - left]
        )

    def _nodes_at(self, ty: Floats, tx: Floats) -> NodePositions:
        return IndexedNodes(self if self._absent is None else _Existing(self), ty, tx)

    def exists(self, ty: Floats, tx: Floats) -> Bools:
        """Whether one of the nodes nearest to each place has a position."""
        found = np.isfinite(ty + tx)
        if self._absent is None:
            return found
        tx = tx % self.shape[1] if self.axes[1].periodic else tx
        y, x = (np.nan_to_num(t) - start for t, start in zip((ty, tx), self._corner, strict=True))
        last_row, last_column = (size - 1 for size in self._absent.shape)
        gone = (
            self._absent[j.clip(0, last_row), i.clip(0, last_column)]
            for j, i in tie_candidates(y, x)
        )
        return found & ~np.all(list(gone), axis=0)

    @cached_property
    def _search(self) -> tuple[Any, Ints, Floats]:
        """A tree of the nodes that have a cell around them, their numbers, and the cells' sizes."""
        from scipy.spatial import KDTree

        (top, left), (tall, wide) = self._corner, self.shape
        nodes = self._points[-top : tall - top, -left : wide - left]
        sizes = np.zeros((tall, wide))
        for axis in (0, 1):
            steps = np.moveaxis(np.linalg.norm(np.diff(nodes, axis=axis), axis=-1), axis, 0)
            # The shorter side, since the longer may lead to a node with no real position.
            shorter = np.fmin(np.r_[steps[:1], steps], np.r_[steps, steps[-1:]])
            sizes += np.moveaxis(shorter, 0, axis)
        absent = self.absent_cells()
        placed = np.flatnonzero((sizes > 0) & (True if absent is None else ~absent))
        tree = KDTree(nodes.reshape(-1, 3)[placed], balanced_tree=False, compact_nodes=False)
        return tree, placed, sizes.ravel()[placed]

    def _invert(self, goals: Floats, reach: int) -> Floats:
        """Newton's method from the nearest node, and from the next nearest where that fails."""
        from plfe_pipeline.sources.grids.index_map import invert

        tree, placed, sizes = self._search
        found, left = np.full((2, len(goals)), np.nan), np.arange(len(goals))
        corner, cells = np.array(self._corner)[:, None], reach + 2
        for guess in range(1, _GUESSES + 1):
            answer = tree.query(goals[left], [guess], distance_upper_bound=cells * sizes.max())
            distance, node = (part[:, 0] for part in answer)
            near = distance <= cells * sizes[np.minimum(node, len(sizes) - 1)]
            left, start = left[near], np.array(np.divmod(placed[node[near]], self.shape[1]), float)
            t = np.ascontiguousarray(start - corner)
            invert(self._points, goals[left], self.frame.spherical, t[0], t[1])
            t = np.where(distance[near] < 1e-9 * sizes[node[near]], start, t + corner)
            # Where two sheets overlap, a place may be past the edge of one and on the other.
            on_a_node = self.exists(*t)
            better = on_a_node | (np.isnan(found[0, left]) & (reach > 0))
            found[:, left[better]] = t[:, better]
            left = left[~on_a_node]
        return found

    def _folded(self, ty: Floats, tx: Floats) -> tuple[Floats, Floats]:
        """Bring indices that lie past a fold, or round the globe, back onto the grid."""
        for end, fold in enumerate(self._topology.folds):
            if fold:
                past = ty > fold.mirror / 2 if end else ty < fold.mirror / 2
                ty = np.where(past, fold.mirror - ty, ty)
                tx = np.where(past, fold.offset + fold.direction * tx, tx)
        return ty, (tx + 0.5) % self.shape[1] - 0.5 if self.axes[1].periodic else tx

    def _mapped(self, ty: ArrayLike, tx: ArrayLike) -> Floats:
        """The point, its change per row and its change per column: (..., 3, 3)."""
        from plfe_pipeline.sources.grids.index_map import forward

        ty, tx = np.broadcast_arrays(np.asarray(ty, float), np.asarray(tx, float))
        tx = tx % self.shape[1] if self.axes[1].periodic else tx
        out = np.empty((ty.size, 3, 3))
        forward(self._points, ty.ravel() - self._corner[0], tx.ravel() - self._corner[1], out)
        return out.reshape(*ty.shape, 3, 3)


@dataclass(frozen=True, eq=False)
class _Existing:
    """A grid's map where its nodes exist. Elsewhere it gives what the nearest one has stored."""

    grid: CurvilinearGrid

    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        grid, ty, tx = self.grid, np.asarray(ty), np.asarray(tx)
        rows = grid.rows.take(np.rint(ty).astype(int), mode="clip")
        columns = grid.columns.take(np.rint(tx).astype(int), mode="wrap")
        there, pairs = (
            grid.exists(ty, tx),
            zip(grid.position(ty, tx), grid.node_coordinates(), strict=True),
        )
        x, y = (np.where(there, mapped, stored[rows, columns]) for mapped, stored in pairs)
        return x, y


def _check_sizes(layout: Layout) -> None:
    for dim, size in zip(layout.dims, layout.shape, strict=True):
        if size < 2:
            raise InputError(f"The axis {dim!r} has one node, and a grid needs two.")


def _mirror(fold: Fold | None) -> int | None:
    return fold.mirror if fold else None


def _check_sheet(layout: Layout, points: Floats, spreads: tuple[Spread, Spread]) -> None:
    """Refuse whole rows or columns that repeat or turn back. Single nodes may: they are land."""
    for axis, dim in enumerate(layout.dims):
        steps = np.diff(
            np.moveaxis(points, axis, 0)[:, :: max(points.shape[1 - axis] // 64, 1)], axis=0
        )
        backwards = ((steps[1:] * steps[:-1]).sum(-1) < 0).all(1) & (len(steps) > 8)
        faulty = ~steps.any((1, 2)) | np.r_[False, backwards]
        if faulty.any():
            index = spreads[axis].stored[faulty.argmax() + 1]
            raise InputError(
                f"{layout.x.name} and {layout.y.name} repeat or are out of order along the axis "
                f"{dim!r}, at index {index}. Drop or reorder those nodes."
            )
