"""Choosing a group of a file, and giving it the coordinates that other groups hold for it."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import KEYS, referenced
from plfe_pipeline.io.formats.format import Groups

_HOW = "--group (group= in Python)"
_MOST_LISTED = 100
_BOUNDS = re.compile(r"(^|_)(bnds|bounds?|vertices)(_|$)")


def choose_group(groups: Groups, names: Sequence[str], label: str) -> str:
    """The one group that holds the named fields, or any fields. The root comes first."""
    filled = {group: fields for group, fields in groups.items() if any(map(_is_field, fields))}
    others = {group: fields for group, fields in filled.items() if group}
    # A name that is no field may still be a variable of the group, as a profile is.
    known = {name for name in names if any(name in fields for fields in filled.values())}
    holders = [group for group, fields in filled.items() if known <= {*fields}]
    if not others or (known and "" in holders):
        return ""
    if "" in holders:
        message = f"Only the root group of {label} is used. Choose another with {_HOW}:"
        warnings.warn(f"{message}\n{listing(others)}", PlfeWarning, stacklevel=2)
        return ""
    if len(holders) == 1:
        return holders[0]
    if known:
        where = {g: [f for f in fields if f in known] for g, fields in filled.items()}
        where = {group: fields for group, fields in where.items() if fields}
        wanted = " and ".join(sorted(known))
        cause = f"Several groups of {label} hold" if holders else f"No one group of {label} holds"
        raise InputError(f"{cause} {wanted}. Choose one with {_HOW}:\n{listing(where)}")
    cause = f"has no variable {names[0]!r}" if names else "keeps its fields in groups"
    raise InputError(
        f"{label} {cause}. Choose a group with {_HOW}, or a field with --var:\n{listing(filled)}"
    )


def no_such_group(group: str, groups: Groups, label: str) -> InputError:
    if not groups.keys() - {""}:
        return InputError(f"{label} has no groups. Leave out {_HOW}.")
    return InputError(f"{label} has no group {group!r}. Its groups are:\n{listing(groups)}")


def listing(groups: Groups) -> str:
    """A line for each group, with its fields."""
    lines = []
    for group, fields in groups.items():
        more = [f"and {len(fields) - _MOST_LISTED} more"] * (len(fields) > _MOST_LISTED)
        lines.append(
            f"  {group or '/'}: {', '.join([*fields[:_MOST_LISTED], *more]) or 'no fields'}"
        )
    return "\n".join(lines)


def with_inherited(
    dataset: xr.Dataset, group: str, groups: Groups, open_group: Callable[[str], xr.Dataset]
) -> xr.Dataset:
    """A group with what CF lets it take from others, the nearest first.

    Its ancestors give attributes, coordinates and whatever it names. Any other group gives
    latitudes and longitudes, if it has none yet.
    """
    for variable in dataset.variables.values():
        for home in (variable.attrs, variable.encoding):
            for key in home.keys() & KEYS:  # The path in a name such as /geolocation/lat.
                home[key] = " ".join(word.rpartition("/")[2] for word in str(home[key]).split())
    ancestors = [name for name in _ancestors(group) if name in groups]
    for other in map(open_group, ancestors):
        dataset = _taking(dataset, other, [*other.coords, *_positions(other), *_named(dataset)])
        dataset.attrs = {**other.attrs, **dataset.attrs}
    for name in (name for name in groups if name != group and name not in ancestors):
        if _positions(dataset):
            break
        if any(map(is_true_degrees, groups[name])) or {*groups[name]} & {*_named(dataset)}:
            other = open_group(name)
            dataset = _taking(dataset, other, _positions(other))
    listed = {name for v in dataset.variables.values() for name in referenced(v, "coordinates")}
    return dataset.set_coords(sorted(listed & {*dataset.variables}))


def _is_field(name: str) -> bool:
    return not (is_true_degrees(name) or _BOUNDS.search(name))


def _ancestors(group: str) -> Iterator[str]:
    while group:
        yield (group := group.rpartition("/")[0])


def _positions(dataset: xr.Dataset) -> list[Hashable]:
    return [n for n, v in dataset.variables.items() if v.ndim and is_true_degrees(n, v.attrs)]


def _named(dataset: xr.Dataset) -> list[str]:
    return [name for v in dataset.variables.values() for key in KEYS for name in referenced(v, key)]


def _taking(dataset: xr.Dataset, other: xr.Dataset, names: Sequence[Any]) -> xr.Dataset:
    """`dataset` with those of `other`'s variables that it lacks, and that fit its dimensions."""
    taken = {
        name: other.variables[name]
        for name in names
        if name in other.variables
        and name not in dataset.variables
        and other.variables[name].sizes.items() <= dataset.sizes.items()
    }
    bounds = {
        name: other.variables[name]
        for variable in taken.values()
        for name in referenced(variable, "bounds")
        if name in other.variables and name not in dataset.variables
    }
    return dataset.assign_coords(taken).assign(bounds)
