"""Finding the horizontal coordinates of an xarray object."""

import itertools
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame, definition_of, short_way, unit_vectors
from plfe_pipeline.cf.mappings import GridMapping, mapping_for, mapping_kind, mappings_in
from plfe_pipeline.cf.metadata import fitted_attrs, is_packed, unpack
from plfe_pipeline.cf.names import (
    Kind,
    Role,
    axis_role,
    dimension_role,
    has_compass_units,
    identified,
    is_true_degrees,
    meaning_of,
    units_of,
)
from plfe_pipeline.cf.references import referenced

Labelled = xr.DataArray | xr.Dataset
_HOW = "Name them with x= and y= (--x and --y)."


@dataclass(frozen=True, eq=False)
class Layout:
    """The horizontal coordinates as they are stored. Those in 2-D have the dimensions `dims`."""

    x: xr.DataArray
    y: xr.DataArray
    dims: tuple[Hashable, Hashable]  # (y, x)
    frame: Frame
    mapping: xr.DataArray | None = None
    x_bounds: xr.DataArray | None = None  # CF cell bounds, with the vertices last
    y_bounds: xr.DataArray | None = None
    # The longitudes and latitudes of the same nodes, where the frame does not say where they are.
    degrees: "Layout | None" = None

    @property
    def curvilinear(self) -> bool:
        return self.x.ndim == 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.sizes[self.dims[0]], self.x.sizes[self.dims[1]]

    def facing(self, frame: Frame | None) -> "Layout":
        """These coordinates, or the degrees where only they can be related to `frame`."""
        foreign = frame is not None and frame.placed and frame.kind != self.frame.kind
        return self.degrees if foreign and self.degrees else self

    @property
    def own_mapping(self) -> xr.DataArray | None:
        """The grid mapping for other nodes in the same frame, if it is for these coordinates."""
        if self.mapping is None or not self.frame.definition:
            return None
        mapping = self.mapping.copy(deep=False)
        mapping.attrs = {k: v for k, v in mapping.attrs.items() if k != "GeoTransform"}
        return mapping

    def with_positions(
        self, x: Any, y: Any, names: tuple[Hashable, Hashable] | None = None
    ) -> "Layout":
        """Other nodes in this frame, with the attributes that CF asks for. `names` are for axes."""
        dims = self.dims if names is None else (names[1], names[0])
        axes = []
        for which, (values, before) in enumerate(((x, self.x), (y, self.y))):
            attrs = identified(fitted_attrs(before.attrs), self.frame.kind, which)
            if values.ndim == 1:
                attrs.setdefault("axis", "XY"[which])
            over = dims if values.ndim == 2 else [dims[1 - which]]
            name = before.name if names is None else names[which]
            axes.append(xr.DataArray(values, dims=over, name=name, attrs=attrs))
        return Layout(axes[0], axes[1], dims, self.frame, self.own_mapping)


class _Pair(NamedTuple):
    """Two coordinates that span a grid, with the grid mapping that goes with them."""

    x: xr.DataArray
    y: xr.DataArray
    mapping: xr.DataArray | None
    kind: Kind


def find_layout(
    obj: Labelled, x: Hashable = None, y: Hashable = None, *, true_degrees: bool = False
) -> Layout:
    """Find the horizontal coordinates, or with `true_degrees` the longitude and latitude."""
    if not isinstance(obj, Labelled):
        raise InputError(f"Expected an xarray DataArray or Dataset, not {type(obj).__name__}.")
    xs, ys = _candidates(obj, "x", x), _candidates(obj, "y", y)
    mappings = mappings_in(_fields(obj), variables_of(obj))
    pairs = _pairs(xs, ys, mappings)
    if all(pair.kind == "plane" for pair in pairs):
        pairs = _pairs([*map(_once, xs)], [*map(_once, ys)], mappings)
    if true_degrees:
        pairs = [pair for pair in pairs if pair.kind == "geographic"]
    if not pairs:
        raise InputError(_why_no_grid(obj, xs, ys))
    found_x, found_y, mapping, kind = _best(obj, pairs)
    mapped = None if mapping is None else mapping_kind(mapping)
    if (mapped, kind, found_x.ndim) == ("rotated", "geographic", 1):
        warnings.warn(
            f"{found_x.name} and {found_y.name} are in degrees east and north, so the rotated "
            'pole is ignored. If they are rotated, set their units to "degrees".',
            PlfeWarning,
            stacklevel=1,
        )
    applies = mapped in (kind, None)
    definition = definition_of(mapping.attrs) if mapping is not None and applies else ()
    frame = Frame(kind, definition, units_of(found_x.attrs) if kind == "projected" else "")
    if found_x.ndim == 1:
        dims = found_y.dims[0], found_x.dims[0]
    else:
        dims = _curvilinear_dims(found_x, found_y.transpose(*found_x.dims), frame)
        found_x, found_y = found_x.transpose(*dims), found_y.transpose(*dims)
    bounds = _bounds(obj, found_x), _bounds(obj, found_y)
    degrees = None
    if not frame.placed and x is None and y is None:
        with suppress(InputError):
            degrees = find_layout(obj, true_degrees=True)
    return Layout(found_x, found_y, dims, frame, mapping, *bounds, degrees)


def variables_of(obj: Labelled) -> dict[Hashable, xr.Variable]:
    """A Dataset's variables, or a DataArray's coordinates."""
    return dict(obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables)


def _fields(obj: Labelled) -> dict[Hashable, xr.Variable]:
    return dict(obj.data_vars.variables) if isinstance(obj, xr.Dataset) else {None: obj.variable}


