"""Finding each grid of an object, and deciding which of its positions are the true ones."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe_pipeline.cf.frames import Frame, definition_of
from plfe_pipeline.cf.layout import Labelled, Layout, fields_of, variables_of
from plfe_pipeline.cf.mappings import mapping_kind
from plfe_pipeline.cf.models import Model, model_of, point_of_position
from plfe_pipeline.cf.names import (
    dimension_role,
    is_true_degrees,
    meaning_of,
    units_of,
)
from plfe_pipeline.cf.positions.agreement import are_indices, is_blank, misfit
from plfe_pipeline.cf.positions.between import interpolated
from plfe_pipeline.cf.positions.candidates import PositionPair, bounds_of, position_pairs
from plfe_pipeline.cf.positions.choice import best_pair
from plfe_pipeline.cf.positions.missing import impossible
from plfe_pipeline.cf.positions.staggering import Stagger, staggered_dims
from plfe_pipeline.cf.references import referenced

# How many cells 1-D axes may be from the 2-D positions of the same nodes, and still be right.
_NOMINAL, _MISPLACED = 0.05, 0.2


def find_layout(obj: Labelled, x: Hashable = None, y: Hashable = None) -> Layout:
    """The coordinates of the object's main grid."""
    return find_layouts(obj, x, y)[0]


def find_layouts(obj: Labelled, x: Hashable = None, y: Hashable = None) -> list[Layout]:
    """Each grid that holds a variable, by its true positions. The main one is first."""
    pairs, model = position_pairs(obj, x, y), model_of(obj)
    if len(pairs) > 1:
        pairs = [pair for pair in pairs if not is_blank(pair)] or pairs
    fields, named = _placeable(obj, pairs, model), x is not None or y is not None
    made: dict[tuple[Hashable, ...], Layout] = {}

    def layout_of(name: Hashable, field: xr.Variable | None) -> Layout | None:
        if (best := best_pair(obj, pairs, model, name, field)) is None:
            return None
        alike = [
            p for p in pairs if p.dims == best.dims and p.x.ndim == 2 and p.kind == "geographic"
        ]
        degrees = None if best.x.ndim == 2 else best_pair(obj, alike, model, name, field)
        key = (*best.names, *(degrees.names if degrees else ()))
        if key not in made:
            made[key] = _settled(obj, best, degrees)
        return made[key]

    placed = {name: layout_of(name, field) for name, field in fields.items()}
    if not named and (staggers := staggered_dims(obj, model)):
        _place_staggered(placed, fields, staggers, lambda dims: layout_of(None, _over(dims)))
    held: dict[Layout, set[Hashable]] = {}
    for name, layout in placed.items():
        if layout is not None:
            held.setdefault(layout, set()).add(name)
    if not held:
        return [cast(Layout, layout_of(None, None))]

    def rank(layout: Layout) -> tuple[Any, ...]:
        own = held[layout] & fields_of(obj).keys()
        points = {model.point_of(None, layout.dims), point_of_position(layout.x.name)}
        return not own, layout.frame.kind == "plane", bool(points - {None, "centre"}), -len(own)

    main, *others = sorted(held, key=rank)
    if named:
        return [main]
    related = [main, *(other for other in others if _are_related(main, other))]
    return [_holding(layout, frozenset(held[layout])) for layout in related]


def _placeable(
    obj: Labelled, pairs: list[PositionPair], model: Model
) -> dict[Hashable, xr.Variable]:
    """The fields, and the coordinates that are a model's masks or angles."""
    variables = variables_of(obj)
    apart = {name for pair in pairs for name in pair.names}
    apart |= {name for variable in variables.values() for name in referenced(variable, "bounds")}
    support: dict[Hashable, xr.Variable] = {
        name: variables[name] for name in model.supporting & variables.keys()
    }
    return {
        name: field
        for name, field in {**fields_of(obj), **support}.items()
        if field.ndim > 1
        and (isinstance(obj, xr.DataArray) or not (name in apart or is_position(name, field)))
    }


