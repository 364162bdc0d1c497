"""What the dashboard was opened on."""

import os
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, cast

import xarray as xr

import plfe
from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC
from plfe_pipeline.cf.references import ASKED_FOR, referenced
from plfe_pipeline.dashboard.data.field_slice import FieldSlice
from plfe_pipeline.dashboard.data.observations import AnalysedObservations
from plfe_pipeline.dashboard.drawing.widgets import keywords
from plfe_pipeline.io.formats.zarr_writer import OVERVIEW_STEP, OVERVIEWS
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.read.variables import select_variables
from plfe_pipeline.io.resume.runs import read_run
from plfe_pipeline.options import opened_mesh
from plfe_pipeline.sources.detection import facing
from plfe_pipeline.sources.fields import prepare_field
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.masks import aligned_mask
from plfe_pipeline.sources.source import Source
from plfe_pipeline.sources.survey import take_inventory

_DEMO: dict[str, Any] = {"steps": 24, "depths": [0, 200, 1000]}

Position = tuple[tuple[Hashable, int], ...]


@dataclass(eq=False)
class ShownDataset:
    """A dataset that all of a server's pages share. It is empty while its run is unfinished."""

    label: str
    call: str  # Python that makes `ds`
    dataset: xr.Dataset
    options: Mapping[str, Any] = field(default_factory=dict)  # x=, y=, mesh= and mask=, where given
    path: str | None = None
    domain: Any = None  # a Domain to offer in the Method view
    first_view: str = "Field"

    def __post_init__(self) -> None:
        self.plane = lru_cache(maxsize=4)(self._plane)
        self._facing = lru_cache(maxsize=4)(facing)
        self._variables: list[Hashable] = []
        self._opened = {**self.options, "mesh": opened_mesh(self.options.get("mesh"))}
        self.observations: AnalysedObservations | None = None
        if not self._is_awaited:
            self._survey()

    def variables(self) -> list[Hashable]:
        """The variables that can be mapped, of which there are none until a run has finished."""
        if self._is_awaited and self.path is not None:
            run = read_run(self.path)
            if run is not None and run.running:  # Whatever is there now is about to be replaced.
                return []
            with suppress(InputError):
                self.dataset = plfe.open_dataset(self.path)
                self._survey()
        return self._variables

    def levels(self, name: Hashable) -> list[Hashable]:
        """A variable's dimensions other than the horizontal ones."""
        return [dim for dim in self.dataset[name].dims if dim not in self.grid(name).dims]

    def grid(self, name: Hashable) -> Source:
        """A variable's grid, or the first place of one that moves."""
        return self._inventory.variables[name].grid

    def is_on_the_earth(self, name: Hashable) -> bool:
        return self.grid(name).layout.facing(GEOGRAPHIC).frame.placed

    def error_of(self, name: Hashable) -> Hashable | None:
        """The variable that holds this one's error, as in an analysis, if there is one."""
        error = f"{name}_error"
        is_beside = error in self._variables and self.grid(error) is self.grid(name)
        return error if is_beside and {*self.levels(error)} <= {*self.levels(name)} else None

    @property
    def keywords(self) -> str:
        """Python for the options."""
        return keywords(self.options)

    def source(self, name: Hashable) -> tuple[xr.DataArray | xr.Dataset, str]:
        """A variable with all that places and masks it, and Python that takes that from `ds`."""
        own, array = self._inventory.variables[name], self.dataset[name]
        layout = own.grid.layout
        needed = [each.name for each in (layout.x, layout.y, layout.mapping) if each is not None]
        is_plain = own.mask is None and not layout.derived and not layout.mesh
        if is_plain and {*needed} <= {*array.coords}:
            return array, f"ds[{name!r}]"
        kept = select_variables(self.dataset, [str(name)])
        mask = self.options.get("mask")
        named = [mask] if isinstance(mask, str) else []
        names = [
            each for each in self.dataset.data_vars if each in {*kept.variables, *needed, *named}
        ]
        return self.dataset[names], f"ds[{names!r}]"

    @property
    def _is_awaited(self) -> bool:
        return self.first_view == "Run" and not self.dataset

    def _survey(self) -> None:
        # A variable must keep the coordinates that x= and y= name.
        axes = [self.options.get(axis) for axis in "xy"]
        dataset = self.dataset.set_coords([name for name in axes if name in self.dataset]).copy()
        measures = {n for v in dataset.variables.values() for n in referenced(v, "cell_measures")}
        for name in measures & {*dataset.data_vars}:
            dataset.variables[name].encoding[ASKED_FOR] = True
        try:
            self._inventory = inventory = take_inventory(dataset, **self._opened)
        except InputError as error:
            raise InputError(f"{self.label} has no field to map. {error}") from error
        arrays = {name: each.array for name, each in inventory.variables.items()}
        names = [name for name, a in arrays.items() if a.dtype.kind in "biuf" and a.size]
        if not names:
            raise InputError(f"{self.label} has no field to map: none holds real numbers.")
        # The inventory adds a model's dates, but it holds a mesh in a form of its own.
        self.dataset = dataset if inventory.grid.layout.mesh else cast(xr.Dataset, inventory.given)
        self.observations = AnalysedObservations.of(self.dataset)

        def interest(name: Hashable) -> tuple[bool, bool]:
            """Areas, masks and what never changes are worth a look, but not the first."""
            is_constant = arrays[name].ndim == len(inventory.variables[name].grid.dims)
            return name in measures or name in inventory.labels, is_constant

        self._variables = sorted(names, key=interest)

    def _step(self, position: dict[Hashable, int]) -> tuple[Inventory, dict[Hashable, int]]:
        """The inventory of a grid that moves as it is at `position`, and the position in that."""
        inventory = self._inventory
        dim, index = inventory.moves_along, position.get(inventory.moves_along, 0)
        for step in inventory.steps:
            if index < step.given.sizes[dim]:
                return step, position | ({dim: index} if dim in position else {})
            index -= step.given.sizes[dim]
        return inventory, position

    def _plane(self, name: Hashable, position: Position, polar: bool = False) -> FieldSlice:
        if name is None:
            raise InputError(f"{self.label} can be shown once its run has finished.")
        inventory, place = self._step(dict(position))
        own, overviews = inventory.variables[name], {}
        grid = self._facing(own.grid, GEOGRAPHIC) if polar else own.grid
        if name in self._overviews and own.mask is None:
            overview = self._overviews[name].isel(place)
            overviews[OVERVIEW_STEP] = overview.transpose(*grid.dims).data
        axes = {axis: self.options[axis] for axis in "xy" if axis in self.options}
        options = axes if grid is own.grid else {}
        options = {"mesh": grid.layout.mesh} if grid.layout.mesh else options
        holds_labels = name in inventory.labels
        array = _on_its_own(own, grid, place)
        return FieldSlice(array, grid, options, overviews, holds_labels=holds_labels)

    @cached_property
    def _overviews(self) -> xr.Dataset:
        if self.path is not None and "plfe_format" in self.dataset.attrs:
            with suppress(InputError):  # Only a large store has them.
                return plfe.open_dataset(f"{self.path.rstrip('/')}/{OVERVIEWS}")
        return xr.Dataset()


