"""Read CSV and other delimited text, however it was saved."""

import codecs
import csv
import io
import re
import shlex
import warnings
from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.io.tables.column_names import key, role
from plfe_pipeline.io.tables.numerals import decimal_marks, is_blank
from plfe_pipeline.io.tables.odv import as_odv, is_odv
from plfe_pipeline.io.tables.table import TEXT, Column, Table, check_rows

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 1000
_BATCH = 50_000
_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOTALS = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    known: list[int]
    """The columns that are coordinates or were asked for."""


def read_delimited(data: bytes, label: str, expect: Collection[str]) -> Table:
    """Find the header among titles and comments, and keep the cells below it as text."""
    data = _as_utf8(data, label)
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8-sig", newline=None)
    # Ocean Data View's comments may run to thousands of lines.
    numbered = (pair for pair in enumerate(lines, 1) if not pair[1].startswith("//"))
    header = _find_header(list(islice(numbered, _LINES_ABOVE_HEADER)), label, expect)
    lines.seek(0)
    rows = _rows(islice(lines, header.line, None), header, label)
    batches: list[np.ndarray] = []
    numbers = array("q")
    while not batches or len(batches[-1]) == _BATCH:
        cells: list[str] = []
        for number, row in islice(rows, _BATCH):
            numbers.append(number)
            cells += row
        batches.append(np.array(list(map(str.strip, cells)), TEXT).reshape(-1, len(header.names)))
        check_rows(len(numbers), label)
    table = _as_table(np.concatenate(batches), np.array(numbers), header, label)
    return as_odv(table, data) if is_odv(table) else table


def _as_utf8(data: bytes, label: str) -> bytes:
    encoding = next((name for mark, name in _MARKED if data.startswith(mark)), None)
    start = data[:400]
    for offset, unmarked in enumerate(("utf-16-be", "utf-16-le")):
        if not encoding and start[offset::2].count(0) > max(len(start) / 4, 1):
            encoding = unmarked
    if encoding:
        data = data.decode(encoding, "replace").encode()
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:4000]):
        raise InputError(f"{label} is not text. Give points as CSV, Parquet or NetCDF.")
    if not data.isascii():
        text = data.decode("utf-8", "surrogateescape")
        text, strays = re.subn("[\udc80-\udcff]", _as_windows_1252, text)
        if strays:
            warnings.warn(
                f"{label} is not all UTF-8, so {strays:,} of its letters were read as "
                "Windows-1252. Numbers are unaffected; if names look wrong, save it as UTF-8.",
                PlfeWarning,
                stacklevel=2,
            )
        data = text.encode()
    return data.replace(b"\0", b"").rstrip(b"\x1a")


