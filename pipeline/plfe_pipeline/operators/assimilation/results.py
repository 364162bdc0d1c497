"""Label an analysis as a Dataset."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.quantities import difference_attrs, error_attrs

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
    mapped = {key: attrs[key] for key in ("grid_mapping",) if key in attrs}
    increment = difference_attrs(attrs, f"analysis increment of {title}")
    error = error_attrs(attrs, f"analysis error of {title}")
    described = {
        "analysis": (update.analysis, attrs),
        "increment": (update.increment, increment | mapped),
        "analysis_error": (update.error, error | mapped),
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
    return xr.Dataset({**results, **kept}, {**background.coords.variables, **observations}, attrs)
