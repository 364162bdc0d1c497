"""A grid with 2-D coordinates, such as an ocean model's tripolar grid."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Floats, Ints
from plfe.errors import InputError
from plfe.patches.grid.axis import Axis
from plfe_pipeline.cf.frames import degrees_of, embedded
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.footprints import Footprint, RowBand, bands_of, compact
from plfe_pipeline.sources.grids.ordering import checked_values
from plfe_pipeline.sources.grids.spacing import snapped
from plfe_pipeline.sources.grids.topology import Fold, topology_of
from plfe_pipeline.sources.source import Source

_PAD = 6  # ghost nodes around the coordinates, for the map's stencil and Newton's steps
_GUESSES = 4


class CurvilinearGrid(Source):
    """The grid whose nodes are at `x` and `y`, both (rows, columns)."""

    def __init__(self, layout: Layout, x: Floats, y: Floats) -> None:
        points = embedded(x, y, layout.frame)
        _check_sheet(layout, points)
        self._topology = found = topology_of(points, layout.frame.spherical)
        low, high = self._mirrors = (_mirror(found.folds[0]), _mirror(found.folds[1]))
        tall, wide = len(found.rows), len(found.columns)
        axes = (
            Axis(tall, False, (low is not None, high is not None)),
            Axis(wide, found.periodic),
        )
        super().__init__(layout, axes, (found.rows, found.columns))
        self._lon_from = 0.0 if x.min() >= 0 and x.max() > 180 else -180.0
        self._corner = (0 if low is None else -_PAD, -_PAD if found.periodic else 0)
        padded = self.footprint(
            (self._corner[0], tall + (0 if high is None else _PAD)),
            (self._corner[1], wide - self._corner[1]),
        )
        bands = [np.moveaxis(points[rows][:, columns], -1, 0) for rows, columns in padded.parts]
        self._points = np.ascontiguousarray(np.moveaxis(padded.assemble(bands), 0, -1))

    @classmethod
    def of(cls, layout: Layout) -> "CurvilinearGrid":
        x = checked_values(layout.x, "longitude" if layout.frame.spherical else None)
        y = checked_values(layout.y, "latitude" if layout.frame.spherical else None)
        return cls(layout, x, y)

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
        return Footprint(tuple(bands), (rows[0], columns[0]))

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
            shorter = np.minimum(np.r_[steps[:1], steps], np.r_[steps, steps[-1:]])
            sizes += np.moveaxis(shorter, 0, axis)
        placed = np.flatnonzero(sizes)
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
            found[:, left] = t
            left = left[np.isnan(t[0])]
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


def _mirror(fold: Fold | None) -> int | None:
    return fold.mirror if fold else None


def _check_sheet(layout: Layout, points: Floats) -> None:
    """Refuse whole rows or columns that repeat or turn back. Single nodes may: they are land."""
    for axis, dim in enumerate(layout.dims):
        steps = np.diff(
            np.moveaxis(points, axis, 0)[:, :: max(points.shape[1 - axis] // 64, 1)], axis=0
        )
        if len(steps) == 0:
            raise InputError(f"The axis {dim!r} has one node, and a grid needs two.")
        backwards = ((steps[1:] * steps[:-1]).sum(-1) < 0).all(1) & (len(steps) > 8)
        faulty = ~steps.any((1, 2)) | np.r_[False, backwards]
        if faulty.any():
            raise InputError(
                f"{layout.x.name} and {layout.y.name} repeat or are out of order along the axis "
                f"{dim!r}, at index {faulty.argmax() + 1}. Drop or reorder those nodes."
            )
