"""From the object that a user gives to its grid and fields, and back again."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, find_layout
from plfe_pipeline.cf.metadata import is_flags
from plfe_pipeline.cf.vectors import find_pairs, is_compass, is_component
from plfe_pipeline.engine.graph.tabulation import is_lazy
from plfe_pipeline.operators.labelling import check_names
from plfe_pipeline.operators.regridding import Regridding
from plfe_pipeline.sources.detection import layout_facing, source_grid
from plfe_pipeline.sources.inventory import split_variables
from plfe_pipeline.sources.source import Source
from plfe_pipeline.targets import grids
from plfe_pipeline.targets.target_grid import TargetGrid

_UNNAMED = "field"


def grids_for(
    source: Labelled,
    refine: int | None,
    like: Labelled | None,
    steps: tuple[float, float] | None,
    names: tuple[Hashable, Hashable],
    reach: int,
    chunked: bool,
) -> tuple[Source, TargetGrid]:
    """The source's grid and the result's."""
    if sum(option is not None for option in (refine, like, steps)) != 1:
        raise InputError("Give exactly one of refine, like and resolution.")
    if like is not None:
        grid, target = _grids_like(source, like, names, reach)
    else:
        grid, lazy = source_grid(source, *names), chunked or is_lazy(source)
        if steps is not None:
            target = grids.by_resolution(source, grid, steps, reach=reach, lazy=lazy)
        elif refine is not None:
            target = grids.by_refinement(source, grid, refine, lazy=lazy)
    check_names(source, grid.layout, target)
    return grid, target


def _grids_like(
    source: Labelled, like: Labelled, names: tuple[Hashable, Hashable], reach: int
) -> tuple[Source, TargetGrid]:
    own = find_layout(source, *names).frame
    try:
        shared = (name if name in getattr(like, "coords", ()) else None for name in names)
        layout = layout_facing(like, own, *shared)
    except InputError as fault:
        raise InputError(f"like: {fault}") from None
    grid = source_grid(source, *names, facing=layout.frame)
    return grid, grids.by_example(like, layout, grid, reach=reach)


def variables_on(
    source: Labelled, grid: Source
) -> tuple[dict[Hashable, xr.DataArray], dict[Hashable, xr.Variable]]:
    """The fields, and the variables that pass through."""
    if isinstance(source, xr.DataArray):
        name = _UNNAMED if source.name is None or source.name in source.coords else source.name
        return {name: source.rename(name)}, {}
    gridded, passed = split_variables(source, grid.layout)
    fields = {name: source[name] for name in gridded}
    return fields, {name: source.variables[name] for name in passed}


def each_field(
    job: Regridding,
    fields: Mapping[Hashable, xr.DataArray],
    passed: Mapping[Hashable, xr.Variable],
    vectors: Any,
    nearest: Any,
) -> tuple[dict[Hashable, xr.Variable], dict[str, Any]]:
    """The results for all fields, and a record of which were vectors and which labels."""
    labels = _taken_from_nearest(fields, nearest)
    pairs = find_pairs({name: a for name, a in fields.items() if name not in labels}, vectors)
    made: dict[Hashable, dict[Hashable, xr.Variable]] = {}
    for pair in pairs:
        made |= job.vector(fields[pair.names[0]], fields[pair.names[1]], pair.compass)
    variables: dict[Hashable, xr.Variable] = {}
    for name, array in fields.items():
        if name in made or name in labels:
            results = made.get(name) or job.labels(array)
        elif vectors is None and is_component(array):
            results = job.component(array, is_compass(array))
        else:
            results = job.scalar(array)
        if clash := (results.keys() - {name}) & {*fields, *passed}:
            raise InputError(
                f"The source already has a variable {clash.pop()!r}. Rename or drop it."
            )
        variables |= results
    return variables, {"vectors": [pair.names for pair in pairs] or None, "nearest": labels or None}


def _taken_from_nearest(fields: Mapping[Hashable, xr.DataArray], nearest: Any) -> list[Hashable]:
    if nearest is True:
        return list(fields)
    named = (
        list(nearest) if isinstance(nearest, list | tuple | set) else [nearest] if nearest else []
    )
    for name in named:
        if name not in fields:
            known = ", ".join(map(str, fields))
            raise InputError(f"nearest names {name!r}, which is not among the fields: {known}.")
    return [
        name
        for name, array in fields.items()
        if name in named or array.dtype.kind not in "iufc" or is_flags(array)
    ]


def named_mask(option: str, mask: Any, holder: Labelled | None) -> Any:
    """The mask itself, if it is given by its name in `holder`."""
    if not isinstance(mask, str):
        return mask
    if holder is None or mask not in (holder if isinstance(holder, xr.Dataset) else holder.coords):
        where = "the source" if option == "mask" else "like"
        raise InputError(f"{option}={mask!r} is not a variable of {where}.")
    return holder[mask]


def as_given(dataset: xr.Dataset, source: Labelled, several: bool) -> Labelled:
    """The result as the kind of object that the source is, unless it has several parts."""
    if isinstance(source, xr.Dataset) or several:
        return dataset
    (array,) = dataset.data_vars.values()
    array.name = source.name
    return array