def _pairs(
    xs: list[xr.DataArray], ys: list[xr.DataArray], mappings: list[GridMapping]
) -> list[_Pair]:
    spanning = [pair for pair in itertools.product(xs, ys) if _span_a_grid(*pair)]
    mapped = [(x, y, mapping_for(x, y, mappings)) for x, y in spanning]
    return [_Pair(*parts, _kind(*parts)) for parts in mapped]


def _candidates(obj: Labelled, role: Role, named: Hashable) -> list[xr.DataArray]:
    variables = variables_of(obj)
    for dim in obj.dims:
        if dim not in variables and (dim == named or str(dim).lower() == role):
            variables[dim] = xr.Variable(dim, np.arange(obj.sizes[dim]))
    if named is not None:
        if named not in variables:
            raise InputError(
                f"{role}={named!r} is not a coordinate. There are: {_list(variables)}."
            )
        return [_bare(named, variables[named])]
    bounds = {name for variable in variables.values() for name in referenced(variable, "bounds")}
    return [
        _bare(name, variable)
        for name, variable in variables.items()
        if axis_role(name, variable.attrs) == role and name not in bounds
    ]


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


def _once(position: xr.DataArray) -> xr.DataArray:
    """2-D degrees that are stored again at each time, as WRF and joined files have them."""
    if position.ndim != 3 or not is_true_degrees(position.name, position.attrs):
        return position
    return position[0] if position[0].equals(position[-1]) else position


def _bounds(obj: Labelled, coordinate: xr.DataArray) -> xr.DataArray | None:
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
        return (
            f"{x.name} {x.dims} and {y.name} {y.dims} do not form a horizontal grid, which needs "
            "two 1-D axes or two 2-D arrays. For values at scattered points, see plfe.sample."
        )
    missing = " or ".join(
        what for what, found in (("x (longitude)", xs), ("y (latitude)", ys)) if not found
    )
    names = _list({*obj.dims, *obj.coords})
    return f"Found no horizontal axes: there is no {missing} among {names}. {_HOW}"


def _list(names: Any) -> str:
    return ", ".join(sorted(map(str, names))) or "nothing"


def _best(obj: Labelled, pairs: list[_Pair]) -> _Pair:
    """The pair that says most about where the nodes are."""
    if len(pairs) == 1:
        return pairs[0]
    positions = {c.name for pair in pairs for c in pair[:2]}
    fields = {name: field for name, field in _fields(obj).items() if name not in positions}

    def rank(pair: _Pair) -> tuple[Any, ...]:
        meanings = [meaning_of(c.name, c.attrs) for c in pair[:2]]
        return (
            not any(_covers(field, pair.x, pair.y) for field in fields.values()),
            len({meaning.kind for meaning in meanings if meaning}) > 1,
            pair.kind == "plane",
            pair.x.ndim,
            not any(lies_on(field, pair.x, pair.y) for field in fields.values()),
            -sum(meaning.declared for meaning in meanings if meaning),
            -sum(c.name in obj.dims for c in pair[:2]),
            -sum(c.name in obj.coords for c in pair[:2]),
        )

    best, *others = sorted(pairs, key=rank)
    if rivals := [pair for pair in others if rank(pair) == rank(best)]:
        raise InputError(_which_grid([best, *rivals], fields))
    return next((pair for pair in others if _is_nominal(best, pair)), best)


def _covers(field: xr.Variable, x: xr.DataArray, y: xr.DataArray) -> bool:
    return {*x.dims, *y.dims} <= set(field.dims)


def lies_on(field: xr.Variable, x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether a field may be on this grid. Staggered grids can share their dimensions."""
    listed = set(referenced(field, "coordinates"))
    says_where = x.ndim == 2 and any(map(is_true_degrees, listed))
    return _covers(field, x, y) and (not says_where or {x.name, y.name} <= listed)


def _which_grid(pairs: list[_Pair], fields: dict[Hashable, xr.Variable]) -> str:
    held = {
        f"({x.name}, {y.name})": [name for name, field in fields.items() if lies_on(field, x, y)]
        for x, y, *_ in pairs
    }
    if len(set(map(tuple, held.values()))) == 1:
        return f"There are several horizontal grids that fit: {', '.join(held)}. {_HOW}"
    grids = "; ".join(
        f"{_list(names[:5])}{' and more' * (len(names) > 5)} on {grid}"
        for grid, names in held.items()
    )
    first = next((names[0] for names in held.values() if names), "")
    return (
        f"The variables are on several horizontal grids: {grids}. Take one grid's variables at a "
        f"time, as with --var {first}, or ds[[{first!r}]] in Python."
    )


def _is_nominal(axes: _Pair, full: _Pair) -> bool:
    """Whether 1-D axes in degrees only label a curved grid, as a tripolar model's do."""
    (x, y), (lon, lat) = axes[:2], full[:2]
    if lon.ndim != 2 or set(lon.dims) != {*x.dims, *y.dims} or is_true_degrees(x.name):
        return False
    if not axes.kind == full.kind == "geographic":
        return False
    return bool(abs(short_way(lon - x)).max() + abs(lat - y).max() > 1e-3)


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


def _curvilinear_dims(x: xr.DataArray, y: xr.DataArray, frame: Frame) -> tuple[Hashable, Hashable]:
    """Order two dimensions as (y, x): by their names, or else by the way that each runs."""
    first, second = x.dims
    roles = dimension_role(first), dimension_role(second)
    if roles[0] != roles[1]:
        return (second, first) if roles[0] == "x" or roles[1] == "y" else (first, second)
    height = np.asarray(y, float)
    if frame.spherical:
        height = unit_vectors(np.asarray(x), height)[..., 2]
    climbs = [np.abs(np.diff(height, axis=axis)).sum() for axis in (0, 1)]
    return (second, first) if climbs[1] > climbs[0] else (first, second)
