"""A CF grid mapping's parameters, put so that pyproj reads them as the conventions mean them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MERIDIANS = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)
_CONICS = ("albers_conical_equal_area", "lambert_conformal_conic")
_OFFSETS = ("false_easting", "false_northing")
_FURTHEST_OFFSET = 1e8  # metres, which is more than any zone's


def pyproj_parameters(attrs: Mapping[str, Any], metres: float) -> dict[str, Any]:
    """The parameters of a mapping whose coordinates are in units of this many `metres`."""
    given = dict(attrs)
    name = given["grid_mapping_name"] = str(given["grid_mapping_name"]).strip().lower()
    if meridians := [given[key] for key in _MERIDIANS if key in given]:
        given = dict.fromkeys(_MERIDIANS, meridians[0]) | given

    # With one parallel, pyproj moves a Lambert cone's origin and cuts an Albers at the equator.
    parallels = np.ravel(given.get("standard_parallel", []))
    if name in _CONICS and len(parallels) == 1 and "," not in str(parallels[0]):
        parallel = float(parallels[0])
        given["standard_parallel"] = parallel, parallel
        given.setdefault("latitude_of_projection_origin", parallel)

    # CF has these in the coordinates' units. Those that are then absurd were in metres after all.
    offsets = {key: float(given[key]) * metres for key in _OFFSETS if key in given}
    if all(abs(offset) < _FURTHEST_OFFSET for offset in offsets.values()):
        given |= offsets

    flattened = float(given.get("inverse_flattening", 0)) or "semi_minor_axis" in given
    if "semi_major_axis" in given and not flattened and "reference_ellipsoid_name" not in given:
        given["earth_radius"] = given.pop("semi_major_axis")
        given.pop("inverse_flattening", None)
    return given
