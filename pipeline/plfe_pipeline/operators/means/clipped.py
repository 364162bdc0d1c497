"""The pieces that clipping leaves of a block of cells, and the means of a fit on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.ragged import offsets
from plfe.means.gauss_sums import gauss_sums
from plfe.means.pieces import Pieces
from plfe_pipeline.cf.frames import Frame, transform
from plfe_pipeline.operators.means.cutting import Axes, CellBlock, Cutting
from plfe_pipeline.sources.cells.charts import (
    BoundingChart,
    BoxChart,
    Chart,
    CurvedChart,
    half_steps,
    mean_weights,
)
from plfe_pipeline.sources.cells.outlines import Outlines
from plfe_pipeline.sources.cells.overlaps import (
    Arcs,
    Overlaps,
    Shapes,
)

_WHOLE = 1e-9  # Pieces that miss less than this share of a cell fill it.
# What no target covers of a cell is known by subtraction, which says little of so small a share.
_LEAST_BOUNDED = 1e-4


def chart_of(axes: Axes | None, block: CellBlock, cells: Shapes, frame: Frame) -> Chart:
    """The chart of a block of a source's cells. A mesh has no `axes`."""
    if axes is None:
        assert isinstance(cells, Outlines)
        return BoundingChart.of(cells, frame)
    grid = axes[0].grid
    y, x = (a.lines[run[0] : run[-1] + 2] for a, run in zip(axes, block, strict=True))
    if grid.along_frame and grid.frame.spherical == frame.spherical:
        return BoxChart(x, y, grid.frame, frame)
    assert isinstance(cells, Outlines)
    y, x = half_steps(y), half_steps(x)
    points = np.meshgrid(x, y) if grid.along_frame else grid.position(y[:, None], x)
    return CurvedChart.of(
        *transform(points[0], points[1], grid.frame, frame), frame, Arcs.around(cells)
    )


@dataclass(frozen=True, eq=False)
class Clipped(Cutting):
    """Its pieces take their means from the Gauss points of their cells.

    What no target covers of a cell is one more piece. A cell in one piece needs no weights.
    """

    chart: Chart
    order: int
    cut: Bools  # which pieces are not their whole cell
    cut_weights: Floats  # (cut piece, order, order)

    @classmethod
    def of(
        cls,
        block: CellBlock,
        shared: Overlaps,
        wanted: Bools,
        places: Ints,
        chart: Chart,
        order: int,
    ) -> Self:
        kept, count = wanted[shared.cells], len(wanted)
        shares = shared.areas / shared.cell_areas[shared.cells]
        left = 1 - np.bincount(shared.cells, shares, count)
        partial_cells = np.flatnonzero(wanted & (np.abs(left) > _WHOLE))
        divided = np.bincount(np.r_[shared.cells, partial_cells], minlength=count) > 1
        cut = kept & divided[shared.cells]
        weights = mean_weights(chart, shared.cells[cut], shared.arcs(cut), order)
        rest = chart.own_weights(partial_cells, order)
        within = np.isin(shared.cells[cut], partial_cells)
        taken = weights[within] * shares[cut][within, None, None]
        np.subtract.at(rest, np.searchsorted(partial_cells, shared.cells[cut][within]), taken)
        at = np.searchsorted(shared.cells[cut], partial_cells, side="right")
        weights = np.insert(weights, at, rest / left[partial_cells, None, None], axis=0)

        at = np.searchsorted(shared.cells[kept], partial_cells, side="right")
        cells = np.insert(shared.cells[kept], at, partial_cells)
        targets = np.insert(places[shared.others[kept]], at, -1)
        covered = np.insert((shared.areas / shared.other_areas[shared.others])[kept], at, 0)
        used, shares = (
            np.flatnonzero(targets >= 0),
            np.insert(shares[kept], at, left[partial_cells]),
        )
        pieces = Pieces.of(cells, shares, targets[used], used, covered[used])
        unbounded = np.insert(np.zeros(kept.sum(), bool), at, left[partial_cells] < _LEAST_BOUNDED)
        return cls(
            block, replace(pieces, unbounded=unbounded), chart, order, divided[cells], weights
        )

    @property
    def nbytes(self) -> int:
        return self.cut_weights.nbytes + 64 * len(self.cut) + 600 * math.prod(map(len, self.block))

    @cached_property
    def _spanned(self) -> tuple[CellBlock, Ints, Ints]:
        """The runs of rows and columns that hold the cut pieces, and where each is in those."""
        row, column = np.divmod(self.pieces.cells[self.cut], len(self.block[1]))
        top, left = (int(each.min()) if len(each) else 0 for each in (row, column))
        rows = self.block[0][top : row.max(initial=0) + 1]
        return (rows, self.block[1][left : column.max(initial=0) + 1]), row - top, column - left

    def indices(self, axes: Axes) -> tuple[Floats, Floats]:
        pairs = zip(axes, self._spanned[0], strict=True)
        ty, tx = (axis.indices(axis.points(run, self.order), run) for axis, run in pairs)
        return ty, tx

    def means(self, fit: Floats) -> Floats:
        means = np.zeros((len(self.cut), len(fit)))
        means[self.cut] = gauss_sums(fit, *self._spanned[1:], self.cut_weights)
        return means

    def averaging(self, wet: Bools) -> tuple[Ints, Any]:
        """The wet cells that are cut, and the matrix from their Gauss points to the pieces."""
        used = self.cut & wet[self.pieces.cells]
        cells, places = np.unique(self.pieces.cells[used], return_inverse=True)
        parts = (
            self.cut_weights[used[self.cut]].reshape(-1, 1, self.order**2),
            places,
            offsets(1 * used),
        )
        return cells, scipy.sparse.bsr_array(parts, (len(used), len(cells) * self.order**2)).tocsr()

    def weights(self) -> Floats:
        weights = np.zeros((len(self.cut), self.order**2))
        weights[self.cut] = self.cut_weights.reshape(-1, self.order**2)
        return weights
