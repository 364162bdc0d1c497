"""What the dashboard was opened on."""

import os
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import xarray as xr

import plfe
from plfe.errors import InputError
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.cf.references import referenced
from plfe_pipeline.dashboard.data.field_slice import FieldSlice
from plfe_pipeline.io.formats.zarr_writer import OVERVIEW_STEP, OVERVIEWS
from plfe_pipeline.io.location import Location
from plfe_pipeline.io.resume.runs import read_run
from plfe_pipeline.sources.detection import source_grid
from plfe_pipeline.sources.source import Source

_DEMO: dict[str, Any] = {"steps": 24, "depths": [0, 200, 1000]}


@dataclass(eq=False)
class ShownDataset:
    """A dataset that all of a server's pages share. It is empty while its run is unfinished."""

    label: str
    call: str  # Python that makes `ds`
    dataset: xr.Dataset
    axes: Mapping[str, Any] = field(default_factory=dict)  # x= and y=, where they were given
    path: str | None = None
    domain: Any = None  # a Domain to offer in the Method view
    first_view: str = "Field"

    def __post_init__(self) -> None:
        # A variable must keep the coordinates that x= and y= name.
        self.dataset = self.dataset.set_coords([n for n in self.axes.values() if n in self.dataset])
        self.grid = lru_cache(maxsize=8)(self._grid)
        self.plane = lru_cache(maxsize=4)(self._plane)
        self._variables = [] if self._is_awaited else self._mapped_variables()

    def variables(self) -> list[Hashable]:
        """The variables that can be mapped, of which there are none until a run has finished."""
        if self._is_awaited and self.path is not None:
            run = read_run(self.path)
            if run is not None and run.running:  # Whatever is there now is about to be replaced.
                return []
            with suppress(InputError):
                self.dataset = plfe.open_dataset(self.path)
                self._variables = self._mapped_variables()
        return self._variables

    @property
    def _is_awaited(self) -> bool:
        return self.first_view == "Run" and not self.dataset

    def levels(self, name: Hashable) -> list[Hashable]:
        """A variable's dimensions other than the horizontal two."""
        variable = self.dataset[name]
        horizontal = find_layout(variable, **self.axes).dims
        return [dim for dim in variable.dims if dim not in horizontal]

    def _mapped_variables(self) -> list[Hashable]:
        names, refusal = [], None
        geometry = self._referenced("bounds") | self._referenced("coordinates")
        for name, variable in self.dataset.data_vars.items():
            try:
                find_layout(variable, **self.axes)
            except InputError as error:
                refusal = error if refusal is None or variable.ndim > 1 else refusal
                continue
            if variable.dtype.kind in "biuf" and variable.size and name not in geometry:
                names.append(name)
        if not names:
            raise InputError(f"{self.label} has no field to map. {refusal or ''}".strip())
        # Cell areas are worth a look, but not the first.
        return sorted(names, key=self._referenced("cell_measures").__contains__)

    def _referenced(self, key: str) -> set[str]:
        return {name for v in self.dataset.variables.values() for name in referenced(v, key)}

    def _grid(self, name: Hashable) -> Source:
        return source_grid(self.dataset[name], **self.axes)

    def _plane(self, name: Hashable, position: tuple[tuple[Hashable, int], ...]) -> FieldSlice:
        if name is None:
            raise InputError(f"{self.label} can be shown once its run has finished.")
        grid, overviews = self.grid(name), {}
        if name in self._overviews:
            overview = self._overviews[name].isel(dict(position))
            overviews[OVERVIEW_STEP] = overview.transpose(*grid.dims).data
        return FieldSlice(self.dataset[name].isel(dict(position)), grid, self.axes, overviews)

    @cached_property
    def _overviews(self) -> xr.Dataset:
        if self.path is not None and "plfe_format" in self.dataset.attrs:
            with suppress(InputError):  # Only a large store has them.
                return plfe.open_dataset(f"{self.path.rstrip('/')}/{OVERVIEWS}")
        return xr.Dataset()


def open_shown(
    obj: Any = None, *, x: str | None = None, y: str | None = None, group: str | None = None
) -> ShownDataset:
    """Open what `plfe.dashboard` takes."""
    axes = {option: name for option, name in {"x": x, "y": y}.items() if name is not None}
    if group is not None and not isinstance(obj, str | os.PathLike):
        raise InputError("group (--group) is for a file. Give its path.")
    if obj is None:
        return _demo()
    if isinstance(obj, str | os.PathLike):
        return _from_path(os.fspath(obj), axes, group)
    if isinstance(obj, xr.Dataset):
        return ShownDataset("a Dataset", "# ds is your Dataset", obj, axes)
    if isinstance(obj, xr.DataArray):
        name = "field" if obj.name is None or obj.name in obj.coords else obj.name
        call = f"ds = your_array.to_dataset(name={name!r})"
        return ShownDataset("a DataArray", call, obj.to_dataset(name=name), axes)
    from plfe_pipeline.operators.functions.approximation import Approximation  # It loads Numba.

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


def _from_path(path: str, axes: Mapping[str, str], group: str | None) -> ShownDataset:
    name = str(Location.of(path))  # A URL's credentials stay off the page.
    call = f"ds = plfe.open_dataset({name!r}{'' if group is None else f', group={group!r}'})"
    if read_run(path) is not None:
        return ShownDataset(name, call, xr.Dataset(), axes, path, first_view="Run")
    dataset = plfe.open_dataset(path, group=group)
    if "plfe_approximation" in dataset.attrs:
        return _from_approximation(plfe.load(path), name, f"plfe.load({name!r})")
    return ShownDataset(name, call, dataset, axes, path)


def _from_approximation(approximation: Any, label: str, call: str) -> ShownDataset:
    dataset = approximation.to_xarray().to_dataset()
    call = f"ds = {call}.to_xarray().to_dataset()"
    return ShownDataset(label, call, dataset, domain=approximation.domain)
