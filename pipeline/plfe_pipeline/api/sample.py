"""`plfe.sample`: the values of fields at scattered points."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe.gridded.evaluate import Request
from plfe.reference.spectra import Matern
from plfe_pipeline import options
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.metadata import gridless_attrs, unpacked_attrs
from plfe_pipeline.cf.quantities import with_methods_along
from plfe_pipeline.cf.references import terms_as_variables
from plfe_pipeline.engine.graph.tiles import unstack
from plfe_pipeline.operators.features import collection_attrs, method_names
from plfe_pipeline.operators.labelling import finished, labelled_dataset
from plfe_pipeline.operators.methods.point_values import Limits, Method, PointValues
from plfe_pipeline.operators.regridding import Regridding, Results
from plfe_pipeline.operators.tiles.slices import evaluate_on_slices
from plfe_pipeline.operators.variables import as_given, each_field, named_mask, variables_on
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.targets.points import POINT, ROW, Placed, place


def sample(
    source: Labelled,
    points: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    x: Hashable = None,
    y: Hashable = None,
    extend: int = 0,
    domain: Any = None,
    mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    nearest: Sequence[Hashable] | bool | None = None,
    limits: Limits | None = None,
    prior: str | Matern = "auto",
    error: bool = False,
) -> Any:
    """The values of a field at scattered points, from the same fits as `regrid`.

    A point on land, off the grid or with no position gives NaN. A column named after another
    dimension, such as time or depth, consumes it by linear interpolation; beyond the dimension's
    range, or where either neighbouring slice is land, the value is NaN. Other columns are ignored.

    Args:
        source: A DataArray or Dataset on a rectilinear or curvilinear grid.
        points: A DataFrame, a Dataset, a dict of columns, or the path of a CSV, Parquet or NetCDF
            file. Positions are the grid's own coordinates, or longitude and latitude.
        columns: The column for a coordinate or dimension where its name does not say, such as
            `{"lon": "east", "time": "date"}`. `{"time": None}` keeps that dimension.
        x: The name of the source's x or longitude, if it is not found.
        y: The name of its y or latitude.
        extend: Also give values within this many source cells of a wet node, as for a tide gauge
            just inside the model's coast.
        domain: A `plfe.Domain`. Source nodes outside it are ignored and points outside it blank.
        mask: True where the source is wet, for land that is not NaN: an array, or the name of one
            of the source's variables.
        vectors: Pairs of components, such as [("u", "v")]. At longitudes and latitudes they come
            back eastward and northward. By default they are found by CF standard name.
        nearest: Names of variables that take the nearest node and slice and keep their type, or
            True for all. Booleans, CF flags, times and text always do.
        limits: (low, high) to keep fitted values within. Either may be None.
        prior: "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
            operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
        error: Add `<name>_error`, the estimated standard error of the horizontal fit.

    Returns:
        The kind of object that was given, or a Dataset with `error`, with the points in their
        order along the dimension `point`. It is lazy if the source is.
    """
    extend = options.whole_number("extend", extend, 0, options.MAX_EXTEND)
    request = Request(("value", "error")[: 1 + bool(error)], options.checked_prior(prior), extend)
    fit = PointValues(request, options.checked_limits(limits))
    source = terms_as_variables(source)
    placed = place(source, points, columns, (x, y), extend)
    grid, target = placed.grid, placed.destination
    fields, passed = variables_on(source, grid)
    wet = named_mask("mask", mask, source)
    job = _Sampling(grid, target, fit, False, wet, None, domain, None, None, placed.positions)
    variables, chosen = each_field(job, fields, passed, vectors, nearest)
    if clash := variables.keys() & target.coords.keys():
        raise InputError(f"The variable {clash.pop()!r} is named like a coordinate. Rename it.")

    consumed = set(placed.positions)
    for name, variable in passed.items():
        if (carried := _at_points(variable, placed)) is not None:
            variables[name] = carried
    rest = source.drop_vars([k for k, c in source.coords.items() if consumed & set(c.dims)])
    dataset = labelled_dataset(variables, rest, grid.layout, target)
    result = as_given(dataset, source, several=bool(error))
    if isinstance(result, xr.Dataset):
        result.attrs = collection_attrs(result, consumed)
    return finished(result, "sample", chosen | job.parameters)


@dataclass(frozen=True, eq=False)
class _Sampling(Regridding):
    """Regridding onto a single row of targets, each of which has its own slices."""

    positions: Mapping[Hashable, Floats]

    def _evaluated(self, field: Field, method: Method) -> list[Any]:
        targets: Any = self.target.targets
        results = evaluate_on_slices(field, targets.ty, targets.tx, self.positions, method)
        return [result[..., None, :] for result in unstack(results)]

    def _labelled(
        self, array: xr.DataArray, field: Field, results: list[Any], attrs: Any, blank: Any = np.nan
    ) -> Results:
        kept = tuple(dim for dim in field.other_dims if dim not in self.positions)
        one_slice = array.isel(dict.fromkeys(set(field.other_dims) - set(kept), 0))
        attrs = with_methods_along(attrs, method_names(array, self.grid.dims, self.positions))
        made = super()._labelled(one_slice, replace(field, other_dims=kept), results, attrs, blank)
        return {name: variable.squeeze(ROW) for name, variable in made.items()}


def _at_points(variable: xr.Variable, placed: Placed) -> xr.Variable | None:
    """A variable off the grid, interpolated along any consumed dimensions; None if it cannot be."""
    for dim, t in placed.positions.items():
        if dim not in variable.dims:
            continue
        if variable.dtype.kind not in "iuf" or variable.ndim > len(
            set(variable.dims) & {*placed.positions, POINT}
        ):
            return None
        known = np.nan_to_num(t)
        below, above = (
            variable.isel({dim: xr.Variable(POINT, end(known).astype(int))})
            for end in (np.floor, np.ceil)
        )
        variable = below.copy(data=(below + (above - below) * xr.Variable(POINT, t % 1)).data)
        variable.attrs, variable.encoding = gridless_attrs(unpacked_attrs(variable)), {}
    return variable
