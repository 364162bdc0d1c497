"""A result reduced to a few kilobytes of JSON, in which a change to any one value still shows."""

import json
import zlib

import numpy as np
import xarray as xr

MOST_SUMS = 24


def summarise(result):
    kind, name = type(result).__name__, getattr(result, "name", None)
    if isinstance(result, xr.DataArray):
        lazy, result = result.chunks is not None, result.to_dataset(name="result")
    else:
        lazy, name = any(variable.chunks for variable in result.values()), None
    result = result.compute()
    return {
        "type": kind,
        "name": name,
        "lazy": bool(lazy),
        "attrs": _attributes(result.attrs),
        "data_vars": {name: _variable(result[name]) for name in result.data_vars},
        "coords": {name: _variable(result[name]) for name in result.coords},
    }


def _variable(variable):
    values, missing = variable.values.ravel(), variable.isnull().values.ravel()
    summary = {
        "dims": list(variable.dims),
        "shape": list(variable.shape),
        "dtype": {"U": "text", "O": "text", "M": "time"}.get(values.dtype.kind, str(values.dtype)),
        "attrs": _attributes(variable.attrs),
        "missing": {"count": int(missing.sum()), "crc32": zlib.crc32(missing.tobytes())},
    }
    if values.dtype.kind in "fc":
        return summary | _sums(np.where(missing, 0, values))
    if values.dtype.kind == "M":
        values = values.astype("datetime64[ms]")
    return summary | {"crc32": zlib.crc32("|".join(map(str, values)).encode())}


def _sums(values):
    """Weighted sums over runs of values. The weights make a swap or a shift show."""
    values = values.astype(complex)
    values = (values.real + 0.7 * values.imag) * (1 + np.sqrt(2) * np.arange(values.size) % 1)
    runs = np.array_split(values, min(MOST_SUMS, values.size))
    return {
        "scale": float(f"{abs(values).max():.3g}"),
        "sums": [float(f"{run.sum():.12g}") for run in runs],
    }


def _attributes(attrs):
    plain = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    if "plfe_parameters" in plain:
        plain["plfe_parameters"] = json.loads(plain["plfe_parameters"])
    # These follow the release of plfe or of PROJ, or rounding, so only their presence is held.
    return plain | dict.fromkeys(
        {"plfe_version", "crs_wkt", "error_estimate"} & set(plain), "present"
    )
