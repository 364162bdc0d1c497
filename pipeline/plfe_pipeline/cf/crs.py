"""A CRS that a user names, and its description by CF's axes and grid mapping."""

import math
import warnings
from typing import Any

import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.cf.frames import GEOGRAPHIC, Frame, crs_of, definition_of
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.mappings import mapping_kind
from plfe_pipeline.cf.names import identified

_AXES = {"geographic": ("lon", "lat"), "rotated": ("rlon", "rlat")}


def frame_of_user_crs(crs: Any) -> tuple[Frame, str]:
    """The frame of a code, a PROJ string, WKT or a CRS object, and a short name for it."""
    if isinstance(crs, str | int) and str(crs).upper() in ("4326", "EPSG:4326", "OGC:CRS84"):
        return GEOGRAPHIC, "EPSG:4326"
    pyproj = require("pyproj", extra="geo", purpose="A target in another CRS")
    if isinstance(crs, str) and "+proj=ob_tran" in crs and "o_lon_p" not in crs:
        crs += " +o_lon_p=0"  # It is PROJ's default, without which pyproj gives no CF parameters.
    try:
        parsed = pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"crs {str(crs)[:80]!r} is not known. Give a code such as 'EPSG:3413', a PROJ string "
            "or WKT."
        ) from None
    if not (parsed.is_geographic or parsed.is_projected):
        raise InputError(f"crs is {parsed.name} ({parsed.type_name}), which is not a map's.")
    attrs = grid_mapping_attrs(parsed)
    kind = mapping_kind(xr.DataArray(0, attrs=attrs)) if parsed.is_geographic else "projected"
    if parsed.is_geographic and not parsed.axis_info[0].unit_name.startswith("degree"):
        raise InputError(f"crs is {parsed.name}, whose angles are not in degrees. Choose another.")
    frame = Frame(kind or "geographic", definition_of(attrs), _units(parsed))
    return frame, parsed.to_string()


def grid_mapping_attrs(crs: Any) -> dict[str, Any]:
    """A pyproj CRS as CF's parameters, with its WKT for what those cannot say."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            attrs = crs.to_cf()
        except KeyError:
            attrs = {"crs_wkt": crs.to_wkt()}
    if attrs.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attrs:
        # CF requires this, and pyproj leaves it out.
        pole = math.copysign(90, attrs["standard_parallel"])
        attrs.setdefault("latitude_of_projection_origin", pole)
    return attrs


def described_axes(
    x: Floats, y: Floats, frame: Frame, names: tuple[str, str] | None = None
) -> Layout:
    """Two axes with the names, attributes and grid mapping by which CF tells their frame."""
    names = names or _AXES.get(frame.kind, ("x", "y"))
    axes = []
    for which, (name, values) in enumerate(zip(names, (x, y), strict=True)):
        attrs = identified({"axis": "XY"[which]}, frame.kind, which)
        if frame.kind == "projected":
            attrs["standard_name"] = f"projection_{'xy'[which]}_coordinate"
            attrs["units"] = _units(crs_of(frame))
        axes.append(xr.DataArray(values, dims=name, name=name, attrs=attrs))
    mapping = None
    if frame.definition:
        mapping = xr.DataArray(0, name="spatial_ref", attrs=grid_mapping_attrs(crs_of(frame)))
    return Layout(axes[0], axes[1], (names[1], names[0]), frame, mapping)


def _units(crs: Any) -> str:
    if crs.is_geographic:
        return ""
    metres = crs.axis_info[0].unit_conversion_factor
    return {1: "m", 1000: "km"}.get(metres, f"{metres} m")
