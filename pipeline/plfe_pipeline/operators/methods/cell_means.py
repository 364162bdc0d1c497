"""The mean of a field over the wet part of each target cell."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from plfe.arrays import Bools, Floats, Ints
from plfe.reference.priors import PriorOption
from plfe_pipeline.cf.frames import Frame, check_convertible, same_frame
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.cf.quantities import with_area_method
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.engine.memory.budget import following_steps
from plfe_pipeline.engine.memory.reuse import reused
from plfe_pipeline.operators.methods.method import (
    Chunking,
    Companion,
    Limits,
    Method,
)
from plfe_pipeline.operators.tiles.planning import slice_steps
from plfe_pipeline.operators.weights.cell_weights import mean_weights
from plfe_pipeline.sources.cells.box_overlaps import BoxCells, Quads, axis_shares, shared_areas
from plfe_pipeline.sources.cells.curvilinear_overlaps import Outlines, covered_shares
from plfe_pipeline.sources.cells.edges import Cells, with_usable_bounds
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.findings import first_slice
from plfe_pipeline.sources.inventory import GridVariable
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

_SIDE = 1024  # source or target cells along a side of one task's work, on aligned grids
_ASKEW_SIDE = 256
_BLOCK = 64  # source cells a side that are read together when they lie askew
_VALUES = 2**23  # in all the slices of a task


@dataclass(frozen=True)
class CellMeans(Method):
    """Conservative means of the first order, with the wet fraction of each target cell."""

    limits: Limits | None = None
    prior: PriorOption = "auto"  # A mean of the first order has no use for it, but records it.
    over_cells = True

    @property
    def parameters(self) -> dict[str, Any]:
        return {"prior": self.prior, "limits": self.limits, "cell_mean": True}

    def prepared(self, target: TargetGrid) -> TargetGrid:
        return replace(target, layout=with_usable_bounds(target.layout))

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        mean, fraction = cell_means(field, target, chunks=chunking.chunks(field, target))
        return [self.limited(mean), fraction]

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        return mean_weights(_overlaps(grid, target).plan, target.shape, wet, _shares_of)

    def doubts(self, variable: GridVariable, target: TargetGrid) -> Iterator[str]:
        source, wanted, _ = _overlaps(variable.grid, target)
        unsound = {"target": wanted.unsound, "source": source.unsound}
        if source.unsound is not None and source.unsound.any():
            values = first_slice(variable)  # Models often store nonsense on land, to no harm.
            there = None if values is None else values[np.ix_(source.rows, source.columns)]
            if (
                there is not None
                and there.dtype.kind == "f"
                and np.isnan(there[source.unsound]).all()
            ):
                del unsound["source"]
        for whose, cells in unsound.items():
            if cells is not None and cells.any():
                yield (
                    f"In {cells.sum():,} of the {whose}'s {cells.size:,} cells, the stored corners "
                    "(bounds) do not enclose the node or do not meet those of the next cell. "
                    "Corners are taken to lie half-way between nodes instead."
                )

    def companion(self, attrs: Attrs, title: Hashable) -> Companion:
        about: Attrs = {"long_name": f"wet fraction of the cells of {title}", "units": "1"}
        return Companion("wet_fraction", about, 0)

    def described(self, attrs: Attrs) -> Attrs:
        return with_area_method(attrs, "mean")


class _Overlaps(NamedTuple):
    source: Cells
    target: Cells
    plan: Any


def _overlaps(grid: Source, target: TargetGrid) -> _Overlaps:
    """The two sets of cells and the plan between them, which every variable shares."""
    grid = grid.original
    if grid not in target.overlaps:
        cells = grid.cells(), target.cells()
        target.overlaps[grid] = _Overlaps(*cells, _plan(*cells, grid.layout.shape))
    return target.overlaps[grid]


def cell_means(
    field: Field, target: TargetGrid, *, chunks: Sequence[int | None] | None = None
) -> tuple[Any, Any]:
    """The mean and the wet fraction of each target cell, as arrays (*other, y, x).

    Each source value stands for its whole cell, so Σ mean · fraction · area is conserved.
    """
    plan = _overlaps(field.grid, target).plan
    others, spans = field.data.shape[:-2], plan.spans
    side = _SIDE if isinstance(plan, _Aligned) else _ASKEW_SIDE
    sides = [2 ** int(math.log2(max(side / max(span, 1), 1))) for span in spans]
    given = following_steps(field.data, chunks or [None] * field.data.ndim)
    sides = _chosen(given[-2:], sides, target.shape)
    halo = 2 if isinstance(plan, _Aligned) else 2 * _BLOCK
    reach = zip(sides, spans, field.grid.shape, strict=True)
    cells = math.prod(sides) + math.prod(int(min(n * span + halo, most)) for n, span, most in reach)
    steps = _chosen(given[:-2], slice_steps(others, max(_VALUES // cells, 1)), others)
    geometry = 0 if isinstance(plan, _Aligned) else 64 * cells + 1500 * math.prod(sides)
    result = tiled_array(
        "cell_mean",
        plan,
        chunks=regular_chunks((2, *others, *target.shape), (2, *steps, *sides)),
        dtype=field.data.dtype,
        sources=[field.data],
        identity=plan,
        task_bytes=cells * (12 * math.prod(steps) + 32) + geometry,
        lazy=field.lazy or chunks is not None,
    )
    mean, fraction = unstack(result)
    return mean, fraction


def _shares_of(tile: Tile, shape: tuple[int, int]) -> list[Any]:
    """For each of a tile's reads, the share of each target cell that each of its cells covers."""
    if tile.function is dry_tile:
        return []
    first, second = tile.args
    if tile.function is aligned_tile:
        return [scipy.sparse.kron(first, second, "coo")]
    if tile.function is curved_tile:
        cells = Outlines.of(*second)
        return [covered_shares(cells, Outlines.of(part, second[1])) for part in first]
    if tile.function is quads_tile:
        areas = _box_areas(second, shape)
        shared = [_shared_areas(part, second, shape)[0].T for part in first]
    else:
        read: Any = tile.reads[0].index[-2:]
        *shared, areas = _shared_areas(first, second, tuple(map(len, read)))
    return [scipy.sparse.diags(1 / np.where(areas > 0, areas, np.inf)) @ each for each in shared]


