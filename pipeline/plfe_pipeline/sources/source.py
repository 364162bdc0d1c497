"""A source grid in canonical index space.

The numerics anchor their patches at node 0. So that flipping, transposing or rolling a field does
not change an answer, canonical axes ascend and a closed one starts at a fixed meridian. Index
pairs are (y, x), and coordinate pairs (x, y).
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Bools, Floats, Ints
from plfe.patches.grid.axis import Axis
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.sources.footprints import Footprint


class Source(ABC):
    """Where a field's nodes are, and how they join up."""

    separable: bool  # each index depends on one coordinate alone
    layout: Layout
    axes: tuple[Axis, Axis]
    rows: Ints  # where each canonical row is stored
    columns: Ints
    extent: tuple[tuple[float, float], tuple[float, float]]  # indices that the cells cover once

    @property
    def dims(self) -> tuple[Hashable, Hashable]:
        return self.layout.dims

    @property
    def frame(self) -> Frame:
        return self.layout.frame

    @property
    def shape(self) -> tuple[int, int]:
        return self.axes[0].size, self.axes[1].size

    def covers(self, ty: Floats, tx: Floats, reach: int = 0) -> Bools:
        """Whether each place is in a cell of the grid, or within `reach` nodes of one."""
        return within(self.axes[0], ty, reach) & within(self.axes[1], tx, reach)

    def node_coordinates(self) -> tuple[Floats, Floats]:
        """The x and y of every node, as stored."""
        x, y = np.asarray(self.layout.x, float), np.asarray(self.layout.y, float)
        x, y = np.broadcast_arrays(x, y if self.layout.curvilinear else y[:, None])
        return x, y

    @abstractmethod
    def __dask_tokenize__(self) -> Any:
        """All that a result depends on."""

    @abstractmethod
    def locate(self, x: ArrayLike, y: ArrayLike, reach: int = 0) -> tuple[Floats, Floats]:
        """The indices of points. More than `reach` nodes off the grid, they may be NaN."""

    @abstractmethod
    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]:
        """The coordinates at fractional indices."""

    @abstractmethod
    def jacobian(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
        """Eastward distance per column and per row, then northward: in metres on a sphere."""

    @abstractmethod
    def slopes(self, d_dx: Any, d_dy: Any, ty: Floats, tx: Floats) -> tuple[Any, Any]:
        """Turn a fit's derivatives into eastward and northward ones: per metre on a sphere."""

    @abstractmethod
    def footprint(self, rows: tuple[int, int], columns: tuple[int, int]) -> Footprint:
        """How to read these ranges of nodes, which may pass a periodic or closed end."""

    @abstractmethod
    def refined(self, factor: int) -> tuple[Floats, Floats]:
        """The row and column indices that cut each cell into `factor`, in the source's order."""


def within(axis: Axis, t: Floats, reach: int = 0) -> Bools:
    """Whether each index is in one of the axis's cells, or within `reach` nodes of one."""
    if axis.periodic:
        return np.isfinite(t)
    margin = reach + 0.5 + 1e-9
    return (t >= -margin) & (t <= axis.size - 1 + margin)
