"""What the two kinds of plan have in common: blocks of source cells, cut into pieces."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.means.pieces import Pieces
from plfe_pipeline.engine.graph.chunk_plan import Tile
from plfe_pipeline.engine.indexing import Region
from plfe_pipeline.sources.cells.axis_cells import AxisCells

Axes = tuple[AxisCells, AxisCells]
CellBlock = tuple[Ints, Ints]  # canonical rows and columns


@dataclass(frozen=True, eq=False)
class Cutting(ABC):
    """The pieces of a block of cells, which are numbered in C order."""

    block: CellBlock
    pieces: Pieces

    @abstractmethod
    def indices(self, axes: Axes) -> tuple[Floats, Floats]:
        """The rows and the columns at which `means` needs the fit."""

    @abstractmethod
    def means(self, fit: Floats) -> Floats:
        """The mean on each piece (piece, slice) of a fit (slice, row, column) at those."""

    @abstractmethod
    def weights(self) -> Floats:
        """The weights of each piece's mean (piece, point) at the Gauss points of its cell."""


class Cutter(Protocol):
    """The geometry of one tile of targets, which a task works out."""

    @property
    def blocks(self) -> Sequence[CellBlock]:
        """The source cells that the targets need, in the groups that are read together."""

    def cuttings(self, axes: Axes | None, order: int) -> Iterator[tuple[int, Cutting]]:
        """The cuttings, each with the number of the block that it is a part of.

        They hold all the pieces of a cell, and so its values do not depend on the tile. A mesh
        has no axes.
        """


class OverlapPlan(Protocol):
    """Plans the tiles of first-order means, and gives the geometry of any others."""

    @property
    def spans(self) -> tuple[float, ...]:
        """About how many source cells lie along each side of a target cell."""

    @property
    def places(self) -> Ints | None:
        """Where each stored target is among the columns of the tiles, if not in its own place."""

    def __call__(self, region: Region) -> list[Tile]: ...

    def shares(self, rows: slice, columns: slice) -> Iterator[tuple[CellBlock, Any]]:
        """Stored rows and columns, and the sparse share of each target that each cell covers."""

    def cutter(self, rows: slice, columns: slice) -> Cutter: ...


class Sums:
    """Each target's sums, in some slices, of share × value and of wet shares."""

    def __init__(self, out: Floats) -> None:
        self._out = out
        self._sums = np.zeros((2, math.prod(out.shape[-2:]), math.prod(out.shape[1:-2])))

    def add(self, targets: Ints, coverage: Any, values: Floats, slices: slice) -> None:
        """Add the values (column of `coverage`, slice), of which any that is not finite is dry."""
        for sums, part in zip(self._sums, wet_parts(values), strict=True):
            sums[targets, slices] += coverage @ part

    def finish(self) -> None:
        fill(self._out, (...,), *(sums.T.reshape(self._out.shape[1:]) for sums in self._sums))


def fill(out: Floats, index: tuple[Any, ...], total: Floats, wet: Floats) -> None:
    """Set some means and wet fractions from the sums of share × value and of wet shares."""
    out[0][index] = total / np.where(wet > 0, wet, np.nan)
    out[1][index] = np.minimum(wet, 1)


def wet_parts(values: Floats) -> tuple[Floats, Floats]:
    wet = np.isfinite(values)
    return np.where(wet, values, np.float64(0)), wet.astype(float)


def by_cell(values: Floats) -> Floats:
    """Slices of a block (..., row, column) as (cell, slice)."""
    return np.ascontiguousarray(values.reshape(-1, math.prod(values.shape[-2:])).T, float)


def dry_tile(_: Any, blocks: Sequence[Floats], out: Floats) -> None:
    out[0], out[1] = np.nan, 0
