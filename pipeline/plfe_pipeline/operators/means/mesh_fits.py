"""A mesh's fits at the Gauss points of its cells, and the values whose fit has given cell means.

A mesh has no reference window in which to put the means of a basis. So its fit is made to values at
the cells' centroids, which are corrected by what that fit's cell means miss.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.means.pieces import Limits
from plfe.meshes.evaluate import evaluate_mesh
from plfe.meshes.part import MeshPart
from plfe.reference.priors import PriorOption
from plfe_pipeline.cf.frames import Frame, degrees_of, embedded, transform
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array
from plfe_pipeline.engine.indexing import Region, regular_chunks
from plfe_pipeline.operators.means.askew import Askew
from plfe_pipeline.operators.means.cutting import Cutter, Sums, by_cell, dry_tile
from plfe_pipeline.operators.tiles.planning import slice_steps
from plfe_pipeline.sources.cells.charts import BoundingChart
from plfe_pipeline.sources.cells.mesh_cells import MeshCells
from plfe_pipeline.sources.cells.outlines import BLOCK, Outlines
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.source import Source

ORDER = 5  # Gauss points each way in a cell's chart
_PASSES = 2  # Each leaves about a thirtieth of the miss, for a wave of eight cells.
_SAMPLES = 4_000_000  # of a fit, in the slices that are solved together
_SLICES = 64  # in a task
TASK_BYTES = 40 * _SAMPLES


class FitBlock(NamedTuple):
    """Some cells, and the part of the mesh that their fits need. Its anchors are the cells'."""

    part: MeshPart
    stored: Ints  # the values that it reads
    frame: Frame

    def at(self, chart: BoundingChart, cells: Ints, order: int) -> MeshPart:
        """The part, with the Gauss points of some of the cells as its targets."""
        points = chart.points(cells, order).reshape(-1, 3)
        x, y = degrees_of(points) if chart.frame.spherical else points.T[:2]
        points = embedded(*transform(x, y, chart.frame, self.frame), self.frame)
        anchors = np.arange(len(points)), np.repeat(self.part.anchors[1][cells], order**2)
        return replace(self.part, targets=points, anchors=anchors)

    def fits(
        self, chart: BoundingChart, cells: Ints, values: Floats, prior: PriorOption
    ) -> Iterator[tuple[slice, Floats]]:
        """For groups of slices of the values read, the fit (slice, cell, Gauss point)."""
        part, values = self.at(chart, cells, ORDER), values.reshape(-1, values.shape[-1])
        step = math.ceil(len(values) / math.ceil((len(values) * len(part.targets) + 1) / _SAMPLES))
        for first in range(0, len(values), step):
            some = slice(first, first + step)
            out = np.empty((1, len(values[some]), len(part.targets)))
            evaluate_mesh(part, values[some], ("value",), prior, out)
            yield some, out.reshape(len(values[some]), len(cells), ORDER**2)


@dataclass(frozen=True, eq=False)
class MeshFits:
    """With `centred`, each value stands at the centroid of its cell, and not at its site."""

    grid: Source
    cells: MeshCells
    centred: bool
    _blocks: dict[tuple[int, ...], FitBlock] = field(default_factory=dict)

    def __dask_tokenize__(self) -> Any:
        return self.grid.__dask_tokenize__(), self.centred

    @cached_property
    def _centroids(self) -> Floats:
        assert self.grid.mesh is not None
        return self.cells.centroids(self.grid.mesh.points)

    @cached_property
    def places(self) -> Ints:
        """Which cell each stored value has."""
        return np.argsort(self.cells.columns)

    def block(self, columns: Ints, *window: int) -> FitBlock:
        """For a run of cells. One that has no site has no area, so its anchor does not matter."""
        mesh, cores, key = self.grid.mesh, self.grid.cores, (columns[0], len(columns), *window)
        assert mesh is not None and cores is not None
        if key not in self._blocks:
            sites = np.minimum(columns, len(mesh) - 1)
            anchors = np.arange(len(sites)), sites
            part, stored = MeshPart.of(mesh, cores, np.zeros((0, 3)), anchors, 0, *window)
            if self.centred:
                part = replace(part, points=self._centroids[part.sites])
            self._blocks[key] = FitBlock(part, stored, self.grid.frame)
        return self._blocks[key]

    def corrected(self, field: Field, prior: PriorOption) -> Any:
        """The values, in the cells' order, whose fit has nearly the field's as its cell means."""
        data, sources = field.data, [field.data]
        steps = slice_steps(data.shape[:-2], _SLICES)
        for again in range(_PASSES):
            corrected = tiled_array(
                "cell_mean-fit",
                _Correction(self, prior, again > 0),
                chunks=regular_chunks(data.shape, (*steps, 1, BLOCK**2)),
                dtype=float,
                sources=sources,
                identity=(self, prior, again),
                task_bytes=TASK_BYTES,
                lazy=field.lazy,
            )
            sources = [data, corrected]
        return sources[1]


