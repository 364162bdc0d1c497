"""The pairs of an object's coordinates that could be its horizontal positions."""

import itertools
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.frames import is_length
from plfe_pipeline.cf.layout import Labelled, fields_of, variables_of
from plfe_pipeline.cf.mappings import GridMapping, mapping_for, mapping_kind, mappings_in
from plfe_pipeline.cf.meshes.description import healpix_side
from plfe_pipeline.cf.metadata import fitted_attrs, is_packed, unpack
from plfe_pipeline.cf.names import (
    Kind,
    Role,
    axis_role,
    has_compass_units,
    is_true_degrees,
    meaning_of,
    units_of,
)
from plfe_pipeline.cf.references import referenced

HOW_TO_NAME = "Name them with x= and y= (--x and --y)."


class PositionPair(NamedTuple):
    """Two coordinates that span a grid, with the grid mapping that goes with them."""

    x: xr.DataArray
    y: xr.DataArray
    mapping: xr.DataArray | None
    kind: Kind

    @property
    def names(self) -> tuple[Hashable, Hashable]:
        return self.x.name, self.y.name

    @property
    def dims(self) -> set[Hashable]:
        return {*self.x.dims, *self.y.dims}


def position_pairs(obj: Labelled, x: Hashable, y: Hashable) -> list[PositionPair]:
    """Every pair that spans a grid, among the coordinates that `x` and `y` name if they do."""
    if not isinstance(obj, Labelled):
        raise InputError(f"Expected an xarray DataArray or Dataset, not {type(obj).__name__}.")
    xs, ys = _candidates(obj, "x", x), _candidates(obj, "y", y)
    mappings = mappings_in(fields_of(obj), variables_of(obj))
    pairs = _pairs(xs, ys, mappings)
    if all(pair.kind == "plane" for pair in pairs):
        pairs = _pairs([*map(_once, xs)], [*map(_once, ys)], mappings)
    if not pairs:
        raise InputError(_why_no_grid(obj, xs, ys))
    return pairs


def steps_in_place(obj: Labelled, x: Hashable, y: Hashable) -> tuple[Hashable, list[slice]] | None:
    """For a grid that moves, the dimension of its steps and the runs in which it stands still."""
    xs, ys = _candidates(obj, "x", x), _candidates(obj, "y", y)
    stacked = [(a, b) for a in xs for b in ys if _is_stacked(a) and a.dims == b.dims]
    if not stacked or any(pair.kind != "plane" for pair in _pairs(xs, ys, [])):
        return None
    if not any(map(_changes, stacked[0])):
        return None
    moved = np.any([_differs(_probes(position)) for position in stacked[0]], axis=0)
    cuts = [0, *(np.flatnonzero(moved) + 1).tolist(), len(moved) + 1]
    return stacked[0][0].dims[0], [slice(*ends) for ends in itertools.pairwise(cuts)]


def _is_stacked(position: xr.DataArray) -> bool:
    return position.ndim == 3 and is_true_degrees(position.name, position.attrs)


def _once(position: xr.DataArray) -> xr.DataArray:
    """2-D degrees that are stored again at each time, as WRF and joined files have them."""
    return position[0] if _is_stacked(position) and not _changes(position) else position


def _changes(position: xr.DataArray) -> bool:
    """Whether stacked positions differ, judged at a few of their steps."""
    steps = np.unique(np.linspace(0, len(position) - 1, 16).astype(int))
    return bool(_differs(_probes(position[steps])).any())


