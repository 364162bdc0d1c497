"""The operator of `integrate`: every field's integral over its water, or over that of regions."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame, frame_of_crs, same_frame
from plfe_pipeline.cf.metadata import gridless_attrs
from plfe_pipeline.cf.quantities import times_lengths, with_area_method, with_methods_along
from plfe_pipeline.operators.angles import cosine_and_sine, in_degrees
from plfe_pipeline.operators.labelling import mapping_names
from plfe_pipeline.operators.means.integrals import Integrals
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.sources.area_weights import weights_for
from plfe_pipeline.sources.domains import domain_frame
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source

REGION = "region"
_FRACTION = "wet_fraction"


class Integration(Operator):
    """Sums the fits over each wet cell, or with `cell_mean` the values, clipped to any regions."""

    name = "integrate"

    def __init__(
        self,
        inventory: Inventory,
        method: PointValues,
        *,
        domain: Any = None,
        regions: Any = None,
        mean: bool = False,
        cell_mean: bool = False,
        weights: Any = None,
        left_out: Hashable = None,
    ) -> None:
        """`regions` are a `plfe.geometry.regions.Regions`, as they were read.

        `left_out` names the variable that the weights are, which is not weighted by itself.
        """
        if crs := getattr(domain if regions is None else regions, "crs", None):
            inventory = inventory.facing(frame_of_crs(crs))
        super().__init__(inventory)
        self.method, self.mean, self.cell_mean = method, mean, cell_mean
        self.domain, self.regions, self.weights = domain, regions, weights
        self._clip, self._frame = _clipping(regions, domain, inventory.grid.frame)
        self.left_out = left_out
        self._integrals: dict[Source, Integrals] = {}
        if regions is not None and REGION in {*inventory.given.dims, *inventory.given.coords}:
            raise InputError(f"The source already has a {REGION!r}. Rename or drop it.")
        if inventory.grid.overlaps_itself:
            warnings.warn(
                "The source's scan lines overlap, and ground that two of them cover counts twice. "
                "To count it once, take cell means on a regular grid and integrate those.",
                PlfeWarning,
                stacklevel=3,
            )
        if not inventory.steps and not self._integrals_on(inventory.grid).tiles:
            what = repr(domain) if regions is None else "Every region"
            advice = "" if regions is None else " Check their CRS, and that x comes before y."
            warnings.warn(f"{what} lies off the grid.{advice}", PlfeWarning, stacklevel=3)

    @property
    def keeps_meaning(self) -> bool:
        return False

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "domain": None if self.domain is None else self.domain.bounds,
            "mean": self.mean,
            "prior": self.method.request.prior,
            "regions": None if self.regions is None else len(self.regions),
            "cell_mean": self.cell_mean or None,
            "weights": None if self.weights is None else getattr(self.weights, "name", 0) or True,
        }

    def _integrals_on(self, grid: Source) -> Integrals:
        if grid not in self._integrals:
            method = None if self.cell_mean else self.method
            self._integrals[grid] = Integrals.of(grid, method, self._clip, self._frame)
        return self._integrals[grid]

    def variable(self, variable: GridVariable) -> Results:
        given, name = self.inventory.given, variable.name
        if isinstance(given, xr.Dataset) and variable.array.dtype.kind not in "biuf":
            return {}
        if isinstance(given, xr.Dataset) and name == self.left_out:
            return {}
        field, integrals = variable.field(), self._integrals_on(variable.grid)
        weights = None if self.weights is None else weights_for(self.weights, variable.array, field)
        if self.mean and name in self.inventory.angles:
            cos, sin = (integrals.sums(part, weights) for part in cosine_and_sine(field))
            total, wet = np.where(cos[1] != 0, in_degrees(cos[0], sin[0], variable), np.nan), cos[2]
        else:
            total, weighed, wet = integrals.sums(field, weights)
            total = total / np.where(weighed != 0, weighed, np.nan) if self.mean else total
        dtype, attrs = field.data.dtype, _attrs(field, self.mean, self.weights)
        if self.regions is None:
            return {name: xr.Variable(field.other_dims, total[..., 0].astype(dtype), attrs)}
        dims, title = (*field.other_dims, REGION), field.attrs.get("long_name", name or "the field")
        fraction = np.minimum(wet / np.where(integrals.areas > 0, integrals.areas, np.inf), 1)
        about = {"long_name": f"share of the region in which {title} has a value", "units": "1"}
        companion = f"{name}_{_FRACTION}" if isinstance(given, xr.Dataset) else _FRACTION
        return {
            name: xr.Variable(dims, total.astype(dtype), attrs),
            companion: xr.Variable(dims, fraction.astype(dtype), about),
        }

    def dataset(self, results: Results) -> xr.Dataset:
        inventory, given = self.inventory, self.inventory.given
        variables = inventory.passed | results
        used = {dim for variable in variables.values() for dim in variable.dims}
        coords = {k: c for k, c in inventory.free_coords().items() if used >= {*c.dims}}
        for name in mapping_names(inventory):
            coords.pop(name, None)
            variables.pop(name, None)
        if self.regions is not None:
            coords[REGION] = xr.Variable(REGION, self.regions.labels)
            if not isinstance(given, xr.Dataset):  # A DataArray stays one.
                coords[_FRACTION] = variables.pop(_FRACTION)
        attrs = gridless_attrs(given.attrs) if isinstance(given, xr.Dataset) else {}
        attrs.pop("cdm_data_type", None)
        return xr.Dataset(variables, coords, attrs)


def _clipping(regions: Any, domain: Any, source: Frame) -> tuple[Any, Frame]:
    """The regions to clip the cells to, if there are any, and their frame."""
    if regions is None and domain is None:
        return None, source
    from plfe.geometry.regions import Regions

    frame = source
    if domain is not None:
        frame = domain_frame(domain, source)
        domain = Regions.of(domain).once_round(frame.spherical)
    if regions is None:
        return domain, frame
    own = frame_of_crs(regions.crs) if regions.crs and source.placed else source
    regions = regions.checked(own.spherical)
    if domain is not None and not same_frame(own, frame):
        raise InputError("The domain and the regions are in different CRSs. Convert one of them.")
    return regions if domain is None else regions.within(domain, own.spherical), own


def _attrs(field: Field, mean: bool, weights: Any) -> dict[Hashable, Any]:
    layout = field.grid.layout
    attrs = with_methods_along(field.attrs, dict.fromkeys(layout.dims, "area"))
    attrs = with_area_method(attrs, "mean" if mean else "sum")
    attrs.pop("grid_mapping", None)
    if mean:
        return attrs
    if label := attrs.get("long_name", attrs.pop("standard_name", None)):
        attrs["long_name"] = f"area integral of {label}"
    own = [axis.attrs.get("units") for axis in (layout.x, layout.y)]
    if weights is not None and (units := getattr(weights, "attrs", {}).get("units")):
        attrs = times_lengths(attrs, [units], 1)
    return times_lengths(attrs, ["m", "m"] if layout.frame.spherical else own, 1)
