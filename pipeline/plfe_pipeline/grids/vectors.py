"""Pairs of variables that are one vector, and the directions in which their components point."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.grids.discovery import Layout
from plfe_pipeline.grids.frames import (
    GEOGRAPHIC,
    crs_of,
    east_and_north,
    embedded,
    metres_per_unit,
    transform,
    unit_vectors,
)
from plfe_pipeline.grids.nodes import Nodes
from plfe_pipeline.grids.tabulation import tabulated

_COMPASS = re.compile(r"(?<![a-z])(?<!grid_)(east|north)ward(?![a-z])")
_GRID = re.compile(r"(?<![a-z])(grid_eastward|grid_northward|x|y)(?![a-z])")
_NO_VECTOR = re.compile(
    r"square|variance|magnitude|coordinate|index|diffusivity|viscosity|angle_of|cell_._length| "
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
_UNLISTED = "plfe_component"  # holds a turned component's name where the table has none
_NUDGE = 1e-6  # of the Earth's radius or so: small, yet far above a projection's rounding


@dataclass(frozen=True)
class Pair:
    """Two components: eastward and northward if `compass`, or else along the grid's x and y."""

    names: tuple[Hashable, Hashable]
    compass: bool


def find_pairs(fields: Mapping[Hashable, xr.DataArray], vectors: Any) -> list[Pair]:
    """Check the pairs that the user names, or find them by their CF standard names."""
    named = _by_standard_name(fields) if vectors is None else _checked(fields, vectors)
    return [Pair(names, is_compass(fields[names[0]])) for names in named]


def is_component(array: xr.DataArray) -> bool:
    """Whether its standard name makes it one horizontal component of a vector."""
    name = _standard_name(array)
    directions = len(_COMPASS.findall(name)) + len(_GRID.findall(name))
    return directions == 1 and not _NO_VECTOR.search(name) and array.dtype.kind != "c"


def is_compass(array: xr.DataArray) -> bool:
    """Whether a component is named as eastward or northward, and not as along a grid's axis."""
    return bool(_COMPASS.search(_standard_name(array)))


def turned_attrs(attrs: Mapping[Any, Any], component: int, compass: bool) -> dict[Hashable, Any]:
    """A component's attributes, once it points east or north, or along the target's x or y."""
    old, words = (_GRID, ("eastward", "northward")) if compass else (_COMPASS, ("x", "y"))
    form, found = old.subn("{}", _name_in(attrs))
    if not found:
        return dict(attrs)
    listed = [forms[compass] for forms in _BOTH_WAYS if form in forms]
    name = (listed[0] if listed else form).replace("{}", words[component])
    rest = {key: value for key, value in attrs.items() if key not in ("standard_name", _UNLISTED)}
    key = "standard_name" if listed else _UNLISTED
    return rest | {key: name, "long_name": name.replace("_", " ")}


def directions(layout: Layout, nodes: Nodes, compass: bool, chunks: Any) -> list[list[Any]]:
    """For each of the two components, its unit vector in space: three arrays over the grid."""
    basis = _Basis(layout, nodes, compass)
    if chunks is None:
        return [list(np.moveaxis(v, -1, 0)) for v in basis(*(slice(0, n) for n in layout.shape))]
    return [
        [
            tabulated(
                "direction",
                partial(basis.part, component, axis),
                layout.shape,
                float,
                identity=(nodes, layout.frame, compass, component, axis),
                chunks=chunks,
            )
            for axis in range(3)
        ]
        for component in range(2)
    ]


