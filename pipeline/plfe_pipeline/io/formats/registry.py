"""The formats that plfe knows, and which of them a path has."""

import os
from collections.abc import Callable

from plfe.errors import InputError
from plfe_pipeline.io.formats.csv import CSV
from plfe_pipeline.io.formats.format import Format
from plfe_pipeline.io.formats.geotiff import GEOTIFF
from plfe_pipeline.io.formats.grib import GRIB
from plfe_pipeline.io.formats.netcdf import NETCDF3, NETCDF4
from plfe_pipeline.io.formats.parquet import PARQUET
from plfe_pipeline.io.formats.zarr import ZARR
from plfe_pipeline.io.location import Location, reading

# A GRIB file may start with a long heading.
_HEAD_BYTES = 2**15
# It is known only so that a message can name it.
_ZIP = Format("workbook or zip", recognises=lambda head: head.startswith(b"PK\x03\x04"))

# The first that recognises a file has it. A format's module imports its library only when used.
FORMATS = [ZARR, NETCDF4, NETCDF3, GEOTIFF, PARQUET, _ZIP, GRIB, CSV]
# Text has no signature.
UNRECOGNISED_TABLES = CSV


def format_of(place: Location) -> Format | None:
    """The format of a file or store, told from its contents; None if none recognises it."""
    with reading(place):
        fs, path = place.fs, place.path
        if place.is_local and not os.path.isdir(path):
            with open(path, "rb") as file:
                return _recognise(file.read(_HEAD_BYTES))
        for format in FORMATS if "?" not in path else ():
            if any(fs.isfile(f"{path.rstrip('/')}/{name}") for name in format.root_files):
                return format
        if place.is_local or (not fs.isfile(path) and fs.isdir(path)):
            raise InputError(
                f"{place} is a folder but not a finished {listed(lambda f: f.root_files)} store. "
                "If plfe was writing it, run that command again; to read the files in it, give a "
                f"pattern such as {place}/*.nc."
            )
        return _recognise(fs.cat_file(path, start=0, end=_HEAD_BYTES)[:_HEAD_BYTES])


def format_to_write(place: Location, label: str) -> Format:
    """The format that the suffix of an output's name asks for."""
    suffix = os.path.splitext(place.url.rstrip("/"))[1].lower()
    for format in FORMATS:
        if suffix in format.suffixes:
            return format
    usual = _either([format.suffixes[0] for format in FORMATS if format.suffixes])
    raise InputError(f"Cannot tell the format of {label}. End its name with {usual}.")


def listed(able: Callable[[Format], object]) -> str:
    """The names of the formats that can do something, for a message."""
    return _either([format.name for format in FORMATS if able(format)])


def _recognise(head: bytes) -> Format | None:
    return next((f for f in FORMATS if f.recognises and f.recognises(head)), None)


def _either(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
