"""The slice whose masks a regridder's weights are for."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from plfe.arrays import Bools, Floats
from plfe_pipeline.operators.methods.method import Method
from plfe_pipeline.operators.regridding import Regridding
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid


@dataclass(frozen=True, eq=False)
class FirstSlice:
    """A source, where it is wet, and which targets a mask or a domain leaves."""

    grid: Source
    wet: Bools
    kept: Bools

    @classmethod
    def of(cls, operator: Regridding) -> Self | None:
        """That of the first field on the main grid, if there is one that is made of numbers."""
        inventory, target = operator.inventory, operator.target
        inventory = (inventory.steps or [inventory])[0]
        usable = [v for v in inventory.variables.values() if v.array.dtype.kind in "biufc"]
        if not (usable := [v for v in usable if v.array.size]):
            return None
        lead = min(usable, key=lambda v: (v.name in inventory.labels, v.grid is not inventory.grid))
        field = replace(lead, array=lead.array.real).field(operator.domain)
        result = np.broadcast_to(0.0, (*field.data.shape[:-2], *target.shape))
        kept = np.ones(target.shape, bool)
        for mask in (operator.wet_targets(lead, field, result), operator.inside(lead, result)):
            if mask is not None:
                kept &= np.asarray(mask[(0,) * (mask.ndim - 2)])
        return cls(lead.grid, np.isfinite(field.first_slice()), kept)

    def weights(self, method: Method, target: TargetGrid) -> tuple[Any, Floats]:
        """A matrix of its own, with empty rows for blank targets, and their wet fractions."""
        matrix, fraction = method.weights(self.grid, target, self.wet)
        kept = self.kept.ravel()
        counts = np.diff(matrix.indptr)
        used, starts = np.repeat(kept, counts), np.r_[0, np.cumsum(counts * kept)]
        parts = matrix.data[used], matrix.indices[used], starts.astype(matrix.indptr.dtype)
        return scipy.sparse.csr_array(parts, shape=matrix.shape), fraction * kept
