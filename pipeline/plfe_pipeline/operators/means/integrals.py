"""The tiles of integrals. Each reads its cells once, and gives a sum for every region there."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.covers import WHOLE, Cover
from plfe.geometry.quadrature import ORDER, WEIGHTS
from plfe.gridded.evaluate import Block
from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.blocks import as_block, block_reads, cropped
from plfe_pipeline.operators.tiles.planning import shared_with, slice_steps
from plfe_pipeline.sources.cells.gauss_rule import GaussCells, PolygonCells, square_unit
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.footprints import Footprint, compact
from plfe_pipeline.sources.source import Source

_SQUARE = 96  # cells a side that are fitted together, which is a whole number of patches
_SIDE = 2 * _SQUARE
_MOST_SIDES = 10  # along a tile of a large grid
_CONSTANT_CELLS = 2**20  # in a tile that needs no fit
_MESH_CELLS = 2**14
_VALUES = 2**23  # in all the slices of a task
_SAMPLES = 4_000_000  # of a fit, in the slices that are solved together
_SUMS = 3  # of weight × value × area, of weight × wet area, and of wet area

Span = tuple[slice, slice]


class Covered(NamedTuple):
    """A tile's canonical rows and columns, and its regions. With no cover, it is all one region."""

    span: Span
    regions: Ints
    cover: Cover | None = None

    def cells(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The first cell of each region; and every cell's row and column in the tile, and cut."""
        rows, columns = self.span
        if self.cover is None:
            every = np.indices([run.stop - run.start for run in self.span]).reshape(2, -1)
            return np.zeros(1, np.int64), every[0], every[1], np.full(every.shape[1], WHOLE)
        region, row, column, cut = self.cover.cells()
        return np.searchsorted(region, self.regions), row - rows.start, column - columns.start, cut


@dataclass(frozen=True, eq=False)
class Integrals:
    """The tiles of one source and its regions, which all its variables share."""

    grid: Source
    rule: GaussCells | PolygonCells
    method: PointValues | None  # None for values that are constant over their cells
    tiles: list[Covered]
    areas: Floats  # of the regions
    identity: Any
    mesh_fits: Any = None

    @classmethod
    def of(cls, grid: Source, method: PointValues | None, regions: Any, own: Any) -> "Integrals":
        """`regions` are in the frame `own`, or are None for the whole source."""
        rule: GaussCells | PolygonCells = GaussCells(grid)
        count, fits = math.prod(grid.shape), None
        tall = wide = _SIDE * min(max(math.isqrt(count) // (8 * _SIDE), 1), _MOST_SIDES)
        if method and grid.layout.mesh:
            from plfe_pipeline.operators.means import mesh_fits

            cells: Any = grid.cells()
            rule, tall, wide = PolygonCells(cells, mesh_fits.ORDER), 1, _MESH_CELLS
            fits = mesh_fits.MeshFits(grid, cells, centred=False)
        elif not method:
            rule = PolygonCells(grid.cells())
            wide = min(grid.shape[1], max(2048, _CONSTANT_CELLS // grid.shape[0]))
            tall = _CONSTANT_CELLS // wide

        def span(*tile: int) -> Span:
            sides = zip(tile, (tall, wide), grid.shape, strict=True)
            rows, columns = (slice(k * n, min((k + 1) * n, size)) for k, n, size in sides)
            return rows, columns

        if regions is None:
            every = np.ndindex(-(-grid.shape[0] // tall), -(-grid.shape[1] // wide))
            tiles = [Covered(span(*tile), np.zeros(1, np.int64)) for tile in every]
            return cls(grid, rule, method, tiles, np.full(1, np.nan), (grid, rule, method), fits)
        cover, areas = rule.cover(regions.shapes, own)
        tiles = []
        for part in cover.by_tile(tall, wide).values():
            rows = slice(int(part.rows.min()), int(part.rows.max()) + 1)
            columns = slice(int(part.starts.min()), int(part.stops.max()))
            tiles.append(Covered((rows, columns), np.unique(part.regions), part))
        return cls(grid, rule, method, tiles, areas, (grid, rule, method, regions.identity), fits)

    @cached_property
    def _ends(self) -> Ints:
        return np.cumsum([len(tile.regions) for tile in self.tiles])

    def sums(self, field: Field, weights: Any) -> list[Any]:
        """Each as (*other, region). `weights` broadcast against the field, or are None."""
        data, count = field.data, len(self.areas)
        if not self.tiles:
            return list(np.zeros((_SUMS, *data.shape[:-2], count)))
        halo = 0 if self.grid.layout.mesh else 48
        cells = max(math.prod(run.stop - run.start + halo for run in t.span) for t in self.tiles)
        listed = max(cells, *(_listed(tile.cover) for tile in self.tiles))
        steps = slice_steps(data.shape[:-2], max(_VALUES // max(cells, listed // 4), 1))
        slices, sources = math.prod(steps), [data] if weights is None else [data, weights]
        held = 2 * cells * slices * data.dtype.itemsize * len(sources) + 120 * listed
        shared: Shared | None = Shared(_alone, (self.rule,))
        if self.mesh_fits:
            shared, held = None, held + 40 * _SAMPLES + 16 * listed * slices
        elif self.method:
            shared = shared_with(self.method.shared, self.rule)
            held += 16 * _SAMPLES + 16 * listed * slices
            held += self.method.working_bytes((_SQUARE + 48) ** 2, 0, slices)
        chunks = regular_chunks((_SUMS, *data.shape[:-2]), (_SUMS, *steps))
        parts = tiled_array(
            "integrate",
            _Plan(self, None if weights is None else weights.shape[:-2]),
            chunks=(*chunks, tuple(len(tile.regions) for tile in self.tiles)),
            dtype=float,
            sources=sources,
            shared=shared,
            identity=self.identity,
            task_bytes=held,
            lazy=any(map(is_lazy, sources)),
        )
        total = partial(_by_region, np.concatenate([tile.regions for tile in self.tiles]), count)
        if not is_lazy(parts):
            return list(total(parts))
        meta, parts = np.empty((0,) * parts.ndim), parts.rechunk({-1: -1})
        return unstack(
            parts.map_blocks(total, chunks=(*chunks, (count,)), meta=meta, token="integral")
        )


def _listed(cover: Cover | None) -> int:
    return 0 if cover is None else int((cover.stops - cover.starts).sum())


def _alone(rule: PolygonCells) -> PolygonCells:
    return rule


def _by_region(regions: Ints, count: int, parts: Floats) -> Floats:
    sums = np.empty((*parts.shape[:-1], count))
    for index in np.ndindex(parts.shape[:-1]):
        sums[index] = np.bincount(regions, parts[index], count)
    return sums


@dataclass(frozen=True, eq=False)
class _Plan:
    """The last dimension lists the regions of each tile in turn."""

    integrals: Integrals
    weights: tuple[int, ...] | None  # their other dimensions

    def __call__(self, region: Region) -> list[Tile]:
        grid, method, others = self.integrals.grid, self.integrals.method, region[1:-1]
        tile = self.integrals.tiles[np.searchsorted(self.integrals._ends, region[-1].stop)]
        rule, (rows, columns) = self.integrals.rule, tile.span
        cells = rule.cells if isinstance(rule, PolygonCells) else grid
        stored = compact(cells.rows[rows].clip(0)), compact(cells.columns[columns].clip(0))
        reads: tuple[Read, ...] = ()
        if self.weights is not None:
            own = (p if n > 1 else slice(0, 1) for p, n in zip(others, self.weights, strict=True))
            reads = (Read(1, (*own, *stored)),)
        if method is None:
            return [Tile(constant_tile, (tile,), (Read(0, (*others, *stored)), *reads))]
        if fits := self.integrals.mesh_fits:
            run = np.arange(columns.start, columns.stop)
            block, part = fits.block(run), fits.cells.part(fits.cells.rows, run)
            reads = Read(0, (*others, rows, block.stored)), *reads
            return [Tile(mesh_tile, (tile, block, part, method.request.prior), reads)]
        footprint = grid.footprint(*_support(grid, tile.span))
        return [
            Tile(fitted_tile, (tile, method, footprint), block_reads(footprint, others) + reads)
        ]


def _support(grid: Source, span: Span) -> list[tuple[int, int]]:
    pairs = zip(grid.axes, span, strict=True)
    return [axis.support(cells.start - 0.5, cells.stop - 0.5) for axis, cells in pairs]


def add_up(
    out: Floats, starts: Ints, cells: Ints, slices: Iterator[Any], weights: Sequence[Floats]
) -> None:
    """Set the sums of each region, from each slice's integrals and areas of the listed cells."""
    every = (
        np.broadcast_to(weights[0], (*out.shape[1:-1], *weights[0].shape[-2:])) if weights else None
    )
    for index, (integrals, areas) in zip(np.ndindex(out.shape[1:-1]), slices, strict=True):
        wet = np.isfinite(integrals)
        if not wet.all():
            integrals, areas = np.where(wet, integrals, 0), np.where(wet, areas, 0)
        out[1][index] = out[2][index] = np.add.reduceat(areas, starts)
        if every is not None:
            factors = every[index].ravel()[cells]
            factors = np.where(np.isfinite(factors), factors, 0)
            integrals, out[1][index] = integrals * factors, np.add.reduceat(areas * factors, starts)
        out[0][index] = np.add.reduceat(integrals, starts)


def constant_tile(rule: PolygonCells, blocks: Sequence[Floats], out: Floats, tile: Covered) -> None:
    (starts, row, column, cut), values = tile.cells(), blocks[0]
    cells = row * values.shape[-1] + column
    areas = rule.areas(*tile.span).ravel()[cells]
    if tile.cover is not None:
        areas[cut != WHOLE] *= tile.cover.weights[cut[cut != WHOLE], 0]
    slices = ((values[i].ravel()[cells] * areas, areas) for i in np.ndindex(values.shape[:-2]))
    with np.errstate(invalid="ignore"):
        add_up(out, starts, cells, slices, blocks[1:])


def mesh_tile(
    _: None,
    blocks: Sequence[Floats],
    out: Floats,
    tile: Covered,
    block: Any,
    cells: Any,
    prior: Any,
) -> None:
    from plfe_pipeline.operators.means import mesh_fits

    (starts, _row, column, cut), (chart, areas) = tile.cells(), mesh_fits.own_chart(cells)
    needed, which = np.unique(column, return_inverse=True)
    shares = chart.own_weights(needed, mesh_fits.ORDER).reshape(len(needed), -1)[which]
    if tile.cover is not None:
        shares[cut != WHOLE] = tile.cover.weights[cut[cut != WHOLE]]
    shares *= areas[column, None] * square_unit(cells.quads.frame)
    fits, areas = block.fits(chart, needed, blocks[0], prior), shares.sum(1)
    slices = ((np.einsum("cq,cq->c", one[which], shares), areas) for _, fit in fits for one in fit)
    add_up(out, starts, column, slices, blocks[1:])


def fitted_tile(
    shared: tuple[Any, GaussCells],
    blocks: Sequence[Floats],
    out: Floats,
    tile: Covered,
    method: PointValues,
    footprint: Footprint,
) -> None:
    (catalogue, rule), count = shared, len(footprint.bands)
    block, (rows, columns) = as_block(footprint, blocks[:count], rule.grid.axes), tile.span
    starts, row, column, cut = tile.cells()
    integrals, areas = np.full((len(block.values), len(row)), np.nan), np.zeros(len(row))
    down, along = row + rows.start, column + columns.start
    own = cropped(block, [(run.start, run.stop) for run in tile.span]).values
    wet = np.flatnonzero(np.isfinite(own[:, row, column]).any(0))
    squares = (down // _SQUARE * rule.grid.shape[1] + along // _SQUARE)[wet]
    order = np.argsort(squares, kind="stable")
    ends = [0, *(1 + np.flatnonzero(np.diff(squares[order]))), len(order)] if len(order) else []
    for first, stop in itertools.pairwise(ends):
        some = wet[order[first:stop]]
        cuts = cut[some][cut[some] != WHOLE]
        shares = tile.cover.weights[cuts] if tile.cover else np.zeros(0)
        listed = _Listed(
            down[some], along[some], cut[some] != WHOLE, shares.reshape(-1, ORDER, ORDER)
        )
        integrals[:, some], areas[some] = _fitted(block, listed, rule, method, catalogue)
    cells = row * own.shape[-1] + column
    add_up(out, starts, cells, ((each, areas) for each in integrals), blocks[count:])


class _Listed(NamedTuple):
    rows: Ints
    columns: Ints
    cut: Any
    shares: Floats  # of those that are cut


def _fitted(
    block: Block, cells: _Listed, rule: GaussCells, method: PointValues, catalogue: Any
) -> tuple[Floats, Floats]:
    """The fit's integral over each listed cell or part of one, in each slice; and their areas."""
    rows, columns = span = tuple(slice(int(t.min()), int(t.max()) + 1) for t in cells[:2])
    row, column, cut = cells.rows - rows.start, cells.columns - columns.start, cells.cut
    needed = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
    needed[row, column], shape = True, (len(needed), ORDER, needed.shape[1], ORDER)
    densities, widths = rule.densities(rows, columns, needed)
    everywhere = np.broadcast_to(densities, shape)
    shares = cells.shares * everywhere[row[cut], :, column[cut]]
    down = densities * WEIGHTS[:, None, None]
    areas = (np.broadcast_to(down.sum(1), (*needed.shape, ORDER)) @ WEIGHTS)[row, column]
    areas[cut] = shares.sum((1, 2))

    (ty, tx), block = (
        rule.points(rows, columns),
        cropped(block, _support(rule.grid, (rows, columns))),
    )
    wet = np.isfinite(
        cropped(block, [(run.start, run.stop) for run in span]).values[:, row, column]
    )
    step = math.ceil(len(wet) / math.ceil(len(wet) * len(ty) * len(tx) / _SAMPLES))
    integrals, samples = np.empty(wet.shape), np.empty((1, step, len(ty), len(tx)))
    for first in range(0, len(wet), step):
        some = slice(first, first + step)
        fit = samples[:, : len(wet[some])]
        method.on_grid(replace(block, values=block.values[some]), ty, tx, catalogue, fit)
        fit = fit.reshape(-1, *shape)
        if down.shape[2:] == (1, 1):
            lines = down[:, None, :, 0, 0] @ fit.reshape(*fit.shape[:3], -1)
        else:
            lines = np.einsum("sjaib,jaib->sjib", fit, down)
        integrals[some] = (lines.reshape(-1, ORDER) @ WEIGHTS).reshape(-1, *needed.shape)[
            :, row, column
        ]
        integrals[some, cut] = np.einsum("csab,cab->sc", fit[:, row[cut], :, column[cut]], shares)
    return np.where(wet, integrals * widths[column], np.nan), areas * widths[column]