def _chosen(given: Sequence[int | None], usual: Sequence[int], sizes: Sequence[int]) -> list[int]:
    choices = zip(given, usual, sizes, strict=True)
    return [max(size if own == -1 else min(own or other, size), 1) for own, other, size in choices]


def _plan(source: Cells, target: Cells, stored: tuple[int, ...]) -> Any:
    old, new = source.box_cells, target.box_cells
    check_convertible(source.quads.frame, target.quads.frame)
    if old and new and same_frame(old.frame, new.frame):
        rows = axis_shares(old.y, new.y, stored[0], old.heights)
        return _Aligned(rows, axis_shares(old.x, new.x, stored[1], np.asarray))
    # Areas are true on a sphere, so box cells in degrees is the better one to measure on.
    if new and (new.frame.spherical or not (old and old.frame.spherical)):
        return _QuadsOntoBoxes.between(source, target, new)
    if old:
        return _BoxesOntoQuads(old, target.quads, _spans(source, target, old.frame))
    return _QuadsOntoQuads.between(source, target)


def _spans(source: Cells, target: Cells, frame: Frame) -> tuple[float, float]:
    """About how many source cells lie along a target cell's side."""
    sizes = []
    for quads in (source.quads, target.quads):
        some = quads.part(*(np.linspace(0, n - 1, min(n, 16)).astype(int) for n in quads.shape))
        x, y = some.corners_in(frame)
        widths = np.ptp((x - x[:, :1] + 180) % 360 if frame.spherical else x, axis=1)
        areas = widths * np.ptp(y, axis=1)
        sizes.append(math.sqrt(np.median(areas[areas > 0])) if (areas > 0).any() else np.nan)
    span = float(np.nan_to_num(sizes[1] / sizes[0], nan=1.0))
    return span, span


