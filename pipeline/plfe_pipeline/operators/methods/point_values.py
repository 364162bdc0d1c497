"""What a task does with a block of a field and its targets: fit patches, or take a node."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Bools, Floats
from plfe.gridded.evaluate import Block, Request, evaluate_grid, evaluate_points, working_bytes
from plfe.patches.grid.axis import Axis
from plfe.reference.catalogue import build_catalogue
from plfe_pipeline.engine.graph.tiles import Shared

Limits = tuple[float | None, float | None]
_TIE = 1e-9


@dataclass(frozen=True)
class PointValues:
    """Patch solves. `out` is (quantities, slices, *targets), and values stay within `limits`."""

    request: Request
    limits: Limits | None = None
    blank = np.nan

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.request.quantities

    @property
    def reach(self) -> int:
        return math.ceil(self.request.extend)

    @property
    def shared(self) -> Shared:
        return Shared(build_catalogue, (self.request.prior,))

    def support(self, axis: Axis, low: float, high: float) -> tuple[int, int]:
        return axis.support(low, high, self.reach)

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int:
        """A call's scratch memory, for scattered targets."""
        return working_bytes(nodes, targets, slices)

    def grid_bytes(self, nodes: int, targets: int, slices: int) -> int:
        """The same for a tensor product, whose targets need none unless they are extended."""
        return working_bytes(nodes, targets if self.reach else 0, slices)

    def on_grid(self, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats) -> None:
        evaluate_grid(block, ty, tx, catalogue, self.request, out)
        self._limit(out)

    def on_points(self, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats) -> None:
        evaluate_points(block, ty, tx, catalogue, self.request, out)
        self._limit(out)

    def _limit(self, out: Floats) -> None:
        if self.limits and "value" in self.quantities:
            values = out[self.quantities.index("value")]
            np.clip(values, *inward(self.limits, out.dtype), out=values)


def inward(limits: Limits, dtype: np.dtype) -> tuple[Any, Any]:
    """The limits in `dtype`, rounded towards each other so that no clipped value is outside."""
    ends = []
    for end, way in zip(limits, (1, -1), strict=True):
        with np.errstate(over="ignore"):
            value = dtype.type(-way * np.inf if end is None else end)
        outside = end is not None and way * (float(value) - end) < 0
        ends.append(np.nextafter(value, dtype.type(way * np.inf)) if outside else value)
    return ends[0], ends[1]


@dataclass(frozen=True)
class NearestValues:
    """The value of the nearest wet node, in any type. On a tie the greater y wins, then x."""

    blank: Any  # the result where there is no such node
    fill: Any = None  # what marks land in an integer source
    reach: int = 0
    quantities = ("value",)
    shared = None

    def support(self, axis: Axis, low: float, high: float) -> tuple[int, int]:
        start, stop = math.floor(low) - self.reach, math.ceil(high) + self.reach + 1
        if axis.periodic:
            return start, stop
        return min(max(start, 0), axis.size - 1), max(min(stop, axis.size), 1)

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int:
        return 3 * nodes * slices + targets * (64 + 12 * slices)

    grid_bytes = working_bytes

    def on_grid(self, block: Block, ty: Floats, tx: Floats, _: Any, out: NDArray[Any]) -> None:
        out[0] = self._pick(block, ty[:, None], tx[None, :])

    def on_points(self, block: Block, ty: Floats, tx: Floats, _: Any, out: NDArray[Any]) -> None:
        out[0] = self._pick(block, ty, tx)

    def _pick(self, block: Block, ty: Floats, tx: Floats) -> NDArray[Any]:
        # A rim of land gives every target a node to look at, on the grid or off it.
        rim = self.reach + 2
        values = np.pad(block.values, ((0, 0), (rim, rim), (rim, rim)), "edge")
        wet = np.pad(self._wet(block.values), ((0, 0), (rim, rim), (rim, rim)))
        y, x = (
            np.nan_to_num(t - start + rim) for t, start in zip((ty, tx), block.origin, strict=True)
        )
        result = np.full((len(values), *np.broadcast(y, x).shape), self.blank, values.dtype)
        found = np.zeros(result.shape, bool)
        for row in _nearest_nodes(y):
            for column in _nearest_nodes(x):
                np.copyto(result, values[:, row, column], where=wet[:, row, column])
                found |= wet[:, row, column]
        if self.reach:
            y, x = np.broadcast_arrays(y, x)
            for layer, missing in enumerate(~found & np.isfinite(ty + tx)):
                row, column, near = self._search(wet[layer], y[missing], x[missing])
                result[layer][missing] = np.where(near, values[layer, row, column], self.blank)
        return result

    def _search(self, wet: Bools, y: Floats, x: Floats) -> tuple[Any, Any, Bools]:
        """The nearest wet node to each place, and whether it is within reach."""
        from scipy.spatial import KDTree

        nodes = np.argwhere(wet)
        if not len(nodes):
            return 0, 0, np.zeros(len(y), bool)
        tree, places = KDTree(nodes), np.column_stack([y, x])
        gap, _ = tree.query(places, distance_upper_bound=self.reach + _TIE)
        near, index = np.isfinite(gap), np.zeros(len(y), int)
        index[near] = tree.query(places[near] + np.array([1e-6, 1.37e-9]))[
            1
        ]  # The nudge settles ties.
        return nodes[index, 0], nodes[index, 1], near

    def _wet(self, values: NDArray[Any]) -> Bools:
        if values.dtype.kind in "fcmM":
            return np.isfinite(values)
        return np.ones(values.shape, bool) if self.fill is None else values != self.fill


def _nearest_nodes(t: Floats) -> list[Any]:
    """The nearest node to each index, and a second one if any index is half-way between two."""
    low, high = np.ceil(t - 0.5 - _TIE).astype(int), np.floor(t + 0.5 + _TIE).astype(int)
    return [high] if np.array_equal(low, high) else [low, high]


Method = PointValues | NearestValues
