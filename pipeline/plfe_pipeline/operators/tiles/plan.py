"""The tiles of one chunk of a field's evaluation, and what each of them runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Floats, Ints, extremes
from plfe.gridded.evaluate import Block
from plfe.gridded.patch_plans import PatchPlan, plan_patches
from plfe.patches.grid.axis import Axis
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.operators.tiles import target_groups
from plfe_pipeline.operators.tiles.blocks import BlockMethod, as_block, block_reads
from plfe_pipeline.operators.tiles.poles import apply_poles, on_poles
from plfe_pipeline.sources.footprints import Footprint
from plfe_pipeline.sources.indices import (
    MappedIndices,
    TabledIndices,
    TargetIndices,
    TensorIndices,
    within,
)
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class BlockTargets:
    """A footprint, and the targets that it serves: all of the tile's unless `among` lists them."""

    footprint: Footprint
    ty: Floats
    tx: Floats
    among: Ints | None = None


@dataclass(frozen=True, eq=False)
class TileWork:
    """What one tile does, given the blocks of its pieces and then any values at the poles."""

    method: BlockMethod
    axes: tuple[Axis, Axis]
    sign: int
    tensor: bool
    pieces: tuple[BlockTargets, ...]
    poles: tuple[tuple[int, Ints], ...]

    def run(self, shared: Any, blocks: Sequence[NDArray[Any]], out: NDArray[Any]) -> None:
        others = blocks[0].shape[:-2]
        horizontal = out.shape[1 + len(others) :]
        targets = horizontal if self.tensor else (math.prod(horizontal),)
        flat = out.reshape(len(out), math.prod(others), *targets)
        evaluate = self.method.on_grid if self.tensor else self.method.on_points
        if self.pieces[0].among is not None:
            flat[...] = self.method.blank
        for piece, block in self._with_blocks(blocks):
            if piece.among is None:
                evaluate(block, piece.ty, piece.tx, shared, flat)
            else:
                part = np.empty((*flat.shape[:2], len(piece.among)), out.dtype)
                evaluate(block, piece.ty, piece.tx, shared, part)
                flat[..., piece.among] = part
        if self.poles:
            apply_poles(flat, self.method.quantities, self.poles, blocks[-1])
        if not np.may_share_memory(flat, out):  # The tile's shape in the output allowed no view.
            out[...] = flat.reshape(out.shape)

    def patch_plans(self, blocks: Sequence[NDArray[Any]]) -> Iterator[PatchPlan]:
        """The patches that a fit solves in `run`. It gets them from the same function."""
        for piece, block in self._with_blocks(blocks):
            yield from plan_patches(
                block, piece.ty, piece.tx, self.method.reach, tensor=self.tensor
            )

    def _with_blocks(self, blocks: Sequence[NDArray[Any]]) -> Iterator[tuple[BlockTargets, Block]]:
        unread = iter(blocks)
        for piece in self.pieces:
            bands = [next(unread) for _ in piece.footprint.bands]
            yield piece, as_block(piece.footprint, bands, self.axes, self.sign)


