"""Numbers and angles as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from plfe.arrays import Floats

_BLANKS = frozenset({"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing"})
_BLANK_SIGNS = re.compile(r"[-?.]{1,3}|#(n/a|div/0!|value!|ref!|name\?|num!|null!|nv|wert!)")
_DASHES = str.maketrans("−–—‐‑", "-----")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for mark, groups in ((".", ","), (",", "."))
}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_PART}(?:(?: ?[°od:] ?| ){_PART}(?:(?: ?['’′m:] ?| ){_PART})?)?"
    r"""[ °o'’′"”]{0,3}([NSEWnsew]?)"""
)


class CellError(ValueError):
    """The cell in `row` cannot be read. The message ends a sentence about it."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def tidy(cell: str) -> str:
    """Plain digits, spaces and minus signs in place of typographic ones."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_DASHES)


def is_blank(cell: str) -> bool:
    """Whether the cell is one of the usual ways to say that there is no value."""
    cell = tidy(cell).casefold()
    return cell in _BLANKS or _BLANK_SIGNS.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str], *, small: bool = False) -> set[str]:
    """The decimal marks that some cell proves. `small` numbers have no thousands."""
    proven = set()
    for cell in map(_signed, cells):
        if _EITHER.fullmatch(cell):
            proven |= {cell[-4]} if small else set()
        else:
            proven |= {
                mark for mark, form in _FORMS.items() if mark in cell and form.fullmatch(cell)
            }
    return proven


def parse_numbers(cells: np.ndarray, table_marks: set[str], *, angles: bool = False) -> Floats:
    """Read a column of text. `table_marks` settles a cell such as 1,234 if the column does not."""
    if "," not in table_marks or angles:
        try:
            return np.where(cells == "", "nan", cells).astype(np.float64)
        except ValueError:
            pass
    distinct = dict.fromkeys(texts := cells.tolist(), np.nan)
    marks = decimal_marks(distinct) or table_marks
    for text in distinct:
        try:
            distinct[text] = _number(text, marks, angles)
        except ValueError as error:
            raise CellError(texts.index(text), str(error)) from None
    return np.array([distinct[text] for text in texts], np.float64)


def _signed(cell: str) -> str:
    """Move the sign of (12.5) and 12.5- to the front."""
    cell = tidy(cell)
    if cell.startswith("(") and cell.endswith(")"):
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell.endswith("-") else cell


def _number(text: str, marks: set[str], angles: bool) -> float:
    cell = _signed(text)
    if _EITHER.fullmatch(cell):
        mark = cell[-4]
        if angles or marks == {mark} or (mark == "." and not marks):
            return float(cell.replace(",", "."))
        if len(marks) == 1:
            return float(cell.replace(mark, ""))
        raise ValueError(
            f"which could be {cell.replace(',', '.')} or {cell.replace(mark, '')}. "
            "Write the column with decimal points and no thousands separators"
        )
    if is_blank(text):
        return np.nan
    if cell.lstrip("+-").casefold() in ("inf", "infinity", "∞"):
        return -np.inf if cell.startswith("-") else np.inf
    if angles and (match := _ANGLE.fullmatch(cell)):
        return _angle(*match.groups())
    for mark, form in _FORMS.items():
        if form.fullmatch(cell) and re.match(r"[-+]?[.,]?\d", cell):
            digits = re.sub(rf"[^\d{mark}eEdD+-]", "", cell).replace(",", ".")
            return float(digits.lower().replace("d", "e"))
    raise ValueError("which is not a number. Correct it, or leave the cell empty")


def _angle(before: str, sign: str, degrees: str, minutes: str, seconds: str, after: str) -> float:
    parts = [float((part or "0").replace(",", ".")) for part in (degrees, minutes, seconds)]
    side = (before + after).upper()
    if len(side) > 1 or (sign == "-" and side) or max(parts[1:]) > 60:
        raise ValueError("which is not an angle. Write it in decimal degrees, such as -30.25")
    size = parts[0] + parts[1] / 60 + parts[2] / 3600
    return -size if sign == "-" or side in ("S", "W") else size
