"""Fields of angles, such as wind directions, which are fitted through their cosine and sine."""

from dataclasses import replace
from typing import Any

import numpy as np

from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.findings import first_slice
from plfe_pipeline.sources.inventory import GridVariable


def cosine_and_sine(field: Field) -> tuple[Field, Field]:
    """The two fields. A bearing turns half-way round across a pole, where both change sign."""
    radians = np.radians(field.data)
    about = f"{field.attrs.get('standard_name')} {field.attrs.get('long_name')}".lower()
    sign = -1 if field.grid.has_compass_axes and "phase" not in about else 1
    with np.errstate(invalid="ignore"):
        cos, sin = np.cos(radians), np.sin(radians)
    return replace(field, data=cos, sign=sign), replace(field, data=sin, sign=sign)


def in_degrees(cos: Any, sin: Any, variable: GridVariable) -> Any:
    """The angle from 0 to 360, or from -180 to 180 if the variable has negative ones."""
    degrees = np.degrees(np.arctan2(sin, cos))
    attrs, values = variable.array.attrs, first_slice(variable)
    stated = [np.ravel(attrs[key])[0] for key in ("valid_min", "valid_range") if key in attrs]
    fills = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
    if values is not None and ((values < 0) & (values >= -180) & ~np.isin(values, fills)).any():
        return degrees
    if stated and isinstance(stated[0], np.number | int | float) and stated[0] < 0:
        return degrees
    return degrees % 360 % 360  # The first rounds a tiny negative angle up to 360.
