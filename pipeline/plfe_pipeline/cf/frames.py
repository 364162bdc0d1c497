"""What a pair of coordinates means: degrees on a sphere, a map projection or a bare plane."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.projections import pyproj_parameters

EARTH_RADIUS = 6_371_000.0
METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180

_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet", "international_foot", "international_feet"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet"), 1200 / 3937),
}
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)?\s*(.*)", re.DOTALL)
_WKT_KEYS = ("crs_wkt", "spatial_ref")
_TEXT_KEYS = ("proj4", "proj4_params", "proj4text", "proj4_string", "epsg_code")


@dataclass(frozen=True)
class Frame:
    """A coordinate system. `definition` holds its CF grid mapping, where the data has one."""

    kind: Literal["geographic", "rotated", "projected", "plane"]
    definition: tuple[tuple[str, Any], ...] = ()
    units: str = ""

    @property
    def spherical(self) -> bool:
        """Whether the coordinates are a longitude and a latitude, true or rotated."""
        return self.kind in ("geographic", "rotated")

    @property
    def placed(self) -> bool:
        """Whether its points can be found on the Earth."""
        return self.kind == "geographic" or bool(self.definition)

    @property
    def wkt(self) -> str:
        return next((str(text) for key, text in self.definition if key in _WKT_KEYS), "")


GEOGRAPHIC = Frame("geographic")


def definition_of(attrs: Mapping[Any, Any]) -> tuple[tuple[str, Any], ...]:
    """A grid mapping's attributes in a hashable form, or nothing if they define no system."""
    if not any(key in attrs for key in ("grid_mapping_name", *_WKT_KEYS, *_TEXT_KEYS)):
        return ()
    plain = {str(key): np.asarray(value).tolist() for key, value in attrs.items()}
    plain.pop("GeoTransform", None)
    kept = {key: value for key, value in plain.items() if not isinstance(value, dict)}
    return tuple(sorted((k, tuple(v) if isinstance(v, list) else v) for k, v in kept.items()))


def frame_of_crs(crs: str) -> Frame:
    """The frame of a CRS given as a code or as WKT."""
    if crs.upper() in ("OGC:CRS84", "EPSG:4326"):
        return GEOGRAPHIC
    parsed = crs_of(Frame("projected", (("epsg_code", crs),)))
    definition = (("crs_wkt", parsed.to_wkt()),)
    return Frame("geographic" if parsed.is_geographic else "projected", definition)


def is_length(units: str) -> bool:
    return _metres(units) > 0


def same_frame(source: Frame, target: Frame) -> bool:
    """Whether the target's coordinates can be read as the source's. What it omits is assumed."""
    if source == target or target.kind == "plane":
        return True
    if source.kind == "plane":
        return not target.spherical
    if source.kind != target.kind or _unit_ratio(source, target) != 1:
        return False
    if source.kind == "geographic" and not (source.wkt and target.wkt):
        return True
    if not (source.definition and target.definition) or source.definition == target.definition:
        return True
    return bool(crs_of(source).equals(crs_of(target), ignore_axis_order=True))


def check_convertible(source: Frame, target: Frame) -> None:
    """Refuse two systems between which points cannot be converted."""
    transform(np.zeros(0), np.zeros(0), target, source)


def transform(x: Floats, y: Floats, source: Frame, target: Frame) -> tuple[Floats, Floats]:
    """Convert points from one system to another. A point that has no image becomes NaN."""
    if same_frame(target, source):
        return x, y
    if source.kind == target.kind and not (source.placed and target.placed):
        return x * _unit_ratio(source, target), y * _unit_ratio(source, target)
    for frame, other in ((source, target), (target, source)):
        if not frame.placed:
            raise InputError(
                f"Cannot convert between {other.kind} coordinates and {frame.kind} ones that have "
                "no CRS. Give that grid a CF grid_mapping variable (pass the Dataset, not one "
                "of its variables) or 2-D latitudes and longitudes."
            )
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    before, after = crs_units(source), crs_units(target)
    moved = _transformer(source, target).transform(x.ravel() * before, y.ravel() * before)
    new_x, new_y = (np.where(np.isfinite(v), v / after, np.nan).reshape(x.shape) for v in moved)
    return new_x, new_y


def short_way(degrees: Any) -> Any:
    """A difference of longitudes, the short way round: from -180 up to 180."""
    return (degrees + 180) % 360 - 180


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Points on the unit sphere, along a new last axis."""
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    ring = np.cos(lat)
    return np.stack(np.broadcast_arrays(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)), -1)


def embedded(x: Floats, y: Floats, frame: Frame) -> Floats:
    """Points in space, along a new last axis: on the unit sphere, or in the plane z = 0."""
    if frame.spherical:
        return unit_vectors(x, y)
    return np.stack(np.broadcast_arrays(x, y, np.zeros(())), -1, dtype=float)


def degrees_of(points: Floats) -> tuple[Floats, Floats]:
    """The longitudes, from -180 to 180, and the latitudes of vectors of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_and_north(lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """The unit vectors that point east and north, along a new last axis."""
    lon, lat = np.broadcast_arrays(np.asarray(lon, float), np.asarray(lat, float))
    return unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)


def _metres(units: str) -> float:
    """The length of units such as "km" or "1000 m", or 0 if they are not a known length."""
    count, name = _MULTIPLE.findall(units)[0]
    return float(count or 1) * _METRES.get(name.replace(" ", "_"), 0.0)


def _unit_ratio(source: Frame, target: Frame) -> float:
    if is_length(source.units) and is_length(target.units):
        return _metres(source.units) / _metres(target.units)
    return 1.0


def metres_per_unit(frame: Frame) -> float:
    """The metres on the projection's plane in one unit of the coordinates, or 0 if unknown."""
    height = dict(frame.definition).get("perspective_point_height")
    if height and frame.units in ("rad", "radian", "radians"):  # A satellite's scan angles.
        return float(height)
    return _metres(frame.units)


def crs_units(frame: Frame) -> float:
    """How many of the CRS's own units make one unit of the coordinates."""
    if frame.spherical or not (metres := metres_per_unit(frame)):
        return 1.0
    ratio = metres / crs_of(frame).axis_info[0].unit_conversion_factor
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio  # "feet" are the CRS's own kind of foot.


def _pyproj() -> Any:
    return require("pyproj", extra="geo", purpose="Converting between coordinate systems")


@lru_cache(maxsize=16)
def crs_of(frame: Frame) -> Any:
    """The frame's `pyproj.CRS`."""
    pyproj, attrs = _pyproj(), dict(frame.definition)
    if frame.kind == "geographic" and not frame.wkt:
        return pyproj.CRS.from_epsg(4326)
    try:
        if frame.wkt:
            return pyproj.CRS(frame.wkt)
        if "grid_mapping_name" in attrs:
            return pyproj.CRS.from_cf(pyproj_parameters(attrs, metres_per_unit(frame) or 1.0))
        return pyproj.CRS.from_user_input(next(attrs[key] for key in _TEXT_KEYS if key in attrs))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The grid mapping does not define a CRS ({error}). Correct its attributes, or add "
            "crs_wkt."
        ) from error


@lru_cache(maxsize=16)
def _transformer(source: Frame, target: Frame) -> Any:
    pyproj = _pyproj()
    try:
        return pyproj.Transformer.from_crs(crs_of(source), crs_of(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"No conversion joins the two grids' CRSs: {error}") from error
