"""Pairs of variables that are one vector, and the standard names of their components."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.models import UNKNOWN, Model

_Match = Callable[[Hashable, Hashable], bool]

_COMPASS = re.compile(r"(?<![a-z])(?<!grid_)(east|north)ward(?![a-z])")
_GRID = re.compile(r"(?<![a-z])(grid_eastward|grid_northward|x|y)(?![a-z])")
_NO_VECTOR = re.compile(
    r"square|variance|magnitude|coordinate|index|diffusivity|viscosity|angle_of|cell_._length| "
    r"|_size|spacing|thickness|_width"
)
_PARTNER = {"eastward": "northward", "x": "y", "grid_eastward": "grid_northward"}
# The vectors that CF's table names both ways: along a grid's axis, and by the compass.
_BOTH_WAYS = (
    ("{}_wind", "{}_wind"),
    ("sea_water_{}_velocity", "{}_sea_water_velocity"),
    ("sea_ice_{}_velocity", "{}_sea_ice_velocity"),
    ("sea_ice_{}_displacement", "{}_sea_ice_displacement"),
    ("land_ice_{}_velocity", "{}_land_ice_velocity"),
    *(
        (f"{before}sea_water_{{}}_velocity{after}", f"{before}{{}}_sea_water_velocity{after}")
        for before, after in (
            ("barotropic_", ""),
            ("surface_", ""),
            ("surface_geostrophic_", ""),
            ("surface_geostrophic_", "_assuming_mean_sea_level_for_geoid"),
            ("surface_geostrophic_", "_assuming_sea_level_for_geoid"),
            ("", "_due_to_parameterized_mesoscale_eddies"),
        )
    ),
    *(
        (name, name)
        for name in (
            "surface_downward_{}_stress",
            "downward_{}_stress_at_sea_ice_base",
            "upward_{}_stress_at_sea_ice_base",
            "sea_surface_wave_stokes_drift_{}_velocity",
        )
    ),
)
_GRIB_FLAG = "GRIB_uvRelativeToGrid"
_UNLISTED = "plfe_component"  # holds a turned component's name where the table has none


@dataclass(frozen=True)
class VectorPair:
    """Two components: eastward and northward if `compass`, or else along the grid's x and y."""

    names: tuple[Hashable, Hashable]
    compass: bool
    form: str = ""  # the standard name that their model gives them, with {} for x or y


def find_pairs(
    fields: Mapping[Hashable, xr.DataArray],
    layouts: Mapping[Hashable, Layout],
    vectors: Any,
    model: Model,
) -> list[VectorPair]:
    """Check the pairs that the user names, or find them by their model's or their CF names."""

    def match(u: Hashable, v: Hashable) -> bool:
        if layouts[u] is layouts[v]:
            return set(fields[u].dims) == set(fields[v].dims)
        # Staggered components may have other names for the same levels.
        others = (
            [n for d, n in fields[c].sizes.items() if d not in layouts[c].dims] for c in (u, v)
        )
        return sorted(next(others)) == sorted(next(others))

    forms: dict[Any, str] = model.pairs
    if vectors is None:
        named = [pair for pair in forms if {*pair} <= fields.keys() and match(*pair)]
        rest = {k: a for k, a in fields.items() if not any(k in pair for pair in named)}
        named += _by_standard_name(rest, match)
        named.sort(key=lambda pair: list(fields).index(pair[0]))
    else:
        named = _checked(fields, vectors, match)
    pairs = []
    for u, v in named:
        # A model's components on the faces of curvilinear cells are across them, however named.
        across = (u, v) in forms and layouts[u] is not layouts[v] and layouts[u].curvilinear
        pairs.append(
            VectorPair((u, v), is_compass(fields[u]) and not across, forms.get((u, v), ""))
        )
    return pairs


def is_component(array: xr.DataArray, model: Model = UNKNOWN) -> bool:
    """Whether its model or its standard name makes it one horizontal component of a vector."""
    if any(array.name in pair for pair in model.pairs):
        return True
    name = _standard_name(array)
    directions = len(_COMPASS.findall(name)) + len(_GRID.findall(name))
    return directions == 1 and not _NO_VECTOR.search(name) and array.dtype.kind != "c"


