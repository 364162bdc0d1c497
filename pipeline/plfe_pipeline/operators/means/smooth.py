"""The tiles of smooth means: patches are fitted to their cells' means, and averaged on pieces."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plfe.arrays import Floats
from plfe.gridded.evaluate import Block
from plfe.means.conversion import REACH, converted
from plfe.means.pieces import Limits
from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.operators.means.cutting import (
    Axes,
    CellBlock,
    Cutter,
    Cutting,
    OverlapPlan,
    Sums,
    by_cell,
    dry_tile,
)
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.blocks import as_block, block_reads, cropped
from plfe_pipeline.sources.footprints import Footprint

# Gauss points each way in a cell, by the bytes of a value: what its digits can tell apart.
_ORDERS = {4: 6, 8: 8}
SAMPLES = 6_000_000  # of a fit, in the slices that are solved together


@dataclass(frozen=True, eq=False)
class SmoothPlan:
    overlaps: OverlapPlan
    axes: Axes
    fit: PointValues
    limits: Limits | None
    sign: int

    def __call__(self, region: Region) -> list[Tile]:
        cutter, grid = self.overlaps.cutter(*region[-2:]), self.axes[0].grid
        footprints = [_own(grid.footprint(*_support(self.axes, block))) for block in cutter.blocks]
        reads = tuple(read for each in footprints for read in block_reads(each, region[1:-2]))
        options = cutter, footprints, self.fit, self.limits, self.sign
        return [Tile(smooth_tile, options, reads) if reads else Tile(dry_tile)]


def _own(footprint: Footprint) -> Footprint:
    """On a fold, an empty cell stays empty although its twin is not, as in first-order means."""
    return replace(footprint, bands=tuple(b for b in footprint.bands if b.twin_of is None))


def _support(axes: Axes, block: CellBlock) -> list[tuple[int, int]]:
    """The nodes that decide the fit in a block of cells."""
    spans = []
    for cells, run in zip(axes, block, strict=True):
        axis, more = cells.axis, 0 if cells.plain else REACH
        start, stop = axis.support(run[0] - 1, run[-1] + 1)
        start, stop = start - more, stop + more
        if not axis.periodic:
            start = start if axis.closed[0] else max(start, 0)
            stop = stop if axis.closed[1] else min(stop, axis.size)
        spans.append((start, stop))
    return spans


def smooth_tile(
    shared: tuple[Any, Axes],
    blocks: Sequence[Floats],
    out: Floats,
    cutter: Cutter,
    footprints: list[Footprint],
    fit: PointValues,
    limits: Limits | None,
    sign: int,
) -> None:
    (catalogue, axes), sums, unread = shared, Sums(out), iter(blocks)
    reads = [list(itertools.islice(unread, len(each.bands))) for each in footprints]
    cuttings = cutter.cuttings(axes, _ORDERS[out.dtype.itemsize])
    for number, group in itertools.groupby(cuttings, lambda each: each[0]):
        true = as_block(footprints[number], reads[number], (axes[0].axis, axes[1].axis), sign)
        if np.isfinite(true.values).any():
            plain = _plain_means(true, axes)
            for _, cutting in group:
                _add(sums, cutting, true, plain, axes, (fit, catalogue), limits)
    sums.finish()


def _plain_means(block: Block, axes: Axes) -> Block:
    values = block.values
    for dimension, (cells, start) in enumerate(zip(axes, block.origin, strict=True), 1):
        if not cells.plain:
            table = cells.conversion(start, start + values.shape[dimension])
            values = converted(values, dimension, table)
    return replace(block, values=values)


def _add(
    sums: Sums,
    cutting: Cutting,
    true: Block,
    plain: Block,
    axes: Axes,
    fit: tuple[PointValues, Any],
    limits: Limits | None,
) -> None:
    own = cropped(true, [(run[0], run[-1] + 1) for run in cutting.block]).values
    if not np.isfinite(own).any():
        return
    plain, pieces = cropped(plain, _support(axes, cutting.block)), cutting.pieces
    (ty, tx), (method, catalogue) = cutting.indices(axes), fit
    groups = min(-(-len(own) * len(ty) * len(tx) // SAMPLES), len(own))
    step = -(-len(own) // groups)
    samples = np.empty((1, step, len(ty), len(tx)), own.dtype)
    for first in range(0, len(own), step):
        some = slice(first, first + step)
        out = samples[:, : len(own[some])]
        method.on_grid(replace(plain, values=plain.values[some]), ty, tx, catalogue, out)
        values = pieces.values(by_cell(own[some]), cutting.means(out[0]), limits)
        sums.add(pieces.targets, pieces.coverage, values, some)
