"""Counts a file's times in the units of another, as many archives start each file's at zero."""

import re
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

import cftime
import numpy as np

from plfe_pipeline.cf.metadata import FILL_KEYS, is_packed

# Libraries disagree on other spellings, such as an hour alone or a time zone.
_PLAIN = re.compile(r"\w+ since \d{4}-\d\d?-\d\d?([ T]\d\d?:\d\d?(:\d\d?(\.0*)?)?)?( ?Z| UTC)?")


def recounted(
    values: np.ndarray, own: Mapping[str, Any], of_file: Mapping[str, Any], units: Any
) -> np.ndarray | None:
    """Times with the attributes `own`, in other `units`; None unless that is certain and exact."""
    if not all(_PLAIN.fullmatch(str(each).strip()) for each in (own.get("units"), units)):
        return None
    if "calendar" not in own and ("calendar_type" in own or "calendar" in of_file):
        return None
    fills = [fill for key in FILL_KEYS for fill in np.ravel(own.get(key, []))]
    if values.dtype.kind not in "iuf" or is_packed(own) or "_Unsigned" in own:
        return None
    calendar = str(own.get("calendar", "standard")).lower()
    try:
        start, tick = _clock(own["units"], calendar)
        origin, unit = _clock(units, calendar)
    except (ValueError, OverflowError):
        return None
    ratio, shift = Fraction(tick, unit), Fraction(_microseconds(start - origin), unit)
    if float(ratio) != ratio or float(shift) != shift or not (np.abs(values) < 2**52).all():
        return None
    counted = values.astype(float) * float(ratio) + float(shift)
    if not ((counted - float(shift)) / float(ratio) == values).all():
        return None
    if any(((values == fill) | (counted == fill)).any() for fill in fills):
        return None
    is_whole = values.dtype.kind != "f" and (counted == np.round(counted)).all()
    return counted.astype(np.int64) if is_whole else counted


@lru_cache(maxsize=16)
def _clock(units: str, calendar: str) -> tuple[Any, int]:
    """The origin, and the microseconds in a unit."""
    origin, after_one = cftime.num2date([0, 1], units.strip(), calendar)
    return origin, _microseconds(after_one - origin)


def _microseconds(span: Any) -> int:
    return int(span // span.resolution)
