"""One call of `regrid`, applied to each variable: a scalar, a set of labels or a vector."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.cf.metadata import stored_flags
from plfe_pipeline.cf.quantities import error_attrs, with_area_method
from plfe_pipeline.cf.vectors import turned_attrs
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.engine.graph.tabulation import chunks_over
from plfe_pipeline.engine.graph.tiles import unstack
from plfe_pipeline.operators.blanking import blanked
from plfe_pipeline.operators.labelling import labelled_variable, result_dims
from plfe_pipeline.operators.methods.point_values import Method, NearestValues, PointValues, inward
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.sources.directions import directions
from plfe_pipeline.sources.fields import Field, blank_of, prepare_field, prepare_labels
from plfe_pipeline.sources.indices import TensorIndices
from plfe_pipeline.sources.masks import aligned_mask
from plfe_pipeline.sources.nodes import domain_mask, stored_nodes
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets.target_grid import TargetGrid

Results = dict[Hashable, xr.Variable]


@dataclass(frozen=True, eq=False)
class Regridding:
    """The checked options. Each method returns a variable's result, with its error or fraction."""

    grid: Source
    target: TargetGrid
    fit: PointValues
    cell_mean: bool
    mask: Any
    target_mask: Any
    domain: Any
    chunks: dict[Hashable, int] | None
    patches_per_task: int | None

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that are set and that change values, for the result's attributes."""
        request = self.fit.request
        used = {
            "prior": request.prior,
            "extend": request.extend,
            "limits": self.fit.limits,
            "error": "error" in request.quantities,
            "cell_mean": self.cell_mean,
            "mask": self.mask is not None,
            "target_mask": self.target_mask is not None,
            "domain": self.domain is not None and self.domain.bounds,
        }
        return {name: value for name, value in used.items() if value}

    def scalar(self, array: xr.DataArray, signed: bool = False) -> Results:
        if array.dtype.kind != "c":
            field = self._field(array, vector=signed)
            return self._labelled(array, field, self._fitted(field), field.attrs)
        field = self._field(array.copy(data=array.data.real))
        real, imaginary = map(self._fitted, (field, self._field(array.copy(data=array.data.imag))))
        results = [real[0] + 1j * imaginary[0], *self._companion([real, imaginary], [1, 1])]
        return self._labelled(array, field, results, field.attrs)

    def labels(self, array: xr.DataArray) -> Results:
        field = prepare_labels(array, self.grid, mask=self.mask, domain=self.domain)
        blank = blank_of(array.dtype) if field.fill is None else field.fill
        (values,) = self._evaluated(field, NearestValues(blank, field.fill, self.fit.reach))
        attrs = dict(field.attrs)
        if array.dtype.kind in "iu" and (field.fill is not None or self._may_leave_gaps):
            attrs["_FillValue"] = blank
        if array.dtype.kind in "iuf":
            attrs.pop("missing_value", None)
        if array.dtype.kind == "f":
            attrs.pop("_FillValue", None)
        results = self._labelled(array, field, [values], attrs, blank)
        results[array.name].encoding |= stored_flags(array)
        return results

    def component(self, array: xr.DataArray, compass: bool) -> Results:
        """One component without its partner: it crosses a pole, but it cannot be turned."""
        if not (compass or self.target.same_axes):
            warnings.warn(
                f"{array.name} stays along the source's axis, since turning it to the target's "
                "takes both components. Pass them together in a Dataset.",
                PlfeWarning,
                stacklevel=4,
            )
        return self.scalar(array, signed=self._along_axes(compass))

    def vector(self, u: xr.DataArray, v: xr.DataArray, compass: bool) -> dict[Hashable, Results]:
        arrays, target = (u, v.transpose(*u.dims)), self.target
        along_axes = self._along_axes(compass)
        fields = [self._field(array, vector=along_axes) for array in arrays]
        attrs = [field.attrs for field in fields]
        if target.same_axes and (along_axes or not self._knows_north):
            results = [self._fitted(field) for field in fields]
        else:
            results = self._turned(fields, compass)
            if not target.same_axes:
                north = target.layout.frame.kind == "geographic" and not target.layout.curvilinear
                attrs = [turned_attrs(attrs[i], i, north) for i in (0, 1)]
        return {
            array.name: self._labelled(array, field, result, about)
            for array, field, result, about in zip((u, v), fields, results, attrs, strict=True)
        }

    def _turned(self, fields: list[Field], compass: bool) -> list[list[Any]]:
        """PointValues the vector's three components in space, which no pole or fold disturbs."""
        grid, target, (u, v) = self.grid, self.target, fields
        first, second = directions(grid.layout, stored_nodes(grid), compass, chunks_over(u.data))
        unlimited = replace(self, fit=replace(self.fit, limits=None))
        with np.errstate(invalid="ignore"):
            spatial = [u.data * a + v.data * b for a, b in zip(first, second, strict=True)]
        parts = [unlimited._fitted(replace(u, data=data, sign=1)) for data in spatial]
        compass = compass and target.same_axes
        bases = directions(target.layout, target.nodes, compass, chunks_over(parts[0][0]))
        results = []
        for field, basis in zip(fields, bases, strict=True):
            value: Any = sum(part[0] * share for part, share in zip(parts, basis, strict=True))
            value, *more = (
                r.astype(field.data.dtype) for r in (value, *self._companion(parts, basis))
            )
            results.append([self._limited(value), *more])
        return results

    def _companion(self, parts: list[list[Any]], shares: list[Any]) -> list[Any]:
        """The error or the wet fraction, if one is wanted, of a sum of fits."""
        if self.cell_mean or len(parts[0]) == 1:
            return parts[0][1:]
        return [np.sqrt(sum((p[1] * share) ** 2 for p, share in zip(parts, shares, strict=True)))]

    def _along_axes(self, compass: bool) -> bool:
        return not compass or (self.grid.separable and self.grid.frame.kind == "geographic")

    @property
    def _knows_north(self) -> bool:
        frame = self.grid.frame
        return frame.kind == "geographic" or (frame.placed and find_spec("pyproj") is not None)

    @property
    def _may_leave_gaps(self) -> bool:
        targets = self.target.targets
        if self.target_mask is not None or not isinstance(targets, TensorIndices):
            return True
        rows, columns = (
            self.grid.covers(targets.ty, np.zeros(1)),
            self.grid.covers(np.zeros(1), targets.tx),
        )
        return not (rows.all() and columns.all())

    def _field(self, array: xr.DataArray, vector: bool = False) -> Field:
        return prepare_field(array, self.grid, mask=self.mask, domain=self.domain, vector=vector)

    def _chunks(self, field: Field) -> list[int | None] | None:
        dims = (*field.other_dims, *self.target.layout.dims)
        return None if self.chunks is None else [self.chunks.get(dim) for dim in dims]

    def _evaluated(self, field: Field, method: Method) -> list[Any]:
        chunks, patches = self._chunks(field), self.patches_per_task
        return unstack(
            evaluate(field, self.target.targets, method, chunks=chunks, patches_per_task=patches)
        )

    def _fitted(self, field: Field) -> list[Any]:
        if not self.cell_mean:
            return self._evaluated(field, self.fit)
        from plfe_pipeline.operators.methods.cell_means import cell_means

        mean, fraction = cell_means(field, self.target, chunks=self._chunks(field))
        return [self._limited(mean), fraction]

    def _limited(self, values: Any) -> Any:
        return values.clip(*inward(self.fit.limits, values.dtype)) if self.fit.limits else values

    def _labelled(
        self, array: xr.DataArray, field: Field, results: list[Any], attrs: Any, blank: Any = np.nan
    ) -> Results:
        wet, inside = self._wet_targets(array, field, results[0])
        title = attrs.get("long_name", array.name)
        companion: dict[Hashable, tuple[Any, Any]] = {}
        if self.cell_mean and len(results) > 1:
            about: Any = {"long_name": f"wet fraction of the cells of {title}", "units": "1"}
            companion[f"{array.name}_wet_fraction"] = blanked(results[1], 0, wet, inside), about
            attrs = with_area_method(attrs, "mean")
        elif len(results) > 1:
            about = error_attrs(attrs, f"estimated standard error of {title}")
            companion[f"{array.name}_error"] = blanked(results[1], np.nan, wet, inside), about
        values = blanked(results[0], blank, wet, inside, array.name)
        described = {array.name: (values, attrs), **companion}
        return {
            name: labelled_variable(data, array, field, self.target, about)
            for name, (data, about) in described.items()
        }

    def _wet_targets(self, array: xr.DataArray, field: Field, result: Any) -> tuple[Any, Any]:
        """Where the target mask is wet and where the domain is, each None if there is none."""
        wet, inside, layout = None, None, self.target.layout
        if self.target_mask is not None:
            sizes = dict(zip((*field.other_dims, *layout.dims), result.shape, strict=True))
            coords = {dim: array[dim] for dim in field.other_dims if dim in array.coords}
            dims = result_dims(array, self.grid.layout, layout)
            wet = aligned_mask(
                "target_mask", self.target_mask, sizes, coords | self.target.coords, dims
            )
        if self.domain is not None:
            frames = layout.frame, self.grid.frame
            inside = domain_mask(
                self.domain, self.target.nodes, layout.shape, frames, chunks_over(result)
            )
            inside = determined_by(
                inside, [], (self.domain, self.target.nodes, layout.shape, frames)
            )
        return wet, inside
