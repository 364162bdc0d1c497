"""Any two sets of cells that are not boxes in one frame. They are clipped a block at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Bools, Floats, Ints
from plfe.geometry.ragged import offsets
from plfe.means.gauss_sums import gauss_sums
from plfe.means.pieces import Pieces
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, same_frame, transform
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.operators.means.cutting import Axes, CellBlock, Cutting, Sums, by_cell, dry_tile
from plfe_pipeline.sources.cells.charts import (
    BoundingChart,
    BoxChart,
    Chart,
    CurvedChart,
    half_steps,
    mean_weights,
)
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.outlines import Blocks, Extent, Outlines, usual_area
from plfe_pipeline.sources.cells.overlaps import (
    Arcs,
    Boxes,
    Overlaps,
    Shapes,
    overlaps_of,
    shapes_of,
)

_WHOLE = 1e-9  # Pieces that miss less than this share of a cell fill it.
# What no target covers of a cell is known by subtraction, which says little of so small a share.
_LEAST_BOUNDED = 1e-4


@dataclass(frozen=True, eq=False)
class Askew:
    """Areas are measured in `frame`."""

    source: Blocks
    target: Cells
    frame: Frame
    spans: tuple[float, float]

    @classmethod
    def between(cls, source: Cells, target: Cells) -> Self:
        frame = measuring_frame(source, target.quads.frame, bool(target.box_cells))
        sizes = usual_area(source, frame), usual_area(target, frame)
        span = float(np.nan_to_num(math.sqrt(sizes[1] / sizes[0]), nan=1.0))
        return cls(Blocks.of(source, frame), target, frame, (span, span))

    def __dask_tokenize__(self) -> Any:
        return self._token

    @cached_property
    def _token(self) -> str:
        from dask.base import tokenize

        return tokenize(self.source.cells, self.target)

    @cached_property
    def places(self) -> Ints | None:
        stored = self.target.columns
        return None if (np.diff(stored) == 1).all() else np.argsort(stored)

    def _meeting(self, rows: slice, columns: slice) -> tuple[Cells, Extent, Ints]:
        tile = self.target.part(*(np.arange(part.start, part.stop) for part in (rows, columns)))
        extent = Extent.of(tile, self.frame)
        return tile, extent, self.source.meeting(extent.box)

    def __call__(self, region: Region) -> list[Tile]:
        tile, _, near = self._meeting(*region[-2:])
        reads = tuple(Read(0, (*region[1:-2], *self.source.stored(k))) for k in near)
        parts = [self.source.part(k) for k in near]
        return [Tile(askew_tile, (parts, tile, self.frame), reads) if parts else Tile(dry_tile)]

    def shares(self, rows: slice, columns: slice) -> Iterator[tuple[CellBlock, Any]]:
        tile, _, near = self._meeting(rows, columns)
        found = _shares([self.source.part(k) for k in near], tile, self.frame)
        for k, (targets, matrix) in zip(near, found, strict=True):
            entries, shape = matrix.tocoo(), (math.prod(tile.shape), matrix.shape[1])
            parts = entries.data, (targets[entries.row], entries.col)
            yield self.source.stored(k), scipy.sparse.coo_array(parts, shape)

    @cached_property
    def _target_blocks(self) -> Blocks:
        return Blocks.of(self.target, self.frame)

    def cutter(self, rows: slice, columns: slice) -> "_Cutter":
        _, extent, near = self._meeting(rows, columns)
        margin = self.source.widest[near].max(initial=0)
        box, targets = extent.box + np.array([[-margin], [margin]]), self._target_blocks
        around = [targets.blocks[k] for k in targets.meeting(box)]
        chosen, places = [], []
        for axis, own in enumerate((rows, columns)):
            every = [np.arange(own.start, own.stop), *(block[axis] for block in around)]
            chosen.append(kept := np.unique(np.concatenate(every)))
            places.append(np.where((kept >= own.start) & (kept < own.stop), kept - own.start, -1))
        down, along = places[0][:, None], places[1]
        inside = np.where(
            (down < 0) | (along < 0), -1, down * (columns.stop - columns.start) + along
        )
        blocks, parts = [self.source.blocks[k] for k in near], [self.source.part(k) for k in near]
        return _Cutter(blocks, parts, self.target.part(*chosen), inside.ravel(), box, self.frame)


def measuring_frame(source: Cells, other: Frame, boxes: bool) -> Frame:
    """Where to clip a source against cells or polygons in `other`, which may be box cells.

    Areas are true on a sphere, and boxes are exact in their own frame.
    """
    own = source.quads.frame
    if other.spherical and (boxes or not own.spherical):
        return other
    if own.spherical:
        return own
    one_plane = not (own.placed and other.placed) or same_frame(
        own, replace(other, units=own.units)
    )
    return (other if boxes else own) if one_plane else GEOGRAPHIC


def _shares(parts: list[Cells], tile: Cells, frame: Frame) -> list[tuple[Ints, Any]]:
    """For each part, the targets that it meets, and the share of those that each cell covers."""
    targets, found = shapes_of(tile, frame), []
    for part in parts:
        shared = overlaps_of(shapes_of(part, frame, as_rings=isinstance(targets, Boxes)), targets)
        met, rows = np.unique(shared.others, return_inverse=True)
        entries = shared.areas / shared.other_areas[shared.others], (rows, shared.cells)
        found.append((met, scipy.sparse.csr_array(entries, (len(met), math.prod(part.shape)))))
    return found


def askew_tile(
    _: None, blocks: Sequence[Floats], out: Floats, parts: list[Cells], tile: Cells, frame: Frame
) -> None:
    asked, sums = (parts, tile, frame), Sums(out)
    shares = reused(asked, partial(_shares, *asked), lambda made: sum(24 * m.nnz for _, m in made))
    for (targets, matrix), block in zip(shares, blocks, strict=True):
        if len(targets):
            sums.add(targets, matrix, by_cell(block), slice(None))
    sums.finish()


@dataclass(frozen=True, eq=False)
class _Cutter:
    """A tile of targets, with those around it that share a source cell with it."""

    blocks: list[CellBlock]
    parts: list[Cells]
    targets: Cells
    places: Ints  # of those in the tile, or -1
    box: Floats  # that holds every source cell which meets the tile
    frame: Frame

    def cuttings(self, axes: Axes | None, order: int) -> Iterator[tuple[int, Cutting]]:
        targets = shapes_of(self.targets, self.frame)
        for number, (block, part) in enumerate(zip(self.blocks, self.parts, strict=True)):
            cells = shapes_of(part, self.frame, as_rings=isinstance(targets, Boxes))
            shared = overlaps_of(self._near(cells), self._near(targets), outlined=True)
            wanted = np.zeros(len(shared.cell_areas), bool)
            wanted[shared.cells[self.places[shared.others] >= 0]] = True
            if wanted.any():
                chart = _chart(axes, block, cells, self.frame)
                yield number, _Clipped.of(block, shared, wanted, self.places, chart, order)

    def _near(self, shapes: Shapes) -> Shapes:
        return shapes.within(self.box) if isinstance(shapes, Outlines) else shapes


def _chart(axes: Axes | None, block: CellBlock, cells: Shapes, frame: Frame) -> Chart:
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
class _Clipped(Cutting):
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