def _on_its_own(own: GridVariable, grid: Source, place: Mapping[Hashable, int]) -> xr.DataArray:
    """One slice, with NaN for land and with the positions of `grid` as its coordinates."""
    array, mask, layout = own.array.isel(place), own.mask, grid.layout
    if mask is not None:
        sizes = {dim: own.array.sizes[dim] for dim in (*place, *own.grid.dims)}
        wet = aligned_mask("mask", mask, sizes, own.array.coords.variables, own.array.dims)
        wet = wet[
            tuple(index % size for index, size in zip(place.values(), wet.shape, strict=False))
        ]
        mask = xr.DataArray(wet, dims=own.grid.dims)
    masked = prepare_field(array, grid, mask=mask)
    coords = {name: each.variable for name, each in array.coords.items() if not each.ndim}
    coords |= {each.name: each.variable for each in (layout.x, layout.y)}
    if (mapping := layout.own_mapping) is not None:
        coords[mapping.name] = mapping.variable
    attrs = masked.attrs | ({} if mapping is None else {"grid_mapping": mapping.name})
    array = xr.DataArray(masked.data, coords, grid.dims, own.name, attrs)
    return array.isel({grid.dims[0]: 0}) if layout.mesh else array


def open_shown(obj: Any = None, *, group: str | None = None, **given: Any) -> ShownDataset:
    """Open what `plfe.dashboard` takes, with its options."""
    options = {option: value for option, value in given.items() if value is not None}
    if group is not None and not isinstance(obj, str | os.PathLike):
        raise InputError("group (--group) is for a file. Give its path.")
    if obj is None:
        return _demo()
    if isinstance(obj, str | os.PathLike):
        return _from_path(os.fspath(obj), options, group)
    if isinstance(obj, xr.Dataset):
        return ShownDataset("a Dataset", "# ds is your Dataset", obj, options)
    if isinstance(obj, xr.DataArray):
        name = "field" if obj.name is None or obj.name in obj.coords else obj.name
        call = f"ds = your_array.to_dataset(name={name!r})"
        return ShownDataset("a DataArray", call, obj.to_dataset(name=name), options)
    from plfe_pipeline.operators.functions.approximation import Approximation  # It loads slowly.

    if isinstance(obj, plfe.Domain):
        return _demo(domain=obj, first_view="Method")
    if isinstance(obj, Approximation):
        return _from_approximation(obj, "an approximation", "your_approximation")
    raise InputError(
        f"The dashboard cannot show an object of type {type(obj).__name__}. "
        "Give it a Dataset, a DataArray, a path, a Domain or an approximation."
    )


def _demo(**options: Any) -> ShownDataset:
    call = f"ds = plfe.demo_ocean({', '.join(f'{k}={v}' for k, v in _DEMO.items())})"
    return ShownDataset("the demo ocean", call, plfe.demo_ocean(**_DEMO), **options)


def _from_path(path: str, options: Mapping[str, Any], group: str | None) -> ShownDataset:
    name = str(Location.of(path)) if "://" in path else path  # Credentials stay off the page.
    call = f"ds = plfe.open_dataset({name!r}{'' if group is None else f', group={group!r}'})"
    if read_run(path) is not None:
        return ShownDataset(name, call, xr.Dataset(), options, path, first_view="Run")
    dataset = plfe.open_dataset(path, group=group)
    if "plfe_approximation" in dataset.attrs:
        return _from_approximation(plfe.load(path), name, f"plfe.load({name!r})")
    return ShownDataset(name, call, dataset, options, path)


def _from_approximation(approximation: Any, label: str, call: str) -> ShownDataset:
    dataset = approximation.to_xarray().to_dataset()
    call = f"ds = {call}.to_xarray().to_dataset()"
    return ShownDataset(label, call, dataset, domain=approximation.domain)
