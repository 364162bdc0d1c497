"""Find the horizontal coordinates in a table."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.names import axis_role, is_true_degrees
from plfe_pipeline.io.tables.column_names import key, role, runs_backward
from plfe_pipeline.io.tables.table import Table

_MEANINGS = {"lon": "longitude", "lat": "latitude", "x": "x", "y": "y"}


@dataclass(frozen=True)
class Positions:
    """Where a table's rows are, as given: impossible and missing positions are still there."""

    x: Floats
    y: Floats
    frame: Frame
    columns: tuple[str, str]


def column_role(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """`lon`, `lat`, `x` or `y`, by CF attributes or by name."""
    axis = axis_role(name, attrs)
    if axis and is_true_degrees(name, attrs):
        return "lon" if axis == "x" else "lat"
    return role(name) or axis


def find_positions(
    table: Table, layout: Layout, columns: Mapping[str, str] | None = None
) -> Positions:
    """Read the columns that place each row on a grid with the given layout.

    Columns named as the grid's own coordinates come first, then longitude and latitude in any
    usual spelling, then x and y. `columns` names them outright, under any of those names.
    """
    own = (str(layout.x.name), str(layout.y.name))
    chosen = _chosen(table, own, columns or {})
    roles = {name: column_role(name, table.columns[name].attrs) for name in table.names}
    by_role = {kind: [name for name in roles if roles[name] == kind] for kind in _MEANINGS}

    def named(name: str) -> list[str]:
        if name in roles:
            return [name]
        usual = role(name) in ("lon", "lat") and layout.frame.kind == "geographic"
        return [] if usual else [other for other in roles if key(other) == key(name)]

    degrees = (("lon", "lat"), (by_role["lon"], by_role["lat"]))
    plain = (("x", "y"), (by_role["x"], by_role["y"]))
    # On a geographic grid with axes called x and y, columns of those names may be metres.
    vague = layout.frame.kind == "geographic" and role(own[0]) == "x" and all(degrees[1])
    options = [degrees] if vague else [(own, (named(own[0]), named(own[1]))), degrees, plain]
    for meanings, candidates in options:
        found = [[chosen[i][1]] if i in chosen else candidates[i] for i in (0, 1)]
        if all(found):
            x, y = (table.only(found[i], _MEANINGS.get(meanings[i], meanings[i])) for i in (0, 1))
            said = [name for name, _ in chosen.values()]
            is_true = roles[x] == "lon" or any(role(name) in ("lon", "lat") for name in said)
            if (x, y) == own or own[0] in said or not is_true:
                return _read(table, (x, y), layout, layout.frame)
            return _read(table, (x, y), layout, GEOGRAPHIC)
    raise InputError(
        f"Found no pair of columns for {own[0]} and {own[1]} in {table.listing()} "
        "Give it a header with those names, or say which they are, as in "
        f"columns={{'{own[0]}': 'east'}} (--column {own[0]}=east)."
    )


def horizontal_columns(
    columns: Mapping[str, Any], layout: Layout, others: Collection[Hashable]
) -> dict[str, str]:
    """The choices in `columns=` that are for x and y. The rest must be for `others`."""
    own, apart = (str(layout.x.name), str(layout.y.name)), sorted(map(str, others))
    horizontal = {name: str(column) for name, column in columns.items() if name not in apart}
    for name in horizontal:
        if _axis_of(name, own) is None:
            raise InputError(
                f"columns names {name!r}, which is none of {', '.join([*own, *apart])}."
            )
    return horizontal


def _axis_of(name: str, own: tuple[str, str]) -> int | None:
    """0 or 1 if `name`, a key of `columns=`, stands for the x or the y coordinate."""
    return (
        own.index(name)
        if name in own
        else {"lon": 0, "x": 0, "lat": 1, "y": 1}.get(role(name) or "")
    )


def _chosen(
    table: Table, own: tuple[str, str], columns: Mapping[str, str]
) -> dict[int, tuple[str, str]]:
    axes = {name: _axis_of(name, own) for name in columns}
    return {
        axis: (name, table.require(columns[name]))
        for name, axis in axes.items()
        if axis is not None
    }


def _read(table: Table, names: tuple[str, str], layout: Layout, frame: Frame) -> Positions:
    if names[0] == names[1]:
        raise InputError(f"Column {names[0]!r} of {table.label} cannot be both coordinates.")
    if frame.spherical:
        x, y = (_degrees(table, *pair) for pair in zip(names, ("lon", "lat"), strict=True))
    else:
        x, y = (
            table.numbers(name, units=str(axis.attrs.get("units", "")))
            for name, axis in zip(names, (layout.x, layout.y), strict=True)
        )
    return Positions(x, y, frame, names)


def _degrees(table: Table, name: str, axis: str) -> Floats:
    values, units = table.numbers(name, angles=True), table.units(name)
    if units.lower() in ("rad", "radian", "radians"):
        return np.degrees(values)
    if not runs_backward(name, units, axis):
        return values
    if np.any(values < 0):
        raise InputError(
            f"Column {name!r} of {table.label} is labelled as west or south but has negative "
            "values, so its sign is ambiguous. Give degrees east and north, and label them so."
        )
    return -values
