"""`plfe.write`."""

from pathlib import Path
from typing import Any

from plfe.errors import InputError


def write(obj: Any, path: Any, *, overwrite: bool = False) -> None:
    """Write an xarray object to a Zarr store or a NetCDF file."""
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it.")
    if str(path).endswith(".nc"):
        obj.drop_encoding().to_netcdf(path)
    else:
        obj.drop_encoding().to_zarr(path, mode="w", consolidated=False)
