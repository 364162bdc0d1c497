"""The places at which a field is wanted, as canonical indices of its grid. NaN is no place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.patches.grid.axis import Axis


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


GridIndices = TensorIndices | MappedIndices
TargetIndices = GridIndices | PointIndices


@dataclass(frozen=True, eq=False)
class TabledIndices:
    """Indices that are known for every node."""

    ty: Floats
    tx: Floats

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        return self.ty[rows, columns], self.tx[rows, columns]


def within(axis: Axis, t: Floats, reach: int = 0) -> Bools:
    """Whether each index is in one of the axis's cells, or within `reach` nodes of one."""
    if axis.periodic:
        return np.isfinite(t)
    margin = reach + 0.5 + 1e-9
    return (t >= -margin) & (t <= axis.size - 1 + margin)
