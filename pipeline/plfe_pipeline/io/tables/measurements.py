"""A table's measured values and their errors, in a field's units, and which of them are unsound."""

import warnings
from dataclasses import dataclass

import numpy as np

from plfe.arrays import Bools, Floats
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.units import UnitError, convert
from plfe_pipeline.io.tables.table import Table

_LETTER_CODES = ("M", "MM")
_USUAL_CODES = (
    *(-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999),
    *(-32767, -32768, 9.96921e36, -9.96921e36, 1e20, -1e20, 1e30, -1e30, -1e34, 1e35, 1e36),
)
# These are often real values too, as 999.9 is of a pressure in hPa.
_RARER_CODES = (-99, -99.9, -99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767)


@dataclass(frozen=True)
class Measurements:
    """A row for each of the table's."""

    value: Floats
    error: Floats | None
    coded: Bools
    """Where the table has a code for a missing value, such as -999. `value` is NaN there."""
    flagged: Bools
    """Where a quality flag condemns the value, or its position, time or depth."""


def read_measurements(
    table: Table, value: str, error: str | None = None, *, units: str = "", difference: bool = False
) -> Measurements:
    """Read the columns `value` and `error` in `units`.

    An error that has no unit of its own is in that of the value. With `difference`, the values are
    anomalies, which take no offset either.
    """
    if caution := table.columns[value].caution:
        warnings.warn(caution, PlfeWarning, stacklevel=2)
    values, coded = _without_codes(table, value)
    values = _converted(table, value, values, table.units(value), units, difference)
    errors = None
    if error is not None:
        have, want = table.units(error) or table.units(value), units or table.units(value)
        errors = _converted(table, error, _without_codes(table, error)[0], have, want, True)
    return Measurements(values, errors, coded, table.flagged(value))


def _without_codes(table: Table, column: str) -> tuple[Floats, Bools]:
    letters = table.is_one_of(column, _LETTER_CODES)
    values = table.numbers(column, blanks=_LETTER_CODES)
    coded = letters | _numeric_codes(values)
    if coded.any():
        found = [f"{code:g}" for code in np.unique(values[coded & ~letters])] + ["M"] * bool(
            letters.any()
        )
        warnings.warn(
            f"Column {column!r} of {table.label} has a code for a missing value "
            f"({', '.join(found)}) in {coded.sum():,} of its rows, which are not used.",
            PlfeWarning,
            stacklevel=3,
        )
    return np.where(coded, np.nan, values), coded


def _numeric_codes(values: Floats) -> Bools:
    """A code stands apart from the other values, as a sea bed that is 999 m deep does not."""
    coded = np.zeros(len(values), bool)
    large = np.flatnonzero(np.abs(values) >= 99)
    # Rounding to float32 finds a code whichever type the table has been through.
    with np.errstate(over="ignore"):
        rounded = values[large].astype(np.float32)
    is_listed = np.isin(rounded, np.array([*_USUAL_CODES, *_RARER_CODES], np.float32))
    if not is_listed.any():
        return coded
    others = np.delete(values, large[is_listed])
    others = others[np.isfinite(others)]
    spread = np.ptp(np.percentile(others, [1, 99])) if len(others) else np.inf
    for code in np.unique(rounded[is_listed]):
        gap, size = np.abs(others - float(code)).min(initial=np.inf), abs(float(code))
        least = size / 5 if code in np.array(_USUAL_CODES, np.float32) else max(size / 2, spread)
        coded[large[rounded == code]] = gap > least
    return coded


def _converted(
    table: Table, column: str, values: Floats, have: str, want: str, difference: bool
) -> Floats:
    try:
        return convert(values, have, want, difference=difference)
    except UnitError as error:
        raise InputError(
            f"Column {column!r} of {table.label} is in {have!r}, which cannot be converted to "
            f"{want!r}: {error}. Check the choice of column. If its numbers are in {want!r} "
            "already, correct its unit or remove it."
        ) from None
