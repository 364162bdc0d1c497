"""Dates as people write them, placed on a time axis of any calendar."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd

from plfe.arrays import Floats, Ints
from plfe_pipeline.io.tables.numerals import CellError, is_blank, tidy

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?:(?:[T_]|,? +)(?P<hour>\d{1,2})(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" *(?P<half>[AP]M)?)? *(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<rest>\d\d)?)?"
)
_LAYOUTS = [
    re.compile(date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-z]+)[-/. ](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})-(?P<month>\d\d)(?P<day>)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d?)\.?[-/ ]?(?P<month>[a-z]+)\.?,?[-/ ]?(?P<year>\d{4})",
        r"(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/](?P<year>\d{4})",
    )
]
# A run of ten digits must start with a year, since seconds from 1970 have ten too.
_LAYOUTS += [
    re.compile(
        r"(?=\d{12}|19|20)(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)?"
        r"(?P<second>\d\d)?(?P<half>)(?P<sign>)(?P<east>)(?P<rest>) ?(?:Z|UTC)?"
    )
]
_FIX = "Write dates as 2024-01-31 or 2024-01-31T06:30:00"


@dataclass(frozen=True)
class Dates:
    """Dates by their names, which mean something in every calendar."""

    days: Ints
    """Year · 10,000 + month · 100 + day."""
    seconds: Floats
    """Since that day's midnight in UTC; NaN where there is no date."""

    def seconds_since(self, origin: Any) -> Floats:
        """Seconds after the cftime `origin`; NaN for a day that its calendar lacks."""
        days, which = np.unique(self.days, return_inverse=True)
        starts = np.full(len(days), np.nan)
        for i, day in enumerate(days.tolist()):
            try:
                start = midnight(day, origin)
            except ValueError:
                continue
            starts[i] = (start - origin).total_seconds()
        return starts[which] + self.seconds

    def as_times(self, like: Any = None) -> np.ndarray:
        """As datetime64; or in the calendar of the cftime `like`, if that has every date."""
        if isinstance(like, cftime.datetime):
            seconds = self.seconds_since(like)
            if not np.isnan(seconds).any():
                return np.array([like + timedelta(seconds=s) for s in seconds.tolist()], object)
        seconds = self.seconds_since(midnight(19700101))
        return np.round(seconds * 1e6).astype("m8[us]") + np.datetime64("1970-01-01", "us")


def midnight(day: int, like: Any = None) -> Any:
    """The start of a day of `Dates`, in the calendar of `like` or else NumPy's."""
    calendar: dict[str, Any] = {"calendar": "proleptic_gregorian", "has_year_zero": True}
    if isinstance(like, cftime.datetime):
        calendar = {"calendar": like.calendar, "has_year_zero": like.has_year_zero}
    return cftime.datetime(day // 10_000, day // 100 % 100, day % 100, **calendar)


def is_time(values: np.ndarray) -> bool:
    """Whether `values` is a decoded time axis."""
    first = values.flat[0] if values.size else None
    return values.dtype.kind == "M" or isinstance(first, cftime.datetime)


def as_dates(values: np.ndarray) -> Dates:
    """Read datetime64 values, date objects of any library, or text."""
    if values.dtype.kind == "M":
        return _from_datetime64(values)
    texts = ["" if pd.isna(value) else str(value).strip() for value in values.tolist()]
    which, distinct = pd.factorize(np.array(texts, object))
    if len(distinct) > 1000 and all(text[4:8:3] == "--" or not text for text in distinct):
        # pandas is far quicker, but knows one calendar.
        try:
            stamps = pd.to_datetime(distinct, format="ISO8601", utc=True).tz_localize(None)
            return _from_datetime64(stamps.to_numpy()[which])
        except ValueError:
            pass
    try:
        dates = _from_text(list(distinct))
    except CellError as error:
        raise CellError(texts.index(distinct[error.row]), str(error)) from None
    return Dates(dates.days[which], dates.seconds[which])


def _from_datetime64(values: np.ndarray) -> Dates:
    known = np.where(np.isnat(values), np.datetime64("1970-01-01"), values)
    day, month = known.astype("M8[D]"), known.astype("M8[M]")
    years, months = np.divmod(month.astype(np.int64), 12)
    days = (years + 1970) * 10_000 + (months + 1) * 100 + (day - month).astype(np.int64) + 1
    return Dates(days, (values - day) / np.timedelta64(1, "s"))


def _from_text(texts: list[str]) -> Dates:
    fields = {row: _fields(row, text) for row, text in enumerate(texts) if not is_blank(text)}
    _settle_order({row: parts for row, parts in fields.items() if "first" in parts})
    days, seconds = np.full(len(texts), 19700101), np.full(len(texts), np.nan)
    for row, parts in fields.items():
        month, day = _month(parts["month"]), int(parts["day"] or 1)
        hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
        if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60):
            raise CellError(row, f"which is not a date. {_FIX}")
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
        zone = 60 * int(parts["east"] or 0) + int(parts["rest"] or 0)
        minutes = 60 * hour + minute + (zone if parts["sign"] == "-" else -zone)
        days[row] = int(parts["year"]) * 10_000 + month * 100 + day
        seconds[row] = 60 * minutes + float((parts["second"] or "0").replace(",", "."))
    return Dates(days, seconds)


def _fields(row: int, text: str) -> dict[str, Any]:
    text = re.sub(r"^(\d{8,14})\.0$", r"\1", text)  # A column of integers with a gap is floats.
    for layout in _LAYOUTS:
        # A zone with no clock is more likely a date that was not understood.
        if (match := layout.fullmatch(tidy(text))) and (match["hour"] or not match["sign"]):
            return match.groupdict()
    if re.fullmatch(r"[-+\d.,e]+", text) and not re.search(r"\d[-.]\d+[-.]\d", text):
        raise CellError(row, f"a number whose epoch is unknown, but the field has dates. {_FIX}")
    raise CellError(row, f"which is not a date with a four-digit year. {_FIX}")


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    starts = (len(text) >= 3 and name.startswith(text.lower()) for name in _MONTHS.split())
    return next((month for month, found in enumerate(starts, 1) if found), 0)


def _settle_order(fields: dict[int, dict[str, Any]]) -> None:
    """Tell 01/02/2024 from the other dates in its column, or stop."""
    day_first = any(int(parts["first"]) > 12 for parts in fields.values())
    month_first = any(int(parts["next"]) > 12 for parts in fields.values())
    for row, parts in fields.items():
        if day_first == month_first and int(parts["first"]) != int(parts["next"]):
            raise CellError(row, f"which is ambiguous: the day or the month may be first. {_FIX}")
        order = ("first", "next") if day_first else ("next", "first")
        parts["day"], parts["month"] = (parts[name] for name in order)
