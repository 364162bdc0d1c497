"""Values that are missing although no `_FillValue` says so: never written, or out of range."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plfe_pipeline.cf.metadata import FILL_KEYS, is_packed, unpack
from plfe_pipeline.engine.graph.tabulation import is_lazy, warn_from_task

# What the NetCDF library leaves in floats that were never written.
UNWRITTEN = 9.969209968386869e36
# In the encoding of a variable whose reader applies its screen.
SCREENED = "plfe_screened"
_DECLARED = (*FILL_KEYS, "_Unsigned")


@dataclass(frozen=True)
class ValueScreen:
    """Puts NaN in place of unpacked values that are `unwritten` or outside `low` to `high`."""

    name: str
    low: float = -np.inf
    high: float = np.inf
    unwritten: float = UNWRITTEN
    doubtful: tuple[float, float] | None = None  # the span of a packed value that may be a fill

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if not values.size:
            return values
        extreme = np.fmax if self.unwritten > 0 else np.fmin
        if abs(float(extreme.reduce(values, axis=None))) >= abs(self.unwritten):
            values = np.where(values == self.unwritten, np.nan, values)
        if np.isfinite([self.low, self.high]).any():
            values = self._within_range(values)
        if self.doubtful:
            count = np.count_nonzero((values > self.doubtful[0]) & (values < self.doubtful[1]))
            if count > max(values.size // 100, 4):
                warn_from_task(
                    f"{self.name} is packed with no _FillValue, and NetCDF's default one is common "
                    f"in it. It counts as the value {np.mean(self.doubtful):.6g}. If it marks "
                    "land, give the variable a _FillValue."
                )
        return values

    def _within_range(self, values: NDArray[Any]) -> NDArray[Any]:
        outside = (values < np.float64(self.low)) | (values > np.float64(self.high))
        if not (outside.any() and np.isfinite(values[outside]).any()):
            return values
        warn_from_task(
            f"{self.name} has values outside its valid range, {self.low:.6g} to {self.high:.6g}, "
            "which count as missing. If they are real, remove valid_range, valid_min and valid_max "
            "from the file."
        )
        return np.where(outside, np.nan, values)


def screened(values: Any, array: Any) -> Any:
    """The unpacked `values` of `array`, with NaN for what is missing.

    Arithmetic leaves a stale valid range in the attributes, but drops the encoding. So the range
    counts only while the encoding shows that the values are a file's.
    """
    if array.encoding.get(SCREENED):
        return values
    if "source" not in array.encoding:
        return values if is_lazy(values) else ValueScreen(str(array.name))(values)
    screen = screen_of(array.name, array)
    return values.map_blocks(screen, meta=values._meta) if is_lazy(values) else screen(values)


def screen_of(name: Hashable, variable: Any) -> ValueScreen:
    """The screen of a variable as it was read from a file, whether decoded or not."""
    about = {**variable.encoding, **variable.attrs}
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    screen = ValueScreen(str(name))
    with suppress(TypeError, ValueError):  # The attributes may not be numbers.
        if stored.kind in "iu" and stored.itemsize > 1 and about.keys().isdisjoint(_DECLARED):
            whole = np.iinfo(stored)
            default = float(whole.min + 1 if stored.kind == "i" else whole.max)
            if not is_packed(about):
                screen = replace(screen, unwritten=default)
            else:  # Packing often gives this number to the least real value.
                ends = unpack(default - 0.5, about), unpack(default + 0.5, about)
                screen = replace(screen, doubtful=(min(ends), max(ends)))
        low, high = _valid_range(about, stored)
        screen = replace(screen, low=low, high=high)
    return screen


def _valid_range(about: dict[Any, Any], stored: np.dtype) -> tuple[float, float]:
    """The range in unpacked units, with room for rounding."""
    given = [np.ravel(about[k]) for k in ("valid_range", "valid_min", "valid_max") if k in about]
    ends = about.get(
        "valid_range", (about.get("valid_min", -np.inf), about.get("valid_max", np.inf))
    )
    low, high = np.asarray(ends, float).ravel()
    if str(about.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        low, high = (
            end % 256.0**stored.itemsize if -np.inf < end < 0 else end for end in (low, high)
        )
    whole = all(end.dtype.kind in "iu" for end in given)
    left_from_packing = whole and stored.kind == "f" and all(end.itemsize <= 2 for end in given)
    if not low < high or left_from_packing:
        return -np.inf, np.inf
    half = 0.0 if stored.kind == "f" else 0.5
    readings = [unpack(low - half, about), unpack(high + half, about)]
    if not whole:  # Against the conventions, a range in floats may be in unpacked units.
        room = abs(unpack(half, about) - unpack(0, about))
        readings += [low - room, high + room]
    low, high = min(readings), max(readings)
    return float(low - 2e-7 * abs(low)), float(high + 2e-7 * abs(high))
