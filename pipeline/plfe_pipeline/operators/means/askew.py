"""Any two sets of cells that are not boxes in one frame. They are clipped a block at a time."""

import hashlib
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Floats, Ints
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, same_frame
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.operators.means.clipped import Clipped, chart_of
from plfe_pipeline.operators.means.cutting import Axes, CellBlock, Cutting, Sums, by_cell, dry_tile
from plfe_pipeline.sources.cells.edges import Cells
from plfe_pipeline.sources.cells.outlines import Blocks, Extent, usual_area
from plfe_pipeline.sources.cells.overlaps import (
    Boxes,
    Shapes,
    overlaps_of,
    shapes_of,
)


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
    targets, box, found = shapes_of(tile, frame), Extent.of(tile, frame).box, []
    for part in parts:
        cells = shapes_of(part, frame, as_rings=isinstance(targets, Boxes))
        shared = overlaps_of(cells.within(box), targets)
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
        tile = hashlib.blake2b(pickle.dumps((self.targets, self.places, self.box, self.frame)))
        grids = axes and (axes[0].grid.__dask_tokenize__(), axes[0].lines, axes[1].lines)
        targets = cache(partial(shapes_of, self.targets, self.frame))
        for number, (block, part) in enumerate(zip(self.blocks, self.parts, strict=True)):
            # The next variable, and the next component of a vector, need the same again.
            asked = tile.digest(), grids, block, part, order
            make = partial(self._cutting, targets, axes, block, part, order)
            if cutting := reused(asked, make, lambda made: made.nbytes if made else 0):
                yield number, cutting

    def _cutting(
        self,
        targets: Callable[[], Shapes],
        axes: Axes | None,
        block: CellBlock,
        part: Cells,
        order: int,
    ) -> "Clipped | None":
        cells = shapes_of(part, self.frame, as_rings=isinstance(targets(), Boxes))
        shared = overlaps_of(cells.within(self.box), targets().within(self.box), outlined=True)
        wanted = np.zeros(len(shared.cell_areas), bool)
        wanted[shared.cells[self.places[shared.others] >= 0]] = True
        if not wanted.any():
            return None
        chart = chart_of(axes, block, cells, self.frame)
        return Clipped.of(block, shared, wanted, self.places, chart, order)
