"""A block of canonical nodes, ghosts included, and the stored rows and columns that make it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Bools, Floats, Ints
from plfe_pipeline.engine.graph.file_blocks import FileBlock
from plfe_pipeline.engine.memory.buffers import concatenate, empty, small_parts

Index = slice | Ints


@dataclass(frozen=True, eq=False)
class RowInterpolation:
    """Interpolation along a row, for a pole across which the meridians do not line up."""

    columns: Ints  # (wanted, width), with the wanted place between the middle two
    weights: Floats
    fraction: Floats  # of the way between those two

    def apply(self, values: Floats) -> Floats:
        near = np.where(np.isfinite(values), values, np.nan)[..., self.columns]
        middle = self.columns.shape[1] // 2
        west, east = near[..., middle - 1], near[..., middle]
        result = west + ((near - west[..., None]) * self.weights).sum(-1)
        simpler = (
            west + self.fraction * (east - west),
            np.where(self.fraction >= 0.5, east, np.nan),
            np.where(self.fraction <= 0.5, west, np.nan),
        )
        for fallback in simpler:  # beside land
            result = np.where(np.isnan(result), fallback, result)
        return result.astype(values.dtype)


@dataclass(frozen=True, eq=False)
class RowBand:
    """Rows of a footprint that are all on one side of a pole or fold."""

    rows: Index
    columns: Index
    across: bool = False  # a vector's components change sign here
    void: bool = False  # past the far edge of a short grid
    interpolation: RowInterpolation | None = None
    # A row on a fold holds each node twice, and files often leave one of the two empty. A strip
    # with `twin_of` is that row reversed, and only fills the gaps in that row of the block.
    twin_of: int | None = None


@dataclass(frozen=True, eq=False)
class Footprint:
    """The bands of a block from south to north, and the canonical index of its first node."""

    bands: tuple[RowBand, ...]
    origin: tuple[int, int]
    gaps: tuple[Bools, Bools] | None = (
        None  # the rows and columns that stand for a jump in the grid
    )

    @property
    def parts(self) -> tuple[tuple[Index, Index], ...]:
        """The stored rows and columns to read for each band."""
        return tuple((band.rows, band.columns) for band in self.bands)

    def assemble(self, blocks: Sequence[Any], sign: int = 1) -> NDArray[Any]:
        """Join the arrays or `FileBlock`s for `parts`. `sign` is -1 for a vector's component."""
        largest = max(blocks, key=lambda block: math.prod(block.shape))
        copies = isinstance(largest, FileBlock) and (len(blocks) > 1 or not largest.is_one_read)
        if not copies or len(slabs := largest.slabs()) == 1:
            return self._joined([block[()] for block in blocks], sign)
        first, pairs = self.bands[0], zip(self.bands, blocks, strict=True)
        rows = sum(block.shape[-2] for band, block in pairs if band.twin_of is None)
        columns = len(first.interpolation.columns) if first.interpolation else blocks[0].shape[-1]
        whole = empty((*largest.shape[:-2], rows, columns), largest.reads.dtype)
        with small_parts():
            for slab in slabs:
                self._joined([block[slab] for block in blocks], sign, whole[slab])
        return whole

    def _joined(
        self, blocks: Sequence[NDArray[Any]], sign: int, out: NDArray[Any] | None = None
    ) -> NDArray[Any]:
        pieces, twins = [], {}
        for band, values in zip(self.bands, blocks, strict=True):
            if band.interpolation:
                values = band.interpolation.apply(values)
            if band.void:
                values = np.full_like(values, np.nan)
            values = -values if band.across and sign < 0 else values
            if band.twin_of is None:
                pieces.append(values)
            elif values.dtype.kind == "f":
                twins[band.twin_of] = values[..., 0, :]
        if len(pieces) == 1 and not twins and self.gaps is None and out is None:
            return pieces[0]
        block = concatenate(pieces, -2) if out is None else np.concatenate(pieces, -2, out)
        for row, twin in twins.items():
            np.copyto(block[..., row, :], twin, where=~np.isfinite(block[..., row, :]))
        if self.gaps and block.dtype.kind in "fc":
            block[..., self.gaps[0], :], block[..., self.gaps[1]] = np.nan, np.nan
        return block


def reflected(rows: Ints, size: int, mirrors: tuple[int | None, int | None]) -> tuple[Ints, Ints]:
    """The row that each ghost row shows, and how many closed ends lie on the way to it."""
    rows, crossings = rows.copy(), np.zeros_like(rows)
    while True:
        before = crossings.sum()
        for end, mirror in enumerate(mirrors):
            past = rows >= size if end else rows < 0
            if mirror is not None:
                rows[past] = mirror - rows[past]
                crossings += past
        if crossings.sum() == before:
            return rows, crossings


def bands_of(
    span: tuple[int, int], size: int, mirrors: tuple[int | None, int | None]
) -> Iterator[tuple[Ints, int, bool]]:
    """Cut a range of rows into (rows, crossings, void); crossings count down past the low end."""
    wanted = np.arange(*span)
    rows, crossings = reflected(wanted, size, mirrors)
    void = (rows < 0) | (rows >= size)
    cuts = np.flatnonzero(np.diff(crossings) | np.diff(void)) + 1
    for start, stop in itertools.pairwise([0, *cuts, len(rows)]):
        signed = int(crossings[start]) * (-1 if wanted[start] < 0 else 1)
        yield np.clip(rows[start:stop], 0, size - 1), signed, bool(void[start])


def compact(index: Ints) -> Index:
    """A slice where one will do, since it reads without a copy."""
    if (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index
