"""What one task of an integral does: it gives the sums of every region in its tile."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.geometry.covers import WHOLE, Cover
from plfe.geometry.quadrature import ORDER, WEIGHTS
from plfe.gridded.evaluate import Block
from plfe.means.gauss_sums import gauss_sums
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.blocks import as_block, cropped
from plfe_pipeline.sources.cells.gauss_rule import GaussCells, PolygonCells, span_of, square_unit
from plfe_pipeline.sources.footprints import Footprint
from plfe_pipeline.sources.source import Source

# The rows and columns that are fitted together, in whole patches. Unused columns are left out.
BAND = 24, 192
SAMPLES = 8_000_000  # of a fit, in the slices that are solved together
_WHOLE_CELL = np.outer(WEIGHTS, WEIGHTS)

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


def support(grid: Source, span: Span) -> list[tuple[int, int]]:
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
    own = cropped(block, [(run.start, run.stop) for run in tile.span]).values
    wet, down, along = np.isfinite(own)[:, row, column], row + rows.start, column + columns.start
    integrals, areas = np.empty(wet.shape), np.zeros(len(row))
    needed = np.flatnonzero(wet.any(0))
    bands = (down // BAND[0] * rule.grid.shape[1] + along // BAND[1])[needed]
    order = np.argsort(bands, kind="stable")
    groups = np.split(needed[order], 1 + np.flatnonzero(np.diff(bands[order])))
    for some in groups if len(needed) else ():
        weights, cuts = np.tile(_WHOLE_CELL, (len(some), 1, 1)), cut[some]
        if tile.cover is not None:
            weights[cuts != WHOLE] = tile.cover.weights[cuts[cuts != WHOLE]].reshape(
                -1, ORDER, ORDER
            )
        weights *= rule.densities(down[some], along[some])
        areas[some] = weights.sum((1, 2))
        integrals[:, some] = _fitted(
            block, down[some], along[some], weights, rule, method, catalogue
        )
    slices = ((np.where(*pair, np.nan), areas) for pair in zip(wet, integrals, strict=True))
    add_up(out, starts, row * own.shape[-1] + column, slices, blocks[count:])


def _fitted(
    block: Block,
    row: Ints,
    column: Ints,
    weights: Floats,
    rule: GaussCells,
    method: PointValues,
    catalogue: Any,
) -> Floats:
    """The weighted sum of the fit over each listed cell, in each slice."""
    rows, columns = span_of(row), span_of(column)
    (ty, tx), block = (
        rule.points(rows, columns),
        cropped(block, support(rule.grid, (rows, columns))),
    )
    used, column = np.unique(column - columns.start, return_inverse=True)
    tx, slices, sums = tx.reshape(-1, ORDER)[used].ravel(), len(block.values), []
    step = math.ceil(slices / math.ceil(slices * len(ty) * len(tx) / SAMPLES))
    samples = np.empty((1, step, len(ty), len(tx)), block.values.dtype)
    for first in range(0, slices, step):
        values = block.values[first : first + step]
        fit = samples[:, : len(values)]
        method.on_grid(replace(block, values=values), ty, tx, catalogue, fit)
        sums.append(gauss_sums(fit[0], row - rows.start, column, weights).T)
    return np.concatenate(sums)
