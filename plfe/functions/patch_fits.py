"""The fitted coefficients of a graph's patches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class PatchFits:
    """A row for each patch."""

    mean: Floats  # taken out before the fit, so that a large offset costs no digits
    coefficients: Floats  # (patches, size, size): Z, or a cut patch's frame coefficients
    side: Floats  # (patches, SIDE_TERMS): the series of the height at which the lines end
    error: Floats  # the largest at points that the patch was not fitted on

    def take(self, rows: Ints | Bools | slice) -> "PatchFits":
        return PatchFits(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["PatchFits"]) -> "PatchFits":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return PatchFits(*(np.concatenate(column) for column in columns))
