"""The positions of a grid's nodes, a part at a time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import Frame, transform
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.engine.graph.tabulation import tabulated
from plfe_pipeline.sources.limits import MAX_CURVILINEAR_NODES


class NodePositions(Protocol):
    """Gives the x and y of the nodes in some rows and columns."""

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]: ...


class _IndexMap(Protocol):
    def position(self, ty: ArrayLike, tx: ArrayLike) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class ListedNodes:
    """Nodes at two axes, or at two 2-D arrays."""

    x: Floats
    y: Floats

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        if self.x.ndim == 2:
            return self.x[rows, columns], self.y[rows, columns]
        x, y = np.broadcast_arrays(self.x[columns], self.y[rows, None])
        return x, y


@dataclass(frozen=True, eq=False)
class IndexedNodes:
    """Nodes at fractional indices of another grid."""

    grid: _IndexMap
    ty: Floats
    tx: Floats

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        return self.grid.position(self.ty[rows, None], self.tx[None, columns])


@dataclass(frozen=True, eq=False)
class NodesInDegrees:
    """The longitudes and latitudes of nodes in a frame that only `layout.degrees` places."""

    layout: Layout
    nodes: NodePositions

    def __dask_tokenize__(self) -> Any:
        from dask.base import tokenize

        layouts = self.layout, self.layout.degrees
        return tokenize([(each.x.data, each.y.data) for each in layouts if each], self.nodes)

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        return self.layout.in_degrees(*self.nodes(rows, columns))


def coordinate_array(
    nodes: NodePositions, shape: tuple[int, int], own: Frame, wanted: Frame, which: int, lazy: bool
) -> Any:
    """The x (0) or the y (1) of every node, in the frame `wanted`."""
    part, identity = partial(_coordinate, nodes, own, wanted, which), (nodes, own, wanted, which)
    chunks = "auto" if lazy or math.prod(shape) > MAX_CURVILINEAR_NODES else None
    return tabulated("coordinate", part, shape, float, identity=identity, chunks=chunks)


def _coordinate(
    nodes: NodePositions, own: Frame, wanted: Frame, which: int, rows: slice, columns: slice
) -> Floats:
    return np.ascontiguousarray(transform(*nodes(rows, columns), own, wanted)[which])
