"""Two sets of box cells in one frame, whose overlaps are a product of those along each axis."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Floats, Ints
from plfe.geometry.quadrature import gauss_points, gauss_rule
from plfe.means.pieces import Pieces
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.operators.means.cutting import (
    Axes,
    CellBlock,
    Cutting,
    dry_tile,
    fill,
    wet_parts,
)
from plfe_pipeline.sources.cells.axis_cells import AxisCells
from plfe_pipeline.sources.cells.box_overlaps import BoxCells, Intervals, axis_shares

_SQUARE = 96  # cells a side that are fitted together, which is a whole number of patches
# The widest share of a cell for which so many Gauss points integrate a resolved wave to 1e-10.
_ORDERS = {2: 0.03, 3: 0.34, 4: np.inf}


@dataclass(frozen=True, eq=False)
class AxisCuts:
    """The intervals into which a target's lines cut the source's cells along one axis."""

    lines: Floats
    cells: Ints  # canonical
    shares: Floats  # of the cell
    coverage: Any  # sparse: targets × intervals
    order: int

    @classmethod
    def between(cls, source: Intervals, target: Intervals, measure: Any) -> Self:
        noise, own, cuts = 4 * (source.noise + target.noise), source.lines, target.lines
        cuts = np.sort(own[0] + (cuts - own[0]) % 360 if source.periodic else cuts)
        cuts = cuts[(cuts > own[0]) & (cuts < own[-1]) & (np.diff(cuts, prepend=-np.inf) > noise)]
        after = np.searchsorted(own, cuts)
        lines = np.union1d(own, cuts[np.minimum(own[after] - cuts, cuts - own[after - 1]) > noise])
        cells = np.searchsorted(own, lines[:-1], side="right") - 1
        stored = np.where(source.stored[cells] < 0, -1, np.arange(len(cells)))
        coverage = axis_shares(
            replace(source, lines=lines, stored=stored), target, len(cells), measure
        )
        shares = np.diff(measure(lines)) / np.diff(measure(own))[cells]
        widest = (np.diff(lines) / np.diff(own)[cells]).max()
        return cls(
            lines, cells, shares, coverage, min(n for n, w in _ORDERS.items() if widest <= w)
        )

    def within(self, cells: Ints) -> Self:
        """The intervals of a run of cells."""
        first, stop = np.searchsorted(self.cells, [cells[0], cells[-1] + 1])
        kept = slice(first, stop)
        parts = self.cells[kept], self.shares[kept], self.coverage[:, kept]
        return type(self)(self.lines[first : stop + 1], *parts, self.order)

    def runs(self, targets: slice) -> list[tuple[Ints, Self]]:
        """The runs of cells that some targets meet, and their intervals."""
        own = replace(self, coverage=self.coverage[targets])
        cells = np.unique(self.cells[own.coverage.indices])
        parts = np.split(cells, 1 + np.flatnonzero(np.diff(cells) > 1))
        return [(part, own.within(part)) for part in parts if len(part)]

    def points(self, order: int) -> Floats:
        return gauss_points(self.lines, order).reshape(-1, order)


@dataclass(frozen=True, eq=False)
class Aligned:
    """The shares of the stored source cells in the target's are a matrix for each axis."""

    source: BoxCells
    target: BoxCells
    rows: Any
    columns: Any
    places = None

    @classmethod
    def between(cls, source: BoxCells, target: BoxCells, stored: tuple[int, ...]) -> Self:
        rows = axis_shares(source.y, target.y, stored[0], source.heights)
        return cls(source, target, rows, axis_shares(source.x, target.x, stored[1], np.asarray))

    @property
    def spans(self) -> tuple[float, ...]:
        return tuple(float(np.diff(shares.indptr).max()) for shares in (self.rows, self.columns))

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        lines = [axis.lines for boxes in (self.source, self.target) for axis in (boxes.y, boxes.x)]
        matrices = [(m.shape, m.data, m.indices, m.indptr) for m in (self.rows, self.columns)]
        return tokenize(matrices, lines)

    def __call__(self, region: Region) -> list[Tile]:
        rows, columns = self.rows[region[-2]], self.columns[region[-1]]
        if not (rows.nnz and columns.nnz):
            return [Tile(dry_tile)]
        y, x = np.unique(rows.indices), np.unique(columns.indices)
        return [Tile(aligned_tile, (rows[:, y], columns[:, x]), (Read(0, (*region[1:-2], y, x)),))]

    def shares(self, rows: slice, columns: slice) -> Iterator[tuple[CellBlock, Any]]:
        every = np.arange(self.rows.shape[1]), np.arange(self.columns.shape[1])
        yield every, scipy.sparse.kron(self.rows[rows], self.columns[columns], "coo")

    @cached_property
    def _cuts(self) -> tuple[AxisCuts, AxisCuts]:
        source, target = self.source, self.target
        rows = AxisCuts.between(source.y, target.y, source.heights)
        return rows, AxisCuts.between(source.x, target.x, np.asarray)

    @property
    def keeps_cells_whole(self) -> bool:
        """Whether each source cell is within one target cell, so that no fit could matter."""
        return all((cuts.shares == 1).all() for cuts in self._cuts)

    def cutter(self, rows: slice, columns: slice) -> "_Cutter":
        return _Cutter(list(itertools.product(*map(AxisCuts.runs, self._cuts, (rows, columns)))))