def own_chart(cells: MeshCells) -> tuple[BoundingChart, Floats]:
    """The chart of some cells in their own frame, and their areas."""
    outlines = Outlines.of_cells(cells, cells.quads.frame)
    return BoundingChart.of(outlines, cells.quads.frame), outlines.areas


@dataclass(frozen=True, eq=False)
class _Correction:
    fits: MeshFits
    prior: PriorOption
    again: bool  # whether there are corrected values to start from

    def __call__(self, region: Region) -> list[Tile]:
        columns, cells, rest = (
            np.arange(region[-1].start, region[-1].stop),
            self.fits.cells,
            region[:-1],
        )
        block, means = self.fits.block(columns), Read(0, (*rest, cells.columns[columns]))
        reads = means, means, Read(0, (*rest, block.stored))
        if self.again:
            reads = means, Read(1, region), Read(1, (*rest, self.fits.places[block.stored]))
        return [Tile(correction_tile, (block, cells.part(cells.rows, columns), self.prior), reads)]


def correction_tile(
    _: None,
    blocks: Sequence[Floats],
    out: Floats,
    block: FitBlock,
    cells: MeshCells,
    prior: PriorOption,
) -> None:
    (chart, areas), (means, before, around) = own_chart(cells), blocks
    means, values = means.reshape(-1, len(areas)), before.reshape(-1, len(areas)).astype(float)
    wet = np.flatnonzero(np.isfinite(means).any(0) & (areas > 0))
    weights = chart.own_weights(wet, ORDER).reshape(-1, ORDER**2)
    for some, fit in block.fits(chart, wet, around, prior):
        missed = means[some][:, wet] - np.einsum("scq,cq->sc", fit, weights)
        values[some, wet] += np.where(np.isfinite(missed), missed, 0)
    out[...] = values.reshape(out.shape)


@dataclass(frozen=True, eq=False)
class SmoothMeshPlan:
    """Its sources are the field and the corrected values."""

    overlaps: Askew
    fits: MeshFits
    prior: PriorOption
    limits: Limits | None

    def __call__(self, region: Region) -> list[Tile]:
        cutter, rest, fits = (
            self.overlaps.cutter(*region[-2:]),
            (*region[1:-2], slice(0, 1)),
            self.fits,
        )
        blocks = [fits.block(columns) for _, columns in cutter.blocks]
        reads = itertools.chain.from_iterable(
            (
                Read(0, (*rest, fits.cells.columns[columns])),
                Read(1, (*rest, fits.places[block.stored])),
            )
            for (_, columns), block in zip(cutter.blocks, blocks, strict=True)
        )
        options = cutter, blocks, self.prior, self.limits
        return [Tile(smooth_mesh_tile, options, tuple(reads)) if blocks else Tile(dry_tile)]


def smooth_mesh_tile(
    _: None,
    blocks: Sequence[Floats],
    out: Floats,
    cutter: Cutter,
    fits: list[FitBlock],
    prior: PriorOption,
    limits: Limits | None,
) -> None:
    sums = Sums(out)
    cutting: Any
    for number, cutting in cutter.cuttings(None, ORDER):
        means, pieces = by_cell(blocks[2 * number]), cutting.pieces
        cells, averaging = cutting.averaging(np.isfinite(means).any(1))
        for some, fit in fits[number].fits(cutting.chart, cells, blocks[2 * number + 1], prior):
            values = pieces.values(means[:, some], averaging @ fit.reshape(len(fit), -1).T, limits)
            sums.add(pieces.targets, pieces.coverage, values, some)
    sums.finish()