def _as_windows_1252(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if '"' not in line:
        return line.split()
    return shlex.split(line.replace("\\", "\\\\").replace("'", "\\'"))


def _find_header(lines: list[tuple[int, str]], label: str, expect: Collection[str]) -> _Header:
    """The line nearest to the data that names two known columns; else the likeliest line."""
    wanted = {key(name) for name in expect}
    seen: list[_Header] = []
    for delimiter in _DELIMITERS:
        best = None
        for number, line in lines:
            try:
                cells = _split(line.lstrip("#%").lstrip(" "), delimiter)
            except (csv.Error, ValueError):
                continue
            names = [cell.strip() for cell in cells]
            known = [i for i, name in enumerate(names) if role(name) or key(name) in wanted]
            here = _Header(number, delimiter, names, known)
            if len(known) >= 2:
                best = here
            elif best and line[0] not in "#%" and _holds_data(names, best):
                return best
            if any(names):
                seen.append(here)
        if best and (
            delimiter != " " or not any(len(h.names) > 1 for h in seen if h.delimiter != " ")
        ):
            return best
    if not seen:
        raise InputError(
            f"{label} is empty. It needs a header, such as lon,lat, and rows below it."
        )
    return max(seen, key=lambda h: (h.delimiter != " " and len(h.names) > 1, len(h.names)))


def _holds_data(cells: list[str], header: _Header) -> bool:
    return any(re.search(r"\d", cells[i]) for i in header.known if i < len(cells))


def _records(lines: Iterator[str], header: _Header, label: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line on which it starts."""
    number = header.line + 1
    try:
        if header.delimiter == " ":
            for line in lines:
                yield number, _split(line, " ")
                number += 1
            return
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        for cells in reader:
            end = header.line + reader.line_num
            if end > number and _swallows_rows(cells, header):
                raise csv.Error("a quotation mark is not closed")
            yield number, cells
            number = end + 1
    except (csv.Error, ValueError) as error:
        raise InputError(
            f"Cannot read line {number} of {label}: {error}. Check its quotes."
        ) from None


def _swallows_rows(cells: list[str], header: _Header) -> bool:
    """Whether the text that continues on later lines is really more rows."""
    later = (line.split(header.delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(len(row) >= len(header.names) and _holds_data(row, header) for row in later)


def _rows(lines: Iterator[str], header: _Header, label: str) -> Iterator[tuple[int, list[str]]]:
    width = len(header.names)
    for number, cells in _records(lines, header, label):
        if not "".join(cells).strip() or cells == header.names or cells[0].startswith("//"):
            continue
        if len(cells) != width:
            if cells[0].startswith(("#", "%", "```")):
                continue
            # With spaces between cells, there is no telling which one a short row lacks.
            if "".join(cells[width:]).strip() or (header.delimiter == " " and len(cells) < width):
                raise InputError(
                    f"Line {number} of {label} has {len(cells)} cells, but its header (line "
                    f"{header.line}) has {width}. Quote any cell that holds the separator "
                    f"{header.delimiter!r}, such as a number with a decimal comma."
                )
            cells = (cells + [""] * width)[:width]
        elif cells[0].startswith("#") and _is_comment(cells, header):
            continue
        yield number, cells


def _is_comment(cells: list[str], header: _Header) -> bool:
    """A row that starts with # may instead be station #12, or a spreadsheet's #N/A."""
    return not is_blank(cells[0]) and (0 in header.known or not _holds_data(cells, header))


def _as_table(cells: np.ndarray, lines: np.ndarray, header: _Header, label: str) -> Table:
    units = [""] * len(header.names)
    if len(cells) and _is_units_row(cells[0].tolist(), header):
        units, cells, lines = (
            [unit.strip("()[]") for unit in cells[0].tolist()],
            cells[1:],
            lines[1:],
        )
    end = len(cells)
    while end and _is_footer(cells[end - 1].tolist(), header):
        end -= 1
    if end < len(cells):
        warnings.warn(
            f"From line {lines[end]} on, {label} holds a total or a note, which is left out.",
            PlfeWarning,
            stacklevel=2,
        )
    cells, lines = cells[:end], lines[:end]

    columns: dict[str, Column] = {}
    repeated, marks = set(), set()
    for i, name in enumerate(header.names):
        if not name and not np.any(cells[:, i] != ""):
            continue
        name = name or f"column_{i + 1}"
        if name in columns:
            repeated |= set() if np.array_equal(columns[name].data, cells[:, i]) else {name}
            name = f"{name} {i + 1}"
        columns[name] = Column(cells[:, i], {} if is_blank(units[i]) else {"units": units[i]})
        marks |= decimal_marks(cells[:1000, i].tolist(), small=role(name) in ("lon", "lat"))
    if not marks and header.delimiter == ";":
        marks = {".", ","}  # Where semicolons are usual, 1.250 may well be over a thousand.
    return Table(columns, (end,), label, (), lines, frozenset(marks), frozenset(repeated))


def _is_units_row(cells: list[str], header: _Header) -> bool:
    """A point with no position keeps its row, so this asks for a sign of units."""
    if not header.known or any(re.match(r"[-+(.]?\d", cell) for cell in cells):
        return False
    said = [cells[i] for i in header.known if cells[i]]
    return not _holds_data(cells, header) and any(c == "-" or not is_blank(c) for c in said)


def _is_footer(cells: list[str], header: _Header) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or is_blank(filled[0]):
        return False
    is_note = filled == cells[:1] and " " in cells[0] and re.match(r"[^\W\d]{2}", cells[0])
    return bool(is_note or _TOTALS.fullmatch(filled[0]))