def _blocks(source: Cells) -> list[tuple[slice, slice]]:
    """The squares of source cells that are found, and read, together."""
    tall, wide = source.quads.shape
    side = max(_BLOCK, math.isqrt(tall * wide) // 100)
    return [
        (slice(row, row + side), slice(column, column + side))
        for row in range(0, tall, side)
        for column in range(0, wide, side)
    ]


def _tile_of_blocks(
    function: Any, target: Any, source: Cells, blocks: list[Any], meets: Bools, region: Region
) -> Tile:
    """The tile that gives `function` the cells and values of each block that `meets` a target."""
    blocks = [blocks[i] for i in np.flatnonzero(meets)]
    reads = [Read(0, (*region[1:-2], source.rows[j], source.columns[i])) for j, i in blocks]
    quads = [source.quads.part(*block) for block in blocks]
    return Tile(function, (quads, target), tuple(reads)) if blocks else Tile(dry_tile)


def _fill(out: Floats, index: tuple[int, ...], total: Floats, wet: Floats) -> None:
    """Set one slice from the sums of share × value and of wet shares."""
    total, wet = total.reshape(out.shape[-2:]), wet.reshape(out.shape[-2:])
    out[0][index] = total / np.where(wet > 0, wet, np.nan)
    out[1][index] = np.minimum(wet, 1)


def _wet_parts(values: Floats) -> tuple[Floats, Floats]:
    wet = np.isfinite(values)
    return np.where(wet, values, np.float64(0)), wet.astype(float)


@dataclass(frozen=True, eq=False)
class _Aligned:
    """Two sets of box cells in one frame, whose shares are a matrix for each axis."""

    rows: Any
    columns: Any

    @property
    def spans(self) -> tuple[float, ...]:
        return tuple(float(np.diff(shares.indptr).max()) for shares in (self.rows, self.columns))

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        return tokenize([(m.shape, m.data, m.indices, m.indptr) for m in (self.rows, self.columns)])

    def __call__(self, region: Region) -> list[Tile]:
        rows, columns = self.rows[region[-2]], self.columns[region[-1]]
        if not (rows.nnz and columns.nnz):
            return [Tile(dry_tile)]
        y, x = np.unique(rows.indices), np.unique(columns.indices)
        return [Tile(aligned_tile, (rows[:, y], columns[:, x]), (Read(0, (*region[1:-2], y, x)),))]


def dry_tile(_: None, blocks: Sequence[Floats], out: Floats) -> None:
    out[0], out[1] = np.nan, 0


def aligned_tile(_: None, blocks: Sequence[Floats], out: Floats, rows: Any, columns: Any) -> None:
    for index in np.ndindex(out.shape[1:-2]):
        total, wet = ((columns @ (rows @ part).T).T for part in _wet_parts(blocks[0][index]))
        _fill(out, index, total, wet)


@dataclass(frozen=True, eq=False)
class _QuadsOntoBoxes:
    """Source cells that lie askew on target box cells. They are found a block at a time."""

    source: Cells
    box_cells: BoxCells
    blocks: list[tuple[slice, slice]]
    boxes: Floats
    spans: tuple[float, float]

    @classmethod
    def between(cls, source: Cells, target: Cells, box_cells: BoxCells) -> "_QuadsOntoBoxes":
        blocks = _blocks(source)
        boxes = np.array([source.quads.part(*block).box_in(box_cells.frame) for block in blocks])
        return cls(source, box_cells, blocks, boxes, _spans(source, target, box_cells.frame))

    def __call__(self, region: Region) -> list[Tile]:
        box_cells = replace(
            self.box_cells, y=self.box_cells.y.part(region[-2]), x=self.box_cells.x.part(region[-1])
        )
        (west, south, east, north), x, y = self.boxes.T, box_cells.x.lines, box_cells.y.lines
        if box_cells.frame.spherical:
            turns = 360 * np.floor((east - x[0]) / 360)
            west, east = west - turns, east - turns
        meets = (west < x[-1]) & (east >= x[0]) & (south < y[-1]) & (north > y[0])
        return [_tile_of_blocks(quads_tile, box_cells, self.source, self.blocks, meets, region)]


def quads_tile(
    _: None, blocks: Sequence[Floats], out: Floats, quads: list[Quads], box_cells: BoxCells
) -> None:
    shares = [_shared_areas(part, box_cells, out.shape[-2:])[0].T for part in quads]
    _fill_from_blocks(out, shares, blocks, _box_areas(box_cells, out.shape[-2:]))


def _box_areas(box_cells: BoxCells, shape: tuple[int, ...]) -> Floats:
    heights, widths = np.empty(shape[0]), np.empty(shape[1])
    heights[box_cells.y.stored] = np.diff(box_cells.heights(box_cells.y.lines))
    widths[box_cells.x.stored] = np.diff(box_cells.x.lines)
    return np.outer(heights, widths).ravel()


def _shared_areas(quads: Quads, box_cells: BoxCells, shape: tuple[int, ...]) -> tuple[Any, Floats]:
    asked = quads, box_cells, shape
    return reused(
        asked, partial(shared_areas, *asked), lambda made: 16 * (made[0].nnz + len(made[1]))
    )


def _fill_from_blocks(out: Floats, shares: list[Any], blocks: Sequence[Floats], areas: Any) -> None:
    for index in np.ndindex(out.shape[1:-2]):
        sums = np.zeros((math.prod(out.shape[-2:]), 2))
        for matrix, block in zip(shares, blocks, strict=True):
            sums += matrix @ np.column_stack(_wet_parts(block[index].ravel()))
        _fill(out, index, *(sums.T / areas))


@dataclass(frozen=True, eq=False)
class _QuadsOntoQuads:
    """Two curvilinear grids, whose cells are clipped against each other in `frame`."""

    source: Cells
    quads: Quads
    frame: Frame
    blocks: list[tuple[slice, slice]]
    boxes: Floats
    spans: tuple[float, float]

    @classmethod
    def between(cls, source: Cells, target: Cells) -> "_QuadsOntoQuads":
        old, new = source.quads.frame, target.quads.frame
        frame, blocks = old if old.spherical and not new.spherical else new, _blocks(source)
        boxes = np.array([Outlines.of(source.quads.part(*b), frame).box() for b in blocks])
        return cls(source, target.quads, frame, blocks, boxes, _spans(source, target, frame))

    def __call__(self, region: Region) -> list[Tile]:
        quads = self.quads.part(*region[-2:])
        low, high = Outlines.of(quads, self.frame).box()
        meets = ((self.boxes[:, 0] <= high) & (self.boxes[:, 1] >= low)).all(axis=1)
        target = quads, self.frame
        return [_tile_of_blocks(curved_tile, target, self.source, self.blocks, meets, region)]


def curved_tile(
    _: None, blocks: Sequence[Floats], out: Floats, quads: list[Quads], target: tuple[Quads, Frame]
) -> None:
    cells = Outlines.of(*target)
    shares = [covered_shares(cells, Outlines.of(part, target[1])) for part in quads]
    _fill_from_blocks(out, shares, blocks, 1.0)


@dataclass(frozen=True, eq=False)
class _BoxesOntoQuads:
    """Target cells that lie askew on source box cells."""

    box_cells: BoxCells
    quads: Quads
    spans: tuple[float, float]

    def __call__(self, region: Region) -> list[Tile]:
        quads = self.quads.part(*region[-2:])
        west, south, east, north = quads.box_in(self.box_cells.frame)
        if np.isnan(west):
            return [Tile(dry_tile)]
        y, rows = _renumbered(self.box_cells.y, south, north)
        x, columns = _renumbered(self.box_cells.x, west, east)
        if not (len(rows) and len(columns)):
            return [Tile(dry_tile)]
        read = Read(0, (*region[1:-2], rows, columns))
        return [Tile(boxes_tile, (quads, BoxCells(y, x, self.box_cells.frame)), (read,))]


def _renumbered(axis: Any, low: float, high: float) -> tuple[Any, Ints]:
    """The cells that meet a range, numbered by their place among those to read; and those."""
    near = axis.covering(low, high)
    read = np.unique(near.stored[near.stored >= 0])
    stored = np.where(near.stored >= 0, np.searchsorted(read, near.stored), -1)
    return replace(near, stored=stored, periodic=axis.periodic), read


def boxes_tile(
    _: None, blocks: Sequence[Floats], out: Floats, quads: Quads, box_cells: BoxCells
) -> None:
    shares, areas = _shared_areas(quads, box_cells, blocks[0].shape[-2:])
    areas = np.where(areas > 0, areas, np.inf)
    for index in np.ndindex(out.shape[1:-2]):
        total, wet = (shares @ part / areas for part in _wet_parts(blocks[0][index].ravel()))
        _fill(out, index, total, wet)
