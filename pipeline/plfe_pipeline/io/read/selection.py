"""The part of a source that `--sel` and `--isel` ask for."""

import re
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from plfe.arrays import Bools, Floats, Ints
from plfe.errors import InputError
from plfe_pipeline.cf.names import meaning_of
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.io.tables.dates import is_time

Indexers: TypeAlias = dict[Hashable, int | slice | Ints]

_DATE = re.compile(
    r"(-?\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T _](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?)?Z?"
)
# Degrees, for the rounding in adding whole turns.
_HAIR = 1e-9
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def select_part(
    dataset: xr.Dataset, by_value: Sequence[str], by_index: Sequence[str]
) -> tuple[xr.Dataset, Callable[[xr.Dataset], xr.Dataset]]:
    """The part that texts such as `time=2001..2002` and `depth=0` name.

    The function cuts the same part from another dataset on the same grid, such as a mask's.
    """
    indexers: Indexers = {}
    wests: dict[Hashable, float] = {}
    for flag, text in (*(("--isel", t) for t in by_index), *(("--sel", t) for t in by_value)):
        name, _, wanted = (part.strip() for part in text.partition("="))
        if not (name and wanted):
            raise InputError(f"{flag} takes DIM=VALUE or DIM=FROM..TO, not {text!r}.")
        try:
            if flag == "--isel":
                found = _by_index(dataset, name, wanted)
            else:
                found = _by_value(_coordinate(dataset, name), wanted, wests)
            for dim, index in found.items():
                indexers[dim] = _both(indexers[dim], index, dim) if dim in indexers else index
        except InputError as error:
            raise InputError(f"{flag} {text}: {error}") from None

    def cut(other: xr.Dataset) -> xr.Dataset:
        fitting = {d: i for d, i in indexers.items() if other.sizes.get(d) == dataset.sizes[d]}
        part = other.isel(fitting)
        for longitude, west in wests.items():
            if longitude in part.variables:
                part = _running_east(part, longitude, west)
        return part

    return cut(dataset), cut


def _by_index(dataset: xr.Dataset, dim: str, text: str) -> Indexers:
    if dim not in dataset.dims:
        raise InputError(f"there is no such dimension among {', '.join(map(str, dataset.dims))}.")
    size = dataset.sizes[dim]

    def index(word: str) -> int:
        if not re.fullmatch(r"\s*-?\d+\s*", word) or not -size <= int(word) < size:
            raise InputError(f"an index of {dim} is a whole number from 0 to {size - 1}.")
        return int(word) % size

    if ".." in text:
        first, _, last = text.partition("..")
        start, stop = index(first or "0"), index(last or "-1") + 1
        if start >= stop:
            raise InputError("the first index is after the last.")
        return {dim: slice(start, stop)}
    indices = [index(word) for word in text.split(",")]
    return {dim: np.array(indices) if len(indices) > 1 else indices[0]}


