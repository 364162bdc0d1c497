"""CSV and other delimited text."""

import bz2
import csv
import gzip
import io
import lzma
import math
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.io.formats.format import Format
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.io.tables.delimited import read_delimited
from plfe_pipeline.io.tables.table import Table, check_rows

_ROWS_AT_ONCE = 2**21  # computed together
_ROWS_OF_TEXT = 2**16
# Variables along different dimensions share a table while it repeats the largest no more often.
_MOST_REPEATS = 64
# Byte columns of old NetCDF files hold these, and a file with them is no longer text.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# A spreadsheet runs a cell that starts like this, unless it is a plain number.
_FORMULA = re.compile(
    r"(?=\s*[=+\-@＝＋－＠]|[\t\r])(?![-+](?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?\Z)"
)


MOST_TEXT_BYTES = 2**31

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def _read_table(place: Location, expect: Collection[str]) -> Table:
    return read_delimited(_text_bytes(place), str(place), expect)


def _text_bytes(place: Location) -> bytes:
    with reading(place, "text"):
        size = place.fs.size(place.path) or 0
        if size <= MOST_TEXT_BYTES:
            data = place.fs.cat_file(place.path)
            for signature, codec in _COMPRESSED.items():
                if data.startswith(signature):
                    data = codec.open(io.BytesIO(data)).read(MOST_TEXT_BYTES + 1)
            size = len(data)
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"{place} holds at least {size:,} bytes of text, and the limit is {MOST_TEXT_BYTES:,}. "
            "Save it as Parquet or NetCDF, or split it."
        )
    return data


def _stream(obj: Any) -> Iterator[bytes]:
    return (text.encode(errors="replace") for text in csv_blocks(obj))


def csv_blocks(obj: Any) -> Iterator[str]:
    """The text of a row for each element of an xarray object or a DataFrame, in bounded parts.

    What cannot be a table is refused at once, and the values are computed as the parts are taken.
    """
    frames = [obj] if isinstance(obj, pd.DataFrame) else _frames(as_rows(obj))
    return (
        as_csv(frame.iloc[start : start + _ROWS_OF_TEXT], header=count == start == 0)
        for count, frame in enumerate(frames)
        for start in range(0, max(len(frame), 1), _ROWS_OF_TEXT)
    )


def as_csv(frame: pd.DataFrame, *, header: bool = True) -> str:
    """The text of a table, with ISO times and no live formulas."""
    text = io.StringIO()
    writer = csv.writer(text)
    if header:
        writer.writerow(_as_text(str(name)) for name in frame.columns)
    writer.writerows(zip(*(_as_cells(column) for _, column in frame.items()), strict=True))
    return text.getvalue()


def as_rows(obj: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """`obj` without what has no place in a table: cell bounds and grid mappings."""
    dataset = obj.to_dataset(name=obj.name or "value") if isinstance(obj, xr.DataArray) else obj
    variables = dataset.variables.values()
    keys = "bounds", "climatology", "grid_mapping"
    named = {name for v in variables for key in keys for name in referenced(v, key)}
    dataset = dataset.drop_vars([name for name in dataset.variables if name in named])
    dataset = _one_table(dataset)
    check_rows(math.prod(dataset.sizes.values()), "the CSV output")
    return dataset


def _one_table(dataset: xr.Dataset) -> xr.Dataset:
    """Leave out what lies along unrelated dimensions, which would only multiply the rows."""
    arrays = list(dataset.data_vars.values())
    if not arrays:
        return dataset

    def dims_with(array: xr.DataArray) -> set[Any]:
        """The dimensions of a table that holds `array` and those that lie along its last one."""
        anchor = {*(("point",) if "point" in array.dims else array.dims[-1:])}
        related = [other for other in arrays if anchor <= {*other.dims}]
        dims = {dim for other in related for dim in other.dims}
        rows = math.prod(dataset.sizes[dim] for dim in dims)
        return dims if rows <= _MOST_REPEATS * max(a.size for a in related) else {*array.dims}

    def merit(array: xr.DataArray) -> tuple[bool, int, int]:
        dims = dims_with(array)
        held = [other for other in arrays if dims >= {*other.dims}]
        return "point" in array.dims, sum(other.dtype.kind == "f" for other in held), array.ndim

    shapes = {array.dims: array for array in arrays if array.ndim}
    widest = max(shapes.values() or arrays, key=merit)
    used = dims_with(widest)
    if apart := [str(array.name) for array in arrays if not used >= {*array.dims}]:
        message = f"The CSV leaves out {', '.join(apart)}: other dimensions than {widest.name}'s."
        warnings.warn(message, PlfeWarning, stacklevel=2)
    return dataset.drop_dims([dim for dim in dataset.dims if dim not in used])


def _frame_of(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each element, with points varying slowest and coordinates before values."""
    dims = _row_order(dataset)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    dataset = dataset.compute()
    names = sorted(dataset.coords, key=lambda name: "point" not in dataset[name].dims)
    return pd.DataFrame(
        {
            name: dataset.variables[name].set_dims(sizes).to_numpy().reshape(-1)
            for name in (*names, *dataset.data_vars)
        }
    )


def _row_order(dataset: xr.Dataset) -> list[Any]:
    widest = max(dataset.variables.values(), key=lambda v: v.ndim, default=xr.Variable((), 0))
    return sorted(dict.fromkeys([*widest.dims, *dataset.dims]), key=lambda dim: dim != "point")


def _frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    bare = [dim for dim in dataset.dims if dim not in dataset.coords and dim != "point"]
    dataset = dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in bare})
    rows = math.prod(dataset.sizes.values())
    if rows <= _ROWS_AT_ONCE:
        yield _frame_of(dataset)
        return
    dim = next(dim for dim in _row_order(dataset) if dataset.sizes[dim] > 1)
    step = max(1, _ROWS_AT_ONCE * dataset.sizes[dim] // rows)
    for start in range(0, dataset.sizes[dim], step):
        yield from _frames(dataset.isel({dim: slice(start, start + step)}))


def _as_cells(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    if values.dtype.kind in "biuc":
        return values.tolist()
    if values.dtype.kind == "f":
        # As a Python float, a float32 would print with digits that it never had.
        cells = values.astype(object if values.dtype == np.float64 else str)
    elif values.dtype.kind == "M":
        whole = np.isnat(values) | (values == values.astype("M8[s]"))
        cells = np.datetime_as_string(values, unit="s" if whole.all() else "us")
    else:
        return [_as_text(value) for value in column.tolist()]
    cells[pd.isna(values)] = ""
    return cells.tolist()


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif not isinstance(value, str):
        if pd.isna(value) is True:
            return ""
        value = value.isoformat() if hasattr(value, "isoformat") else str(value)
    value = _CONTROL.sub("\ufffd", value)
    return f"'{value}" if _FORMULA.match(value) else value


CSV = Format("CSV", read_table=_read_table, suffixes=(".csv",), stream=_stream)
