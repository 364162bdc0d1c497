"""A function given patch by patch: its values, derivatives and integral."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss

from plfe.arrays import Bools, Floats, Ints
from plfe.functions.chebyshev_tables import ChebyshevTables, conversions
from plfe.functions.kernels import group_by_owner
from plfe.functions.patch_fits import PatchFits
from plfe.functions.records import digest, to_record
from plfe.geometry.clipping import edges_of
from plfe.geometry.ragged import offsets
from plfe.patches.exact.domain_graph import DomainGraph
from plfe.patches.exact.local_frames import RECT
from plfe.solvers.exact.rectangle import ExactReferences

BATCH_POINTS = 2**18
_BATCH_TERMS = 2**17
_WORTH_A_PRODUCT = 100  # points in a cell
#: Test points miss the very worst place, by about this factor.
_UNSEEN = 1.5


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Fits on a graph, with the factors that they were made with. `order` is (dx, dy)."""

    graph: DomainGraph
    fits: PatchFits
    references: ExactReferences
    order: tuple[int, int] = (0, 0)

    @property
    def dtype(self) -> np.dtype:
        return self.fits.mean.dtype

    @cached_property
    def identity(self) -> str:
        return digest(to_record(self.graph, self.fits, self.references))

    @cached_property
    def errors(self) -> Floats:
        """Each patch's estimated maximum error."""
        errors = _UNSEEN * self.fits.error + np.finfo(float).eps * np.abs(self.fits.mean)
        # An error like a polynomial of degree n is steepest at an end, where the factor is n².
        sizes = self.graph.window[:, 2:] - self.graph.window[:, :2]
        degree = self.references.rank - 1
        for axis in (0, 1):
            for k in range(self.order[axis]):
                errors = errors * 2 / sizes[:, axis] * max(degree**2 - k**2, 1) / (2 * k + 1)
        return errors

    def values(self, x: Floats, y: Floats) -> Floats:
        """At flat arrays of points; NaN outside the domain."""
        return self._in_patches(self.graph.owner(x, y), x, y)

    def fill(self, x: Floats, y: Floats, out: Floats) -> None:
        """Set `out` to the values at x and y, which broadcast to it."""
        left = np.ones(out.shape, dtype=bool)
        if x.shape[0] == 1 and y.shape[1] == 1:
            self._fill_whole_cells(x[0], y[:, 0], out, left)
        x, y = np.broadcast_to(x, out.shape), np.broadcast_to(y, out.shape)
        strip = max(BATCH_POINTS // max(out.shape[1], 1), 1)
        for first in range(0, len(out), strip):
            rows = slice(first, first + strip)
            out[rows][left[rows]] = self.values(x[rows][left[rows]], y[rows][left[rows]])

    def _fill_whole_cells(self, x: Floats, y: Floats, out: Floats, left: Bools) -> None:
        """On a grid, a patch that fills its cell takes two small matrix products."""
        graph, background = self.graph, self.graph.background
        if not ((np.diff(x) > 0).all() and (np.diff(y) > 0).all()):
            return
        cell = background.boxes(graph.home)
        (x0, x1), (y0, y1) = np.searchsorted(x, cell[:, ::2].T), np.searchsorted(y, cell[:, 1::2].T)
        whole = (graph.kind == RECT) & (graph.core == cell).all(axis=1)
        whole = np.flatnonzero(whole & ((x1 - x0) * (y1 - y0) >= _WORTH_A_PRODUCT))
        for level in np.unique(graph.home[whole, 0]):
            patches = whole[graph.home[whole, 0] == level]
            across, up = np.arange((x1 - x0)[patches].max()), np.arange((y1 - y0)[patches].max())
            for rows, tables in self._tables(patches, BATCH_POINTS // (len(across) * len(up))):
                blocks = tables.on_grids(
                    x[np.minimum(x0[rows, None] + across, x1[rows, None] - 1)],
                    y[np.minimum(y0[rows, None] + up, y1[rows, None] - 1)],
                )
                for k, block in zip(rows, blocks, strict=True):
                    region = np.s_[y0[k] : y1[k], x0[k] : x1[k]]
                    out[region], left[region] = block[: y1[k] - y0[k], : x1[k] - x0[k]], False

    def integral(self) -> float | complex:
        """Green's theorem round each patch's outline, plus what lies between chords and curves."""
        total = self.dtype.type(0)
        nodes, weights = leggauss(self._conversion.shape[1])
        for rows, tables in self._tables(np.arange(len(self.graph))):
            patch, start, end = edges_of(self.graph.take(rows).outlines())
            if self.graph.domain.boundary.curved:
                total += self._lenses(rows[patch], start, end)
            axis = tables.frame.axis[patch, 0]
            run = np.where(axis == 0, start[:, 0] - end[:, 0], end[:, 1] - start[:, 1])
            patch, start, end, run = (column[run != 0] for column in (patch, start, end, run))
            x, y = _on_edges(start, end, nodes).reshape(2, -1)
            starts = len(nodes) * offsets(np.bincount(patch, minlength=len(rows)))
            primitive = np.empty(len(x), self.dtype)
            tables.primitive().at(starts, np.arange(len(x)), x, y, primitive)
            total += run / 2 @ (primitive.reshape(-1, len(nodes)) @ weights)
        return total.item()

    def _lenses(self, patch: Ints, start: Floats, end: Floats) -> float:
        """The signed integral over the thin lenses between slanted edges and their arcs."""
        boundary, step, total = self.graph.domain.boundary, end - start, 0.0
        nodes, weights = leggauss(6)
        for axis in (0, 1):
            edges = (np.argmax(np.abs(step), axis=1) == axis) & (step != 0).all(axis=1)
            points = _on_edges(start[edges], end[edges], nodes)
            level = points[1 - axis]
            found = boundary.cast(axis, points[axis], level)
            up, down = found.above - level, found.below - level
            bulge = np.where(up < -down, up, down)
            bulge[np.abs(bulge) > 4 * boundary.sag] = 0  # A cell's side, slanted by rounding.
            level += bulge / 2
            values = self._in_patches(patch[edges].repeat(len(nodes)), *points.reshape(2, -1))
            run = step[edges, axis] * (1 if axis else -1)
            total += run / 2 @ ((values.reshape(bulge.shape) * bulge) @ weights)
        return total

    def _in_patches(self, owner: Ints, x: Floats, y: Floats) -> Floats:
        x, y = (np.require(values, np.float64, ["C", "W"]) for values in (x, y))
        counts = np.bincount(owner + 1, minlength=len(self.graph) + 1)[1:]
        starts = offsets(counts)
        order = np.empty(starts[-1], dtype=np.int64)
        group_by_owner(owner, starts.copy(), order)
        out = np.full(len(x), np.nan * (1 + 1j if self.dtype.kind == "c" else 1))
        for rows, tables in self._tables(np.flatnonzero(counts)):
            tables.at(np.append(starts[rows], starts[rows[-1] + 1]), order, x, y, out)
        return out

    def _tables(
        self, patches: Ints, most: int = _BATCH_TERMS
    ) -> Iterator[tuple[Ints, ChebyshevTables]]:
        batch = max(min(_BATCH_TERMS // self._conversion.shape[1] ** 2, most), 1)
        for first in range(0, len(patches), batch):
            rows = patches[first : first + batch]
            tables = ChebyshevTables.of(
                self.graph.take(rows), self.fits.take(rows), self._conversion
            )
            for axis in np.repeat([0, 1], self.order):
                tables = tables.derivative(axis)
            yield rows, tables

    @cached_property
    def _conversion(self) -> Floats:
        return conversions(self.references)


def _on_edges(start: Floats, end: Floats, nodes: Floats) -> Floats:
    """(2, edges, nodes) points, for nodes from -1 to 1."""
    points = start.T[..., None] + (end - start).T[..., None] * (nodes + 1) / 2
    return np.ascontiguousarray(points)
