"""What a coordinate's attributes and name say that it is."""

import re
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from plfe_pipeline.cf.frames import is_length

Role = Literal["x", "y"]
Kind = Literal["geographic", "rotated", "projected", "plane"]


class Meaning(NamedTuple):
    role: Role
    kind: Kind
    declared: bool  # by CF attributes, not just by a usual name


_STANDARD_NAMES: dict[str, tuple[Role, Kind]] = {
    "longitude": ("x", "geographic"),
    "latitude": ("y", "geographic"),
    "grid_longitude": ("x", "rotated"),
    "grid_latitude": ("y", "rotated"),
    "projection_x_coordinate": ("x", "projected"),
    "projection_y_coordinate": ("y", "projected"),
    "projection_x_angular_coordinate": ("x", "projected"),
    "projection_y_angular_coordinate": ("y", "projected"),
}
_UNITS: dict[Role, str] = {"x": r"degrees?[_ ]?e(ast)?", "y": r"degrees?[_ ]?n(orth)?"}
_CF_ATTRS: dict[str, tuple[dict[str, str], dict[str, str]]] = {
    "geographic": (
        {"standard_name": "longitude", "units": "degrees_east"},
        {"standard_name": "latitude", "units": "degrees_north"},
    ),
    "rotated": (
        {"standard_name": "grid_longitude", "units": "degrees"},
        {"standard_name": "grid_latitude", "units": "degrees"},
    ),
}
# Models name the point of the cell after the axis.
_POINT = r"(s|_grid_[tuvwf]|_?(rho|psi|[tuvfcm]|\d))?"
_NAMES: tuple[tuple[str, Role, Kind], ...] = (
    (rf"(nav_|geo|[xtuv])?(lon|long|longitude){_POINT}|lng|glam[tuvf]", "x", "geographic"),
    (rf"(nav_|geo|[xtuv])?(lat|latitude){_POINT}|gphi[tuvf]", "y", "geographic"),
    (r"rlon|rotated_lon(gitude)?|grid_longitude", "x", "rotated"),
    (r"rlat|rotated_lat(itude)?|grid_latitude", "y", "rotated"),
    (r"easting|projection_x_coordinate", "x", "projected"),
    (r"northing|projection_y_coordinate", "y", "projected"),
    (r"x|xc|x_rho", "x", "plane"),
    (r"y|yc|y_rho", "y", "plane"),
)
_INDEX_NAMES: dict[Role, str] = {
    "x": r"n?[xi]|[xi]_.*|xp1|xi_.*|x[thqc]|xt_.*|n?lon|west_east.*|ncols?",
    "y": r"n?[yj]|[yj]_.*|yp1|eta_.*|y[thqc]|yt_.*|n?lat|south_north.*|nrows?",
}


def meaning_of(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> Meaning | None:
    """Which horizontal coordinate this is, by its CF attributes and then by its name."""
    attrs = attrs or {}
    units = units_of(attrs)
    if known := _STANDARD_NAMES.get(str(attrs.get("standard_name", "")).strip()):
        return Meaning(*known, declared=True)
    named = _by_name(str(name).strip().lower())
    for role, pattern in _UNITS.items():
        if re.fullmatch(pattern, units):
            rotated = named is not None and named.kind == "rotated"
            return Meaning(role, "rotated" if rotated else "geographic", declared=True)
    if spelled := re.fullmatch(r"degrees?[_ ](lon|lat)(gitude|itude)?", units):
        return Meaning("x" if spelled[1] == "lon" else "y", "geographic", declared=False)
    axis = str(attrs.get("axis", "")).strip().lower()
    if axis in ("x", "y"):
        kind = named.kind if named and named.role == axis else "plane"
        named = Meaning("x" if axis == "x" else "y", kind, declared=True)
    elif axis in ("z", "t"):
        return None
    return named._replace(kind="projected") if named and is_length(units) else named


def axis_role(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> Role | None:
    """Whether a coordinate, or a table's column, is an x or a y."""
    meaning = meaning_of(name, attrs)
    return meaning.role if meaning else None


def is_true_degrees(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> bool:
    """Whether it is a longitude or a latitude about the Earth's own poles."""
    meaning = meaning_of(name, attrs)
    return meaning is not None and meaning.kind == "geographic"


def has_compass_units(attrs: Mapping[Any, Any]) -> bool:
    """Whether the units are degrees east or north, which CF keeps for true degrees."""
    return any(re.fullmatch(pattern, units_of(attrs)) for pattern in _UNITS.values())


def identified(attrs: Mapping[Any, Any], kind: Kind, which: int) -> dict[Any, Any]:
    """An x's (0) or a y's (1) attributes, with those by which CF tells its kind."""
    usual = _CF_ATTRS.get(kind, ({}, {}))[which]
    right = has_compass_units(attrs) == (kind == "geographic")
    return {**usual, **attrs, **({} if right else usual)}


def dimension_role(name: Hashable) -> Role | None:
    """Which way a curvilinear grid's dimension runs, if its name says."""
    text = str(name).lower()
    return next((role for role, usual in _INDEX_NAMES.items() if re.fullmatch(usual, text)), None)


def units_of(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("units", "")).strip().lower()


@lru_cache(maxsize=1024)  # An inventory asks about each name many times.
def _by_name(text: str) -> Meaning | None:
    for pattern, role, kind in _NAMES:
        if re.fullmatch(pattern, text):
            return Meaning(role, kind, declared=False)
    return None