def _probes(position: xr.DataArray) -> np.ndarray:
    """A few nodes of each step."""
    tall, wide = position.shape[1:]
    return position[:, :: max(tall // 4, 1), :: max(wide // 4, 1)].values.astype(float)


def _differs(probes: np.ndarray) -> np.ndarray:
    """Whether each step's positions differ from those of the one before."""
    return np.diff(np.nan_to_num(probes), axis=0).any(axis=(1, 2))


def _stem(position: xr.DataArray) -> str:
    return re.sub(r"long(itude)?|lon|lat(itude)?|glam|gphi", "*", str(position.name).lower())


def _pairs(
    xs: list[xr.DataArray], ys: list[xr.DataArray], mappings: list[GridMapping]
) -> list[PositionPair]:
    spanning = [pair for pair in itertools.product(xs, ys) if _span_a_grid(*pair)]
    # Staggered grids can share their dimensions. TLONG goes with TLAT, and not with ULAT.
    alike = [(x, y) for x, y in spanning if x.ndim == 2 and _stem(x) == _stem(y)]
    taken = [{pair[side].name for pair in alike} for side in (0, 1)]
    crossed = [(x, y) for x, y in spanning if x.name in taken[0] and y.name in taken[1]]
    names = {(x.name, y.name) for x, y in crossed} - {(x.name, y.name) for x, y in alike}
    spanning = [(x, y) for x, y in spanning if (x.name, y.name) not in names]
    mapped = [(x, y, mapping_for(x, y, mappings)) for x, y in spanning]
    return [PositionPair(*parts, _kind(*parts)) for parts in mapped]


def _candidates(obj: Labelled, role: Role, named: Hashable) -> list[xr.DataArray]:
    variables = variables_of(obj)
    for dim in obj.dims:
        if dim not in variables and (dim == named or str(dim).lower() == role):
            variables[dim] = xr.Variable(dim, np.arange(obj.sizes[dim]))
    if named is not None:
        if named not in variables:
            raise InputError(
                f"{role}={named!r} is not a coordinate. There are: {listing(variables)}."
            )
        return [_bare(named, variables[named])]
    bounds = {name for variable in variables.values() for name in referenced(variable, "bounds")}
    found = [
        _bare(name, variable)
        for name, variable in variables.items()
        if axis_role(name, variable.attrs) == role and name not in bounds
    ]
    return [_in_true_units(position, found, role) for position in found]


def _in_true_units(
    position: xr.DataArray, all_found: list[xr.DataArray], role: Role
) -> xr.DataArray:
    """Degrees that are labelled as metres, as the true metres of the same nodes show them to be."""
    if not (is_true_degrees(position.name) and is_length(units_of(position.attrs))):
        return position
    if not any(c.dims == position.dims and not is_true_degrees(c.name) for c in all_found):
        return position
    limit, units = (360, "degrees_east") if role == "x" else (90, "degrees_north")
    return position.assign_attrs(units=units) if abs(position).max() <= limit else position


def _bare(name: Hashable, variable: xr.Variable) -> xr.DataArray:
    """The variable without other coordinates, and without an axis along which it has one value."""
    variable = variable.to_base_variable()
    spare = [dim for dim in variable.dims[:-2] if variable.sizes[dim] == 1]
    array = xr.DataArray(variable.squeeze(spare) if spare else variable, name=name)
    array.encoding = dict(variable.encoding)
    return _unpacked(array)


def _unpacked(position: xr.DataArray) -> xr.DataArray:
    """A position of a file that was opened undecoded, with its packing applied."""
    if not (is_packed(position.attrs) and position.dtype.kind in "iuf"):
        return position
    values, attrs = unpack(position.data, position.attrs), fitted_attrs(position.attrs)
    if bounds := referenced(position, "bounds"):
        attrs["bounds"] = bounds[0]
    return xr.DataArray(values, dims=position.dims, name=position.name, attrs=attrs)


def bounds_of(obj: Labelled, coordinate: xr.DataArray) -> xr.DataArray | None:
    variables = variables_of(obj)
    for name in referenced(coordinate, "bounds"):
        if name in variables and set(coordinate.dims) < set(variables[name].dims):
            bounds = variables[name].transpose(*coordinate.dims, ...)
            if bounds.shape == (*coordinate.shape, 2 * coordinate.ndim):
                return _unpacked(xr.DataArray(bounds, name=name))
    return None


def _span_a_grid(x: xr.DataArray, y: xr.DataArray) -> bool:
    if x.ndim == y.ndim == 1:
        return x.dims != y.dims
    return x.ndim == y.ndim == 2 and set(x.dims) == set(y.dims) and x.name != y.name


def _why_no_grid(obj: Labelled, xs: list[xr.DataArray], ys: list[xr.DataArray]) -> str:
    if xs and ys:
        x, y = xs[0], ys[0]
        if x.ndim == 3 and x.dims == y.dims:
            return (
                f"{x.name} and {y.name} change along {x.dims[0]!r}, as those of a moving nest do. "
                f"Select one with --isel {x.dims[0]}=0, or with isel in Python."
            )
        return (
            f"{x.name} {x.dims} and {y.name} {y.dims} do not form a horizontal grid, which needs "
            "two 1-D axes or two 2-D arrays. A mesh needs two lists along one dimension."
        )
    missing = " or ".join(
        what for what, found in (("x (longitude)", xs), ("y (latitude)", ys)) if not found
    )
    names = listing({*obj.dims, *obj.coords})
    mesh = "If it is on a mesh that another file describes, give that as mesh= (--mesh FILE)."
    if cells := [size for size in obj.sizes.values() if size > 48 and healpix_side(size)]:
        mesh += f" If its {cells[0]} cells are HEALPix's, say 'healpix-nested' or 'healpix-ring'."
    return f"Found no horizontal axes: there is no {missing} among {names}. {HOW_TO_NAME} {mesh}"


def listing(names: Any) -> str:
    return ", ".join(sorted(map(str, names))) or "nothing"


def _kind(x: xr.DataArray, y: xr.DataArray, mapping: xr.DataArray | None) -> Kind:
    meanings = [meaning for c in (x, y) if (meaning := meaning_of(c.name, c.attrs))]
    kinds = {meaning.kind for meaning in meanings}
    kind = kinds.pop() if len(kinds) == 1 else "plane"
    mapped = None if mapping is None else mapping_kind(mapping)
    if x.ndim == 1 and mapped == "rotated":
        # Other tools leave the mapping behind when they regrid to true degrees.
        true = has_compass_units(x.attrs) and is_true_degrees(x.name, {"units": x.attrs["units"]})
        return kind if true else mapped
    if kind == "plane" and mapping is not None:
        return mapped or "projected"
    return kind


def covers(field: xr.Variable, x: xr.DataArray, y: xr.DataArray) -> bool:
    return {*x.dims, *y.dims} <= set(field.dims)


def lies_on(field: xr.Variable, x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether a field may be on this grid. Staggered grids can share their dimensions."""
    listed = set(referenced(field, "coordinates"))
    says_where = x.ndim == 2 and any(map(is_true_degrees, listed))
    return covers(field, x, y) and (not says_where or {x.name, y.name} <= listed)
