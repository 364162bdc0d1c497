"""`plfe.regrid`: a field, or every field of a Dataset, on another grid."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe.gridded.evaluate import Request
from plfe.reference.spectra import Matern
from plfe_pipeline.grids import target_grids
from plfe_pipeline.grids.destination import Destination
from plfe_pipeline.grids.discovery import Labelled, find_layout
from plfe_pipeline.grids.fields import split_variables
from plfe_pipeline.grids.grid import Grid
from plfe_pipeline.grids.labelling import check_names, labelled_dataset, result_dims
from plfe_pipeline.grids.limits import check_target
from plfe_pipeline.grids.metadata import record
from plfe_pipeline.grids.source import layout_facing, source_grid
from plfe_pipeline.grids.tabulation import is_lazy
from plfe_pipeline.grids.vectors import find_pairs
from plfe_pipeline.operations import options
from plfe_pipeline.operations.methods import Fit, Limits
from plfe_pipeline.operations.regridding import Regridding

_UNNAMED = "field"


def regrid(
    source: Labelled,
    *,
    refine: int | None = None,
    like: Labelled | None = None,
    resolution: float | tuple[float, float] | None = None,
    x: Hashable = None,
    y: Hashable = None,
    extend: int = 0,
    domain: Any = None,
    mask: Any = None,
    target_mask: Any = None,
    vectors: Sequence[tuple[Hashable, Hashable]] | None = None,
    nearest: Sequence[Hashable] | bool | None = None,
    cell_mean: bool = False,
    limits: Limits | None = None,
    prior: str | Matern = "auto",
    error: bool = False,
    chunks: Mapping[Hashable, int] | tuple[int, int] | int | str | None = None,
    patches_per_task: int | None = None,
) -> Any:
    """Put a field on another grid, keeping its coast.

    NaN is land. A target has a value if one of its nearest source nodes has one, and that value
    comes only from water that is joined to the node. Give one of `refine`, `like` and `resolution`.

    Args:
        source: A DataArray or Dataset on a rectilinear or curvilinear grid.
        refine: Cut each cell into this many parts each way. n nodes become (n - 1) * refine + 1,
            or n * refine around a closed longitude.
        like: An xarray object whose horizontal coordinates the result takes, in any CRS.
        resolution: The step, or (dx, dy), in the coordinates' units. Nodes start at the source's
            first. A curvilinear source gives a regular grid at multiples of the step.
        x: The name of the source's x or longitude, if it is not found.
        y: The name of its y or latitude.
        extend: Also fill targets within this many source cells of a wet node.
        domain: A `plfe.Domain`. Source nodes outside it are ignored and targets outside it blank.
        mask: True where the source is wet, for land that is not NaN: an array over some of the
            source's dimensions, or the name of one of its variables.
        target_mask: True where the target is wet. The rest is blank, and wet targets that get no
            value raise a warning when they are computed.
        vectors: Pairs of components, such as [("u", "v")], to carry over poles and to turn to the
            target's axes. By default they are found by CF standard name; [] finds none.
        nearest: Names of variables that take the nearest node and keep their type, or True for
            all. Booleans, CF flags, times and text always do.
        cell_mean: Give the mean over the wet part of each target cell, and add
            `<name>_wet_fraction`. This is conservative, and the way to coarsen.
        limits: (low, high) to keep fitted values within. Either may be None.
        prior: "auto" chooses a spectrum for each patch. A `plfe.Matern` fixes one, which makes the
            operator linear. "paper" is a least-squares fit in Zhao and Wang's flat band.
        error: Add `<name>_error`, the estimated standard error.
        chunks: Makes the result lazy, with this many points in a chunk: a mapping by dimension,
            one number or a (y, x) pair for the horizontal ones, or "auto".
        patches_per_task: How many cells of the patch lattice a task takes; by default a chunk's.

    Returns:
        The kind of object that was given, or a Dataset with `error` or `cell_mean`. It is lazy if
        the source is.
    """
    refine = None if refine is None else options.whole_number("refine", refine, 1)
    steps = None if resolution is None else options.checked_steps(resolution)
    extend = options.whole_number("extend", extend, 0, options.MAX_EXTEND)
    if patches_per_task is not None:
        patches_per_task = options.whole_number("patches_per_task", patches_per_task, 1)
    if cell_mean and (error or extend):
        raise InputError(
            "cell_mean takes neither error nor extend: it averages the wet part alone."
        )
    request = Request(("value", "error")[: 1 + bool(error)], options.checked_prior(prior), extend)
    fit = Fit(request, options.checked_limits(limits))

    grid, target = _grids(source, refine, like, steps, (x, y), extend, chunks is not None)
    fields, passed = _variables(source, grid)
    labels = _taken_from_nearest(fields, nearest)
    pairs = find_pairs({name: a for name, a in fields.items() if name not in labels}, vectors)
    for array in fields.values():
        check_target(*target.shape, array.size // math.prod(grid.layout.shape))
    dims = {d: None for a in fields.values() for d in result_dims(a, grid.layout, target.layout)}
    job = Regridding(
        grid,
        target,
        fit,
        bool(cell_mean),
        _named("mask", mask, source),
        _named("target_mask", target_mask, like),
        domain,
        options.checked_chunks(chunks, list(dims), target.layout.dims),
        patches_per_task,
    )

    made: dict[Hashable, dict[Hashable, xr.Variable]] = {}
    for pair in pairs:
        made |= job.vector(fields[pair.names[0]], fields[pair.names[1]], pair.compass)
    variables: dict[Hashable, xr.Variable] = {}
    for name, array in fields.items():
        results = made.get(name) or (job.labels if name in labels else job.scalar)(array)
        if clash := (results.keys() - {name}) & {*fields, *passed}:
            raise InputError(
                f"The source already has a variable {clash.pop()!r}. Rename or drop it."
            )
        variables |= results
    dataset = labelled_dataset(variables | passed, source, grid.layout, target)
    parameters = {
        "refine": refine,
        "resolution": steps,
        "like": None
        if like is None
        else dict(zip(map(str, target.layout.dims), target.shape, strict=True)),
        "vectors": [pair.names for pair in pairs] or None,
        "nearest": labels or None,
    }
    result = _as_given(dataset, source, several=bool(error or cell_mean))
    result.attrs = record(result.attrs, "regrid", **parameters, **job.parameters)
    return result


def _grids(
    source: Labelled,
    refine: int | None,
    like: Labelled | None,
    steps: tuple[float, float] | None,
    names: tuple[Hashable, Hashable],
    reach: int,
    chunked: bool,
) -> tuple[Grid, Destination]:
    """The source's grid and the result's."""
    if sum(option is not None for option in (refine, like, steps)) != 1:
        raise InputError("Give exactly one of refine, like and resolution.")
    if like is not None:
        grid, target = _grids_like(source, like, names, reach)
    else:
        grid, lazy = source_grid(source, *names), chunked or is_lazy(source)
        if steps is not None:
            target = target_grids.by_resolution(source, grid, steps, reach=reach, lazy=lazy)
        elif refine is not None:
            target = target_grids.by_refinement(source, grid, refine, lazy=lazy)
    check_names(source, grid.layout, target)
    return grid, target


def _grids_like(
    source: Labelled, like: Labelled, names: tuple[Hashable, Hashable], reach: int
) -> tuple[Grid, Destination]:
    own = find_layout(source, *names).frame
    try:
        shared = (name if name in getattr(like, "coords", ()) else None for name in names)
        layout = layout_facing(like, own, *shared)
    except InputError as fault:
        raise InputError(f"like: {fault}") from None
    grid = source_grid(source, *names, facing=layout.frame)
    return grid, target_grids.by_example(like, layout, grid, reach=reach)


def _variables(
    source: Labelled, grid: Grid
) -> tuple[dict[Hashable, xr.DataArray], dict[Hashable, xr.Variable]]:
    """The fields, and the variables that pass through."""
    if isinstance(source, xr.DataArray):
        name = _UNNAMED if source.name is None or source.name in source.coords else source.name
        return {name: source.rename(name)}, {}
    gridded, passed = split_variables(source, grid.layout)
    return {name: source[name] for name in gridded}, {
        name: source.variables[name] for name in passed
    }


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
        if name in named
        or array.dtype.kind not in "iufc"
        or {"flag_values", "flag_masks", "flag_meanings"} & array.attrs.keys()
    ]


def _named(option: str, mask: Any, holder: Labelled | None) -> Any:
    """The mask itself, if it is given by its name in `holder`."""
    if not isinstance(mask, str):
        return mask
    if holder is None or mask not in (holder if isinstance(holder, xr.Dataset) else holder.coords):
        where = "the source" if option == "mask" else "like"
        raise InputError(f"{option}={mask!r} is not a variable of {where}.")
    return holder[mask]


def _as_given(dataset: xr.Dataset, source: Labelled, several: bool) -> Labelled:
    if isinstance(source, xr.Dataset) or several:
        return dataset
    (array,) = dataset.data_vars.values()
    array.name = source.name
    return array
