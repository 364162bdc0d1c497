"""The positions of a mesh's nodes, faces or edges, in degrees or in the file's own plane."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.frames import Frame, definition_of, degrees_of, embedded, is_length
from plfe_pipeline.cf.layout import Labelled, fields_of, variables_of
from plfe_pipeline.cf.mappings import mapping_for, mapping_kind, mappings_in
from plfe_pipeline.cf.metadata import FILL_KEYS, fitted_attrs, unpack
from plfe_pipeline.cf.names import Kind, identified, meaning_of, units_of

Pair = tuple[xr.DataArray, xr.DataArray]


def stored_once(obj: Labelled, name: Hashable, ndim: int) -> xr.DataArray:
    """A variable of the mesh in memory. Joined files may repeat it at every time."""
    variable = variables_of(obj)[name].to_base_variable()
    steps = variable.dims[: max(variable.ndim - ndim, 0)]
    first = variable.isel(dict.fromkeys(steps, 0)).compute()
    if steps and not first.equals(variable.isel(dict.fromkeys(steps, -1))):
        raise InputError(
            f"{name} changes along {steps[0]!r}, and a mesh must stand still. Select one step "
            f"with --isel {steps[0]}=0, or with isel in Python."
        )
    return xr.DataArray(first, name=name)


def values_of(position: xr.DataArray) -> Floats:
    """As floats, with NaN for a fill value."""
    values = np.asarray(position.values, float)
    fills = [fill for key in FILL_KEYS for fill in np.ravel(position.attrs.get(key, []))]
    values = unpack(np.where(np.isin(values, fills), np.nan, values), position.attrs)
    return np.where(np.abs(values) < 1e19, values, np.nan)


def read_pair(
    obj: Labelled, names: tuple[str, str], radians: bool
) -> tuple[Pair, Frame, xr.DataArray | None, float]:
    """Two positions, their frame and grid mapping, and the factor that brought them to degrees.

    `radians` is what a convention says of longitudes and latitudes that have no units.
    """
    x, y = (stored_once(obj, name, 1) for name in names)
    if x.dims != y.dims or x.ndim != 1:
        raise InputError(
            f"{x.name} {x.dims} and {y.name} {y.dims} must be two lists of one length."
        )
    mapping, (xs, ys) = _mapping(obj, x, y), map(values_of, (x, y))
    kind, factor = _kind(x, mapping, radians and "lon" in str(x.name)), 1.0
    if kind in ("geographic", "rotated"):
        factor = 180 / np.pi if _are_radians(xs, ys, units_of(x.attrs), radians) else 1.0
        absurd = (np.abs(xs * factor) > 720) | (np.abs(ys * factor) > 90.001)
        if absurd.mean() > 0.5:  # Some models call their positions degrees, whatever they are.
            kind, factor = "plane", 1.0
        else:
            xs, ys = np.where(absurd, np.nan, xs * factor), (ys * factor).clip(-90, 90)
    applies = mapping is not None and mapping_kind(mapping) in (kind, None) and kind != "plane"
    definition = definition_of(mapping.attrs) if mapping is not None and applies else ()
    frame = Frame(kind, definition, units_of(x.attrs) if kind == "projected" else "")
    pair = tuple(
        xr.DataArray(values, dims=own.dims, name=own.name, attrs=_attrs(own, frame, which))
        for which, (own, values) in enumerate(((x, xs), (y, ys)))
    )
    return (pair[0], pair[1]), frame, mapping if applies else None, factor


def pair_at(points: Floats, like: Pair, frame: Frame, dim: Hashable, prefix: str) -> Pair:
    """Points in space as positions, with longitudes in the same range as those of `like`."""
    xs, ys = degrees_of(points) if frame.spherical else (points[:, 0].copy(), points[:, 1].copy())
    xs = xs % 360 if frame.spherical and np.nanmax(like[0].values) > 180 else xs

    def position(values: Floats, own: xr.DataArray, word: str) -> xr.DataArray:
        attrs = {key: own.attrs[key] for key in ("standard_name", "units") if key in own.attrs}
        return xr.DataArray(values, dims=[dim], name=f"{prefix}_{word}", attrs=attrs)

    words = ("lon", "lat") if frame.spherical else ("x", "y")
    return position(xs, like[0], words[0]), position(ys, like[1], words[1])


def is_blank(pair: Pair) -> bool:
    """Whether it says nothing, like the zeros that a model in a plane writes for its degrees."""
    placed = np.isfinite(pair[0].values + pair[1].values)
    return not placed.any() or (
        placed.sum() > 1 and not any(np.ptp(p.values[placed]) for p in pair)
    )


def _kind(x: xr.DataArray, mapping: xr.DataArray | None, longitude: bool) -> Kind:
    meaning = meaning_of(x.name, x.attrs)
    kind = meaning.kind if meaning else "plane"
    in_degrees = units_of(x.attrs).startswith(("deg", "rad")) or "lon" in str(x.name).lower()
    if kind == "plane" and (longitude or in_degrees):
        kind = "geographic"
    if kind == "plane" and mapping is not None:
        return mapping_kind(mapping) or "projected"
    return "projected" if kind == "plane" and is_length(units_of(x.attrs)) else kind


def _are_radians(x: Floats, y: Floats, units: str, by_convention: bool) -> bool:
    """Angles with no units and no convention are so if they fill the ranges of a globe."""
    x, y = x[np.isfinite(x)], y[np.isfinite(y)]
    if units.startswith("deg") or not (len(x) and len(y)) or np.abs(y).max() > 1.571:
        return False
    span_a_globe = 5.8 < np.ptp(x) < 6.284 and np.ptp(y) > 2.4
    return bool(units.startswith("rad") or by_convention or span_a_globe)


def _mapping(obj: Labelled, x: xr.DataArray, y: xr.DataArray) -> xr.DataArray | None:
    mapping = mapping_for(
        x, y, [m._replace(dims=None) for m in mappings_in(fields_of(obj), variables_of(obj))]
    )
    if mapping is None or "epsg" not in mapping.attrs or "crs_wkt" in mapping.attrs:
        return mapping
    # Delft3D names no projection but by this number, which is 0 if it knows of none.
    code = str(np.ravel(mapping.attrs["epsg"])[0]).upper().removeprefix("EPSG:")
    if not code.isdigit() or not int(code):
        return None
    mapping = mapping.copy(deep=False)
    mapping.attrs = {"epsg": int(code), "epsg_code": f"EPSG:{code}"}
    return mapping


def _attrs(position: xr.DataArray, frame: Frame, which: int) -> dict[Any, Any]:
    attrs = {
        k: v
        for k, v in fitted_attrs(position.attrs).items()
        if k not in ("mesh", "location", "axis")
    }
    if (
        frame.kind == "plane"
        and (meaning := meaning_of("", attrs))
        and meaning.kind == "geographic"
    ):
        return {}
    return identified(attrs, frame.kind, which)


def points_of(pair: Pair, frame: Frame) -> Floats:
    return embedded(pair[0].values, pair[1].values, frame)
