"""Label an analysis as a Dataset."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.assimilation.covariance import Covariance
from plfe.errors import InputError
from plfe_pipeline.cf.metadata import fitted_attrs
from plfe_pipeline.cf.quantities import difference_attrs, error_attrs
from plfe_pipeline.operators.assimilation.observations.network import Network
from plfe_pipeline.operators.assimilation.observations.reading import ObservedField
from plfe_pipeline.operators.assimilation.observations.screening import BackgroundCheck

OBS = "obs"


@dataclass(frozen=True, eq=False)
class Update:
    """One variable's results, with their dimensions in any order."""

    analysis: xr.Variable
    increment: xr.Variable
    error: xr.Variable


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one variable's observations."""

    observed: ObservedField
    network: Network  # with the errors and the statuses that the analysis used
    check: BackgroundCheck
    before: list[Any]  # the background's samples, as `check` takes them
    after: Any  # the samples of the analysis (mean)
    held_out: Floats | None = None  # (2, rows)
    covariance: Covariance | None = None
    error_is_a_field: bool = False

    slopes: Mapping[str, float] = field(default_factory=dict)  # of the covariates

    @property
    def statistics(self) -> dict[str, Any]:
        """The numbers that were given or fitted, as attributes."""
        errors, covariance = self.network.error[self.network.used], self.covariance
        found: dict[str, Any] = {"error": typical_error(errors)} if len(errors) else {}
        if covariance is not None:
            plain = len(covariance.scales) == 1 and covariance.anisotropy == 1
            plain &= not covariance.covariate_distances
            found["length_scale"] = covariance.length_scale
            if len(covariance.scales) > 1:  # Their mean may be far from each of them.
                found["length_scales"] = [scale.length_scale for scale in covariance.scales]
            found["covariance"] = covariance.family if plain else str(covariance)
            if not self.error_is_a_field:
                found["background_error"] = covariance.background_error
        return found | {f"slope_{name}": slope for name, slope in self.slopes.items()}


def typical_error(errors: Floats) -> float:
    return float(errors[0] if np.ptp(errors) == 0 else np.sqrt(np.mean(errors**2)))


def as_labelled(analysis: xr.Variable, background: xr.DataArray) -> xr.Variable:
    """The same analysis, by way of the result's own array, which a writer can then read back."""
    return analysis.transpose(*background.dims).transpose(*analysis.dims)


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
