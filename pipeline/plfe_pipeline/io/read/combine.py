"""Join the files of one data set."""

import itertools
import re
from collections.abc import Hashable, Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import KEYS, referenced

# What does not vary along the joined dimension comes from the first file, unread.
_LAZILY: dict[str, Any] = {
    "data_vars": "minimal",
    "coords": "minimal",
    "compat": "override",
    "join": "exact",
    "combine_attrs": "drop_conflicts",
}
_POINT = re.compile(r"(?:grid_?|_)([TUVWF])(?![A-Za-z])")


def combine(parts: Sequence[xr.Dataset], names: Sequence[str]) -> xr.Dataset:
    """Join files that hold different times, levels, regions or variables."""
    groups: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for part in parts:
        groups.setdefault(frozenset(part.data_vars), []).append(part)
    try:
        _check_units(parts, names)
        joined = [_concatenate(group) for group in groups.values()]
        for dataset, group in zip(joined, groups.values(), strict=True):
            dataset.encoding = dict(group[0].encoding)
        joined = _with_own_positions(joined)
        _check_distinct(joined)
        whole = xr.merge(joined, compat="override", join="exact", combine_attrs="drop_conflicts")
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The {len(parts)} files from {names[0]} to {names[-1]} do not join into one data set: "
            f"{str(error).rstrip('.')}. Narrow the pattern, or join them with xarray."
        ) from error

    def close() -> None:
        for part in parts:
            part.close()

    whole.encoding = {"unlimited_dims": parts[0].encoding.get("unlimited_dims", set())}
    whole.set_close(close)
    return whole


def _check_units(parts: Sequence[xr.Dataset], names: Sequence[str]) -> None:
    seen: dict[Hashable, tuple[str, str]] = {}
    for part, file in zip(parts, names, strict=True):
        for name, variable in part.variables.items():
            if "units" in variable.attrs:
                units = str(variable.attrs["units"])
                first, first_file = seen.setdefault(name, (units, file))
                if units != first:
                    raise ValueError(f"{name} is in {first!r} in {first_file}, {units!r} in {file}")


def _with_own_positions(joined: list[xr.Dataset]) -> list[xr.Dataset]:
    """Rename 2-D positions that differ between files of different variables on a staggered grid.

    NEMO's files for T, U and V points each have a `nav_lon`, which become `nav_lon_grid_T` and
    so on. Each field's `coordinates` then names its own.
    """
    differing = {
        name
        for first, other in itertools.combinations(joined, 2)
        for name, coord in first.coords.variables.items()
        if coord.ndim == 2 and is_true_degrees(name, coord.attrs) and name in other.coords
        if coord.sizes == other[name].sizes and not coord.equals(other.variables[name])
    }
    if not differing:
        return joined
    # A latitude that two grids happen to share still belongs with the longitude of each.
    positions = {
        n
        for d in joined
        for n, c in d.coords.items()
        if c.ndim == 2 and is_true_degrees(n, c.attrs)
    }
    stems = [PurePosixPath(dataset.encoding.get("source", "")).stem for dataset in joined]
    points = [
        _POINT.search(f"{d.attrs.get('name')} {stem}")
        for d, stem in zip(joined, stems, strict=True)
    ]
    labels = [f"_grid_{point[1]}" if point else "" for point in points]
    if not all(labels) or len({*labels}) < len(labels):
        labels = ["", *(f"_{number}" for number in range(2, len(joined) + 1))]
    return [_relabelled(d, positions, label) for d, label in zip(joined, labels, strict=True)]


def _relabelled(dataset: xr.Dataset, positions: set[Hashable], label: str) -> xr.Dataset:
    own = [name for name in dataset.coords if name in positions]
    bounds = [name for position in own for name in referenced(dataset[position], "bounds")]
    areas = [name for v in dataset.variables.values() for name in referenced(v, "cell_measures")]
    names = {
        name: f"{name}{label}" for name in (*own, *bounds, *areas) if name in dataset.variables
    }
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if name in dataset.data_vars and name not in bounds:
            placed = [str(p) for p in own if {*dataset[p].dims} <= {*variable.dims}]
            if listed := dict.fromkeys([*referenced(variable, "coordinates"), *placed]):
                variable.attrs.pop("coordinates", None)
                variable.encoding["coordinates"] = " ".join(listed)
        for home in (variable.attrs, variable.encoding):
            for key in home.keys() & KEYS:
                home[key] = " ".join(names.get(word, word) for word in str(home[key]).split())
    return dataset.rename_vars(names)


def _check_distinct(joined: Sequence[xr.Dataset]) -> None:
    """Files of different variables must agree on what they share."""
    seen: dict[Hashable, xr.Variable] = {}
    for dataset in joined:
        for name, variable in dataset.coords.variables.items():
            if variable.ndim and not variable.chunks:
                first = seen.setdefault(name, variable)
                if not first.equals(variable):
                    raise ValueError(f"they hold different variables at different {name}")


def _concatenate(parts: list[xr.Dataset]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    varying = [
        name
        for name, variable in first.coords.variables.items()
        if not variable.chunks
        and all(name in part.coords for part in parts)
        and any(not variable.equals(part.variables[name]) for part in parts[1:])
    ]
    axes = [name for name in varying if name in first.xindexes]
    for name in varying:
        if first[name].ndim > 1 and not set(first[name].dims) & set(axes):
            raise ValueError(f"their grids differ in {name}")
    if axes:
        whole: Any = xr.combine_by_coords(parts, **_LAZILY)
        for name in axes:
            if not whole.indexes[name].is_unique:
                raise ValueError(f"some values of {name} are in more than one file")
        return whole
    if varying:
        return _concatenate_by(parts, varying)
    records = [dim for dim in first.encoding.get("unlimited_dims", ()) if dim not in first.coords]
    if len(records) != 1:
        raise ValueError("they hold the same variables at the same coordinates")
    return xr.concat(parts, records[0], **_LAZILY)


def _concatenate_by(parts: list[xr.Dataset], varying: list[Hashable]) -> xr.Dataset:
    """Join in the order of a scalar or auxiliary coordinate, as with one time step a file."""
    name = "time" if "time" in varying else varying[0]
    parts = sorted(parts, key=lambda part: np.ravel(part[name])[0])
    if parts[0][name].ndim:
        return xr.concat(parts, parts[0][name].dims[0], **_LAZILY)
    fields: Any = [
        field for field, array in parts[0].data_vars.items() if _is_field(array, parts[0])
    ]
    return xr.concat(parts, name, **{**_LAZILY, "data_vars": fields, "coords": varying})


def _is_field(array: xr.DataArray, dataset: xr.Dataset) -> bool:
    bounds = {c.attrs.get("bounds") for c in dataset.coords.values() if c.ndim}
    return array.name not in bounds
