"""The operator of `grid`: optimal interpolation about a local mean, onto a map or at points."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.errors import InputError
from plfe_pipeline.cf.layout import Layout, variables_of
from plfe_pipeline.cf.quantities import error_attrs
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.positions import find_positions, horizontal_columns
from plfe_pipeline.io.tables.table import Column, Table
from plfe_pipeline.operators.assimilation.blank_maps import blank_map, field_with_gaps
from plfe_pipeline.operators.assimilation.diagnostics import diagnostics, observation_coords
from plfe_pipeline.operators.assimilation.field_analysis import FieldAnalysis
from plfe_pipeline.operators.assimilation.observations.network import Network, computed
from plfe_pipeline.operators.assimilation.observations.reading import (
    ObservationTable,
    observation_table,
)
from plfe_pipeline.operators.assimilation.observations.screening import Status
from plfe_pipeline.operators.assimilation.operator import Assimilation
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.methods.point_values import inward
from plfe_pipeline.operators.operator import Results
from plfe_pipeline.sources.inventory import GridVariable
from plfe_pipeline.sources.masks import named_mask
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.grids import GridChoice
from plfe_pipeline.targets.points import POINT, target_points


class Gridding(Assimilation):
    """With neither a grid nor points to fill, it can still fit the statistics."""

    name = "grid"

    def __init__(
        self,
        obs: Any,
        choice: GridChoice,
        at: Any,
        mask: Any,
        names: tuple[Any, Any],
        settings: Settings,
    ) -> None:
        table, column = observation_table(obs, None, settings)
        field = field_with_gaps(obs, table, column, *names)
        self.choice, self.has_grid = choice, bool(choice) or field is not None
        self.at = None if at is None else read_table(at, expect=settings.covariates)
        has_land = mask is not None or settings.domain is not None
        if not self.has_grid and (has_land or settings.barriers):
            raise InputError("mask, domain and barriers need a grid. Give like or resolution too.")
        if np.ndim(settings.background_error):
            raise InputError("With no background, background_error must be one number.")
        settings = replace(settings, value=column, unknown_mean=True, has_land=has_land)
        if choice.like is None and field is None:  # With no grid, x and y can only name columns.
            named = {axis: str(name) for axis, name in zip("xy", names, strict=True) if name}
            settings, names = replace(settings, columns=named | settings.columns), (None, None)
        tables = [table] if self.at is None else [table, self.at]
        blank, layout = blank_map(tables, column, field, choice, names, settings)
        holder = (
            obs
            if choice.like is None and isinstance(obs, xr.Dataset | xr.DataArray)
            else choice.like
        )
        if isinstance(holder, xr.DataArray) and holder.name in settings.covariates:
            holder = holder.to_dataset()
        for name in settings.covariates:
            if self.at is not None or not self.has_grid:
                units = table.units(table.require(name, "It is among the covariates."))
                blank.coords[name] = xr.Variable((), 0.0, {"units": units})
            elif holder is not None and not choice.even and name in variables_of(holder):
                blank.coords[name] = holder[name].variable
        own = names if choice.even is None else (None, None)
        super().__init__(
            take_inventory(blank, *own, mask=named_mask("mask", mask, holder), mesh=layout.mesh),
            table,
            settings,
        )

    @property
    def parameters(self) -> dict[str, Any]:
        recorded = {name: v for name, v in self.settings.recorded.items() if name != "method"}
        return {**recorded, "value": self.settings.value, **self.choice.parameters}

    @property
    def result_layout(self) -> Layout | None:
        return super().result_layout if self.at is None else None

    def variable(self, variable: GridVariable) -> Results:
        if self.at is not None:
            return {}
        return {name: v for name, v in super().variable(variable).items() if name != "increment"}

    def dataset(self, results: Results) -> xr.Dataset:
        dataset = super().dataset(results) if self.at is None else self._at_points(self.at)
        return dataset.drop_vars(["innovation", *self.settings.covariates], errors="ignore")

    def _at_points(self, table: Table) -> xr.Dataset:
        (observed,), columns = self.observed, self.settings.columns
        columns = {name: column for name, column in columns.items() if table.find(column)}
        # The residuals come from leaving each observation out, as there is no map to sample.
        settings = replace(observed.settings, cross_validate=True)
        analysis = FieldAnalysis(replace(observed, settings=settings), self.method)
        value, error = analysis.at_points(self._placed(table, columns))
        if settings.limits:
            value = np.clip(value, *inward(settings.limits, value.dtype))
        outcome = replace(analysis.outcome(None), observed=observed)
        target = target_points(self.inventory, table, columns, 0)[1]
        attrs = {k: v for k, v in observed.array.attrs.items() if k != "grid_mapping"}
        results = {
            "analysis": xr.Variable(POINT, value, attrs),
            "analysis_error": xr.Variable(
                POINT, error, error_attrs(attrs, f"analysis error of {observed.name}")
            ),
            **diagnostics([outcome], lazy=False),
        }
        coords = target.coords | observation_coords([outcome], self.table.where)
        return xr.Dataset(results, coords, outcome.statistics)

    def _placed(self, table: Table, columns: dict[str, str]) -> Network:
        """The points, placed as if they were observations."""
        (observed,), given = self.observed, self.inventory.given
        layout = observed.field.grid.layout
        where = find_positions(
            table, layout, horizontal_columns(columns, layout, observed.field.other_dims)
        )
        settings = replace(self.settings, error=1.0, columns=columns)
        blank = table.with_column(settings.value, Column(np.zeros(())))
        rows = np.arange(len(table))
        reading = ObservationTable(blank, where, given, settings)
        network = reading.observed(
            observed.array, observed.field, rows, rows[:0], self.method
        ).network
        if not settings.has_land:
            return network
        wet = np.isfinite(
            computed(network.sample(observed.field, self.method))[0][0, network.places]
        )
        return network.failing(~wet, Status.ON_LAND)
