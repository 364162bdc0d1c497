"""The choices that shape an approximation, checked once."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from plfe.errors import InputError
from plfe.geometry.domain import Domain, checked_bounds
from plfe.reference.parameters import Parameters

BOUNDARY_SOLVERS = ("auto", "direct", "cover")
DEFAULT_TOLERANCE = 1e-10
MOST_PATCHES = 20_000
_FIRST_CELLS = 8  # along the longer side


@dataclass(frozen=True)
class ApproximationOptions:
    tol: float | None = None
    parameters: Parameters = Parameters()  # noqa: RUF009
    boundary: str = "auto"
    max_patches: int = MOST_PATCHES

    def __post_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise InputError(
                f"tol must be between 0 and 1, not {self.tol!r}. It is relative to the largest "
                "|f|, and 1e-10 is usual."
            )
        if not isinstance(self.parameters, Parameters):
            raise InputError(f"parameters must be a plfe.Parameters, not {self.parameters!r}.")
        if self.boundary not in BOUNDARY_SOLVERS:
            raise InputError(f"boundary must be one of {BOUNDARY_SOLVERS}, not {self.boundary!r}.")
        if not (isinstance(self.max_patches, Integral) and self.max_patches > 0):
            raise InputError(f"max_patches must be a positive integer, not {self.max_patches!r}.")


def first_cells(domain: Domain, bounds: Any) -> tuple[int, int]:
    """A coarse grid of nearly square cells, for refinement to start from."""
    xmin, ymin, xmax, ymax = checked_bounds(domain.bounds if bounds is None else bounds, "bounds")
    extent = np.array([xmax - xmin, ymax - ymin])
    across, up = np.maximum(np.rint(_FIRST_CELLS * extent / extent.max()), 2)
    return int(across), int(up)