def is_compass(array: xr.DataArray) -> bool:
    """Whether a component is named as eastward or northward, and not as along a grid's axis."""
    if _GRIB_FLAG in array.attrs:  # The standard names of GRIB winds take no notice of it.
        return not int(array.attrs[_GRIB_FLAG])
    described = str(array.attrs.get("long_name", "")).lower() if not _standard_name(array) else ""
    return bool(_COMPASS.search(_standard_name(array) or described))


def turned_attrs(
    attrs: Mapping[Any, Any], component: int, compass: bool, own_form: str = ""
) -> dict[Hashable, Any]:
    """A component's attributes, once it points east or north, or along the target's x or y."""
    old, words = (_GRID, ("eastward", "northward")) if compass else (_COMPASS, ("x", "y"))
    form, found = old.subn("{}", _name_in(attrs))
    if _GRIB_FLAG in attrs:
        attrs = {**attrs, _GRIB_FLAG: int(not compass)}
    names_a_direction = _COMPASS.search(_name_in(attrs)) or _GRID.search(_name_in(attrs))
    if own_form and (not names_a_direction or "_location" in form):
        form, found = own_form, 1
        attrs = {key: value for key, value in attrs.items() if key not in ("description", "field")}
    if not found:
        return dict(attrs)
    listed = [forms[compass] for forms in _BOTH_WAYS if form in forms]
    name = (listed[0] if listed else form).replace("{}", words[component])
    rest = {key: value for key, value in attrs.items() if key not in ("standard_name", _UNLISTED)}
    key = "standard_name" if listed else _UNLISTED
    return rest | {key: name, "long_name": name.replace("_", " ")}


def _standard_name(array: xr.DataArray) -> str:
    return _name_in(array.attrs)


def _name_in(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("standard_name", attrs.get(_UNLISTED, ""))).strip()


def _by_standard_name(
    fields: Mapping[Hashable, xr.DataArray], match: _Match
) -> list[tuple[Hashable, Hashable]]:
    pairs, free = [], dict(fields)
    for name, array in fields.items():
        first = _standard_name(array)
        word = _COMPASS.search(first) or _GRID.search(first)
        if not word or word[0] not in _PARTNER or not is_component(array):
            continue
        wanted = first[: word.start()] + _PARTNER[word[0]] + first[word.end() :]
        partners = [
            other
            for other, candidate in free.items()
            if _standard_name(candidate) == wanted and match(name, other)
        ]
        if partners:  # With u10 and u100 in one file, each goes with the name most like its own.
            partner = min(partners, key=lambda other: _unlikeness(str(name), str(other)))
            pairs.append((name, partner))
            del free[partner]
    return pairs


def _unlikeness(a: str, b: str) -> int:
    return abs(len(a) - len(b)) + sum(p != q for p, q in zip(a, b, strict=False))


def _checked(
    fields: Mapping[Hashable, xr.DataArray], vectors: Any, match: _Match
) -> list[tuple[Hashable, Hashable]]:
    if (
        isinstance(vectors, Sequence)
        and len(vectors) == 2
        and all(isinstance(v, str) for v in vectors)
    ):
        vectors = [vectors]
    if not isinstance(vectors, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in vectors
    ):
        raise InputError(f'vectors must be a list of pairs, such as [("u", "v")], not {vectors!r}.')
    names = [name for pair in vectors for name in pair]
    for name in names:
        if name not in fields:
            raise InputError(
                f"vectors names {name!r}, which is not among the Dataset's fitted fields: "
                f"{', '.join(map(str, fields))}."
            )
        if names.count(name) > 1:
            raise InputError(f"vectors names {name!r} more than once.")
    for u, v in vectors:
        if not match(u, v):
            raise InputError(f"The components {u!r} and {v!r} have different dimensions.")
    return [(u, v) for u, v in vectors]
