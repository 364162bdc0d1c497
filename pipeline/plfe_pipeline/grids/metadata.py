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
    r"|point_spacing|modulo|topology|edges|nav_model|stored_direction|grid_resolution"
    r"|geospatial_(lat|lon)_(min|max|resolution)|geospatial_bounds|spatial_resolution"
    r"|(north|south)ernmost_(latitude|northing)|(east|west)ernmost_(longitude|easting)"
    r"|(lat|lon)(itude|gitude)?_(step|resolution)|number_of_(lines|columns)|n[ij]|[ij]begin"
    r"|domain_(size|position|halo|dim|number).*"
    r"|grib_(n[xy]?|pl|numberofpoints|grid.*|.*(direction|gridpoint|scans|consecutive).*)",
    re.IGNORECASE,
)
_OF_THE_STORED_VALUES = {
    *FILL_KEYS,
    "_Unsigned",
    "scale_factor",
    "add_offset",
    "valid_min",
    "valid_max",
    "valid_range",
}


def gridless_attrs(attrs: Mapping[Any, Any]) -> Attrs:
    """The attributes, less those that describe the old grid or the range of its values."""
    return {key: value for key, value in attrs.items() if not _OF_THE_GRID.fullmatch(str(key))}


def fitted_attrs(attrs: Mapping[Any, Any]) -> Attrs:
    """The same, and less the packing and valid range, which a fit's values do not keep to."""
    return {k: v for k, v in gridless_attrs(attrs).items() if k not in _OF_THE_STORED_VALUES}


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
