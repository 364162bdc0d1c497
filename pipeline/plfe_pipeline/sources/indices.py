"""The places at which a field is wanted, as canonical indices of its grid. NaN is no place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Floats, Ints
from plfe_pipeline.sources.grids.rectilinear import RectilinearGrid
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class TensorIndices:
    """Every pairing of a row index and a column index. Each runs one way, or round the globe."""

    ty: Floats
    tx: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ty), len(self.tx)

    @property
    def identity(self) -> Any:
        return "tensor", self.ty, self.tx

    def locate(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        return self.ty[rows, None], self.tx[None, columns]


@dataclass(frozen=True, eq=False)
class PointIndices:
    """A list of places, in any order."""

    ty: Floats
    tx: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ty.shape

    @property
    def identity(self) -> Any:
        return "points", self.ty, self.tx

    def locate(self, points: slice) -> tuple[Floats, Floats]:
        return self.ty[points], self.tx[points]


@dataclass(frozen=True, eq=False)
class MappedIndices:
    """A grid that lies askew on the source's. A part is located only when it is asked for."""

    shape: tuple[int, ...]
    locate: Callable[[slice, slice], tuple[Floats, Floats]]
    identity: Any


TargetIndices = TensorIndices | PointIndices | MappedIndices


def node_targets(grid: Source) -> TensorIndices | MappedIndices:
    """Every stored node in its stored order, repeated rows and columns too."""
    (tall, wide), (x, y) = grid.layout.shape, grid.node_coordinates()
    ty, tx = _inverse(grid.rows, tall), _inverse(grid.columns, wide)
    if isinstance(grid, RectilinearGrid):
        return TensorIndices(ty, np.where(np.isnan(tx), np.round(grid.x.locate(x[0])), tx))
    if (tall, wide) == grid.shape:
        return TensorIndices(ty, tx)
    rows, columns = np.meshgrid(ty, tx, indexing="ij")
    repeated = np.isnan(rows + columns)
    rows[repeated], columns[repeated] = np.round(grid.locate(x[repeated], y[repeated]))
    return MappedIndices((tall, wide), _Table(rows, columns), ("nodes", grid))


@dataclass(frozen=True, eq=False)
class _Table:
    ty: Floats
    tx: Floats

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        return self.ty[rows, columns], self.tx[rows, columns]


def _inverse(stored: Ints, size: int) -> Floats:
    canonical = np.full(size, np.nan)
    canonical[stored] = np.arange(len(stored))
    return canonical
