"""A time that a table spreads over columns for the year, month, day and so on."""

import numpy as np

from plfe_pipeline.io.tables.column_names import key, split_units
from plfe_pipeline.io.tables.numerals import is_blank
from plfe_pipeline.io.tables.table import Column, Derived, Table

_NAMES = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "mth"),
    "day": ("day", "dy", "dd", "da"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi"),
    "second": ("second", "sec", "ss"),
    "date": ("date",),
}


def with_joined_time(table: Table) -> Table:
    """The table with a `time` column; or with a `date` column, to go with its times of day."""
    parts = _parts(table)
    has_time = any(key(name) == "time" for name in table.names)
    if {"year", "month", "day"} <= set(parts) and not (has_time and "date" in parts):
        day, clock = ("year", "month", "day"), () if has_time else ("hour", "minute", "second")
    elif {"date", "hour"} <= set(parts) and not has_time:
        day, clock = ("date",), ("hour", "minute", "second")  # type: ignore[assignment]
    else:
        return table
    # A column called min or sec with no hour beside it is something else.
    count = next((i for i, part in enumerate(clock) if part not in parts), len(clock))
    columns = [parts[part] for part in (*day, *clock[:count])]

    def joined() -> np.ndarray:
        rows = list(zip(*(table.text(column).tolist() for column in columns), strict=True))
        stamps = {row: _stamp(row[: len(day)], row[len(day) :]) for row in set(rows)}
        return np.array([stamps[row] for row in rows], object)

    return table.with_column("date" if has_time else "time", Column(Derived(joined), derived=True))


def _parts(table: Table) -> dict[str, str]:
    parts: dict[str, str] = {}
    for name in table.names:
        found = [part for part, names in _NAMES.items() if key(name.lstrip("#")) in names]
        if key(split_units(name)[0].split(" ")[0]) == "mm":  # As in YY MM DD hh mm.
            found = ["minute" if "hour" in parts else "month"]
        if found:
            parts.setdefault(found[0], name)
    return parts


def _stamp(day: tuple[str, ...], clock: tuple[str, ...]) -> str:
    """Text for the reader of dates, which names any row that is not a date."""
    if any(map(is_blank, (*day, *clock))):
        return ""
    day, clock = (tuple(part.removesuffix(".0") for part in each) for each in (day, clock))
    padded = (part.zfill(2 + len(part) - len(part.partition(".")[0])) for part in clock)
    return f"{'-'.join(day)} {':'.join(padded)}".strip()
