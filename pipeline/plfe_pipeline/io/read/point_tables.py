"""The one reader of tables of points and observations."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.io.formats.registry import UNRECOGNISED_TABLES, format_of, listed
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.read.datasets import open_dataset
from plfe_pipeline.io.tables.date_parts import with_joined_time
from plfe_pipeline.io.tables.objects import from_dataset, from_frame, from_mapping
from plfe_pipeline.io.tables.table import Table


def read_table(source: Any, *, expect: Collection[str] = ()) -> Table:
    """Read a path or URL, a DataFrame, a Dataset or a mapping of columns.

    `expect` names columns, besides the usual coordinates, that will be asked for. They help to
    find the header of a text file, and their dimensions become the rows of a Dataset.
    """
    return source if isinstance(source, Table) else with_joined_time(_read(source, expect))


def _read(source: Any, expect: Collection[str]) -> Table:
    if isinstance(source, str | os.PathLike):
        place = Location.of(source)
        return replace(_from_file(place, expect), label=str(place), locations=(place,))
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if isinstance(source, xr.DataArray):
        source = source.coords.to_dataset().assign({source.name or "value": source.variable})
    if isinstance(source, xr.Dataset):
        return from_dataset(source, expect, "the table")
    if isinstance(source, Mapping):
        return from_mapping(source)
    raise InputError(
        f"Points cannot be read from a {type(source).__name__}. Give a DataFrame, a Dataset, a "
        "path, or a dict such as {'lon': [10.5], 'lat': [54.2]}."
    )


def _from_file(place: Location, expect: Collection[str]) -> Table:
    format = format_of(place) or UNRECOGNISED_TABLES
    if format.read_table:
        return format.read_table(place, expect)
    if format.holds_points:
        return from_dataset(open_dataset(place.url), expect, str(place))
    able = listed(lambda other: other.read_table or other.holds_points)
    raise InputError(f"{place} is a {format.name} file. Save the points as {able}.")
