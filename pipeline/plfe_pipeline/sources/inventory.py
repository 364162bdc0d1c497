"""What plfe understands of the user's object: its sources, and what each variable is."""

import dataclasses
import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from plfe.arrays import Floats
from plfe.errors import PlfeWarning
from plfe_pipeline.cf.frames import Frame
from plfe_pipeline.cf.layout import Labelled
from plfe_pipeline.cf.models import Model
from plfe_pipeline.cf.vectors import VectorPair
from plfe_pipeline.sources.detection import Builder, facing, grid_of
from plfe_pipeline.sources.fields import Field, prepare_field
from plfe_pipeline.sources.source import Source


@dataclass(frozen=True, eq=False)
class GridVariable:
    """A variable, the nodes that it is on, and the mask of its land if that is not NaN."""

    array: xr.DataArray
    grid: Source
    mask: Any = None
    mask_name: str = ""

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
    angles: list[Hashable]  # fields in degrees, on which 360 is 0
    model: Model
    horizontal_dims: set[Hashable]
    describing: set[Hashable]  # the variables that only describe a grid
    # The model's cosine and sine of the angle from east to x, on the nodes of a vector's component.
    rotations: dict[Source, Floats] = dataclasses.field(default_factory=dict)
    masks_declined: bool = False  # by mask=False
    # A grid that moves has an inventory for each run of steps along this dimension in which it
    # stands still. `grid` and `variables` are then those of the first.
    moves_along: Hashable = None
    steps: list["Inventory"] = dataclasses.field(default_factory=list)

    @property
    def grids(self) -> list[Source]:
        """Every source that holds a variable, with the main one first."""
        return list(dict.fromkeys([self.grid, *(each.grid for each in self.variables.values())]))

    @property
    def has_faces(self) -> bool:
        """Whether the `steps` are parts of one grid at one time, as the faces of a cube are."""
        return bool(re.fullmatch(r"n?(face|tile|panel)s?|nf", str(self.moves_along).lower()))

    def facing(self, frame: Frame | None, build: Builder = grid_of) -> "Inventory":
        """The same, with each source placed by the positions that can be related to `frame`."""
        grids = {grid: facing(grid, frame, build) for grid in self.grids}
        variables = {name: replace(v, grid=grids[v.grid]) for name, v in self.variables.items()}
        steps = [step.facing(frame, build) for step in self.steps]
        return replace(self, grid=grids[self.grid], variables=variables, steps=steps)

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
        if lost := self.given.coords.keys() - self.free_coords() - self.describing:
            warnings.warn(
                f"Dropped the coordinates {', '.join(sorted(map(str, lost)))}, which belong to the "
                "old grid. To regrid one, make it a variable with reset_coords.",
                PlfeWarning,
                stacklevel=3,
            )
