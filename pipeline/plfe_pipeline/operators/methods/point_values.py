"""The values of the patch fits at the targets, and their derivatives and errors."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from plfe.arrays import Floats
from plfe.gridded.evaluate import Block, Request, evaluate_grid, evaluate_points, working_bytes
from plfe.patches.grid.axis import Axis
from plfe.reference.catalogue import build_catalogue
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.cf.quantities import error_attrs
from plfe_pipeline.engine.graph.tiles import Shared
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
        evaluate_grid(block, ty, tx, catalogue, self.request, out)
        self._limit(out)

    def on_points(self, block: Block, ty: Floats, tx: Floats, catalogue: Any, out: Floats) -> None:
        evaluate_points(block, ty, tx, catalogue, self.request, out)
        self._limit(out)

    def _limit(self, out: Floats) -> None:
        if self.limits and "value" in self.quantities:
            values = out[self.quantities.index("value")]
            np.clip(values, *inward(self.limits, out.dtype), out=values)
