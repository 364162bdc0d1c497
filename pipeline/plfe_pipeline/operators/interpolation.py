"""What regridding and sampling share: taking a scalar, labels or a vector to some targets."""

import warnings
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.cf.metadata import Attrs, stored_flags
from plfe_pipeline.cf.vectors import VectorPair, turned_attrs
from plfe_pipeline.engine.graph.tabulation import chunks_over
from plfe_pipeline.operators.blanking import blanked
from plfe_pipeline.operators.methods.method import Method
from plfe_pipeline.operators.methods.nearest_values import NearestValues
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.sources.directions import directions
from plfe_pipeline.sources.fields import Field, blank_of, prepare_labels
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target import Target


class Interpolation(Operator):
    """Applies `method` to each variable. What is outside `domain` is ignored, and blank."""

    def __init__(self, inventory: Inventory, target: Target, method: Any, domain: Any) -> None:
        super().__init__(inventory)
        self.target, self.method, self.domain = target, method, domain

    @abstractmethod
    def at_targets(self, field: Field, method: Any) -> list[Any]:
        """A method's results, each an array whose last dimensions are the target's."""

    @abstractmethod
    def labelled(
        self, data: Any, variable: GridVariable, field: Field, attrs: Attrs
    ) -> xr.Variable:
        """One of those arrays with its dimensions and attributes."""

    def wet_targets(self, variable: GridVariable, field: Field, result: Any) -> Any:
        """Where the user says that the targets are wet, or None."""
        return None

    @property
    def gives_dataset(self) -> bool:
        return self.method.companion({}, None) is not None

    @property
    def parameters(self) -> dict[str, Any]:
        inventory = self.inventory
        used = {
            "vectors": [pair.names for pair in inventory.pairs],
            "nearest": inventory.labels,
            **self.method.parameters,
            "mask": any(variable.mask is not None for variable in inventory.variables.values()),
            "domain": self.domain is not None and self.domain.bounds,
        }
        return {name: value for name, value in used.items() if value}

    def variable(self, variable: GridVariable) -> Results:
        if variable.name in self.inventory.labels:
            return self._labels(variable)
        # One component without its partner crosses a pole, but it cannot be rotated.
        if not (self.inventory.unpaired.get(variable.name, True) or self.target.same_axes):
            warnings.warn(
                f"{variable.name} stays along the source's axis, since turning it to the target's "
                "takes both components. Pass them together in a Dataset.",
                PlfeWarning,
                stacklevel=5,
            )
        return self._scalar(variable)

    def changes_sign(self, variable: GridVariable) -> bool:
        """Whether it is a component along the grid, which changes sign across a pole or a fold."""
        paired = {name: pair.compass for pair in self.inventory.pairs for name in pair.names}
        compass = (paired | self.inventory.unpaired).get(variable.name)
        return compass is not None and (not compass or variable.grid.has_compass_axes)

    def vector(self, pair: VectorPair) -> dict[Hashable, Results]:
        u, v = (self.inventory.variables[name] for name in pair.names)
        grid, target, signed = u.grid, self.target, self.changes_sign(u)
        alike = replace(v, array=v.array.transpose(*u.array.dims))
        fields = [each.field(self.domain, vector=signed) for each in (u, alike)]
        attrs = [field.attrs for field in fields]
        if target.same_axes and (signed or not _knows_north(grid)):
            results = [self.at_targets(field, self.method) for field in fields]
        else:
            results = self._rotated(fields, pair.compass)
            if not target.same_axes:
                attrs = [turned_attrs(attrs[i], i, target.has_compass_axes) for i in (0, 1)]
        return {
            variable.name: self._finished(variable, field, result, about)
            for variable, field, result, about in zip((u, v), fields, results, attrs, strict=True)
        }

    def _scalar(self, variable: GridVariable) -> Results:
        array = variable.array
        if array.dtype.kind != "c":
            field = variable.field(self.domain, vector=self.changes_sign(variable))
            return self._finished(variable, field, self.at_targets(field, self.method), field.attrs)
        halves = (array.copy(data=part) for part in (array.data.real, array.data.imag))
        fields = [replace(variable, array=half).field(self.domain) for half in halves]
        real, imaginary = (self.at_targets(field, self.method) for field in fields)
        results = [real[0] + 1j * imaginary[0], *self.method.combined([real, imaginary], [1, 1])]
        return self._finished(variable, fields[0], results, fields[0].attrs)

    def _labels(self, variable: GridVariable) -> Results:
        array = variable.array
        field = prepare_labels(array, variable.grid, mask=variable.mask, domain=self.domain)
        blank = blank_of(array.dtype) if field.fill is None else field.fill
        (values,) = self.at_targets(field, NearestValues(blank, field.fill, self.method.reach))
        attrs, wet = dict(field.attrs), self.wet_targets(variable, field, values)
        gaps = field.fill is not None or wet is not None or self._may_be_off(variable.grid)
        if array.dtype.kind in "iu" and gaps:
            attrs["_FillValue"] = blank
        if array.dtype.kind in "iuf":
            attrs.pop("missing_value", None)
        if array.dtype.kind == "f":
            attrs.pop("_FillValue", None)
        results = self._finished(variable, field, [values], attrs, blank)
        results[variable.name].encoding |= stored_flags(array)
        return results

    def _rotated(self, fields: list[Field], compass: bool) -> list[list[Any]]:
        """Fit the vector's three components in space, which no pole or fold disturbs."""
        (u, v), method = fields, self.method
        first, second = directions(u.grid.layout, u.grid.stored_nodes, compass, chunks_over(u.data))
        with np.errstate(invalid="ignore"):
            spatial = [u.data * a + v.data * b for a, b in zip(first, second, strict=True)]
        unlimited = replace(method, limits=None)
        parts = [self.at_targets(replace(u, data=data, sign=1), unlimited) for data in spatial]
        bases = self.target.directions(compass and self.target.same_axes, parts[0][0])
        return [
            _weighted_sum(method, parts, basis, field.data.dtype)
            for field, basis in zip(fields, bases, strict=True)
        ]

    def _may_be_off(self, grid: Source) -> bool:
        """Whether a target may be off the grid."""
        indices = self.target.indices_on(grid)
        if not isinstance(indices, TensorIndices):
            return True
        rows, columns = grid.covers(indices.ty, np.zeros(1)), grid.covers(np.zeros(1), indices.tx)
        return not (rows.all() and columns.all())

    def inside(self, variable: GridVariable, result: Any) -> Any:
        """Which targets the domain holds, or None if there is no domain."""
        if self.domain is None:
            return None
        return self.target.inside(self.domain, variable.grid.frame, result)

    def _finished(
        self,
        variable: GridVariable,
        field: Field,
        results: list[Any],
        attrs: Attrs,
        blank: Any = np.nan,
    ) -> Results:
        """The values and any companion, blanked and labelled."""
        name = variable.name
        companions: dict[Hashable, tuple[Any, Attrs]] = {}
        wet, inside = (
            self.wet_targets(variable, field, results[0]),
            self.inside(variable, results[0]),
        )
        if len(results) > 1:
            suffix, about, empty = self.method.companion(attrs, attrs.get("long_name", name))
            companions[f"{name}_{suffix}"] = blanked(results[1], empty, wet, inside), about
            attrs = self.method.described(attrs)
        described = {name: (blanked(results[0], blank, wet, inside, name), attrs), **companions}
        return {k: self.labelled(data, variable, field, a) for k, (data, a) in described.items()}


def _knows_north(grid: Source) -> bool:
    frame = grid.frame
    return frame.kind == "geographic" or (frame.placed and find_spec("pyproj") is not None)


def _weighted_sum(method: Method, parts: list[list[Any]], shares: list[Any], dtype: Any) -> list:
    value: Any = sum(part[0] * share for part, share in zip(parts, shares, strict=True))
    value, *more = (result.astype(dtype) for result in (value, *method.combined(parts, shares)))
    return [method.limited(value), *more]
