"""The vertical axis of a field, whether its levels are flat or follow the terrain."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.io.tables.column_names import key
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.operators.assimilation.observations.matching import is_temporal

_VERTICAL_NAMES = ("dep", "lev", "plev", "pres", "height", "alt", "z", "isobaric", "sigma", "srho")
_DEPTH_NAMES = ("depth", "z", "height", "altitude")
#: CF's vertical coordinates of ocean models: the terms that each takes, and the height from those.
_FORMULAS: dict[str, tuple[tuple[str, ...], Callable[..., xr.DataArray]]] = {
    "ocean_sigma_coordinate": (("eta", "depth", "sigma"), lambda eta, h, s: eta + s * (h + eta)),
    "ocean_s_coordinate_g1": (
        ("eta", "depth", "s", "C", "depth_c"),
        lambda eta, h, s, c, hc: eta + (1 + eta / h) * (hc * s + (h - hc) * c),
    ),
    "ocean_s_coordinate_g2": (
        ("eta", "depth", "s", "C", "depth_c"),
        lambda eta, h, s, c, hc: eta + (eta + h) * (hc * s + h * c) / (hc + h),
    ),
}


def vertical_dim(array: xr.DataArray, dims: Sequence[Hashable]) -> Hashable:
    """The one among `dims` along which values are interpolated, or None."""
    numeric = [d for d in dims if not is_temporal(array[d]) and array[d].dtype.kind in "iuf"]
    marked = [
        d for d in numeric if array[d].attrs.get("axis") == "Z" or "positive" in array[d].attrs
    ]
    named = [d for d in numeric if key(str(d)).startswith(_VERTICAL_NAMES)]
    return next(iter(marked or named or numeric[: len(numeric) == 1]), None)


@dataclass(frozen=True, eq=False)
class Terrain:
    """The depth of every node of sloping levels, and the column that gives each row's."""

    depths: xr.DataArray
    column: str

    def row_depths(self, table: Table) -> Floats:
        """In the units of `depths`, and with their sign."""
        values = table.numbers(self.column, units=str(self.depths.attrs.get("units", "")))
        said = str(table.columns[self.column].attrs.get("positive", "")).lower()
        downwards = said == "down" or (not said and key(self.column).startswith("depth"))
        # A model's z is negative below the sea's surface, where a table's depth is positive.
        if downwards and np.nanmedian(values) > 0 > float(self.depths.mean()):
            return -values
        return values


def find_terrain(
    given: Labelled,
    table: Table,
    dims: tuple[Hashable, Hashable, Hashable],
    chosen: Mapping[str, str],
    taken: Sequence[Hashable],
) -> Terrain | None:
    """The variable that holds the depths along the vertical `dims[0]`, if the table needs one."""
    if dims[0] is None or str(dims[0]) in chosen:
        return None
    variables = {n: v for n, v in variables_of(given).items() if set(dims) <= set(v.dims)}
    for name in variables.keys() & chosen.keys():
        return Terrain(given[name], table.require(chosen[str(name)]))
    depths = [name for name in variables if name not in taken and is_depth(name, variables[name])]
    if not depths and table.find("depth") and (z := _by_formula(given, dims[0])) is not None:
        return Terrain(z, table.require("depth"))
    if not depths or (table.find(str(dims[0])) and dims[0] in given.coords):
        return None
    if len(depths) > 1:
        raise InputError(
            f"Both {depths[0]} and {depths[1]} could be the depth of the levels. Choose with "
            f"columns={{{str(depths[0])!r}: 'depth'}} (--column)."
        )
    column = next(filter(None, map(table.find, (str(depths[0]), *_DEPTH_NAMES))), None)
    return None if column is None else Terrain(given[depths[0]], column)


def _by_formula(given: Labelled, dim: Hashable) -> xr.DataArray | None:
    """The heights of an ocean's sigma or s levels, from CF's `formula_terms` if all are there."""
    attrs = given[dim].attrs
    names = dict(re.findall(r"(\w+):\s*(\S+)", str(attrs.get("formula_terms", ""))))
    needed, height = _FORMULAS.get(str(attrs.get("standard_name")), ((), None))
    if height is None or not all(names.get(term) in variables_of(given) for term in needed):
        return None
    terms = [given[names[term]].reset_coords(drop=True).astype(np.float64) for term in needed]
    return (
        height(*terms).rename("z").assign_attrs(units=given[names["depth"]].attrs.get("units", "m"))
    )


def levels_among(depths: Floats, columns: Floats, limit: float | None) -> Floats:
    """Each row's fractional level in its own column of depths (levels, rows), or NaN for none."""
    sign = np.sign(np.nansum(np.diff(columns, axis=0), axis=0, dtype=np.float64))
    depths, columns, rows = depths * sign, columns * sign, np.arange(len(depths))
    known = np.isfinite(columns)
    first, last = known.argmax(axis=0), len(columns) - 1 - known[::-1].argmax(axis=0)
    below = np.clip(first + (columns <= depths).sum(axis=0) - 1, first, np.maximum(last - 1, first))
    low, high = columns[below, rows], columns[np.minimum(below + 1, last), rows]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (depths - low) / (high - low)
    gap = np.minimum(np.abs(depths - low), np.abs(depths - high))
    # A top cell that is thicker than the next has its surface over half a step from its centre.
    within = (share >= -1) & (share <= 2) if limit is None else gap <= limit
    return np.where(within, below + np.clip(share, 0, 1), np.nan)


def is_depth(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    words = str(name).lower().split("_")
    standard = str(variable.attrs.get("standard_name", ""))
    return words[0] in _DEPTH_NAMES or standard.partition("_below")[0] in _DEPTH_NAMES
