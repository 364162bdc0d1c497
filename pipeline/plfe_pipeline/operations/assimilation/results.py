"""Label an analysis as a Dataset."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.grids.metadata import fitted_attrs

OBS = "obs"


@dataclass(frozen=True, eq=False)
class Update:
    """One variable's results, with their dimensions in any order."""

    analysis: xr.Variable
    increment: xr.Variable
    error: xr.Variable


def labelled_update(
    update: Update, source: xr.DataArray, prefix: str
) -> dict[Hashable, xr.Variable]:
    """The results in the source's order of dimensions, with its attributes."""
    attrs = fitted_attrs(source.attrs)
    title = attrs.get("long_name", source.name or "the field")
    shared: dict[Hashable, Any] = {
        key: attrs[key] for key in ("units", "grid_mapping") if key in attrs
    }
    described = {
        "analysis": (update.analysis, attrs),
        "increment": (update.increment, {**shared, "long_name": f"analysis increment of {title}"}),
        "analysis_error": (update.error, {**shared, "long_name": f"analysis error of {title}"}),
    }
    results: dict[Hashable, xr.Variable] = {}
    for name, (variable, own) in described.items():
        dims = tuple(dim for dim in source.dims if dim in variable.dims)
        dims = (*(dim for dim in variable.dims if dim not in dims), *dims)
        variable = variable if dims == variable.dims else variable.transpose(*dims)
        encoding = {
            key: source.encoding[key] for key in ("grid_mapping",) if key in source.encoding
        }
        results[prefix + name] = xr.Variable(dims, variable.data, own, encoding)
    return results


def labelled_result(
    background: xr.DataArray | xr.Dataset,
    results: Mapping[Hashable, xr.Variable],
    updated: Collection[Hashable],
    observations: Mapping[Hashable, xr.Variable],
) -> xr.Dataset:
    """The results, and the variables that were not `updated`, with every coordinate."""
    kept, attrs = {}, {}
    if isinstance(background, xr.Dataset):
        kept = {n: v for n, v in background.data_vars.variables.items() if n not in updated}
        attrs = dict(background.attrs)
    own = {*background.dims, *background.coords, *kept}
    if clash := own & {OBS, *results, *observations}:
        raise InputError(f"The result needs the name {clash.pop()!r}. Rename it in the background.")
    coords = {name: coord.copy(deep=False) for name, coord in background.coords.variables.items()}
    for coord in coords.values():
        for home in (coord.attrs, coord.encoding):
            if home.get("bounds") not in own:
                home.pop("bounds", None)
    return xr.Dataset({**results, **kept}, {**coords, **observations}, attrs)
