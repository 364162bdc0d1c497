"""Which attributes survive a change of grid, and the record of what made a result."""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from plfe.version import __version__

Attrs = dict[Hashable, Any]

FILL_KEYS = ("_FillValue", "missing_value")
_OF_THE_GRID = re.compile(
    r"actual_range|unpacked_valid_range|(data|actual)_(min|max)|(min|max)_value|statistics_.*"
    r"|bounds|cell_measures|coordinates|_chunksizes|(geo)?transform|res|resolution|step|spacing"
    r"|point_spacing|modulo|topology|edges|nav_model|stagger|grid_loc|stored_direction|grid_resolution"
    r"|geospatial_(lat|lon)_(min|max|resolution)|geospatial_bounds|spatial_resolution"
    r"|(north|south)ernmost_(latitude|northing)|(east|west)ernmost_(longitude|easting)"
    r"|(lat|lon)(itude|gitude)?_(step|resolution)|number_of_(lines|columns)|n[ij]|[ij]begin"
    r"|domain_(size|position|halo|dim|number).*|grid|grid_label|nominal_resolution"
    r"|plfe_(version|operation|parameters|inferred|format)"
    r"|grib_(n[xy]?|pl|numberofpoints|grid.*|.*(direction|gridpoint|scans|consecutive).*)",
    re.IGNORECASE,
)
_DEGREES = re.compile(r"(deg(ree)?s?|°)([_ ]?(t|true))?")
_ANGLE = re.compile(r"direction|(?<![a-z])w?dir(?![a-z])|azimuth|heading|bearing|phase")
_NO_ANGLE = re.compile(r"spread|error|std|deviation|uncertain|width|difference|rms|bias")
_PACKING = ("_Unsigned", "scale_factor", "add_offset")
_RANGE = ("valid_min", "valid_max", "valid_range")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_OF_THE_STORED_VALUES = (*FILL_KEYS, *_PACKING, *_RANGE, *_FLAGS, "least_significant_digit")
_OF_THE_ROUNDING = ("quantization", "_Quantize")


def gridless_attrs(attrs: Mapping[Any, Any]) -> Attrs:
    """The attributes, less those that describe the old grid or the range of its values."""
    return {key: value for key, value in attrs.items() if not _OF_THE_GRID.fullmatch(str(key))}


def fitted_attrs(attrs: Mapping[Any, Any]) -> Attrs:
    """The same, and less the packing, valid range and flags, which a fit does not keep to."""
    return {
        key: value
        for key, value in gridless_attrs(attrs).items()
        if key not in _OF_THE_STORED_VALUES and not str(key).startswith(_OF_THE_ROUNDING)
    }


def is_packed(attrs: Mapping[Any, Any]) -> bool:
    return "scale_factor" in attrs or "add_offset" in attrs


def unpack(values: Any, attrs: Mapping[Any, Any]) -> Any:
    """The values with the `scale_factor` and `add_offset` of `attrs` applied, if it has any."""
    if not is_packed(attrs):
        return values
    scale, offset = np.ravel(attrs.get("scale_factor", 1)), np.ravel(attrs.get("add_offset", 0))
    return values * float(scale[0]) + float(offset[0])


def unpacked_attrs(variable: Any) -> Attrs:
    """A variable's attributes, less a valid range that is in the units of its undone packing."""
    packed = not variable.encoding.keys().isdisjoint(_PACKING)
    return {key: value for key, value in variable.attrs.items() if not (packed and key in _RANGE)}


def is_flags(variable: Any) -> bool:
    """Whether its values are CF flags, between which there is nothing to interpolate."""
    return not variable.attrs.keys().isdisjoint((*_FLAGS, "option_0"))  # The last is ROMS's.


def is_cell_area(variable: Any) -> bool:
    return str(variable.attrs.get("standard_name")) == "cell_area"


def is_angle(variable: Any) -> bool:
    """Whether its values are directions or phases in degrees, on which 360 is 0."""
    attrs = variable.attrs
    about = f"{variable.name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    in_degrees = _DEGREES.fullmatch(str(attrs.get("units", "")).strip().lower())
    return bool(in_degrees and _ANGLE.search(about) and not _NO_ANGLE.search(about))


def stored_flags(variable: Any) -> dict[str, Any]:
    """The integer type and fill value of flags that were read as floats; otherwise nothing."""
    encoding = variable.encoding
    dtype = np.dtype(encoding.get("dtype", variable.dtype))
    fills = [encoding[key] for key in FILL_KEYS if encoding.get(key) is not None]
    widened = variable.dtype.kind == "f" and dtype.kind in "iu" and is_flags(variable)
    if not (widened and fills and encoding.keys().isdisjoint(_PACKING)):
        return {}
    fill = np.ravel(fills[0])[0]
    fits = isinstance(fill, np.number) and np.iinfo(dtype).min <= fill <= np.iinfo(dtype).max
    return {"dtype": dtype, "_FillValue": dtype.type(fill)} if fits else {}


def record(attrs: Mapping[Any, Any], operation: str, **parameters: Any) -> Attrs:
    """Add plfe's version, the operation, and as JSON those of its parameters that are set."""
    chosen = {name: value for name, value in parameters.items() if value is not None}
    return {
        **attrs,
        "plfe_version": __version__,
        "plfe_operation": operation,
        "plfe_parameters": json.dumps(chosen, default=_plain),
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else repr(value)