def evaluate_tile(
    shared: Any, blocks: Sequence[NDArray[Any]], out: NDArray[Any], job: TileWork
) -> None:
    job.run(shared, blocks, out)


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """Gives the tiles of a region of (quantities, *other dimensions, *targets)."""

    grid: Source
    targets: TargetIndices
    method: BlockMethod
    sign: int
    patches_per_task: int | None
    poles: tuple[float, float]  # the row index of each pole that has one shared value, or NaN

    @property
    def is_costly(self) -> bool:
        """Whether planning a chunk means locating each of its targets."""
        mapped = isinstance(self.targets, MappedIndices)
        return mapped and not isinstance(self.targets.locate, TabledIndices)

    def __call__(self, region: Region) -> list[Tile]:
        count = len(self.targets.shape)
        others = region[1:-count]
        locate: Any = self.targets.locate
        ty, tx = locate(*region[-count:])
        tensor = isinstance(self.targets, TensorIndices)
        parts = self._on_grid(ty[:, 0], tx[0]) if tensor else self._on_points(ty, tx)
        whole = tuple(slice(0, part.stop - part.start) for part in region)
        tiles = []
        for place, pieces in parts:
            reads = [read for piece in pieces for read in block_reads(piece.footprint, others)]
            poles = on_poles(ty[place[0], 0] if tensor else ty[place].ravel(), self.poles)
            if poles:
                reads.append(Read(1, (whole[0], *others, slice(0, 2))))
            job = TileWork(self.method, self.grid.axes, self.sign, tensor, pieces, poles)
            part = None if place == whole[-count:] else (*whole[:-count], *place)
            tiles.append(Tile(evaluate_tile, (job,), tuple(reads), part))
        return tiles

    def usable(self, axis: Axis, t: Floats) -> Floats:
        """The indices, with NaN for those that are out of reach of the grid."""
        if not self.method.interpolates and any(axis.closed):  # It reads no ghost rows.
            t = np.clip(t, 0 if axis.closed[0] else None, axis.size - 1 if axis.closed[1] else None)
        reached = within(axis, t, self.method.reach)
        return t if reached.all() else np.where(reached, t, np.nan)

    def _on_grid(self, ty: Floats, tx: Floats) -> Iterator[tuple[Region, tuple[BlockTargets, ...]]]:
        y, x = self.grid.axes
        ty, tx = self.usable(y, ty), target_groups.continuous(x, self.usable(x, tx))
        tall = wide = None
        if self.patches_per_task:
            tall = math.isqrt(self.patches_per_task)
            wide = self.patches_per_task // tall
        across = [
            columns for columns in target_groups.runs(x, tx, wide) if np.isfinite(tx[columns.start])
        ]
        for rows in target_groups.runs(y, ty, tall):
            for columns in across if np.isfinite(ty[rows.start]) else ():
                yield (rows, columns), (self._piece(ty[rows], tx[columns]),)

    def _on_points(
        self, ty: Floats, tx: Floats
    ) -> Iterator[tuple[Region, tuple[BlockTargets, ...]]]:
        y, x = self.grid.axes
        ty, tx = self.usable(y, ty), self.usable(x, tx)
        if (lost := np.isnan(ty) | np.isnan(tx)).any():
            ty, tx = np.where(lost, np.nan, ty), np.where(lost, np.nan, tx)
        if lost.all():
            return
        if self.patches_per_task:
            # A rectangle of targets that lies askew can seldom be kept within one cell.
            most = self.patches_per_task if ty.ndim == 1 else max(self.patches_per_task, 4)
            places = target_groups.regions(target_groups.cell_groups((y, x), ty, tx), most)
        elif target_groups.is_compact(ty, tx, self.grid.shape):
            yield tuple(slice(0, size) for size in ty.shape), (self._piece(ty.ravel(), tx.ravel()),)
            return
        else:
            places = target_groups.regions(
                target_groups.block_groups(ty, tx), target_groups.MOST_BLOCKS
            )
        for place in places:
            if not lost[place].all():
                yield place, self._pieces(ty[place].ravel(), tx[place].ravel())

    def _pieces(self, ty: Floats, tx: Floats) -> tuple[BlockTargets, ...]:
        if target_groups.is_compact(ty, tx, self.grid.shape):
            return (self._piece(ty, tx),)
        groups = target_groups.members(target_groups.block_groups(ty, tx))
        return tuple(self._piece(ty[among], tx[among], among) for among in groups)

    def _piece(self, ty: Floats, tx: Floats, among: Ints | None = None) -> BlockTargets:
        rows, columns = (
            self.method.support(axis, *extremes(t))
            for axis, t in zip(self.grid.axes, (ty, tx), strict=True)
        )
        return BlockTargets(self.grid.footprint(rows, columns), ty, tx, among)
