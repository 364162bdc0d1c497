"""Zarr stores, of versions 2 and 3."""

import warnings
from typing import Any

import xarray as xr

from plfe_pipeline.cf.decoding import UNDECODED, decoded
from plfe_pipeline.io.formats.format import Format, Groups
from plfe_pipeline.io.formats.zarr_manifest import GROUP, ROOT_FILES, verify_store
from plfe_pipeline.io.formats.zarr_writer import OVERVIEWS, THINNED, ZarrWriter
from plfe_pipeline.io.location import Location


def _open(place: Location, group: str) -> xr.Dataset:
    options = {"group": group or None, **_storage(place)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        stored = xr.open_dataset(place.url, engine="zarr", backend_kwargs=options, **UNDECODED)
    dataset = decoded(stored)
    thinned = [str(dim) for dim in dataset.dims if str(dim).endswith(THINNED)]
    if thinned and "plfe_format" in dataset.attrs:
        return dataset.swap_dims({dim: dim.removesuffix(THINNED) for dim in thinned})
    return dataset


def _groups(place: Location) -> Groups:
    import zarr

    root = zarr.open_group(place.url, mode="r", **_storage(place))
    found: Groups = {"": []}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About files that are no part of the store.
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    for path, member in members:
        parent, _, name = path.rpartition("/")
        if isinstance(member, zarr.Group):
            found.setdefault(path, [])
        elif member.ndim > 1:
            found.setdefault(parent, []).append(name)
    if "plfe_format" in root.attrs:  # These hold no fields of their own.
        found |= {own: [] for own in (OVERVIEWS, GROUP) if own in found}
    return found


def _storage(place: Location) -> dict[str, Any]:
    return {"storage_options": dict(place.options)} if place.options else {}


ZARR = Format(
    "Zarr",
    root_files=ROOT_FILES,
    open=_open,
    groups=_groups,
    holds_points=True,
    suffixes=(".zarr",),
    writer=ZarrWriter,
    verify=verify_store,
)