class _Basis:
    """Unit vectors along a grid's x and at a right angle to it, or east and north."""

    def __init__(self, layout: Layout, nodes: Nodes, compass: bool) -> None:
        self._frame, self._shape, self._bent = layout.frame, layout.shape, layout.curvilinear
        self._nodes = nodes
        self._compass = compass or (layout.frame.kind == "geographic" and not self._bent)
        self._reversed = self._bent and not self._compass and self._x_is_reversed()

    def part(self, component: int, axis: int, rows: slice, columns: slice) -> Floats:
        return self(rows, columns)[component][..., axis]

    def __call__(self, rows: slice, columns: slice) -> tuple[Floats, Floats]:
        x, y = self._nodes(rows, columns)
        if self._compass and self._frame.placed:
            return east_and_north(*transform(x, y, self._frame, GEOGRAPHIC))
        up = self._point(x, y) if self._on_earth else np.array([0.0, 0.0, 1.0])
        if self._bent:
            along = self._along_rows(rows, columns) * (-1 if self._reversed else 1)
        elif self._frame.kind == "rotated":  # Its rows shrink to a point at its poles.
            north, south = (np.clip(y + side * 57 * _NUDGE, -90, 90) for side in (1, -1))
            along = np.cross(self._point(x, north) - self._point(x, south), up)
        else:
            nudge = _NUDGE * 6e6 / (metres_per_unit(self._frame) or 1)
            along = self._on_ellipsoid(x + nudge, y) - self._on_ellipsoid(x - nudge, y)
        across = np.cross(up, along)
        with np.errstate(invalid="ignore"):
            across /= np.linalg.norm(across, axis=-1, keepdims=True)
        return np.cross(across, up), across

    @property
    def _on_earth(self) -> bool:
        return self._frame.placed or self._frame.spherical

    def _point(self, x: Floats, y: Floats) -> Floats:
        if self._frame.placed:
            return unit_vectors(*transform(x, y, self._frame, GEOGRAPHIC))
        return embedded(x, y, self._frame)

    def _on_ellipsoid(self, x: Floats, y: Floats) -> Floats:
        """Points on the projection's own ellipsoid, on which alone its angles are true."""
        normals = self._point(x, y)
        if not self._frame.placed:
            return normals
        ellipsoid = crs_of(self._frame).ellipsoid
        points = normals * [1, 1, (ellipsoid.semi_minor_metre / ellipsoid.semi_major_metre) ** 2]
        return points / np.sqrt((points * normals).sum(-1, keepdims=True))

    def _along_rows(self, rows: slice, columns: slice) -> Floats:
        wider = slice(max(columns.start - 2, 0), min(columns.stop + 2, self._shape[1]))
        points = self._point(*self._nodes(rows, wider))
        slope = np.gradient(points, axis=1, edge_order=2 if points.shape[1] > 2 else 1)
        return slope[:, columns.start - wider.start : columns.stop - wider.start]

    def _x_is_reversed(self) -> bool:
        """Whether the columns are stored against the grid's x, judged in the middle of the grid."""
        row, column = ((size - 1) // 2 for size in self._shape)
        points = self._point(*self._nodes(slice(row, row + 2), slice(column, column + 2)))
        here = points[0, 0]
        along, across = points[0, -1] - here, points[-1, 0] - here
        up = here if self._on_earth else np.array([0.0, 0.0, 1.0])
        east = np.array([-here[1], here[0], 0] if self._on_earth else [1.0, 0, 0])
        return bool(np.cross(along, across) @ up < 0 and along @ east < 0)


def _standard_name(array: xr.DataArray) -> str:
    return _name_in(array.attrs)


def _name_in(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("standard_name", attrs.get(_UNLISTED, ""))).strip()


def _by_standard_name(fields: Mapping[Hashable, xr.DataArray]) -> list[tuple[Hashable, Hashable]]:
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
            if _standard_name(candidate) == wanted and set(candidate.dims) == set(array.dims)
        ]
        if partners:  # With u10 and u100 in one file, each goes with the name most like its own.
            partner = min(partners, key=lambda other: _unlikeness(str(name), str(other)))
            pairs.append((name, partner))
            del free[partner]
    return pairs


def _unlikeness(a: str, b: str) -> int:
    return abs(len(a) - len(b)) + sum(p != q for p, q in zip(a, b, strict=False))


def _checked(
    fields: Mapping[Hashable, xr.DataArray], vectors: Any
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
                f"{', '.join(map(str, fields))}. Both components must be on the same nodes."
            )
        if names.count(name) > 1:
            raise InputError(f"vectors names {name!r} more than once.")
    for u, v in vectors:
        if set(fields[u].dims) != set(fields[v].dims):
            raise InputError(f"The components {u!r} and {v!r} have different dimensions.")
    return [(u, v) for u, v in vectors]
