"""Sorting an object's variables: fields, descriptions of the grid, and those apart from it."""

import warnings
from collections.abc import Hashable

import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.layout import Labelled, Layout, lies_on, variables_of
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import referenced


def split_variables(dataset: xr.Dataset, layout: Layout) -> tuple[list[Hashable], list[Hashable]]:
    """The data variables that are fields on the grid, and those that have nothing to do with it."""
    horizontal, describing = set(layout.dims), _describing(dataset, layout)
    gridded: list[Hashable] = []
    partial: list[Hashable] = []
    passed = []
    for name, array in dataset.data_vars.items():
        if not horizontal & set(array.dims):
            passed.append(name)
        elif name not in describing:
            (gridded if horizontal <= set(array.dims) else partial).append(name)
    if not gridded:
        raise InputError(f"No variable is a field with both of the dimensions {layout.dims}.")
    if partial:
        warnings.warn(
            f"Dropped {', '.join(map(str, partial))}: only one of the horizontal dimensions "
            f"{layout.dims} is there.",
            PlfeWarning,
            stacklevel=3,
        )
    _warn_of_staggered(dataset, layout, gridded)
    return gridded, passed


def _warn_of_staggered(dataset: xr.Dataset, layout: Layout, names: list[Hashable]) -> None:
    here = {name for name in names if lies_on(dataset.variables[name], layout.x, layout.y)}
    if here and (others := [str(name) for name in names if name not in here]):
        warnings.warn(
            f"{', '.join(others)} will be taken to be at ({layout.x.name}, {layout.y.name}), but "
            "the coordinates attribute says otherwise. Take one grid's variables at a time.",
            PlfeWarning,
            stacklevel=4,
        )


def horizontal_free_coords(obj: Labelled, layout: Layout) -> dict[Hashable, xr.Variable]:
    """The coordinates that a change of grid leaves as they are."""
    coords = obj.coords.variables.items()
    return {name: coord for name, coord in coords if not set(layout.dims) & set(coord.dims)}


def warn_of_lost_coords(obj: Labelled, layout: Layout) -> None:
    """Name the coordinates along the grid that are more than a description of it."""
    lost = obj.coords.keys() - horizontal_free_coords(obj, layout) - _describing(obj, layout)
    if lost:
        warnings.warn(
            f"Dropped the coordinates {', '.join(sorted(map(str, lost)))}, which belong to the old "
            "grid. To regrid one, make it a variable with reset_coords.",
            PlfeWarning,
            stacklevel=3,
        )


def _describing(obj: Labelled, layout: Layout) -> set[Hashable]:
    """The variables that only describe the grid: positions, cell bounds and cell measures."""
    names = {layout.x.name, layout.y.name, *layout.dims}
    variables = variables_of(obj)
    for variable in (obj, *variables.values()):
        for key in ("bounds", "cell_measures"):
            names.update(referenced(variable, key))
    for name, variable in variables.items():
        words = set(str(name).lower().split("_"))
        bounds = words & {"bnds", "bounds", "vertices"} and any(map(is_true_degrees, words))
        position = variable.ndim <= 2 and is_true_degrees(name, variable.attrs)
        if bounds or position or str(variable.attrs.get("standard_name")) == "cell_area":
            names.add(name)
    return names
