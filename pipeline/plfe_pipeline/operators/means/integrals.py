"""Integrals as an array of tiles, each of which is read once for all the regions that it meets."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.covers import Cover
from plfe_pipeline.engine.graph.chunk_plan import Read, Shared, Tile
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.operators.means.integral_tiles import (
    BAND,
    SAMPLES,
    Covered,
    Span,
    constant_tile,
    fitted_tile,
    mesh_tile,
    support,
)
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.blocks import block_reads
from plfe_pipeline.operators.tiles.planning import shared_with, slice_steps
from plfe_pipeline.sources.cells.gauss_rule import GaussCells, PolygonCells
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.footprints import compact
from plfe_pipeline.sources.source import Source

_TILE = 8 * BAND[0], BAND[1]
_MOST_SIDES = 10  # along a tile of a large grid
_CONSTANT_CELLS = 2**20  # in a tile that needs no fit
_MESH_CELLS = 2**14
_VALUES = 2**23  # in all the slices of a task
_SUMS = 3  # of weight × value × area, of weight × wet area, and of wet area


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
        times = min(max(math.isqrt(count // math.prod(_TILE)) // 8, 1), _MOST_SIDES)
        tall, wide = (times * side for side in _TILE)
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
            shared, held = None, held + 40 * SAMPLES + 16 * listed * slices
        elif self.method:
            shared = shared_with(self.method.shared, self.rule)
            held += 16 * SAMPLES + 16 * listed * slices
            held += self.method.working_bytes(math.prod(side + 48 for side in BAND), 0, slices)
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
        footprint = grid.footprint(*support(grid, tile.span))
        return [
            Tile(fitted_tile, (tile, method, footprint), block_reads(footprint, others) + reads)
        ]
