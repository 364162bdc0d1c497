"""The operator of `sample`: every field at the rows of a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr

from plfe.arrays import Floats
from plfe.errors import InputError
from plfe_pipeline.cf.metadata import Attrs, gridless_attrs, unpacked_attrs
from plfe_pipeline.cf.quantities import with_methods_along
from plfe_pipeline.engine.graph.tiles import unstack
from plfe_pipeline.operators.features import collection_attrs, method_names
from plfe_pipeline.operators.interpolation import Interpolation
from plfe_pipeline.operators.labelling import labelled_dataset, labelled_variable
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.operators.operator import Results
from plfe_pipeline.operators.tiles.blocks import BlockMethod
from plfe_pipeline.operators.tiles.slices import evaluate_on_slices
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.inventory import GridVariable, Inventory
from plfe_pipeline.targets.points import (
    POINT,
    TargetPoints,
    WholeTable,
    table_for,
    target_points,
    with_other_columns,
)


class Sampling(Interpolation):
    """Evaluates each point on its own slices: at its time, depth or member."""

    name = "sample"
    target: TargetPoints

    def __init__(
        self,
        inventory: Inventory,
        points: Any,
        method: PointValues,
        *,
        columns: Mapping[str, str | None] | None = None,
        domain: Any = None,
    ) -> None:
        self.whole, self.columns = isinstance(points, WholeTable), columns
        table = table_for(inventory.grid.layout, points.points if self.whole else points, columns)
        self.table = table
        super().__init__(*target_points(inventory, table, columns, method.reach), method, domain)

    def at_step(self, step: Inventory) -> Self:
        moved, dim = super().at_step(step), self.inventory.moves_along
        if dim in self.target.positions:
            own, weight = self._within(step)
            positions = self.target.positions | {dim: np.where(weight > 0, own, np.nan)}
            moved.target = replace(self.target, positions=positions)
        return moved

    def joined(self, steps: list[Self], parts: list[Results]) -> Results:
        """A point between two steps takes a share of each, or the nearer if it cannot."""
        inventory = self.inventory
        if inventory.moves_along not in self.target.positions:
            return self.merged(parts) if inventory.has_faces else super().joined(steps, parts)
        weights = [xr.Variable(POINT, self._within(step.inventory)[1]) for step in steps]
        reached, results = sum(weights) > 0, {}
        for name, first in parts[0].items():
            shares = list(zip(weights, (part[name] for part in parts), strict=True))
            if name in inventory.labels or name in inventory.angles:
                total = first
                for weight, values in shares[1:]:
                    total = total.where(weight < 0.5, values)
            else:
                total = sum((values * w).where(w > 0, 0) for w, values in shares).where(reached)  # type: ignore[union-attr]
            results[name] = first.copy(data=total.transpose(*first.dims).data.astype(first.dtype))
        return results

    def _within(self, step: Inventory) -> tuple[Floats, Floats]:
        """Each point's nearest index among some steps of a moving grid, and their share in it."""
        dim, steps = self.inventory.moves_along, self.inventory.steps
        t = self.target.positions[dim] - sum(s.given.sizes[dim] for s in steps[: steps.index(step)])
        own = np.clip(t, 0, step.given.sizes[dim] - 1)
        return own, np.nan_to_num(np.maximum(1 - np.abs(t - own), 0))

    def at_targets(self, field: Field, method: BlockMethod) -> list[Any]:
        ty, tx = self.target.rows_and_columns(field.grid)
        return unstack(evaluate_on_slices(field, ty, tx, self.target.positions, method))

    def labelled(
        self, data: Any, variable: GridVariable, field: Field, attrs: Attrs
    ) -> xr.Variable:
        consumed = self.target.positions
        attrs = with_methods_along(attrs, method_names(variable.array, field.grid.dims, consumed))
        kept = (dim for dim in field.other_dims if dim not in consumed)
        return labelled_variable(data, kept, variable, self.target, attrs)

    def dataset(self, results: Results) -> xr.Dataset:
        inventory, target, consumed = self.inventory, self.target, set(self.target.positions)
        if clash := results.keys() & target.coords.keys():
            raise InputError(f"The variable {clash.pop()!r} is named like a coordinate. Rename it.")
        for name, variable in inventory.passed.items():
            if (carried := _at_points(variable, target)) is not None:
                results[name] = carried
        coords = {k: c for k, c in inventory.free_coords().items() if consumed.isdisjoint(c.dims)}
        dataset = labelled_dataset(results, coords, inventory, target)
        dataset.attrs = collection_attrs(dataset, consumed)
        return (
            with_other_columns(dataset, inventory, self.table, self.columns)
            if self.whole
            else dataset
        )


def _at_points(variable: xr.Variable, target: TargetPoints) -> xr.Variable | None:
    """A variable off the grid, interpolated along any consumed dimensions; None if it cannot be."""
    for dim, t in target.positions.items():
        if dim not in variable.dims:
            continue
        if variable.dtype.kind not in "iuf" or variable.ndim > len(
            set(variable.dims) & {*target.positions, POINT}
        ):
            return None
        known = np.nan_to_num(t)
        below, above = (
            variable.isel({dim: xr.Variable(POINT, end(known).astype(int))})
            for end in (np.floor, np.ceil)
        )
        variable = below.copy(data=(below + (above - below) * xr.Variable(POINT, t % 1)).data)
        variable.attrs, variable.encoding = gridless_attrs(unpacked_attrs(variable)), {}
    return variable
