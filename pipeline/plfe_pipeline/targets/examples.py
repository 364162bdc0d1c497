"""What `like=` may be: an xarray object, a grid's name, a grid description or a data file."""

import codecs
import os
import re
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.io.location import Location, reading
from plfe_pipeline.targets.cdo_grids import NAMES, described_grid, is_description, named_grid

MOST_DESCRIPTION_BYTES = 2**30


def open_example(like: Any) -> Any:
    """The xarray object that `like` stands for. A file is preferred to a name, as in CDO."""
    if not isinstance(like, str | os.PathLike):
        return like
    place, text = Location.of(like), os.fspath(like)
    if place.is_local and not os.path.exists(place.url) and re.fullmatch(r"[\w.]+(/\d+)?", text):
        if (grid := named_grid(text)) is None:
            raise InputError(f"like: {place} does not exist, and is none of the names {NAMES}.")
        return grid
    if (description := _description(place)) is not None:
        return described_grid(description, str(place))
    from plfe_pipeline.io.read.datasets import open_dataset

    return open_dataset(like)


def _description(place: Location) -> str | None:
    """The text of the file, if it is a grid description."""
    with reading(place):
        if not place.fs.isfile(place.path):
            return None
        with place.fs.open(place.path) as file:
            start = file.read(2**16)
            wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            encoding = "utf-16" if wide else "utf-8-sig"
            if not is_description(start.decode(encoding, "replace").replace("\r", "\n").encode()):
                return None
            if file.size > MOST_DESCRIPTION_BYTES:
                raise InputError(
                    f"{place} is over {MOST_DESCRIPTION_BYTES:,} bytes. Give like a data file."
                )
            return (start + file.read()).decode(encoding, "replace").replace("\r", "\n")
