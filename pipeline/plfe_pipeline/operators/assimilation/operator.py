"""The operator of `assimilate`: one analysis of all the variables, labelled one by one."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Layout
from plfe_pipeline.cf.meshes.rows import with_row
from plfe_pipeline.cf.units import UnitError, convert
from plfe_pipeline.io.tables.positions import find_positions, horizontal_columns
from plfe_pipeline.operators.assimilation.companions import aligned
from plfe_pipeline.operators.assimilation.diagnostics import diagnostics, observation_coords
from plfe_pipeline.operators.assimilation.ensembles import EnsembleAnalysis
from plfe_pipeline.operators.assimilation.field_analysis import FieldAnalysis
from plfe_pipeline.operators.assimilation.observations.levels import is_depth
from plfe_pipeline.operators.assimilation.observations.matching import is_temporal
from plfe_pipeline.operators.assimilation.observations.reading import (
    ObservationTable,
    observation_table,
)
from plfe_pipeline.operators.assimilation.results import (
    Outcome,
    Update,
    labelled_result,
    labelled_update,
)
from plfe_pipeline.operators.assimilation.settings import (
    Settings,
    checked_member_dim,
    checked_observed,
)
from plfe_pipeline.operators.operator import Operator, Results
from plfe_pipeline.sources.fields import Field, prepare_field
from plfe_pipeline.sources.inventory import GridVariable, Inventory


class Assimilation(Operator):
    """Places the observations at once. The analysis is planned when its results are asked for."""

    name = "assimilate"

    def __init__(self, inventory: Inventory, obs: Any, settings: Settings) -> None:
        if inventory.steps:
            raise InputError(
                "The grid moves from one time to the next. Analyse one time of it, chosen with "
                "isel (--isel)."
            )
        given, names = inventory.given, _observed(inventory, settings)
        layout = inventory.variables[names[0]].grid.layout
        table, column = observation_table(obs, layout, settings)
        settings = replace(settings, value=column)
        variables = given.variables if isinstance(given, xr.Dataset) else given.coords
        apart = {*given.dims, *variables, "variable"} - {*layout.dims, layout.x.name, layout.y.name}
        where = find_positions(table, layout, horizontal_columns(settings.columns, layout, apart))
        super().__init__(inventory := inventory.facing(where.frame))
        first = inventory.variables[names[0]]
        if any(inventory.variables[name].grid is not first.grid for name in names):
            raise InputError(f"The observed variables {names} are not all on one grid.")
        if settings.method != "oi":
            members = first.array if settings.method == "letkf" else _members(settings, first)
            others = tuple(dim for dim in members.dims if dim not in first.grid.dims)
            member_dim = checked_member_dim(settings.member_dim, members, others)
            settings = replace(settings, member_dim=member_dim)
        self.settings, self.method = settings, settings.operator
        self.table = ObservationTable(table, where, given, settings)
        rows, strays = self.table.rows_of(names)
        self.observed = [
            self.table.observed(
                inventory.variables[name].array, self._field(name), own, strays, self.method
            )
            for name, own in zip(names, rows, strict=True)
        ]

    @cached_property
    def analysis(self) -> tuple[dict[Hashable, Update], list[Outcome]]:
        if self.settings.method != "oi":
            return self._ensemble_analysis().analyse()
        solved = {each.name: FieldAnalysis(each, self.method).analyse() for each in self.observed}
        return {name: each[0] for name, each in solved.items()}, [
            each[1] for each in solved.values()
        ]

    @property
    def parameters(self) -> dict[str, Any]:
        given, names = self.inventory.given, [each.name for each in self.observed]
        observed = names if len(names) > 1 else names[0]
        recorded = self.settings.recorded
        if len(names) == 1 and "covariance" in (statistics := self.analysis[1][0].statistics):
            recorded["covariance"] = statistics["covariance"]
        return recorded | {"observed": observed if isinstance(given, xr.Dataset) else given.name}

    @property
    def result_layout(self) -> Layout | None:
        return self.observed[0].field.grid.layout

    @property
    def gives_dataset(self) -> bool:
        return True

    def warn_of_losses(self) -> None:
        """The grid stays, so nothing is lost."""

    def variable(self, variable: GridVariable) -> Results:
        if (update := self.analysis[0].get(variable.name)) is None:
            return {}
        given = self.inventory.given
        if isinstance(given, xr.Dataset):
            return labelled_update(update, variable.array, f"{variable.name}_")
        return labelled_update(update, given, "")

    def dataset(self, results: Results) -> xr.Dataset:
        updates, outcomes = self.analysis
        results |= diagnostics(
            outcomes, lazy=updates[self.observed[0].name].analysis.chunks is not None
        )
        coords = observation_coords(outcomes, self.table.where)
        dataset = labelled_result(self.inventory.given, results, updates, coords)
        for outcome in outcomes:
            prefix = f"{outcome.observed.name}_" if len(outcomes) > 1 else ""
            dataset.attrs |= {prefix + name: value for name, value in outcome.statistics.items()}
        return dataset

    def _field(self, name: Hashable) -> Field:
        vector = any(name in pair.names for pair in self.inventory.pairs)
        return self.inventory.variables[name].field(self.settings.domain, vector)

    def _ensemble_analysis(self) -> EnsembleAnalysis:
        """Every variable on the observed grid that has members is updated."""
        settings, given, grid = self.settings, self.inventory.given, self.observed[0].field.grid
        fields = {each.name: each.field for each in self.observed}
        depths = {each.terrain.name for each in self.observed if each.terrain is not None}
        arrays, members = {}, {}
        for name, each in self.inventory.variables.items():
            holder = given if settings.method == "letkf" else settings.ensemble
            has_members = isinstance(holder, xr.Dataset) and name in holder.data_vars
            has_members = has_members and settings.member_dim in holder[name].dims
            if name in fields or (has_members and each.grid is grid and name not in depths):
                arrays[name], fields[name] = each.array, fields.get(name) or self._field(name)
                members[name] = fields[name]
                if settings.method == "enoi":
                    members[name] = _fixed_ensemble(settings, each, fields[name])
        fields = {name: fields[name] for name in arrays}
        return EnsembleAnalysis(self.observed, arrays, fields, members, settings, self.method)


def _observed(inventory: Inventory, settings: Settings) -> list[Hashable]:
    """The names of the measured variables."""
    names, variables = settings.observed_names, inventory.variables
    if isinstance(inventory.given, xr.DataArray):
        for name in names:
            checked_observed(name, [inventory.given.name])
        return list(variables)
    helpers = {*settings.covariates, *settings.columns}
    measurable = [
        n
        for n, v in variables.items()
        if n not in helpers and not (v.array.ndim > 2 and is_depth(n, v.array))
    ]
    if not names and len(variables) > 1:
        return [checked_observed(None, measurable)]
    return [checked_observed(name, list(variables)) for name in names or [None]]


def _members(settings: Settings, variable: GridVariable) -> xr.DataArray:
    ensemble = settings.ensemble
    if isinstance(ensemble, xr.DataArray) and len(settings.observed_names) <= 1:
        return ensemble
    if isinstance(ensemble, xr.Dataset) and variable.name in ensemble.data_vars:
        return ensemble[variable.name]
    raise InputError(f"The ensemble must be a Dataset that has the variable {variable.name!r}.")


def _fixed_ensemble(settings: Settings, variable: GridVariable, field: Field) -> Field:
    """EnOI's members, with the background's land and its order of dimensions."""
    members, array, member_dim = _members(settings, variable), variable.array, settings.member_dim
    if field.grid.layout.mesh:
        members = with_row(members, [field.grid.layout])
    if member_dim in array.dims:
        raise InputError(
            f"The background has the members' dimension {member_dim!r}. Rename that of the "
            'ensemble, or use method="letkf" for a background that is an ensemble itself.'
        )
    lacking = [d for d in array.dims if d not in members.dims and not is_temporal(array[d])]
    if odd := lacking + [dim for dim in members.dims if dim not in (*array.dims, member_dim)]:
        raise InputError(
            f"The ensemble and the background must have the same dimensions, apart from times "
            f"and members, and only one has {odd[0]!r}."
        )
    for dim in set(members.dims) - {member_dim}:
        members = aligned("The ensemble", members, array, dim)
    units = [str(each.attrs.get("units", "")) for each in (members, array)]
    try:
        alike = convert(np.ones(1), units[0], units[1], difference=True)[0] == 1
    except UnitError:
        alike = False
    if not alike:
        raise InputError(
            f"The ensemble is in {units[0]}, and the background in {units[1]}. Convert one."
        )
    members = members.transpose(member_dim, *field.other_dims, ..., missing_dims="ignore")
    return prepare_field(members, field.grid, domain=settings.domain, vector=field.sign < 0)
