"""Taking the inventory of the user's object."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.cf.meshes.rows import with_row
from plfe_pipeline.cf.metadata import is_angle, is_cell_area, is_flags
from plfe_pipeline.cf.model_times import with_model_times
from plfe_pipeline.cf.models import Model, model_of
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.positions.candidates import steps_in_place
from plfe_pipeline.cf.positions.search import is_position
from plfe_pipeline.cf.positions.staggering import is_topology, staggered_dims
from plfe_pipeline.cf.references import ASKED_FOR, referenced
from plfe_pipeline.cf.vectors import find_pairs, is_compass, is_component
from plfe_pipeline.sources.detection import Builder, find_sources, grid_of
from plfe_pipeline.sources.directions import agrees_with_positions
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.model_fields import ModelFields
from plfe_pipeline.sources.source import Source

_UNNAMED = "field"


def take_inventory(
    given: Labelled,
    x: Hashable = None,
    y: Hashable = None,
    *,
    mask: Any = None,
    vectors: Any = None,
    nearest: Any = None,
    mesh: Any = None,
    build: Builder = grid_of,
) -> Inventory:
    """Find the sources of an object and sort its variables. The options are those of `regrid`."""
    if not isinstance(given, Labelled):
        raise InputError(f"Expected an xarray DataArray or Dataset, not {type(given).__name__}.")
    undated = any(str(dim).lower() == "time" and dim not in given.coords for dim in given.dims)
    if isinstance(given, xr.Dataset) and undated and model_of(given).name:
        given = with_model_times(given)
    if mesh is not None or not (moving := steps_in_place(given, x, y)):
        return _in_place(given, (x, y), mask, vectors, nearest, build, mesh)
    dim, runs = moving
    steps = []
    for run in runs:
        own = mask.isel({dim: run}, missing_dims="ignore") if isinstance(mask, Labelled) else mask
        steps.append(_in_place(given.isel({dim: run}), (x, y), own, vectors, nearest, build))
    passed = {name: variables_of(given)[name] for name in steps[0].passed}
    return replace(steps[0], given=given, passed=passed, moves_along=dim, steps=steps)


def _in_place(
    given: Labelled,
    names: tuple[Hashable, Hashable],
    mask: Any,
    vectors: Any,
    nearest: Any,
    build: Builder,
    mesh: Any = None,
) -> Inventory:
    grids, model = find_sources(given, *names, build, mesh), model_of(given)
    meshes = [grid.layout.mesh for grid in grids if grid.layout.mesh]
    if meshes:
        given = with_row(given, [grid.layout for grid in grids], model.supporting)
    staggers = staggered_dims(given, model)
    horizontal = {dim for grid in grids for dim in grid.dims}
    horizontal |= {
        dim for each in meshes for dim in (*map(each.dim, each.places), *each.other_dims)
    }
    horizontal |= {dim for own, each in staggers.items() for dim in (own, each.centre)}
    for name, variable in variables_of(given).items():
        if re.fullmatch(model.positions, str(name)):
            horizontal.update(variable.dims[-2:])
    describing = _describing(given, grids, model) | horizontal
    passed: dict[Hashable, xr.Variable] = {}
    ignored: dict[Hashable, str] = {}
    if isinstance(given, xr.DataArray):
        name = _UNNAMED if given.name is None or given.name in given.coords else given.name
        placed = {name: (given.rename(name), grids[0])}
    else:
        placed, passed, ignored = _sorted(given, grids, horizontal, describing)
    own = ModelFields(given, model, staggers, mask)
    variables = {
        k: GridVariable(a, grid, *own.mask(a, grid.layout)) for k, (a, grid) in placed.items()
    }
    masks = model.mask_names if mask is None or mask is False else set()
    labels = _labels({name: each.array for name, each in variables.items()}, nearest, masks)
    fitted = {name: each.array for name, each in variables.items() if name not in labels}
    pairs = find_pairs(
        fitted, {name: variables[name].grid.layout for name in fitted}, vectors, model
    )
    paired = {name for pair in pairs for name in pair.names}
    single = {name: array for name, array in fitted.items() if name not in paired}
    angles = [name for name, array in single.items() if is_angle(array) and array.dtype.kind != "c"]
    unpaired = {
        name: is_compass(array)
        for name, array in single.items()
        if vectors is None and is_component(array, model) and name not in angles
    }
    rotations = {}
    for grid in {variables[name].grid for pair in pairs if not pair.compass for name in pair.names}:
        rotation = own.rotation(grid.layout, [each.layout for each in grids])
        if rotation is not None and agrees_with_positions(rotation, grid):
            rotations[grid] = rotation
    sorts = passed, ignored, labels, pairs, unpaired, angles
    return Inventory(
        given,
        names,
        grids[0],
        variables,
        *sorts,
        model,
        horizontal,
        describing,
        rotations,
        mask is False,
    )


def _sorted(
    dataset: xr.Dataset, grids: list[Source], horizontal: set[Hashable], describing: set[Hashable]
) -> tuple[dict, dict, dict]:
    """The fields with their sources, the variables that pass through, and the ignored ones."""
    placed, passed, ignored = {}, {}, {}
    measures: dict[Hashable, tuple[xr.DataArray, Source]] = {}
    for name, array in dataset.data_vars.items():
        grid = next((grid for grid in grids if grid.layout.holds(name, array)), None)
        if horizontal.isdisjoint(array.dims):
            if not is_topology(array):
                passed[name] = array.variable
        elif grid and (
            name not in describing or (array.encoding.get(ASKED_FOR) and _is_measure(array))
        ):
            placed[name] = array, grid
        elif name in describing:
            measures |= {name: (array, grid)} if grid and _is_measure(array) else {}
        elif len(horizontal & {*array.dims}) == 1 and not grids[0].layout.mesh:
            ignored[name] = f"only one of the horizontal dimensions {grids[0].dims} is there"
        else:
            ignored[name] = "the file gives no usable positions for those nodes"
    if not (placed or measures) and grids[0].layout.mesh:
        raise InputError(
            f"The source has a mesh, but no field along {grids[0].dims[1]!r}. If the fields are in "
            "another file, take that as the source, and this one as mesh= (--mesh)."
        )
    if not (placed or measures):
        raise InputError(f"No variable is a field with both of the dimensions {grids[0].dims}.")
    return placed or measures, passed, ignored


def _is_measure(array: xr.DataArray) -> bool:
    return not is_position(array.name, array.variable)


def _labels(
    fields: Mapping[Hashable, xr.DataArray], nearest: Any, masks: set[str]
) -> list[Hashable]:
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
        if name in named or array.dtype.kind not in "iufc" or is_flags(array) or name in masks
    ]


def _describing(obj: Labelled, grids: list[Source], model: Model) -> set[Hashable]:
    """The variables that only describe a grid: positions, cell bounds and cell measures."""
    layouts = [layout for grid in grids for layout in (grid.layout, grid.layout.degrees) if layout]
    names = {name for layout in layouts for name in (layout.x.name, layout.y.name)}
    variables = variables_of(obj)
    for variable in (obj, *variables.values()):
        for key in ("bounds", "cell_measures"):
            names.update(referenced(variable, key))
    for name, variable in variables.items():
        words = set(str(name).lower().split("_"))
        bounds = words & {"bnds", "bounds", "vertices"} and any(map(is_true_degrees, words))
        position = is_position(name, variable) or re.fullmatch(model.positions, str(name))
        if bounds or position or is_cell_area(variable):
            names.add(name)
    return names | (model.supporting & obj.coords.keys())
