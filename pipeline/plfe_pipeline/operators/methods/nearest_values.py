"""The value of the nearest wet node, for flags, text and whatever else cannot be fitted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe.arrays import Bools, Floats
from plfe.gridded.evaluate import Block
from plfe.patches.grid.axis import Axis
from plfe.patches.grid.nearest import nearest_wet_within, tie_candidates
from plfe_pipeline.operators.methods.method import Chunking, Method, on_target_grid
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.targets.target_grid import TargetGrid


@dataclass(frozen=True)
class NearestValues(Method):
    """The value of the nearest wet node, in any type."""

    blank: Any  # the result where there is no such node
    fill: Any = None  # what marks land in an integer source
    reach: int = 0
    quantities = ("value",)
    shared = None
    interpolates = False

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        return on_target_grid(field, target, self, chunking)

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

    def on_mesh(self, part: Any, values: NDArray[Any], out: NDArray[Any]) -> None:
        from plfe.meshes.evaluate import nearest_on_mesh

        out[...] = self.blank
        nearest_on_mesh(part, values, self._wet(values), out[0])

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
        for row, column in tie_candidates(y, x):
            np.copyto(result, values[:, row, column], where=wet[:, row, column])
            found |= wet[:, row, column]
        if self.reach:
            y, x = np.broadcast_arrays(y, x)
            for layer, missing in enumerate(~found & np.isfinite(ty + tx)):
                row, column = nearest_wet_within(wet[layer], y[missing], x[missing], self.reach)
                result[layer][missing] = np.where(row >= 0, values[layer, row, column], self.blank)
        return result

    def _wet(self, values: NDArray[Any]) -> Bools:
        if values.dtype.kind in "fcmM":
            return np.isfinite(values)
        return np.ones(values.shape, bool) if self.fill is None else values != self.fill
