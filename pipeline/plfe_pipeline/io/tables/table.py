"""A table of points, whose columns are read only when they are asked for."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.metadata import FILL_KEYS
from plfe_pipeline.cf.units import UnitError, convert
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.tables.column_names import key, role, split_units
from plfe_pipeline.io.tables.dates import Dates, as_dates, is_time, midnight
from plfe_pipeline.io.tables.numerals import CellError, decimal_marks, parse_numbers
from plfe_pipeline.io.tables.quality_flags import QualityFlags

MOST_ROWS = 100_000_000
TEXT = np.dtypes.StringDType()

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|UTC)?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    data: Any
    """Anything that NumPy can make an array of, and that broadcasts to the table's shape."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    flags: tuple[QualityFlags, ...] = ()
    derived: bool = False
    """Whether plfe made it from other columns."""
    caution: str = ""
    """What to warn of, if it is used as the measurements."""


class Derived:
    """A column's data, worked out when NumPy first asks for it."""

    def __init__(self, compute: Callable[[], np.ndarray]) -> None:
        self.compute = cache(compute)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.compute()


@dataclass(frozen=True)
class Table:
    """Named columns of one length, from any kind of file or object."""

    columns: Mapping[str, Column]
    shape: tuple[int, ...]
    """The rows are the elements of an array of this shape."""
    label: str = "the table"
    locations: Sequence[Location] = ()
    lines: Ints | None = None
    """Each row's line in a text file."""
    decimal_marks: frozenset[str] = frozenset()
    """The marks that the numbers of a text file are known to use."""
    repeated: frozenset[str] = frozenset()
    """Names that head several columns with different contents."""

    def __post_init__(self) -> None:
        check_rows(len(self), self.label)

    def __len__(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def with_column(self, name: str, column: Column) -> "Table":
        return replace(self, columns={**self.columns, name: column})

    def find(self, name: str) -> str | None:
        """The column called `name`, exactly or but for case, spacing and units."""
        found = [name] if name in self.columns else [c for c in self.names if key(c) == key(name)]
        return self.only(found, repr(name)) if found else None

    def require(self, name: str, hint: str = "") -> str:
        """As `find`, but a missing column is an error, which ends with `hint`."""
        if (column := self.find(name)) is None:
            raise InputError(f"There is no column {name!r} in {self.listing()} {hint}".strip())
        return column

    def only(self, found: Sequence[str], meaning: str) -> str:
        """The one column among candidates for `meaning`."""
        if found[0] in self.repeated:
            raise InputError(f"Several columns of {self.label} are named {found[0]!r}. Rename one.")
        if any(
            not pd.Series(self._raw(found[0])).equals(pd.Series(self._raw(c))) for c in found[1:]
        ):
            raise InputError(
                f"It is ambiguous which column of {self.label} is {meaning}: "
                f"{' or '.join(map(repr, found))}. Choose with columns= (--column), or rename one."
            )
        return found[0]

    def listing(self) -> str:
        shown = ", ".join(name[:40] for name in self.names[:40])
        return f"{self.label}, whose columns are: {shown}{', …' if len(self.names) > 40 else '.'}"

    def units(self, column: str) -> str:
        return str(self.columns[column].attrs.get("units", "")) or split_units(column)[1]

    def text(self, column: str) -> np.ndarray:
        """The column as text, which is empty where there is no value."""
        raw = self._raw(column)
        return _as_text(np.datetime_as_string(raw, "auto") if raw.dtype.kind == "M" else raw)

    def is_one_of(self, column: str, codes: Collection[str]) -> Bools:
        """Where the column holds one of `codes`, as text or as a number."""
        raw = self._raw(column)
        if raw.dtype.kind in "biuf":
            return np.isin(raw, [int(code) for code in codes if re.fullmatch(r"-?\d+", code)])
        text, found = _as_text(raw), np.zeros(len(raw), bool)
        for code in codes:
            found |= (text == code) | (text == f"{code}.0")
        return found

    def flagged(self, column: str) -> Bools:
        """Where a quality flag condemns the column's value, or the row's place or time."""
        placing = [name for name in self.names if role(name) or key(name) in ("time", "depth")]
        flagged = np.zeros(len(self), bool)
        for flags in {each for name in (column, *placing) for each in self.columns[name].flags}:
            flagged |= self.is_one_of(flags.column, flags.bad)
        return flagged

    def numbers(
        self, column: str, *, angles: bool = False, units: str = "", blanks: Collection[str] = ()
    ) -> Floats:
        """The column as float64, with NaN where there is no value.

        `angles` allows forms such as 30°15'W. The numbers are converted to `units` if the
        column's own can be. Text among `blanks` is no value.
        """
        raw = self._raw(column)
        numbers: Floats
        if raw.dtype.kind in "biuf":
            numbers = raw.astype(np.float64, copy=False)
        elif raw.dtype.kind in "Mmc":
            raise InputError(
                f"Column {column!r} of {self.label} holds {raw.dtype} where numbers are needed. "
                "If the field's times could not be decoded, give times in the field's own units."
            )
        else:
            text = _as_text(raw)
            for blank in blanks:
                text = np.where(text == blank, "", text)
            with self._blaming(column):
                raw = numbers = parse_numbers(text, set(self.decimal_marks), angles=angles)
        attrs = self.columns[column].attrs
        for fill in (attrs[name] for name in FILL_KEYS if name in attrs):
            numbers = np.where(np.isin(raw, fill), np.nan, numbers)
        with suppress(UnitError):  # A coordinate's "unit" is often a word such as level.
            return convert(numbers, self.units(column), units)
        return numbers

    def dates(self, column: str) -> Dates:
        """The column as dates. Times of day are joined to the table's `date` column."""
        raw = self._raw(column)
        if raw.dtype.kind in "OUT" and any(_CLOCK.fullmatch(str(cell)) for cell in raw[:100]):
            day = self._raw(self.require("date", f"Column {column!r} holds only times of day."))
            days = _as_text(day.astype("M8[D]") if day.dtype.kind == "M" else day)
            clocks = _as_text(raw)
            raw = np.where((days == "") | (clocks == ""), "", days + " " + clocks)
        with self._blaming(column):
            return as_dates(raw)

    def values(self, column: str) -> np.ndarray:
        """The column for passing on: numbers if it plainly holds numbers, and else as it is."""
        raw = self._raw(column)
        if raw.dtype.kind not in "UT":
            return raw
        text = _as_text(raw)
        sample = pd.unique(text.astype(object))
        # 007, 2E5 and 20 digits are names, which would not survive as numbers.
        if any(sample) and all(re.fullmatch(r"0|-?[1-9]\d{0,14}", cell) for cell in sample):
            return text.astype(np.int64)
        if decimal_marks(sample[:1000], small=True) and not any(
            re.match(r"[-+]?0\d", cell) for cell in sample
        ):
            try:
                return self.numbers(column)
            except InputError:
                pass
        return text.astype(object)

    def along(self, column: str, coordinate: xr.DataArray) -> tuple[Floats, Floats]:
        """The column and a field's coordinate as numbers on one scale; seconds, for times."""
        nodes = coordinate.to_numpy()
        if is_time(nodes):
            return self._along_time(column, nodes)
        if nodes.dtype.kind == "m":
            return self._durations(column), nodes / np.timedelta64(1, "s")
        if nodes.dtype.kind in "biuf":
            units = str(coordinate.attrs.get("units", ""))
            return self.numbers(column, units=units), nodes.astype(np.float64)
        order = {str(label): float(i) for i, label in enumerate(nodes)}
        labels = _as_text(self._raw(column)).tolist()
        return np.array([order.get(label, np.nan) for label in labels]), np.arange(len(nodes) + 0.0)

    def _along_time(self, column: str, nodes: np.ndarray) -> tuple[Floats, Floats]:
        dates, axis = self.dates(column), as_dates(nodes)
        origin = midnight(int(axis.days[0]), nodes[0])
        seconds = dates.seconds_since(origin)
        if (lost := np.flatnonzero(np.isnan(seconds) & ~np.isnan(dates.seconds))).size:
            warnings.warn(
                f"{lost.size:,} of the dates in {self.label} are not in the field's "
                f"{origin.calendar} calendar and are skipped. The first is "
                f"{self._raw(column)[lost[0]]}, in {self._place(lost[0])}.",
                PlfeWarning,
                stacklevel=2,
            )
        return seconds, axis.seconds_since(origin)

    def _durations(self, column: str) -> Floats:
        raw = self._raw(column)
        for row, cell in enumerate(() if raw.dtype.kind == "m" else _as_text(raw).tolist()):
            if cell and not re.search("[a-zA-Z:]", cell):
                with self._blaming(column):
                    raise CellError(row, "which has no unit. Write a duration such as 6h")
        try:
            durations = pd.to_timedelta(raw if raw.dtype.kind == "m" else raw.astype(object))
        except ValueError as error:
            raise InputError(
                f"Column {column!r} of {self.label} needs durations: {error}"
            ) from None
        return durations.total_seconds().to_numpy()

    def _raw(self, column: str) -> np.ndarray:
        data = np.asarray(self.columns[column].data)
        if data.dtype.kind == "O" and any(isinstance(cell, bytes) for cell in data.flat):
            data = np.where(pd.isna(data), b"", data).astype("S")  # Characters with a fill value.
        if data.dtype.kind == "S":
            data = np.strings.strip(np.strings.decode(data, "utf-8", "replace"), " \0")
        return (data if data.shape == self.shape else np.broadcast_to(data, self.shape)).reshape(-1)

    def _place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    @contextmanager
    def _blaming(self, column: str) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            cell = str(self._raw(column)[error.row])[:60]
            raise InputError(
                f"In {self._place(error.row)} of {self.label}, {column} is {cell!r}, {error}."
            ) from None


def check_rows(rows: int, label: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"There are {rows:,} rows in {label}, and one call takes at most {MOST_ROWS:,}. "
            "Split the table, for instance by time."
        )


def _as_text(raw: np.ndarray) -> np.ndarray:
    if raw.dtype.kind != "T":
        raw = np.where(pd.isna(raw), "", raw.astype(TEXT))
    return np.strings.strip(raw)
