"""What regridding and sampling share: taking a scalar, labels or a vector to some targets."""

import warnings
from abc import abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.cf.metadata import Attrs, stored_flags
from plfe_pipeline.cf.vectors import VectorPair, turned_attrs
from plfe_pipeline.engine.graph.tabulation import chunks_over
from plfe_pipeline.operators.angles import cosine_and_sine, in_degrees
from plfe_pipeline.operators.blanking import blanked
from plfe_pipeline.operators.faces import merged_faces
from plfe_pipeline.operators.methods.method import Method
from plfe_pipeline.operators.methods.nearest_values import NearestValues
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.sources.directions import source_directions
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
        if variable.name in self.inventory.angles:
            return self._angle(variable)
        # One component without its partner crosses a pole, but it cannot be rotated.
        if not (self.inventory.unpaired.get(variable.name, True) or self.target.same_axes):
            warnings.warn(
                f"{variable.name} stays along the source's axis, since turning it to the target's "
                "takes both components. Pass them together, in one Dataset or one glob.",
                PlfeWarning,
                stacklevel=5,
            )
        return self._scalar(variable)

    def merged(self, faces: list[Results]) -> Results:
        """One result from those of a grid's faces, whose dimension is then gone."""
        inventory = self.inventory
        gone = inventory.horizontal_dims | {inventory.moves_along}
        self.inventory = replace(inventory, horizontal_dims=gone)
        return merged_faces(faces, inventory.moves_along)

    def changes_sign(self, variable: GridVariable) -> bool:
        """Whether it is a component along the grid, which changes sign across a pole or a fold."""
        paired = {name: pair.compass for pair in self.inventory.pairs for name in pair.names}
        compass = (paired | self.inventory.unpaired).get(variable.name)
        if variable.grid.layout.mesh:  # It has no rows that turn back at a pole.
            return False
        return compass is not None and (not compass or variable.grid.has_compass_axes)

    def vector(self, pair: VectorPair) -> dict[Hashable, Results]:
        u, v = (self.inventory.variables[name] for name in pair.names)
        target, signed = self.target, self.changes_sign(u)
        fields = [each.field(self.domain, vector=signed) for each in (u, _alike(v, u))]
        attrs = [field.attrs for field in fields]
        if target.same_axes and (signed or not _knows_north(u.grid)):
            results = [self.at_targets(field, self.method) for field in fields]
        else:
            results = self._rotated(fields, pair.compass)
            if not target.same_axes:
                north = target.has_compass_axes
                attrs = [turned_attrs(attrs[i], i, north, pair.form) for i in (0, 1)]
        return {
            variable.name: self._finished(variable, field, result, about)
            for variable, field, result, about in zip((u, v), fields, results, attrs, strict=True)
        }

    def _angle(self, variable: GridVariable) -> Results:
        """Fit the cosine and the sine, which do not jump where the angle starts again."""
        field, method = variable.field(self.domain), replace(self.method, limits=None)
        parts = [self.at_targets(part, method) for part in cosine_and_sine(field)]
        cos, sin = parts[0][0], parts[1][0]
        per_radian = np.degrees(1.0) / np.maximum(cos**2 + sin**2, 1e-12)
        more = method.combined(parts, [sin * per_radian, cos * per_radian])
        results = [in_degrees(cos, sin, variable), *(r.astype(field.data.dtype) for r in more)]
        return self._finished(variable, field, results, field.attrs)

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
        """Fit the vector's three components in space, which no pole or fold disturbs.

        Staggered components each give their share of those on their own nodes.
        """
        shares: dict[Source, list[Field]] = {}
        for which, field in enumerate(fields):
            grid, chunks = field.grid, chunks_over(field.data)
            if which == 0 or grid is not fields[0].grid:
                bases = source_directions(grid, compass, self.inventory.rotations.get(grid), chunks)
            with np.errstate(invalid="ignore"):
                spatial = [field.data * along for along in bases[which]]
                if grid in shares:
                    spatial = [f.data + data for f, data in zip(shares[grid], spatial, strict=True)]
            shares[grid] = [replace(field, data=data, sign=1) for data in spatial]
        unlimited = replace(self.method, limits=None)
        parts = [self.at_targets(field, unlimited) for own in shares.values() for field in own]
        wanted = self.target.directions(compass and self.target.same_axes, parts[0][0])
        return [
            _weighted_sum(self.method, parts, basis * len(shares), field.data.dtype)
            for field, basis in zip(fields, wanted, strict=True)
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
        return self.target.inside(self.domain, variable.grid.layout, result)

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


def _alike(v: GridVariable, u: GridVariable) -> GridVariable:
    """The second component, with its other dimensions in the order of the first's."""
    order = _own_names([dim for dim in u.array.dims if dim not in u.grid.dims], v, u)
    return replace(v, array=v.array.transpose(*order, *v.grid.dims))


def _own_names(dims: Iterable[Hashable], v: GridVariable, u: GridVariable) -> tuple[Hashable, ...]:
    """The second component's names for the first's dimensions, such as depthv for depthu."""
    only_u, only_v = (
        [dim for dim in one.array.dims if dim not in (*one.grid.dims, *other.array.dims)]
        for one, other in ((u, v), (v, u))
    )
    renamed = dict(zip(only_u, only_v, strict=True))
    return tuple(renamed.get(dim, dim) for dim in dims)


def _knows_north(grid: Source) -> bool:
    frame = grid.frame
    return frame.kind == "geographic" or (frame.placed and find_spec("pyproj") is not None)


def _weighted_sum(method: Method, parts: list[list[Any]], shares: list[Any], dtype: Any) -> list:
    value: Any = sum(part[0] * share for part, share in zip(parts, shares, strict=True))
    value, *more = (result.astype(dtype) for result in (value, *method.combined(parts, shares)))
    return [method.limited(value), *more]
