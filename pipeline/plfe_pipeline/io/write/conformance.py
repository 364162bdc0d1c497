"""What CF asks of a stored Dataset, whose variables are unpacked and may have been selected."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from plfe_pipeline.cf.metadata import stored_flags, unpacked_attrs
from plfe_pipeline.cf.references import drop_dangling, referenced
from plfe_pipeline.engine.graph.provenance import determined_by

CONVENTIONS = "CF-1.11"
_OF_AN_AXIS = {"_FillValue": None}
_OF_BOUNDS = {"_FillValue": None, "coordinates": None}


def conform(dataset: xr.Dataset) -> None:
    """Mend, in place, a Dataset that still has the encoding with which it was read."""
    drop_dangling(dataset)
    dataset.attrs.setdefault("Conventions", CONVENTIONS)
    for name, variable in dataset.variables.items():
        variable.attrs = unpacked_attrs(variable)
        if name not in dataset.xindexes and (stored := stored_flags(variable)):
            _as_integers(variable, stored["_FillValue"])


def omissions(dataset: xr.Dataset) -> dict[Any, dict[str, None]]:
    """By variable, the encoding that keeps xarray from adding attributes which CF rules out."""
    omitted: dict[Any, dict[str, None]] = dict.fromkeys(dataset.xindexes, _OF_AN_AXIS)
    for variable in dataset.variables.values():
        for name in (*referenced(variable, "bounds"), *referenced(variable, "climatology")):
            omitted[name] = _OF_BOUNDS
    return {
        name: {key: None for key in keys if key not in dataset.variables[name].attrs}
        for name, keys in omitted.items()
    }


def _as_integers(flags: xr.Variable, fill: Any) -> None:
    """Flags have the type of their `flag_values`, though xarray reads them as floats."""
    data, filled = flags.data, partial(_filled, fill=fill)
    if flags.chunks is None:
        flags.data = filled(data)
    else:
        whole = data.map_blocks(filled, meta=np.empty((0,) * data.ndim, fill.dtype))
        flags.data = determined_by(whole, [data], ("flags", fill.dtype.str, int(fill)))
    flags.attrs["_FillValue"] = fill


def _filled(values: np.ndarray, fill: Any) -> np.ndarray:
    return np.where(np.isnan(values), fill, values).astype(fill.dtype)