def _coordinate(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """The coordinate of that name; or the only one that is a time, a latitude or a longitude."""
    if name in dataset.variables:
        return dataset[name]
    if name in dataset.dims:
        raise InputError(f"{name} has no coordinate values. Choose by position, with --isel.")
    meaning = meaning_of(name)
    alike = [
        coord
        for other, coord in dataset.coords.items()
        if str(other).lower() == name.lower()
        or (name == "time" and other in dataset.dims and is_time(coord.to_numpy()))
        or (meaning and (meaning_of(other, coord.attrs) or ())[:2] == meaning[:2])
    ]
    if len(alike) != 1:
        known = ", ".join(map(str, dataset.coords)) or "none"
        raise InputError(f"there is no such coordinate. The coordinates are: {known}.")
    return alike[0]


def _by_value(coord: xr.DataArray, text: str, wests: dict[Hashable, float]) -> Indexers:
    coord = coord.compute()
    if coord.ndim > 1 and ".." not in text:
        raise InputError(f"{coord.name} has several dimensions, so give a range, FROM..TO.")
    if ".." not in text:
        words = text.split(",")
        matches = [_matching(coord, word.strip()) for word in words]
        if not coord.ndim:
            return {}
        indices = np.unique(np.concatenate([found for found, _ in matches]))
        is_one = len(words) == len(indices) == 1 and matches[0][1]
        return {coord.dims[0]: int(indices[0]) if is_one else _as_slice(indices)}
    first, _, last = (word.strip() for word in text.partition(".."))
    if _is_longitude(coord) and first and last:
        return _longitudes(coord, first, last, wests)
    (values, start, _), (_, _, stop) = _span(coord, first), _span(coord, last)
    if first and last and start > stop:  # As for a descending axis in xarray.
        (_, start, _), (_, _, stop) = _span(coord, last), _span(coord, first)
    return _covering(coord, (values >= start) & (values <= stop))


def _matching(coord: xr.DataArray, word: str) -> tuple[Ints, bool]:
    """Where a coordinate has a value, and whether that is one node and not a period."""
    if coord.dtype.kind in "US" or (coord.dtype.kind == "O" and not is_time(coord.to_numpy())):
        found, exact = np.flatnonzero(coord.to_numpy().astype(str) == word), True
    else:
        values, start, stop = _span(coord, word)
        found = np.flatnonzero((values >= start) & (values <= stop))
        exact = not is_time(coord.to_numpy()) or (len(word) > 7 and start in values)
        if not len(found) and coord.dtype.kind == "f":
            # A level of 0.494 answers to 0.5, as it would be printed to that many digits.
            gaps = abs(values - (start + stop) / 2)
            gaps = np.minimum(gaps % 360, -gaps % 360) if _is_longitude(coord) else gaps
            rounding = 0.5 * 10.0 ** min(int(Decimal(word).as_tuple().exponent), 0)
            found = np.flatnonzero((gaps == np.nanmin(gaps)) & (gaps < rounding))
    if not len(found):
        raise InputError(f"{coord.name} has no value {word}. {_extent(coord)}")
    return found, exact


def _span(coord: xr.DataArray, word: str) -> tuple[np.ndarray, Any, Any]:
    """A coordinate as numbers, with the least and greatest of them that `word` stands for.

    A date stands for its whole year, month or day. Dates are compared by their digits, which
    serves every calendar. An empty word stands for everything.
    """
    values = coord.to_numpy()
    if is_time(values):
        digits = np.zeros(coord.shape)
        for part in _DATE_PARTS:
            digits = 100 * digits + getattr(coord.dt, part).to_numpy()
        if not word:
            return digits, -np.inf, np.inf
        if not (date := _DATE.fullmatch(word)):
            raise InputError("write a date like 2001, 2001-02, 2001-02-03 or 2001-02-03T06:00.")
        ends = [0, 0]
        for given, least in zip(date.groups(), (0, 1, 1, 0, 0, 0), strict=True):
            ends = [100 * ends[0] + int(given or least), 100 * ends[1] + int(given or 99)]
        return digits, ends[0], ends[1]
    if values.dtype.kind not in "biufm":
        raise InputError(f"{coord.name} holds text, which has no ranges. Use commas, or --isel.")
    is_duration = values.dtype.kind == "m"
    numbers = values / np.timedelta64(1, "s") if is_duration else values.astype(float)
    if not word:
        return numbers, -np.inf, np.inf
    number = _seconds(word) if is_duration else _number(coord, word)
    rounding = 4 * np.finfo(values.dtype).eps * abs(number) if values.dtype.kind == "f" else 0
    return numbers, number - float(rounding), number + float(rounding)


def _number(coord: xr.DataArray, word: str) -> float:
    try:
        if np.isfinite(number := float(Decimal(word))):
            return number
    except (InvalidOperation, ValueError):
        pass
    raise InputError(f"{word!r} is not a number. {_extent(coord)}")


def _seconds(word: str) -> float:
    try:
        if re.search("[a-zA-Z:]", word) or not float(word):
            return pd.Timedelta(word).total_seconds()
    except ValueError:
        pass
    raise InputError("write a duration with its unit, like 6h.")


def _is_longitude(coord: xr.DataArray) -> bool:
    meaning = meaning_of(coord.name, coord.attrs)
    return bool(meaning and meaning.role == "x" and meaning.kind in ("geographic", "rotated"))


def _longitudes(
    coord: xr.DataArray, first: str, last: str, wests: dict[Hashable, float]
) -> Indexers:
    """From `first` eastward to `last`, in either convention and across the seam."""
    (values, west, _), (_, _, east) = _span(coord, first), _span(coord, last)
    if coord.ndim == 1 and west > east and values[0] > values[-1] and np.ptp(values) < 180:
        return _by_value(coord, f"{last}..{first}", wests)
    west, east = west - _HAIR, east + _HAIR + 360 * (west > east)
    eastward: Floats = (values - west) % 360
    inside = eastward <= east - west
    if coord.ndim != 1 or not inside.any():
        return _covering(coord, inside)
    indices = np.flatnonzero(inside)
    turns = np.floor((values[inside] - west) / 360)
    if (np.diff(indices) == 1).all() and not np.ptp(turns):
        return {coord.dims[0]: _as_slice(indices)}
    wests[coord.name] = west
    # A column that the file repeats at 0° and 360° counts once.
    _, order = np.unique(np.round(eastward[indices], 6), return_index=True)
    return {coord.dims[0]: indices[order]}


def _running_east(part: xr.Dataset, name: Hashable, west: float) -> xr.Dataset:
    """Add whole turns to the longitudes and their bounds, so that they rise from `west`."""
    longitude = part.variables[name]
    turns = xr.Variable(longitude.dims, -360 * np.floor((longitude.to_numpy() - west) / 360))
    for each in (name, *(bounds for bounds in referenced(longitude, "bounds") if bounds in part)):
        old = part.variables[each]
        new = xr.Variable(old.dims, (old + turns).astype(old.dtype).data, dict(old.attrs))
        for stale in ("valid_min", "valid_max", "valid_range", "actual_range"):
            new.attrs.pop(stale, None)
        part = part.assign_coords({each: new}) if each in part.coords else part.assign({each: new})
    return part


def _covering(coord: xr.DataArray, inside: Bools) -> Indexers:
    """The nodes of an axis that are inside; for 2-D positions, the least box that holds them."""
    if not inside.any():
        raise InputError(f"nothing lies in that range. {_extent(coord)}")
    if coord.ndim == 1:
        return {coord.dims[0]: _as_slice(np.flatnonzero(inside))}
    nodes = zip(coord.dims, np.nonzero(inside) if coord.ndim else (), strict=True)
    return {dim: slice(int(index.min()), int(index.max()) + 1) for dim, index in nodes}


def _as_slice(indices: Ints) -> slice | Ints:
    return indices if (np.diff(indices) != 1).any() else slice(indices[0], indices[-1] + 1)


def _both(first: Any, second: Any, dim: Hashable) -> slice:
    """The nodes that two ranges of one dimension share."""
    if not (isinstance(first, slice) and isinstance(second, slice)):
        raise InputError(f"{dim} is chosen twice. Give one value, list or range for it.")
    start, stop = max(first.start, second.start), min(first.stop, second.stop)
    if start >= stop:
        raise InputError("nothing lies in all the ranges.")
    return slice(start, stop)


def _extent(coord: xr.DataArray) -> str:
    values = coord.to_numpy().ravel()
    values = np.unique(values[~pd.isna(values)])
    if values.dtype.kind in "Mm":
        values = np.array([str(value) for value in pd.Index(values)])
    shown = [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values]
    if len(shown) > 40:
        return f"{coord.name} has {len(shown):,} values, from {shown[0]} to {shown[-1]}."
    return f"The values of {coord.name} are: {', '.join(shown)}."
