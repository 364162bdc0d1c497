"""The operator of `assimilate`: one analysis of all the variables, labelled one by one."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.positions import find_positions, horizontal_columns
from plfe_pipeline.operators.assimilation import options
from plfe_pipeline.operators.assimilation.analyses import Problem, filter_ensemble, interpolate
from plfe_pipeline.operators.assimilation.diagnostics import diagnostics, observation_coords
from plfe_pipeline.operators.assimilation.matching import match_slices
from plfe_pipeline.operators.assimilation.network import read_network
from plfe_pipeline.operators.assimilation.results import labelled_result, labelled_update
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.options import checked_chunks
from plfe_pipeline.sources.inventory import GridVariable, Inventory


@dataclass(frozen=True, eq=False)
class Measured:
    """The observations, and the options that say how to read them."""

    table: Any
    value: str
    error: str | float
    observed: Hashable
    columns: dict[str, str]
    tolerance: Any


class Assimilation(Operator):
    """Places the observations and plans the analysis. `own` holds the options of `method`."""

    name = "assimilate"

    def __init__(
        self,
        inventory: Inventory,
        measured: Measured,
        method: str,
        own: dict[str, Any],
        *,
        reject: float | None,
        barriers: bool,
        prior: Any,
        domain: Any,
        chunks: Any,
    ) -> None:
        given, chosen, value, error = (
            inventory.given,
            measured.columns,
            measured.value,
            measured.error,
        )
        observed = _observed(inventory, measured.observed)
        layout = inventory.variables[observed].grid.layout
        expected = (layout.x.name, layout.y.name, value, error, *chosen.values())
        table = read_table(measured.table, expect=[n for n in expected if isinstance(n, str)])
        apart = {*given.dims, *given.coords} - {*layout.dims, layout.x.name, layout.y.name}
        self.where = find_positions(table, layout, horizontal_columns(chosen, layout, apart))
        super().__init__(inventory := inventory.facing(self.where.frame))
        array, grid = inventory.variables[observed].array, inventory.variables[observed].grid
        others, member_dim = tuple(dim for dim in array.dims if dim not in grid.dims), None
        if method == "letkf":
            member_dim = options.checked_member_dim(own["member_dim"], array, others)
            own = own | {"member_dim": member_dim}
        updated = {
            name: each
            for name, each in inventory.variables.items()
            if name == observed or (member_dim in each.array.dims and each.grid is grid)
        }
        vectors = {name for pair in inventory.pairs for name in pair.names}
        fields = {name: each.field(domain, name in vectors) for name, each in updated.items()}
        along = [dim for dim in others if dim != member_dim]
        slices = match_slices(table, array, along, measured.tolerance, chosen, taken=(value, error))
        self.network = read_network(table, self.where, grid, slices, value, error)
        arrays = {name: each.array for name, each in updated.items()}
        sizes = checked_chunks(chunks, array.dims, grid.dims)
        problem = Problem(arrays, fields, observed, self.network, reject, barriers, prior, sizes)
        self.outcome = (interpolate if method == "oi" else filter_ensemble)(problem, **own)
        self.observed = observed
        self._parameters = {
            "method": method,
            "barriers": barriers,
            "reject": reject,
            "tolerance": measured.tolerance,
            **{name: "a field" if np.ndim(option) else option for name, option in own.items()},
            "observed": observed if isinstance(given, xr.Dataset) else given.name,
            "prior": prior,
        }

    @property
    def parameters(self) -> dict[str, Any]:
        return self._parameters

    @property
    def gives_dataset(self) -> bool:
        return True

    def warn_of_losses(self) -> None:
        """The grid stays, so nothing is lost."""

    def variable(self, variable: GridVariable) -> Results:
        if (update := self.outcome.updates.get(variable.name)) is None:
            return {}
        given = self.inventory.given
        if isinstance(given, xr.Dataset):
            return labelled_update(update, variable.array, f"{variable.name}_")
        return labelled_update(update, given, "")

    def dataset(self, results: Results) -> xr.Dataset:
        outcome, attrs = self.outcome, self.inventory.variables[self.observed].array.attrs
        lazy = outcome.updates[self.observed].analysis.chunks is not None
        results |= diagnostics(
            self.network, outcome.screen, outcome.before, outcome.after, attrs, lazy
        )
        coords = observation_coords(self.network, self.where)
        return labelled_result(self.inventory.given, results, outcome.updates, coords)


def _observed(inventory: Inventory, observed: Hashable) -> Hashable:
    """The name of the measured variable."""
    if isinstance(inventory.given, xr.Dataset):
        return options.checked_observed(observed, list(inventory.variables))
    if observed is not None:
        options.checked_observed(observed, [inventory.given.name])
    return next(iter(inventory.variables))
