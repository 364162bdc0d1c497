"""All of a regridding that depends only on its grids and options, and so serves any data."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.frames import GEOGRAPHIC
from plfe_pipeline.cf.layout import Labelled, variables_of
from plfe_pipeline.cf.models import model_of
from plfe_pipeline.cf.references import terms_as_variables
from plfe_pipeline.operators.methods.method import Method
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.regridding import Regridding, aimed
from plfe_pipeline.options import opened_mesh, whole_number
from plfe_pipeline.sources.indices import MappedIndices, TabledIndices
from plfe_pipeline.sources.inventory import Inventory
from plfe_pipeline.sources.known_grids import KnownGrids
from plfe_pipeline.sources.masks import named_mask
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.grids import GridChoice, check_names
from plfe_pipeline.targets.target_grid import TargetGrid

_MOST_LOCATED = 2**24  # A larger target is located part by part, as each is computed.


@dataclass(frozen=True, eq=False)
class Preparation:
    """It holds positions and masks, and none of the source's fields."""

    known: KnownGrids
    in_degrees: bool  # whether the source faces the target by its longitudes and latitudes
    choice: GridChoice
    target: TargetGrid
    method: Method
    sorting: dict[str, Any]  # the options of `take_inventory`
    options: dict[str, Any]  # the options of `Regridding`
    named_mask: Any = None  # the source's variable that `mask` names

    def operator(self, inventory: Inventory) -> Regridding:
        target = self.target
        grids = (grid for step in inventory.steps or [inventory] for grid in step.grids)
        if any(grid.original not in self.known.grids for grid in grids):
            # Work on a grid that only this call has must not pile up in the shared target.
            target = replace(
                target,
                located={**target.located},
                overlaps={**target.overlaps},
                stencils={**target.stencils},
                coarseness={**target.coarseness},
            )
        return Regridding(inventory, self.choice, self.method, target=target, **self.options)

    def inventory_of(self, data: Labelled) -> Inventory:
        """The inventory of other data, which must be on the prepared grid."""
        data, sorting = terms_as_variables(data), dict(self.sorting)
        if isinstance(data, Labelled):
            sorting |= self._options_for(data)
        sorting["mesh"] = self.known.grids[0].layout.mesh  # Data need not describe it again.
        inventory = take_inventory(data, **sorting, build=self.known.build)
        if self.in_degrees:
            inventory = inventory.facing(GEOGRAPHIC, self.known.build)
        self.known.require(step.grid for step in inventory.steps or [inventory])
        check_names(inventory, self.target)
        return inventory

    def _options_for(self, data: Labelled) -> dict[str, Any]:
        """The options that name variables, without those that this data lacks."""
        names: set[Hashable] = {*variables_of(data), getattr(data, "name", None)}
        mask, vectors, nearest = (self.sorting[key] for key in ("mask", "vectors", "nearest"))
        if isinstance(mask, str) and mask not in names:
            mask = self.named_mask
        if nearest and nearest is not True:
            listed = nearest if isinstance(nearest, list | tuple | set) else [nearest]
            nearest = [name for name in listed if name in names]
        if vectors:
            pairs = [vectors] if isinstance(vectors[0], str) else vectors
            vectors = [pair for pair in pairs if {*pair} <= names]
        return {"mask": mask, "vectors": vectors, "nearest": nearest}

    def settled(self, inventory: Inventory) -> Self:
        """Do now, once, what a single call leaves until a part of its result is wanted."""
        target = self.target
        for grid in inventory.grids:
            if self.method.over_cells or math.prod(target.shape) > _MOST_LOCATED:
                continue
            if isinstance(indices := target.indices_on(grid), MappedIndices):
                whole = indices.locate(*(slice(0, size) for size in target.shape))
                target.located[grid] = replace(indices, locate=TabledIndices(*whole))
        if not isinstance(mask := self.sorting["mask"], xr.Dataset):
            return self
        # A model's mask file holds much else.
        used = {each.mask_name for each in inventory.variables.values()}
        names = [name for name in mask.data_vars if name in used | model_of(mask).mask_names]
        return replace(self, sorting=self.sorting | {"mask": mask[names]})


def prepare(source: Labelled, options: dict[str, Any]) -> tuple[Preparation, Inventory]:
    """The preparation for all the options of `regrid`, and the inventory of its source."""

    def named(*names: str) -> dict[str, Any]:
        return {name: options[name] for name in names}

    method = method_of(
        **named("cell_mean", "smooth", "stencil", "prior", "extend", "limits", "error")
    )
    choice = GridChoice.of(
        **named("refine", "like", "resolution", "crs", "bounds", "location"), required=True
    )
    sorting = named("x", "y", "mask", "vectors", "nearest")
    source = terms_as_variables(source)
    found = take_inventory(source, **sorting, mesh=opened_mesh(options["mesh"]))
    inventory, target = aimed(found, choice, method, options["chunks"])
    method = method.fitted_to(inventory, target, options["domain"])
    rest = named("domain", "chunks", "patches_per_task")
    rest["target_mask"] = named_mask("target_mask", options["target_mask"], choice.like)
    if choice.like is not None:  # The target has all that is needed of the example.
        choice = replace(choice, like=xr.Dataset())
    parts = [part for each in (found, inventory) for part in (each, *each.steps)]
    known = KnownGrids([*{g: None for part in parts for g in part.grids}], method.over_cells)
    mask = source[options["mask"]] if isinstance(options["mask"], str) else None
    in_degrees = inventory.grid is not found.grid
    return Preparation(known, in_degrees, choice, target, method, sorting, rest, mask), inventory


def method_of(
    prior: Any,
    extend: Any = 0,
    limits: Any = None,
    error: Any = False,
    cell_mean: Any = False,
    stencil: Any = None,
    smooth: Any = False,
) -> Method:
    """The method that the public options ask for, once they are checked."""
    points = PointValues.of(prior, extend, limits, error)
    if smooth and not cell_mean:
        raise InputError("smooth is a kind of cell mean, so give cell_mean (--cell-mean) too.")
    if cell_mean and (error or extend):
        raise InputError(
            "cell_mean takes neither error nor extend: it averages the wet part alone."
        )
    if stencil is None:
        if not cell_mean:
            return points
        from plfe_pipeline.operators.methods.cell_means import CellMeans, SmoothMeans

        return (SmoothMeans if smooth else CellMeans)(points.limits, points.request.prior)
    if cell_mean and not smooth:
        raise InputError(
            "stencil goes with cell_mean only if smooth is given too: first-order means have "
            "weights already."
        )
    from plfe_pipeline.operators.methods.stencils import MAX_STENCIL, Stencils

    size = whole_number("stencil", stencil, 2, MAX_STENCIL)
    if error or prior == "paper":
        option = "error" if error else 'prior="paper"'
        raise InputError(f"stencil does not go with {option}, which needs whole patches.")
    if cell_mean:
        from plfe_pipeline.operators.methods.stencil_means import StencilMeans

        return StencilMeans(points.limits, points.request.prior, size)
    return Stencils(size, points.request.prior, points.reach, points.limits)
