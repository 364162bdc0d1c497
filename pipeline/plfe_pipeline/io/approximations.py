"""The Zarr store of a saved approximation: arrays of numbers and JSON, and nothing that runs."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr
import zarr

from plfe.errors import InputError
from plfe.functions.piecewise import Piecewise
from plfe.functions.records import DIMENSIONS, digest, from_record, to_record
from plfe.reference.parameters import Parameters
from plfe_pipeline.io.formats.registry import format_of
from plfe_pipeline.io.formats.zarr import ZARR
from plfe_pipeline.io.location import Location, PathLike, reading
from plfe_pipeline.io.write.writer import write

FORMAT = 1
_KEY = "plfe_approximation"


def write_approximation(
    piecewise: Piecewise, parameters: Parameters, samples: int, path: PathLike, overwrite: bool
) -> None:
    if not str(Location.of(path)).rstrip("/").lower().endswith(".zarr"):
        raise InputError(
            f"An approximation is saved as a Zarr store, so {path} must end in .zarr. "
            "For values on a grid in another format, use plfe.write(u.to_xarray(), path)."
        )
    record = to_record(piecewise.graph, piecewise.fits, piecewise.references)
    header = {
        "format": FORMAT,
        "parameters": {
            name: np.asarray(value).item() for name, value in asdict(parameters).items()
        },
        "derivative": list(piecewise.order),
        "samples": samples,
        "crs": piecewise.graph.domain.crs,
        "empty": {name: list(values.shape) for name, values in record.items() if not values.size},
        "sha256": digest(record),
    }
    arrays = {name: (DIMENSIONS[name], values) for name, values in record.items() if values.size}
    write(xr.Dataset(arrays, attrs={_KEY: header}), path, overwrite=overwrite)


def read_approximation(path: PathLike) -> tuple[Piecewise, Parameters, int]:
    place = Location.of(path)
    with reading(place, "a saved approximation"):
        group = zarr.open_group(place.url, mode="r") if format_of(place) is ZARR else None
        header: Any = None if group is None else group.attrs.get(_KEY)
        if group is None or not isinstance(header, dict):
            raise InputError(
                f"{place} is not an approximation that u.save wrote. "
                "Open values on a grid with plfe.open_dataset."
            )
        if header["format"] != FORMAT:
            raise InputError(
                f"{place} has format {header['format']!r}, and this plfe reads format {FORMAT}. "
                "Upgrade plfe."
            )
        empty = header["empty"]
        record = {
            name: np.zeros(empty[name]) if name in empty else np.asarray(group[name][...])  # type: ignore[index]
            for name in DIMENSIONS
        }
        if digest(record) != header["sha256"]:
            raise InputError(f"{place} is damaged: its arrays are not those saved. Save it again.")
        dx, dy = header["derivative"]
        piecewise = Piecewise(*from_record(record, header["crs"]), (int(dx), int(dy)))
        return piecewise, Parameters(**header["parameters"]), int(header["samples"])
