"""Quality control: compare observations with the background, and give each its status."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from plfe.arrays import Floats, Ints


class Status(IntEnum):
    USED = 0
    UNKNOWN_VARIABLE = 1
    BAD_POSITION = 2
    OFF_THE_GRID = 3
    MISSING_VALUE_CODE = 4
    BAD_QUALITY_FLAG = 5
    NO_VALUE = 6
    BAD_ERROR = 7
    NO_COVARIATE = 8
    ON_LAND = 9
    REJECTED = 10
    FAILED_BUDDY_CHECK = 11
    NO_SLICE = 12  # and upwards, one for each matched dimension


def status_names(dims: Iterable[Hashable]) -> np.ndarray:
    """The text for each status code."""
    fixed = [status.name.lower().replace("_", " ") for status in list(Status)[:-1]]
    fixed[Status.MISSING_VALUE_CODE] = "missing-value code"
    return np.array([*fixed, *(f"no matching {dim}" for dim in dims)], dtype=object)


@dataclass(frozen=True)
class BackgroundCheck:
    """What the background's samples say about observations.

    Both the analysis and the report of statuses use this, so they cannot disagree.
    """

    reject: float | None = None
    background_error: float | None = None  # where it is one number
    inflation: float = 1.0

    def compare(
        self, value: Floats, error: Floats, samples: Sequence[Floats]
    ) -> tuple[Floats, Floats, Ints]:
        """The innovations, the background's uncertainty and the statuses.

        `samples` are the members (members, n), and the background error (1, n) if it is a field.
        """
        members = samples[0].astype(np.float64)
        mean = members.mean(axis=0)
        innovation = np.where(np.isfinite(value), value - mean, np.nan)
        if len(members) > 1:
            uncertainty = (members - mean).T
            spread = np.sqrt(self.inflation * members.var(axis=0, ddof=1))
        elif self.background_error is None:
            uncertainty = spread = samples[1][0].astype(np.float64)
        else:
            uncertainty = spread = np.full(len(value), self.background_error)
        limit = np.inf if self.reject is None else self.reject * np.hypot(spread, error)
        problems = [~np.isfinite(mean + spread), np.abs(innovation) > limit]
        return (
            innovation,
            uncertainty,
            np.select(problems, [Status.ON_LAND, Status.REJECTED], Status.USED),
        )
