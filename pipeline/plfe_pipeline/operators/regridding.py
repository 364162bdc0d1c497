"""The operator of `regrid`: every field on another grid."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import xarray as xr

from plfe.errors import PlfeWarning
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.description import ROW
from plfe_pipeline.cf.metadata import Attrs
from plfe_pipeline.operators.interpolation import Interpolation
from plfe_pipeline.operators.labelling import labelled_dataset, labelled_variable, result_dims
from plfe_pipeline.operators.methods.method import Chunking, Method
from plfe_pipeline.operators.operator import Results, along_steps
from plfe_pipeline.options import checked_chunks, whole_number
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.sources.limits import check_target
from plfe_pipeline.sources.masks import aligned_mask
from plfe_pipeline.targets.coarseness import coarseness
from plfe_pipeline.targets.grids import GridChoice, target_grid
from plfe_pipeline.targets.target_grid import TargetGrid

_SEVERAL_TIMES = 2.5


def aimed(
    inventory: Inventory, choice: GridChoice, method: Method, chunks: Any
) -> tuple[Inventory, TargetGrid]:
    """The inventory as it faces the chosen grid, and that grid as the method will use it."""
    inventory, target = target_grid(
        inventory, choice, reach=method.reach, chunked=chunks is not None, cells=method.over_cells
    )
    return inventory, method.prepared(target)


class Regridding(Interpolation):
    """Applies a method at the nodes, or over the cells, of the grid that `choice` names.

    `target` is that grid, if `aimed` has made it already.
    """

    name = "regrid"
    target: TargetGrid

    def __init__(
        self,
        inventory: Inventory,
        choice: GridChoice,
        method: Method,
        *,
        target: TargetGrid | None = None,
        domain: Any = None,
        target_mask: Any = None,
        chunks: Any = None,
        patches_per_task: Any = None,
    ) -> None:
        if patches_per_task is not None:
            patches_per_task = whole_number("patches_per_task", patches_per_task, 1)
        if target is None:
            inventory, target = aimed(inventory, choice, method, chunks)
        super().__init__(inventory, target, method, domain)
        variables = inventory.variables.values()
        for each in variables:
            check_target(*target.shape, each.array.size // math.prod(each.grid.layout.shape))
        dims = list(dict.fromkeys(dim for each in variables for dim in result_dims(each, target)))
        self.choice = choice
        self.chunking = Chunking(checked_chunks(chunks, dims, target.dims), patches_per_task)
        self.target_mask = target_mask

    @property
    def result_layout(self) -> Layout:
        return self.target.layout

    @property
    def parameters(self) -> dict[str, Any]:
        sizes = dict(zip(map(str, self.target.dims), self.target.shape, strict=True))
        sizes.pop(ROW, None)
        return {
            **self.choice.parameters,
            "like": None if self.choice.like is None else sizes,
            **super().parameters,
            "target_mask": self.target_mask is not None or None,
        }

    def findings(self) -> dict[str, list[str]]:
        inventory = self.inventory
        if (
            self.method.over_cells
            or self.choice.refine
            or not inventory.variables.keys() - inventory.labels
        ):
            return {}
        ratio = coarseness(self.target, inventory.grid)
        told = f"point values on a grid about {ratio:.0f} times as coarse as the source"
        return {"coarsening": [told]} if ratio >= _SEVERAL_TIMES else {}

    def warn_of_losses(self) -> None:
        super().warn_of_losses()
        self.inventory.warn_of_lost_coords()
        variables = self.inventory.variables.values()
        doubts = (doubt for each in variables for doubt in self.method.doubts(each, self.target))
        for doubt in dict.fromkeys(doubts):
            warnings.warn(doubt, PlfeWarning, stacklevel=4)

    def at_step(self, step: Inventory) -> Self:
        moved = super().at_step(step)
        if self._follows_source:
            reach, chunked = self.method.reach, self.chunking.sizes is not None
            moved.target = target_grid(step, self.choice, reach=reach, chunked=chunked)[1]
        return moved

    def joined(self, steps: list[Self], parts: list[Results]) -> Results:
        if self._follows_source:  # The target's positions then change from step to step too.
            dim, coords = self.inventory.moves_along, dict(self.target.coords)
            sizes = [step.inventory.given.sizes[dim] for step in steps]
            for name in [name for name, coord in coords.items() if coord.ndim > 1]:
                coords[name] = along_steps([step.target.coords[name] for step in steps], dim, sizes)
            self.target = replace(self.target, coords=coords)
        elif self.inventory.has_faces:
            return self.merged(parts)
        return super().joined(steps, parts)

    @property
    def _follows_source(self) -> bool:
        return self.choice.refine is not None or not self.choice

    def at_targets(self, field: Field, method: Method) -> list[Any]:
        return method.results(field, self.target, self.chunking)

    def labelled(
        self, data: Any, variable: GridVariable, field: Field, attrs: Attrs
    ) -> xr.Variable:
        return labelled_variable(data, field.other_dims, variable, self.target, attrs)

    def wet_targets(self, variable: GridVariable, field: Field, result: Any) -> Any:
        if self.target_mask is None:
            return None
        array, target = variable.array, self.target
        sizes = dict(zip((*field.other_dims, *target.dims), result.shape, strict=True))
        coords = {dim: array[dim] for dim in field.other_dims if dim in array.coords}
        dims = result_dims(variable, target)
        return aligned_mask("target_mask", self.target_mask, sizes, coords | target.coords, dims)

    def dataset(self, results: Results) -> xr.Dataset:
        inventory = self.inventory
        variables = results | inventory.passed
        return labelled_dataset(variables, inventory.free_coords(), inventory, self.target)
