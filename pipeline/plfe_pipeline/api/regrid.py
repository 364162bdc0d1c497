"""`plfe.regrid`: a field, or every field of a Dataset, on another grid."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from plfe.errors import InputError
from plfe.gridded.evaluate import Request
from plfe.reference.spectra import Matern
from plfe_pipeline import options
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.references import terms_as_variables
from plfe_pipeline.operators.labelling import finished, labelled_dataset, result_dims
from plfe_pipeline.operators.methods.point_values import Limits, PointValues
from plfe_pipeline.operators.regridding import Regridding
from plfe_pipeline.operators.variables import (
    as_given,
    each_field,
    grids_for,
    named_mask,
    variables_on,
)
from plfe_pipeline.sources.inventory import warn_of_lost_coords
from plfe_pipeline.sources.limits import check_target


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
    fit = PointValues(request, options.checked_limits(limits))

    source = terms_as_variables(source)
    grid, target = grids_for(source, refine, like, steps, (x, y), extend, chunks is not None)
    if cell_mean:
        from plfe_pipeline.sources.cells.edges import with_usable_bounds

        target = with_usable_bounds(target)
    fields, passed = variables_on(source, grid)
    warn_of_lost_coords(source, grid.layout)
    for array in fields.values():
        check_target(*target.shape, array.size // math.prod(grid.layout.shape))
    dims = {d: None for a in fields.values() for d in result_dims(a, grid.layout, target.layout)}
    job = Regridding(
        grid,
        target,
        fit,
        bool(cell_mean),
        named_mask("mask", mask, source),
        named_mask("target_mask", target_mask, like),
        domain,
        options.checked_chunks(chunks, list(dims), target.layout.dims),
        patches_per_task,
    )

    variables, chosen = each_field(job, fields, passed, vectors, nearest)
    dataset = labelled_dataset(variables | passed, source, grid.layout, target)
    sizes = dict(zip(map(str, target.layout.dims), target.shape, strict=True))
    chosen |= {"refine": refine, "resolution": steps, "like": None if like is None else sizes}
    result = as_given(dataset, source, several=bool(error or cell_mean))
    return finished(result, "regrid", chosen | job.parameters)
