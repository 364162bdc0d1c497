"""The invented ocean of `plfe.synthetic` as a labelled dataset."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.synthetic import Ocean

_FIRST_DAY = np.datetime64("2020-01-01", "ns")
_DAY = np.timedelta64(1, "D")
_ATTRS = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
    "ssh": {"long_name": "sea-surface height", "units": "m"},
    "temperature": {"long_name": "sea-water temperature", "units": "degC"},
    "d_dx": {"long_name": "eastward slope of the sea surface", "units": "m m-1"},
    "d_dy": {"long_name": "northward slope of the sea surface", "units": "m m-1"},
}


def demo_ocean(
    shape: tuple[int, int] = (97, 129),
    *,
    steps: int | None = None,
    depths: Sequence[float] | None = None,
    seed: int = 0,
    dtype: DTypeLike = "float64",
    chunks: int | Mapping[str, int] | None = None,
    truth_at: Any = None,
) -> xr.Dataset:
    """An invented ocean with a coast, islands and eddies, whose truth is known everywhere.

    Parameters
    ----------
    shape
        The numbers of latitudes (18°N to 42°N) and longitudes (52°W to 20°W). Eddies are a few
        nodes wide at every size.
    steps
        Add a daily `time` axis of this length, along which the eddies drift.
    depths
        Add `temperature` at these depths in metres. Its land widens with depth.
    seed
        Picks the eddies and the details of the coast.
    dtype
        The variables' floating-point type.
    chunks
        Nodes a side, or nodes by dimension, of a lazy result. It can be far larger than memory.
    truth_at
        Return the truth of this ocean at the `lon` and `lat` (and `time`, if any) of another
        grid or of a table of points. The truth has no land, and also holds the slope of `ssh`
        per metre as `d_dx` and `d_dy`.

    Returns
    -------
    xarray.Dataset
        `ssh` in metres on ([time,] lat, lon), with NaN on land.

    Examples
    --------
    >>> import plfe
    >>> ocean = plfe.demo_ocean((49, 65), steps=3)
    >>> dict(ocean.ssh.sizes)
    {'time': 3, 'lat': 49, 'lon': 65}

    The truth on another grid gives the true error of a result:

    >>> fine = plfe.regrid(ocean, refine=2)
    >>> truth = plfe.demo_ocean((49, 65), truth_at=fine)
    >>> bool((fine.ssh - truth.ssh).std() < 0.002)
    True
    """
    ocean = Ocean(shape, seed)
    if np.dtype(dtype).kind != "f":
        raise InputError(f"dtype must be a floating-point type, so that land is NaN, not {dtype}.")
    if steps is not None and steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}.")

    coords: dict[str, xr.Variable] = {}
    if steps is not None:
        coords["time"] = xr.Variable("time", _FIRST_DAY + np.arange(steps) * _DAY)
    if depths is not None:
        coords["depth"] = xr.Variable("depth", np.array(depths, dtype=float), _ATTRS["depth"])
    if truth_at is None:
        coords |= {n: xr.Variable(n, getattr(ocean, n), _ATTRS[n]) for n in ("lat", "lon")}
    else:
        coords |= _places(truth_at)

    names = ["ssh"] + ["temperature"] * (depths is not None)
    names += ["d_dx", "d_dy"] * (truth_at is not None)
    options = {"ocean": ocean, "masked": truth_at is None, "kind": np.dtype(dtype)}
    variables = {name: _variable(name, coords, chunks, options) for name in names}
    attrs = {"title": "plfe's invented ocean", "Conventions": "CF-1.8"}
    return xr.Dataset(variables, coords, attrs)


def _places(target: Any) -> dict[str, xr.Variable]:
    """The longitudes, latitudes and times of a grid or of a table of points."""
    places = {}
    for name in ("time", "lat", "lon"):
        try:
            column = target[name]
        except (KeyError, TypeError, IndexError):
            if name == "time":
                continue
            raise InputError(f"truth_at needs a coordinate or column named {name!r}.") from None
        is_labelled = isinstance(column, xr.DataArray)
        places[name] = column.variable if is_labelled else xr.Variable("point", np.asarray(column))
    return places


def _variable(
    name: str,
    coords: dict[str, xr.Variable],
    chunks: int | Mapping[str, int] | None,
    options: dict[str, Any],
) -> xr.DataArray:
    days = xr.Variable((), 0.0)
    if "time" in coords:
        time = coords["time"]
        days = xr.Variable(time.dims, (time.values.astype("datetime64[ns]") - _FIRST_DAY) / _DAY)
    depth = coords["depth"] if name == "temperature" else xr.Variable((), 0.0)
    parts = [days, depth, coords["lat"], coords["lon"]]
    dims = list(dict.fromkeys(dim for part in parts for dim in part.dims))
    # Each part keeps length 1 along the others' dimensions, so nothing is as large as the grid.
    arrays = [part.to_base_variable().set_dims(dims).values for part in parts]
    if chunks is None:
        return xr.DataArray(_block(*arrays, field=name, **options), dims=dims, attrs=_ATTRS[name])

    import dask.array as da

    if not isinstance(chunks, Mapping):
        chunks = {str(dim): chunks for dim in coords["lat"].dims + coords["lon"].dims}
    sizes = tuple(chunks.get(str(dim), 1 if dim in ("time", "depth") else -1) for dim in dims)
    data = da.map_blocks(
        _block,
        *(da.from_array(array, sizes) for array in arrays),
        chunks=da.core.normalize_chunks(sizes, np.broadcast_shapes(*(a.shape for a in arrays))),
        meta=np.empty((0,) * len(dims), options["kind"]),
        field=name,
        **options,
    )
    return xr.DataArray(data, dims=dims, attrs=_ATTRS[name])


def _block(
    days: Floats,
    depths: Floats,
    lat: Floats,
    lon: Floats,
    *,
    field: str,
    ocean: Ocean,
    masked: bool,
    kind: np.dtype,
) -> Floats:
    """One field on arrays that broadcast, a day and a depth at a time."""
    out = np.empty(np.broadcast_shapes(days.shape, depths.shape, lat.shape, lon.shape), kind)
    for when, level in product(np.ndindex(days.shape), np.ndindex(depths.shape)):
        at = tuple(
            i + j if max(n, m) > 1 else slice(None)
            for i, j, n, m in zip(when, level, days.shape, depths.shape, strict=True)
        )
        x, y = _part(lon, at), _part(lat, at)
        day, depth = float(days[when]), float(depths[level])
        values = _evaluate(ocean, field, x, y, day, depth)
        out[at] = np.where(ocean.wet(x, y, depth), values, np.nan) if masked else values
    return out


def _part(array: Floats, at: tuple[int | slice, ...]) -> Floats:
    part = array[
        tuple(0 if n == 1 and i != slice(None) else i for i, n in zip(at, array.shape, strict=True))
    ]
    return part.reshape(part.shape[-2:]) if np.prod(part.shape[:-2]) == 1 else part


def _evaluate(ocean: Ocean, field: str, x: Floats, y: Floats, day: float, depth: float) -> Floats:
    if field == "ssh":
        return ocean.height(x, y, day)
    if field == "temperature":
        return ocean.temperature(x, y, day, depth)
    return ocean.slope(x, y, day)[field == "d_dy"]
