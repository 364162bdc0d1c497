"""Smooth means from short stencils, as sparse matrices for each mask."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from plfe.arrays import Bools, Ints
from plfe.geometry.quadrature import ORDER
from plfe.geometry.ragged import offsets
from plfe.gridded.block import Block
from plfe.means.pieces import Pieces
from plfe.reference.priors import PriorOption
from plfe_pipeline.operators.means.cutting import Axes, Cutter, Cutting, OverlapPlan
from plfe_pipeline.operators.weights.stencil_table import MaskTable, numbered
from plfe_pipeline.sources.cells.axis_cells import AxisCells
from plfe_pipeline.sources.cells.outlines import BLOCK

_MESH_ORDER = 3  # Gauss points each way in a mesh's cell, each of which takes a solve


class PieceMatrix(NamedTuple):
    """The stored node of each cell of some pieces, and the matrix from all nodes to their fits."""

    pieces: Pieces
    nodes: Ints
    fits: Any


@dataclass(eq=False)
class MeanTable(MaskTable):
    """For a mask, the weights and the wet fractions; or with `by_piece`, what limits need."""

    overlaps: OverlapPlan
    shape: tuple[int, int]  # of the target
    size: int
    prior: PriorOption
    choices: Ints
    by_piece: bool

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        options = self.size, repr(self.prior), self.by_piece
        return tokenize(self.overlaps, self.grid, self.choices, options)

    def _bytes(self, solved: Any) -> int:
        return 12 * (sum(part.fits.nnz for part in solved) if self.by_piece else solved[0].nnz)

    def _solved(self, wet: Bools, sign: int) -> Any:
        if self.by_piece:
            return list(self._in_stored_order(wet, sign))
        fraction = np.zeros(math.prod(self.shape))
        targets: list[Ints] = [np.zeros(0, np.int64)]
        rows = [scipy.sparse.csr_array((0, wet.size))]
        for pieces, nodes, fits in self._in_stored_order(wet, sign):
            own = nodes[pieces.cells]
            there = wet.ravel()[own].astype(float)
            means = scipy.sparse.csr_array((there, own, np.arange(len(own) + 1)), fits.shape)
            values = means + fits - (pieces.averaging @ fits)[pieces.ranks]
            fraction[pieces.targets] += pieces.coverage @ there
            targets.append(pieces.targets)
            rows.append(pieces.coverage @ values)
        row = np.concatenate(targets)
        scales = 1 / np.where(fraction > 0, fraction, np.inf)[row]
        summing = scipy.sparse.csr_array(
            (scales, (row, np.arange(len(row)))), (len(fraction), len(row))
        )
        matrix = summing @ scipy.sparse.vstack(rows, "csr")
        matrix.sum_duplicates()
        return matrix, np.minimum(fraction, 1)

    def _in_stored_order(self, wet: Bools, sign: int) -> Iterator[PieceMatrix]:
        stored = None if self.overlaps.places is None else np.argsort(self.overlaps.places)
        cutter = self.overlaps.cutter(*(slice(0, size) for size in self.shape))
        for pieces, nodes, fits in self._piece_matrices(cutter, wet, sign):
            pieces = pieces if stored is None else replace(pieces, targets=stored[pieces.targets])
            yield PieceMatrix(pieces, nodes, fits)

    @abstractmethod
    def _piece_matrices(self, cutter: Cutter, wet: Bools, sign: int) -> Iterator[PieceMatrix]: ...


@dataclass(eq=False)
class MeshMeanTable(MeanTable):
    """The stencils of a mesh's point values, at each cell's Gauss points, corrected once."""

    fits: Any  # the source's MeshFits

    def _piece_matrices(self, cutter: Cutter, wet: Bools, sign: int) -> Iterator[PieceMatrix]:
        from plfe_pipeline.operators.means.mesh_fits import own_chart

        wet, cells, rows = wet[0], self.fits.cells, []
        for block in cells.blocks(BLOCK):
            chart, areas = own_chart(cells.part(*block))
            own = cells.columns[block[1]]
            there, count = np.flatnonzero(used := wet[own] & (areas > 0)), _MESH_ORDER**2
            parts = chart.own_weights(there, _MESH_ORDER).ravel(), np.arange(len(there) * count)
            averaging = scipy.sparse.csr_array(
                (*parts, offsets(used * count)), (len(own), len(parts[1]))
            )
            itself = scipy.sparse.csr_array(
                (wet[own] * (1.0 + used), own, np.arange(len(own) + 1)), (len(own), len(wet))
            )
            rows.append(itself - averaging @ self._at_points(block[1], chart, there, wet))
        correction = scipy.sparse.vstack(rows, "csr")[self.fits.places]
        cutting: Any
        for _, cutting in cutter.cuttings(None, _MESH_ORDER):
            nodes = cells.columns[cutting.block[1]]
            there, averaging = cutting.averaging(wet[nodes])
            fits = averaging @ self._at_points(cutting.block[1], cutting.chart, there, wet)
            yield PieceMatrix(cutting.pieces, nodes, fits @ correction)

    def _at_points(self, columns: Ints, chart: Any, cells: Ints, wet: Bools) -> Any:
        from plfe.meshes.stencils import part_weights, window_for

        block, blends = (
            self.fits.block(columns, window_for(self.size**2)),
            self.choices.astype("f4"),
        )
        part = block.at(chart, cells, _MESH_ORDER)
        return part_weights(part, block.stored, wet, blends, self.size**2, self.prior)


@dataclass(eq=False)
class GridMeanTable(MeanTable):
    axes: Axes

    def _piece_matrices(self, cutter: Cutter, wet: Bools, sign: int) -> Iterator[PieceMatrix]:
        grid, block = self.grid, numbered(self.grid, wet, sign, self.size + 2)
        present = np.ascontiguousarray(np.isfinite(block.values[0]))
        for _, cutting in cutter.cuttings(self.axes, ORDER):
            rows, columns = cutting.block
            nodes = (grid.rows[rows, None] * wet.shape[1] + grid.columns[columns]).ravel()
            if wet.ravel()[nodes].any():
                fits = self._fits(cutting, wet.ravel()[nodes], block, present, wet.size)
                yield PieceMatrix(cutting.pieces, nodes, fits)

    def _fits(self, cutting: Cutting, wet: Bools, block: Block, present: Bools, count: int) -> Any:
        from plfe.stencils.cell_means import point_weights
        from plfe.stencils.choice import SQUARE
        from plfe.stencils.covariances import stencil_covariances
        from plfe.stencils.kriging import connected

        pieces = cutting.pieces
        cut = wet[pieces.cells] & (pieces.shares != 1)
        cells, cell_of = np.unique(pieces.cells[cut], return_inverse=True)
        if not len(cells):
            return scipy.sparse.csr_array((len(cut), count))
        places = np.divmod(cells, len(cutting.block[1]))
        (top, y), (left, x) = map(self._windows, self.axes, cutting.block)
        tall, wide = shape = y.points.shape[1], x.points.shape[1]
        own = np.column_stack([run[at] for run, at in zip(cutting.block, places, strict=True)])
        corners = np.column_stack([top[places[0]], left[places[1]]]) - block.origin
        patterns = connected(present, corners, own - block.origin, shape)
        choices = self.choices[*np.minimum(own // SQUARE, np.array(self.choices.shape) - 1).T]
        described = np.column_stack([choices, y.kinds[places[0]], x.kinds[places[1]], patterns])
        distinct, kind_of = _distinct_rows(described)
        used = ((distinct[:, 3:, None] >> np.arange(wide)) & 1 > 0).reshape(len(distinct), -1)
        at_points = point_weights(y, x, distinct[:, :3], used, stencil_covariances(self.prior))

        kinds, of_points = kind_of[cell_of], cutting.weights()[cut]
        weights, order = np.empty((len(kinds), tall * wide)), np.argsort(kinds, kind="stable")
        for matrix, alike in zip(
            at_points, np.split(order, np.cumsum(np.bincount(kinds))[:-1]), strict=True
        ):
            weights[alike] = of_points[alike] @ matrix
        windows = np.lib.stride_tricks.sliding_window_view(block.values[0], shape)[*corners.T]
        kept, counts = used[kinds], np.zeros(len(cut), np.int64)
        numbers, counts[cut] = windows.reshape(len(cells), -1)[cell_of][kept], kept.sum(1)
        parts = weights[kept] * np.sign(numbers), np.abs(numbers).astype(np.int32) - 1
        return scipy.sparse.csr_array((*parts, offsets(counts).astype(np.int32)), (len(cut), count))

    def _windows(self, cells: AxisCells, run: Ints) -> tuple[Ints, Any]:
        """Each window's first cell. It is centred on its own, and slides inward at an open end."""
        from plfe.stencils.cell_means import AxisWindows

        axis = cells.axis
        size = self.size if axis.periodic or any(axis.closed) else min(self.size, axis.size)
        start = run - (size - 1) // 2
        if not axis.periodic:
            start = start if axis.closed[1] else np.minimum(start, axis.size - size)
            start = start if axis.closed[0] else np.maximum(start, 0)
        points = cells.points((start[:, None] + np.arange(size)).ravel(), ORDER)
        shape, weights = (len(run), size, ORDER), cells.weights(points)
        return start, AxisWindows.of(points.reshape(shape), weights.reshape(shape), run - start)


def _distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    order = np.lexsort(rows.T)
    new, which = np.append(True, np.diff(rows[order], axis=0).any(1)), np.empty_like(order)
    which[order] = np.cumsum(new) - 1
    return rows[order[new]], which
