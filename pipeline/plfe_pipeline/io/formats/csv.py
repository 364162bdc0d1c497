"""Write a result as CSV."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.io.folder import Folder
from plfe_pipeline.io.location import Location, PathLike
from plfe_pipeline.io.tables.table import check_rows

_ROWS_AT_ONCE = 2**21  # computed together
_ROWS_OF_TEXT = 2**16
# Byte columns of old NetCDF files hold these, and a file with them is no longer text.
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# A spreadsheet runs a cell that starts like this, unless it is a plain number.
_FORMULA = re.compile(
    r"(?=\s*[=+\-@＝＋－＠]|[\t\r])(?![-+](?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?\Z)"
)


def write_csv(obj: Any, path: PathLike | Location, *, overwrite: bool = False) -> None:
    """Write a row for each element of a Dataset, a DataArray or a DataFrame, in UTF-8.

    The file appears only once it is whole. Text that a spreadsheet would run as a formula
    gets a leading apostrophe.
    """
    place = path if isinstance(path, Location) else Location.of(path)
    if place.fs.exists(place.path) and not overwrite:
        raise InputError(f"{place} exists. Choose another name, or allow it with --overwrite.")
    Folder(place).stream(text.encode(errors="replace") for text in csv_blocks(obj))


def csv_blocks(obj: Any) -> Iterator[str]:
    """The text of the CSV, a bounded number of rows at a time."""
    frames = [obj] if isinstance(obj, pd.DataFrame) else _frames(as_rows(obj))
    for count, frame in enumerate(frames):
        for start in range(0, max(len(frame), 1), _ROWS_OF_TEXT):
            yield as_csv(frame.iloc[start : start + _ROWS_OF_TEXT], header=count == start == 0)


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
    widest = max(arrays, key=lambda array: ("point" in array.dims, array.ndim), default=None)
    if widest is None:
        return dataset
    anchor = {*(("point",) if "point" in widest.dims else widest.dims[-1:])}
    used = {dim for array in arrays if anchor <= {*array.dims} for dim in array.dims}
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
