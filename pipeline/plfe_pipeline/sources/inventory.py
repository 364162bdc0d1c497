"""What plfe understands of the user's object: its sources, and what each variable is."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Labelled, Layout, lies_on, variables_of
from plfe_pipeline.cf.metadata import is_flags
from plfe_pipeline.cf.names import is_true_degrees
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.cf.vectors import VectorPair, find_pairs, is_compass, is_component
from plfe_pipeline.sources.detection import facing, find_sources
from plfe_pipeline.sources.fields import Field, prepare_field
from plfe_pipeline.sources.masks import named_mask
from plfe_pipeline.sources.source import Source

_UNNAMED = "field"


@dataclass(frozen=True, eq=False)
class GridVariable:
    """A variable, the nodes that it is on, and the mask of its land if that is not NaN."""

    array: xr.DataArray
    grid: Source
    mask: Any = None

    @property
    def name(self) -> Hashable:
        return self.array.name

    def field(self, domain: Any = None, vector: bool = False) -> Field:
        return prepare_field(self.array, self.grid, mask=self.mask, domain=domain, vector=vector)


@dataclass(frozen=True, eq=False)
class Inventory:
    """The user's object, sorted once. Operators read this, and not names or attributes."""

    given: Labelled
    named: tuple[Hashable, Hashable]  # the options x and y
    grid: Source  # the main one, from which `refine` and `resolution` start
    variables: dict[Hashable, GridVariable]
    passed: dict[Hashable, xr.Variable]  # those that have nothing to do with a grid
    ignored: dict[Hashable, str]  # those that cannot be placed, each with the reason
    labels: list[Hashable]  # fields between whose values there is nothing to interpolate
    pairs: list[VectorPair]
    unpaired: dict[Hashable, bool]  # components without a partner, and whether each is a compass's

    @property
    def grids(self) -> list[Source]:
        """Every source that holds a variable, with the main one first."""
        return list(dict.fromkeys([self.grid, *(each.grid for each in self.variables.values())]))

    @property
    def horizontal_dims(self) -> set[Hashable]:
        return {dim for grid in self.grids for dim in grid.dims}

    def facing(self, frame: Frame | None) -> "Inventory":
        """The same, with each source placed by the positions that can be related to `frame`."""
        grids = {grid: facing(grid, frame) for grid in self.grids}
        variables = {name: replace(v, grid=grids[v.grid]) for name, v in self.variables.items()}
        return replace(self, grid=grids[self.grid], variables=variables)

    def free_coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that a change of grid leaves as they are."""
        coords, horizontal = self.given.coords.variables.items(), self.horizontal_dims
        return {name: coord for name, coord in coords if horizontal.isdisjoint(coord.dims)}

    def warn_of_ignored(self) -> None:
        for reason in dict.fromkeys(self.ignored.values()):
            names = ", ".join(str(name) for name, why in self.ignored.items() if why == reason)
            warnings.warn(f"Dropped {names}: {reason}.", PlfeWarning, stacklevel=4)

    def warn_of_lost_coords(self) -> None:
        """Name the coordinates along the grid that are more than a description of it."""
        describing = _describing(self.given, self.grids)
        if lost := self.given.coords.keys() - self.free_coords() - describing:
            warnings.warn(
                f"Dropped the coordinates {', '.join(sorted(map(str, lost)))}, which belong to the "
                "old grid. To regrid one, make it a variable with reset_coords.",
                PlfeWarning,
                stacklevel=3,
            )


def take_inventory(
    given: Labelled,
    x: Hashable = None,
    y: Hashable = None,
    *,
    mask: Any = None,
    vectors: Any = None,
    nearest: Any = None,
) -> Inventory:
    """Find the sources of an object and sort its variables. The options are those of `regrid`."""
    grids = find_sources(given, x, y)
    passed: dict[Hashable, xr.Variable] = {}
    ignored: dict[Hashable, str] = {}
    if isinstance(given, xr.DataArray):
        name = _UNNAMED if given.name is None or given.name in given.coords else given.name
        placed = {name: (given.rename(name), grids[0])}
    else:
        placed, passed, ignored = _sorted(given, grids)
    mask = named_mask("mask", mask, given)
    variables = {name: GridVariable(array, grid, mask) for name, (array, grid) in placed.items()}
    labels = _labels({name: v.array for name, v in variables.items()}, nearest)
    fitted = {name: v.array for name, v in variables.items() if name not in labels}
    pairs = find_pairs(fitted, vectors)
    paired = {name for pair in pairs for name in pair.names}
    unpaired = {
        name: is_compass(array)
        for name, array in fitted.items()
        if vectors is None and name not in paired and is_component(array)
    }
    return Inventory(given, (x, y), grids[0], variables, passed, ignored, labels, pairs, unpaired)


def _sorted(dataset: xr.Dataset, grids: list[Source]) -> tuple[dict, dict, dict]:
    """The fields with their sources, the variables that pass through, and the ignored ones."""
    layout = grids[0].layout
    horizontal, describing = set(layout.dims), _describing(dataset, grids)
    placed, passed, ignored = {}, {}, {}
    for name, array in dataset.data_vars.items():
        if horizontal.isdisjoint(array.dims):
            passed[name] = array.variable
        elif name in describing:
            continue
        elif horizontal <= set(array.dims):
            placed[name] = array, grids[0]
        else:
            ignored[name] = f"only one of the horizontal dimensions {layout.dims} is there"
    if not placed:
        raise InputError(f"No variable is a field with both of the dimensions {layout.dims}.")
    _warn_of_staggered(dataset, layout, list(placed))
    return placed, passed, ignored


def _warn_of_staggered(dataset: xr.Dataset, layout: Layout, names: list[Hashable]) -> None:
    here = {name for name in names if lies_on(dataset.variables[name], layout.x, layout.y)}
    if here and (others := [str(name) for name in names if name not in here]):
        warnings.warn(
            f"{', '.join(others)} will be taken to be at ({layout.x.name}, {layout.y.name}), but "
            "the coordinates attribute says otherwise. Take one grid's variables at a time.",
            PlfeWarning,
            stacklevel=4,
        )


def _labels(fields: Mapping[Hashable, xr.DataArray], nearest: Any) -> list[Hashable]:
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


def _describing(obj: Labelled, grids: list[Source]) -> set[Hashable]:
    """The variables that only describe the grid: positions, cell bounds and cell measures."""
    names = {name for g in grids for name in (g.layout.x.name, g.layout.y.name, *g.dims)}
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