def aligned_tile(_: None, blocks: Sequence[Floats], out: Floats, rows: Any, columns: Any) -> None:
    for index in np.ndindex(out.shape[1:-2]):
        total, wet = ((columns @ (rows @ part).T).T for part in wet_parts(blocks[0][index]))
        fill(out, index, total, wet)


@dataclass(frozen=True, eq=False)
class _Cutter:
    runs: list[Any]  # pairs of what `AxisCuts.runs` gives

    @property
    def blocks(self) -> list[CellBlock]:
        return [(y[0], x[0]) for y, x in self.runs]

    def cuttings(self, axes: Axes | None, order: int) -> Iterator[tuple[int, Cutting]]:
        assert axes is not None
        for number, pair in enumerate(self.runs):
            sides = [
                [
                    (part, cuts.within(part))
                    for part in np.split(cells, 1 + np.flatnonzero(cells[1:] % _SQUARE == 0))
                ]
                for cells, cuts in pair
            ]
            for (rows, y), (columns, x) in itertools.product(*sides):
                yield number, _Product.of((rows, columns), (y, x), axes, order)


@dataclass(frozen=True, eq=False)
class _Product(Cutting):
    """Its pieces are products of intervals, and each has Gauss points of its own."""

    cuts: tuple[AxisCuts, AxisCuts]
    axes: Axes
    order: int
    places: Ints  # of the pieces in the product

    @classmethod
    def of(cls, block: CellBlock, cuts: tuple[AxisCuts, AxisCuts], axes: Axes, order: int) -> Self:
        (rows, columns), (y, x) = block, cuts
        cells = ((y.cells[:, None] - rows[0]) * len(columns) + x.cells - columns[0]).ravel()
        places = np.argsort(cells, kind="stable")
        ranks = np.empty_like(places)
        ranks[places] = np.arange(len(places))
        down, along = y.coverage.tocoo(), x.coverage.tocoo()
        targets = np.add.outer(down.row.astype(int) * along.shape[0], along.row).ravel()
        covering = ranks[np.add.outer(down.col.astype(int) * along.shape[1], along.col).ravel()]
        shares, covered = np.outer(y.shares, x.shares), np.outer(down.data, along.data).ravel()
        pieces = Pieces.of(cells[places], shares.ravel()[places], targets, covering, covered)
        y, x = (replace(each, order=min(each.order, order // 2)) for each in cuts)
        return cls(block, pieces, (y, x), axes, order, places)

    def indices(self, axes: Axes) -> tuple[Floats, Floats]:
        ty, tx = (
            a.indices(c.points(c.order), c.cells) for a, c in zip(axes, self.cuts, strict=True)
        )
        return ty, tx

    def means(self, fit: Floats) -> Floats:
        y, x = self.cuts
        down = self.axes[0].weights(y.points(y.order)).astype(fit.dtype)
        rows = down[:, None] @ fit.reshape(len(fit), *down.shape, -1)
        means = rows.reshape(-1, x.order) @ gauss_rule(x.order).weights.astype(fit.dtype)
        return means.reshape(len(fit), -1).T[self.places].astype(float, copy=False)

    def weights(self) -> Floats:
        down, along = map(self._axis_weights, self.axes, self.cuts)
        row, column = np.divmod(self.places, len(along))
        return (down[row, :, None] * along[column, None]).reshape(len(row), -1)

    def _axis_weights(self, axis: AxisCells, cuts: AxisCuts) -> Floats:
        points, low = cuts.points(self.order), axis.lines[cuts.cells, None]
        local = (points - low) / (axis.lines[cuts.cells + 1, None] - low)
        return np.einsum("ip,ipq->iq", axis.weights(points), gauss_rule(self.order).at(local))