def is_position(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a longitude or a latitude of nodes, perhaps stored at each time."""
    meaning = meaning_of(name, variable.attrs)
    if meaning is None or meaning.kind != "geographic":
        return False
    # With a third dimension it may be a field in degrees east, which has a name of its own.
    return variable.ndim <= 2 or (
        variable.ndim == 3 and (is_true_degrees(name) or not meaning.declared)
    )


def _over(dims: tuple[Hashable, ...]) -> xr.Variable:
    return xr.Variable(dims, np.empty((0,) * len(dims)))


def _holding(layout: Layout, fields: frozenset[Hashable]) -> Layout:
    degrees = layout.degrees and replace(layout.degrees, fields=fields)
    return replace(layout, fields=fields, degrees=degrees)


def _are_related(main: Layout, other: Layout) -> bool:
    """Whether a point of one grid can be found on the other."""
    if main.frame.placed and other.frame.placed:
        return True
    touching = bool({*main.dims} & {*other.dims}) or other.derived
    return main.frame.kind == other.frame.kind and (touching or main.frame.kind != "plane")


def _settled(obj: Labelled, axes: PositionPair, degrees: PositionPair | None) -> Layout:
    """The layout of a pair, or of the 2-D degrees of its nodes where the two disagree."""
    layout = _layout(obj, axes)
    if degrees is None:
        return layout
    true, frame = _layout(obj, degrees), layout.frame
    gap, names = misfit(axes, frame, degrees), f"{axes.x.name} and {axes.y.name}"
    if frame.kind == "geographic":
        # Fields in degrees, such as the origins of some parcels, are not the nodes' positions.
        listed = degrees.x.name in obj.coords or any(
            degrees.x.name in referenced(field, "coordinates") for field in fields_of(obj).values()
        )
        nominal = gap is not None and gap.exceeds(
            _NOMINAL if is_true_degrees(axes.x.name) else 1e-3
        )
        if not (nominal and (listed or not is_true_degrees(axes.x.name))):
            return layout
    wrong = gap is not None and gap.exceeds(_MISPLACED)
    fitting = frame.placed and gap is not None and not wrong
    if (
        frame.kind == "geographic"
        or (wrong and not frame.placed)
        or (are_indices(axes, frame) and not fitting)
    ):
        return replace(true, remark=f"{names} only label the rows and columns")
    if fitting:
        return layout
    if not (wrong and gap):
        return replace(layout, degrees=true)
    doubt = (
        f"The grid mapping puts {names} up to {gap.metres / 1000:,.3g} km ({gap.cells:,.2g} cells) "
        f"from {true.x.name} and {true.y.name}, so those are used as the nodes' places. "
        f"To trust the mapping, name the axes: --x {axes.x.name} --y {axes.y.name}."
    )
    true = replace(true, mapping=None, doubt=doubt, remark=f"the grid mapping misplaces {names}")
    return replace(layout, frame=replace(frame, definition=()), degrees=true, doubt=doubt)


def _layout(obj: Labelled, pair: PositionPair) -> Layout:
    x, y, mapping, kind = pair
    mapped, doubt = None if mapping is None else mapping_kind(mapping), ""
    if (mapped, kind, x.ndim) == ("rotated", "geographic", 1):
        doubt = (
            f"{x.name} and {y.name} are in degrees east and north, so the rotated pole is ignored. "
            'If they are rotated, set their units to "degrees".'
        )
    applies = mapped in (kind, None)
    definition = definition_of(mapping.attrs) if mapping is not None and applies else ()
    frame = Frame(kind, definition, units_of(x.attrs) if kind == "projected" else "")
    if x.ndim == 1:
        dims = y.dims[0], x.dims[0]
    else:
        dims = _curvilinear_dims(x, y.transpose(*x.dims), frame)
        x, y = x.transpose(*dims), y.transpose(*dims)
    return Layout(x, y, dims, frame, mapping, bounds_of(obj, x), bounds_of(obj, y), doubt=doubt)


def _place_staggered(
    placed: dict[Hashable, Layout | None],
    fields: dict[Hashable, xr.Variable],
    staggers: dict[Hashable, Stagger],
    centres_over: Callable[[tuple[Hashable, ...]], Layout | None],
) -> None:
    """Give staggered fields positions from the centres', where they have none as good."""
    derived: dict[tuple[Hashable, ...], Layout] = {}
    for name, field in fields.items():
        own = {staggers[dim].centre if dim in staggers else dim: dim for dim in field.dims}
        if staggers.keys().isdisjoint(field.dims) or not (centres := centres_over(tuple(own))):
            continue
        found, dims = placed[name], (own[centres.dims[0]], own[centres.dims[1]])
        if found and (found.x.ndim, found.frame.placed) >= (centres.x.ndim, centres.frame.placed):
            continue
        if dims not in derived:
            ty, tx = (
                staggers[dim].indices if dim in staggers else np.arange(float(size))
                for dim, size in zip(dims, centres.shape, strict=True)
            )
            derived[dims] = _shifted(centres, dims, ty, tx)
        placed[name] = derived[dims]


def _shifted(centres: Layout, dims: tuple[Hashable, Hashable], ty: Floats, tx: Floats) -> Layout:
    if centres.curvilinear:
        x, y = centres.between(ty[:, None], tx)
    else:
        lon = np.unwrap(centres.x, period=360) if centres.frame.spherical else centres.x.values
        axes = lon, centres.y.values
        x, y = (
            interpolated(a[:, None, None], t, 0)[:, 0] for a, t in zip(axes, (tx, ty), strict=True)
        )
        y = np.clip(y, -90, 90) if centres.frame.spherical else y
    return replace(replace(centres, dims=dims).with_positions(x, y), derived=True)


def _curvilinear_dims(x: xr.DataArray, y: xr.DataArray, frame: Frame) -> tuple[Hashable, Hashable]:
    """Order two dimensions as (y, x): by their names, or else by the way that each runs."""
    first, second = x.dims
    roles = dimension_role(first), dimension_role(second)
    if roles[0] != roles[1]:
        return (second, first) if roles[0] == "x" or roles[1] == "y" else (first, second)
    height = np.where(impossible(x.values, y.values, frame.spherical), np.nan, y)
    if frame.spherical:
        height = np.sin(np.radians(height))
    climbs = [np.nansum(np.abs(np.diff(height, axis=axis))) for axis in (0, 1)]
    return (second, first) if climbs[1] > climbs[0] else (first, second)
