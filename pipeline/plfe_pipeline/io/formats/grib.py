"""GRIB 1 and 2, through cfgrib. Each kind of level is a group."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.io.formats.format import Format, Groups
from plfe_pipeline.io.formats.grib_messages import Message, messages_of
from plfe_pipeline.io.location import Location

# Messages of one variable are laid out along these.
_AXES = (
    *("dataDate", "dataTime", "endStep:int", "stepUnits:int", "level:float", "number"),
    *("directionNumber", "frequencyNumber"),
)
# These tell apart the messages that would otherwise fall on one another.
_VARIANTS = ("dataType", "bottomLevel", "percentileValue", "upperLimit", "lowerLimit", "startStep")
# cfgrib refuses a variable whose messages differ in these, though its values do not depend on them.
_OF_THE_FIRST = ("dataType", "edition", "centre", "centreDescription", "subCentre", "paramId")
_PROJECTION_KEYS = ("orientationOfTheGridInDegrees", "LaDInDegrees", "southPoleOnProjectionPlane")


def _groups(place: Location) -> Groups:
    return {group: list(fields) for group, fields in _catalogue(place).items()}


def _open(place: Location, group: str) -> xr.Dataset:
    catalogue = _catalogue(place)
    if group not in catalogue:
        return xr.Dataset()
    fields = {name: _field(messages) for name, messages in catalogue[group].items()}
    attrs = next(iter(fields.values())).attrs
    attrs.pop("history", None)  # It holds the time of opening.
    coords: dict[Hashable, xr.Variable] = {}
    variables = {}
    for name, field in zip(fields, _agreeing(list(fields.values())), strict=True):
        coords |= field.coords.variables
        (variables[name],) = field.data_vars.variables.values()
        variables[name].encoding = {}
    return xr.Dataset(variables, coords, attrs)


def _catalogue(place: Location) -> dict[str, dict[str, list[Message]]]:
    """The messages of each field of each group. A kind of level on a second grid is another."""
    groups: dict[str, dict[str, list[Message]]] = {}
    for messages in _split(messages_of(place), "typeOfLevel", "md5GridSection"):
        fields = groups[_unused(str(messages[0].get("typeOfLevel")), groups)] = {}
        for same in _split(messages, "paramId", "cfVarName", "stepType", "uvRelativeToGrid"):
            name = same[0].get("cfVarName", "unknown")
            name = same[0]["shortName"] if name == "unknown" else name
            if name in fields and (kind := same[0].get("stepType")) != fields[name][0]["stepType"]:
                name = f"{name}_{kind}"
            for variant in _variants(same):
                fields[_unused(name, fields)] = variant
    return groups


def _variants(messages: list[Message]) -> list[list[Message]]:
    """Split one parameter's messages so that no two have the same time, level and member."""

    def distinct(some: list[Message]) -> bool:
        return len(_split(some, *_AXES)) == len(some)

    if distinct(messages):
        return [messages]
    for key in _VARIANTS:
        if all(map(distinct, parts := _split(messages, key))):
            return parts
    repeats = _split(messages, *_AXES)
    return [[m for m in turn if m is not None] for turn in itertools.zip_longest(*repeats)]


def _split(messages: Iterable[Message], *keys: str) -> list[list[Message]]:
    parts = defaultdict(list)
    for message in messages:
        parts[tuple(map(message.get, keys))].append(message)
    return list(parts.values())


def _unused(name: str, taken: Collection[Any]) -> str:
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in names if candidate not in taken)


def _field(messages: list[Message]) -> xr.Dataset:
    first = messages[0]
    if first["gridType"] == "sh":
        raise InputError(
            f"{first.place} holds spherical harmonics, which are not values on a grid. "
            "Transform them first, as with `cdo sp2gp`."
        )
    common = {key: first.header[key] for key in _OF_THE_FIRST}
    fieldset: Any = [replace(message, header=message.header | common) for message in messages]
    options = {"read_keys": _PROJECTION_KEYS, "errors": "raise", "decode_timedelta": True}
    field = xr.open_dataset(fieldset, engine="cfgrib", cache=False, **options)  # type: ignore[arg-type]
    for variable in field.data_vars.values():
        variable.attrs["GRIB_gridType"] = first["trueGridType"]
        if variable.attrs.get("standard_name") == "unknown":
            del variable.attrs["standard_name"]
    return field


def _agreeing(fields: list[xr.Dataset]) -> Iterator[xr.Dataset]:
    """The fields, with no two coordinates of one name that differ.

    A second axis is numbered, as in `isobaricInhPa_2`. A single value, such as the height of a
    2 m temperature beside a 10 m wind, becomes an attribute.
    """
    seen: dict[Hashable, xr.Variable] = {}
    clashing = set()
    for field in sorted(fields, key=lambda field: -field.nbytes):
        for name, coord in field.coords.variables.items():
            if not seen.setdefault(name, coord).equals(coord):
                clashing.add(name)
    for field in fields:
        (variable,) = field.data_vars.values()
        names = {}
        for name in clashing & {*field.coords}:
            coord = field.variables[name]
            if not coord.ndim:
                value = coord.to_numpy()
                variable.attrs[f"GRIB_{name}"] = str(value) if value.dtype.kind in "Mm" else value
                field = field.drop_vars([name])
            else:
                others = [n for n, other in seen.items() if not other.equals(coord)]
                names[name] = _unused(str(name), others)
                seen[names[name]] = coord
        yield field.rename({old: new for old, new in names.items() if old != new})


GRIB = Format(
    "GRIB",
    # A bulletin's heading may stand before the first message.
    recognises=lambda head: bool(re.search(rb"(?s)GRIB...[\x01\x02]", head)),
    open=_open,
    groups=_groups,
)
