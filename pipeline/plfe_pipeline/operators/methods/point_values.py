"""The values of the patch fits at the targets, and their derivatives and errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from plfe.arrays import Floats, Ints
from plfe.gridded.evaluate import Block, Request, evaluate_grid, evaluate_points, working_bytes
from plfe.patches.grid.axis import Axis
from plfe.reference.catalogue import build_catalogue
from plfe_pipeline.cf.frames import EARTH_RADIUS
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.cf.quantities import error_attrs
from plfe_pipeline.engine.graph.chunk_plan import Shared
from plfe_pipeline.operators.methods.method import (
    Chunking,
    Companion,
    Limits,
    Method,
    inward,
    on_target_grid,
)
from plfe_pipeline.options import MAX_EXTEND, checked_limits, checked_prior, whole_number
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.targets.target_grid import TargetGrid


@dataclass(frozen=True)
class PointValues(Method):
    """Patch solves. `out` is (quantities, slices, *targets), and values stay within `limits`."""

    request: Request
    limits: Limits | None = None
    blank = np.nan
    interpolates = True

    @classmethod
    def of(cls, prior: Any, extend: Any = 0, limits: Any = None, error: Any = False) -> Self:
        """The method that the public options ask for, once they are checked."""
        extend = whole_number("extend", extend, 0, MAX_EXTEND)
        request = Request(("value", "error")[: 1 + bool(error)], checked_prior(prior), extend)
        return cls(request, checked_limits(limits))

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.request.quantities

    @property
    def reach(self) -> int:  # type: ignore[override]
        return math.ceil(self.request.extend)

    @property
    def shared(self) -> Shared:
        return Shared(build_catalogue, (self.request.prior,))

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "prior": self.request.prior,
            "extend": self.request.extend,
            "limits": self.limits,
            "error": "error" in self.quantities,
        }

    def results(self, field: Field, target: TargetGrid, chunking: Chunking) -> list[Any]:
        return on_target_grid(field, target, self, chunking)

    def companion(self, attrs: Attrs, title: Hashable) -> Companion | None:
        about = error_attrs(attrs, f"estimated standard error of {title}")
        return Companion("error", about, np.nan) if "error" in self.quantities else None

    def combined(self, parts: list[list[Any]], shares: list[Any]) -> list[Any]:
        if len(parts[0]) == 1:
            return []
        return [np.sqrt(sum((p[1] * share) ** 2 for p, share in zip(parts, shares, strict=True)))]

    def support(self, axis: Axis, low: float, high: float) -> tuple[int, int]:
        return axis.support(low, high, self.reach)

    def working_bytes(self, nodes: int, targets: int, slices: int) -> int:
        """A call's scratch memory, for scattered targets."""
        return working_bytes(nodes, targets, slices)

    def grid_bytes(self, nodes: int, targets: int, slices: int) -> int:
        """The same for a tensor product, whose targets need none unless they are extended."""
        return working_bytes(nodes, targets if self.reach else 0, slices)

    def on_grid(self, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats) -> None:
        self._solve(evaluate_grid, block, ty, tx, catalogue, out)

    def on_points(self, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats) -> None:
        self._solve(evaluate_points, block, ty, tx, catalogue, out)

    def on_mesh(self, part: Any, values: Floats, out: Floats) -> None:
        from plfe.meshes.evaluate import evaluate_mesh

        evaluate_mesh(part, values, self.quantities, self.request.prior, out)
        if part.spherical and "d_dx" in self.quantities:
            out /= EARTH_RADIUS
        self._limit(out)

    def _solve(
        self, evaluate: Any, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats
    ) -> None:
        if (powers := _extreme_powers(block.values)) is None:
            evaluate(block, ty, tx, catalogue, self.request, out)
        else:
            scaled = replace(block, values=np.ldexp(block.values, -powers[:, None, None]))
            evaluate(scaled, ty, tx, catalogue, self.request, out)
            np.ldexp(out, powers.reshape(-1, *(1,) * (out.ndim - 2)), out=out)
        self._limit(out)

    def _limit(self, out: Floats) -> None:
        if self.limits and "value" in self.quantities:
            values = out[self.quantities.index("value")]
            np.clip(values, *inward(self.limits, out.dtype), out=values)


def _extreme_powers(values: Floats) -> Ints | None:
    """The power of two to take out of each slice, if any has values whose squares would overflow.

    It is a multiple of 128, so that neighbouring blocks nearly always agree on it.
    """
    if values.dtype != np.float64 or not values.size:
        return None
    largest = np.fmax(*(np.abs(end.reduce(values, axis=(1, 2))) for end in (np.fmin, np.fmax)))
    for layer in np.flatnonzero(np.isinf(largest)):  # Infinity is land.
        largest[layer] = np.abs(values[layer][np.isfinite(values[layer])]).max(initial=0)
    powers = np.frexp(np.nan_to_num(largest))[1]
    return None if (np.abs(powers) <= 128).all() else 128 * np.trunc(powers / 128).astype(np.int64)
