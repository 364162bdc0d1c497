"""The mean of a field over the wet part of each target cell."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.reference.catalogue import build_catalogue
from plfe.reference.priors import PriorOption
from plfe_pipeline.cf.frames import check_convertible, same_frame
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.cf.quantities import with_area_method
from plfe_pipeline.engine.graph.chunk_plan import Plan, Shared
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks
from plfe_pipeline.engine.memory.budget import following_steps
from plfe_pipeline.operators.means.aligned import Aligned
from plfe_pipeline.operators.means.askew import Askew
from plfe_pipeline.operators.means.cutting import OverlapPlan
from plfe_pipeline.operators.means.smooth import SAMPLES, SmoothPlan
from plfe_pipeline.operators.methods.method import (
    Chunking,
    Companion,
    Limits,
    Method,
)
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.tiles.planning import chosen_sizes, shared_with, slice_steps
from plfe_pipeline.operators.weights.cell_weights import mean_weights
from plfe_pipeline.sources.cells.axis_cells import AxisCells
from plfe_pipeline.sources.cells.edges import Cells, with_usable_bounds
from plfe_pipeline.sources.cells.outlines import BLOCK
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.findings import first_slice
from plfe_pipeline.sources.inventory import GridVariable
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

_SIDE = 1024  # source or target cells along a side of one task's work, for the simplest means
_SMALL_SIDE = 256
_SUPPORT = 60  # nodes that a fit reads beyond its cells, both sides together
_VALUES = 2**23  # in all the slices of a task


@dataclass(frozen=True)
class CellMeans(Method):
    """Conservative means of the first order, with the wet fraction of each target cell.

    Each source value stands for its whole cell, so Σ mean · fraction · area is conserved.
    """

    limits: Limits | None = None
    prior: PriorOption = "auto"  # A mean of the first order has no use for it, but records it.
    over_cells = True

    @property
    def parameters(self) -> dict[str, Any]:
        return {"prior": self.prior, "limits": self.limits, "cell_mean": True}

    def prepared(self, target: TargetGrid) -> TargetGrid:
        return replace(target, layout=with_usable_bounds(target.layout))

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        plan, chunks = overlaps_with(field.grid, target).plan, chunking.chunks(field, target)
        mean, fraction = _tiled_means(field, target, chunks, _Job(plan, plan))
        return [self.limited(mean), fraction]

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        return mean_weights(overlaps_with(grid, target).plan, target.shape, wet)

    def doubts(self, variable: GridVariable, target: TargetGrid) -> Iterator[str]:
        both = overlaps_with(variable.grid, target)
        source, wanted = both.source, both.target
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


@dataclass(frozen=True)
class SmoothMeans(CellMeans):
    """Means of the patch fits that have the source's values as their own cell means."""

    @property
    def parameters(self) -> dict[str, Any]:
        return super().parameters | {"smooth": True}

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        both = overlaps_with(field.grid, target)
        if isinstance(overlaps := both.plan, Aligned) and overlaps.keeps_cells_whole:
            return super().results(field, target, chunking)
        grid, chunks = field.grid, chunking.chunks(field, target)
        plan: Plan
        if grid.layout.mesh:
            from plfe_pipeline.operators.means.mesh_fits import SmoothMeshPlan

            assert isinstance(overlaps, Askew)
            fits = both.mesh_fits
            plan = SmoothMeshPlan(overlaps, fits, self.prior, self.limits)
            job = _Job(plan, (overlaps, fits, self), None, (fits.corrected(field, self.prior),))
        else:
            axes = AxisCells.both(grid, both.source.box_cells)
            plan = SmoothPlan(overlaps, axes, PointValues.of(self.prior), self.limits, field.sign)
            shared = shared_with(Shared(build_catalogue, (self.prior, True)), axes)
            job = _Job(plan, (overlaps, axes, self, field.sign), shared)
        mean, fraction = _tiled_means(field, target, chunks, job)
        return [self.limited(mean), fraction]  # It clips rounding, and a source that is outside.

    def weights(self, grid: Source, target: TargetGrid, wet: Bools) -> tuple[Any, Floats]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Overlaps:
    grid: Source
    source: Cells
    target: Cells
    plan: OverlapPlan

    @cached_property
    def mesh_fits(self) -> Any:
        from plfe_pipeline.operators.means.mesh_fits import MeshFits

        cells: Any = self.source
        return MeshFits(self.grid, cells, centred=True)


def overlaps_with(grid: Source, target: TargetGrid) -> _Overlaps:
    """The two sets of cells and the plan between them, which every variable shares."""
    grid = grid.original
    if grid not in target.overlaps:
        cells = grid.cells(), target.cells()
        target.overlaps[grid] = _Overlaps(grid, *cells, _plan(*cells, grid.layout.shape))
    return target.overlaps[grid]


def _plan(source: Cells, target: Cells, stored: tuple[int, ...]) -> OverlapPlan:
    old, new = source.box_cells, target.box_cells
    check_convertible(source.quads.frame, target.quads.frame)
    if old and new and same_frame(old.frame, new.frame):
        return Aligned.between(old, new, stored)
    return Askew.between(source, target)


class _Job(NamedTuple):
    """What `tiled_array` takes, beside the field."""

    plan: Plan
    identity: Any
    shared: Shared | None = None
    more_sources: tuple[Any, ...] = ()


def _tiled_means(
    field: Field, target: TargetGrid, chunks: Sequence[int | None] | None, job: _Job
) -> list[Any]:
    """The mean and the wet fraction of each target cell, as arrays (*other, y, x)."""
    overlaps = overlaps_with(field.grid, target).plan
    smooth = job.plan is not overlaps
    others, spans, aligned = field.data.shape[:-2], overlaps.spans, isinstance(overlaps, Aligned)
    side = _SIDE if aligned and not smooth else _SMALL_SIDE
    # Blocks at the rim of a tile are clipped again for the next, so it is as large as it may be.
    side *= 2 if not aligned and min(spans) >= 2 else 1
    sides = [2 ** int(math.log2(max(side / max(span, 1), 1))) for span in spans]
    sides = [1, math.prod(sides)] if target.layout.mesh else sides
    given = following_steps(field.data, chunks or [None] * field.data.ndim)
    sides = chosen_sizes(given[-2:], sides, target.shape)
    halo = (2 if aligned else 2 * BLOCK) + _SUPPORT * smooth
    reach = zip(sides, spans, field.grid.shape, strict=True)
    cells = math.prod(sides) + math.prod(int(min(n * span + halo, most)) for n, span, most in reach)
    if target.layout.mesh or field.grid.layout.mesh:
        needed = (math.sqrt(math.prod(sides)) * spans[0] + halo) ** 2
        cells = math.prod(sides) + int(min(needed, math.prod(field.grid.shape)))
    steps = chosen_sizes(given[:-2], slice_steps(others, max(_VALUES // cells, 1)), others)
    geometry = 0 if aligned else 64 * cells + (1500 + 2500 * smooth) * math.prod(sides)
    result = tiled_array(
        "cell_mean",
        job.plan,
        chunks=regular_chunks((2, *others, *target.shape), (2, *steps, *sides)),
        dtype=field.data.dtype,
        sources=[field.data, *job.more_sources],
        shared=job.shared,
        identity=job.identity,
        task_bytes=cells * (24 * math.prod(steps) + 32) + geometry + 16 * SAMPLES * smooth,
        lazy=field.lazy or chunks is not None,
    )
    return unstack(result if overlaps.places is None else result[..., overlaps.places])
