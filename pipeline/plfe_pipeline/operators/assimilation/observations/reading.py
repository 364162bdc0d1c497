"""From a table to the observations of each measured variable."""

import os
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Floats, Ints
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.cf.frames import transform
from plfe_pipeline.cf.layout import Labelled, Layout
from plfe_pipeline.io.read.datasets import open_dataset
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.measurements import read_measurements
from plfe_pipeline.io.tables.positions import Positions
from plfe_pipeline.io.tables.table import Table
from plfe_pipeline.operators.assimilation.companions import depth_field
from plfe_pipeline.operators.assimilation.observations import matching
from plfe_pipeline.operators.assimilation.observations.levels import (
    Terrain,
    find_terrain,
    levels_among,
    vertical_dim,
)
from plfe_pipeline.operators.assimilation.observations.network import Network, computed
from plfe_pipeline.operators.assimilation.observations.screening import Status
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.sources.fields import Field
from plfe_pipeline.sources.survey import take_inventory
from plfe_pipeline.targets.points import believable

_VARIABLE = "variable"
_TIME_REACH = 4  # time scales, past the first and the last slice


@dataclass(frozen=True, eq=False)
class ObservedField:
    """A measured variable and its rows of the table."""

    array: xr.DataArray
    field: Field
    settings: Settings
    rows: Ints
    network: Network
    terrain: xr.DataArray | None  # the depth of each node, where the levels slope
    time: Hashable  # the coordinate that `time_scale` is for
    times: Floats  # its slices, since the first
    time_scale: float | None  # in the same units
    covariates: tuple[xr.DataArray, ...]

    @property
    def name(self) -> Hashable:
        return self.array.name


@dataclass(frozen=True, eq=False)
class ObservationTable:
    table: Table
    where: Positions
    given: Labelled  # the background
    settings: Settings

    def rows_of(self, names: list[Hashable]) -> tuple[list[Ints], Ints]:
        """Each variable's rows, and those of none, which are counted with the first's."""
        every = np.arange(len(self.table))
        if len(names) == 1 and not isinstance(self.settings.observed, list | tuple):
            return [every], every[:0]
        if len(names) == 1 and not self.table.find(_VARIABLE):
            return [every], every[:0]
        hint = f"With several observed variables, it says which of {names} each row measures."
        labels = self.table.text(
            self.table.require(self.settings.columns.get(_VARIABLE, _VARIABLE), hint)
        )
        which = np.select([labels == str(name) for name in names], list(range(len(names))), -1)
        return [np.flatnonzero(which.clip(0) == n) for n in range(len(names))], every[which < 0]

    def observed(
        self, array: xr.DataArray, field: Field, rows: Ints, strays: Ints, method: PointValues
    ) -> ObservedField:
        settings, table, grid = self.settings.of_variable(array.name), self.table, field.grid
        dims = [dim for dim in field.other_dims if dim != settings.member_dim]
        vertical = vertical_dim(array, dims)
        taken = [settings.value, settings.error, *settings.covariates]
        measured = [n for n in (*settings.observed_names, array.name) if n is not None]
        terrain = find_terrain(
            self.given, table, (vertical, *grid.dims), settings.columns, measured
        )
        time, time_scale = matching.time_axis(array, dims, settings.time_scale)
        tolerance, vertical_limit = settings.tolerance, None
        if terrain:
            dims.remove(vertical)
            names = {vertical, terrain.depths.name, terrain.column}
            tolerance, vertical_limit = matching.split_tolerance(tolerance, names)
        elif isinstance(tolerance, Mapping) and len(settings.observed_names) > 1:
            tolerance = {name: n for name, n in tolerance.items() if name in array.coords} or None
        beyond = {time: _TIME_REACH * time_scale} if time_scale else {}
        matches = matching.match_slices(
            table, array, dims, tolerance, settings.columns, taken, beyond
        )
        others, times = np.zeros((len(table), 3)), np.zeros(1)
        if vertical in matches:
            others[:, 0], others[:, 2] = matches[vertical].at, matches[vertical].position(vertical)
        elif vertical is None and len(settings.observed_names) <= 1:
            self._warn_of_depths(array)
        if time_scale:
            times = matches[time].nodes - matches[time].nodes[0]
            others[:, 1] = matches[time].at - matches[time].nodes[0]
        covariates = tuple(self._covariate(name) for name in settings.covariates)
        network = self._network(field, settings, matches, covariates, vertical, others, strays)
        network = network if len(rows) == len(table) else network.take(rows)
        if terrain:
            depths = depth_field(_mean(terrain, settings), array, field, settings.member_dim)
            at = terrain.row_depths(table)[rows]
            network = _on_terrain(network, depths, at, vertical_limit, method)
        sloping = _mean(terrain, settings) if terrain else None
        return ObservedField(
            array, field, settings, rows, network, sloping, time, times, time_scale, covariates
        )

    def _network(
        self,
        field: Field,
        settings: Settings,
        matches: Mapping[Hashable, matching.Match],
        covariates: tuple[xr.DataArray, ...],
        vertical: Hashable,
        others: Floats,
        strays: Ints,
    ) -> Network:
        table, grid = self.table, field.grid
        value, error = settings.value, error_column(table, settings.error)
        read = read_measurements(table, value, error, units=str(field.attrs.get("units", "")))
        number = np.nan if isinstance(settings.error, str) else settings.error
        errors = np.full(len(table), number) if read.error is None else read.error.copy()
        beside = np.empty((len(table), len(covariates)))
        for index, covariate in enumerate(covariates):
            column = table.require(str(covariate.name), "It is among the covariates.")
            units = str(covariate.attrs.get("units", ""))
            beside[:, index] = read_measurements(table, column, units=units).value

        x, y = believable(self.where)
        known = np.isfinite(x + y)
        x, y = (np.where(known, at, np.nan) for at in (x, y))
        x, y = transform(x, y, self.where.frame, grid.frame)
        ty, tx = grid.locate(x, y, settings.extend)
        covered = grid.covers(ty, tx, settings.extend)
        # With no background to sample, an observation past the edge still informs the map.
        reaches = np.isfinite(x + y) if settings.unknown_mean and not settings.barriers else covered
        unmatched = {
            Status.NO_SLICE + n: m.index == matching.NO_SLICE
            for n, m in enumerate(matches.values())
        }
        problems = {
            Status.UNKNOWN_VARIABLE: np.isin(np.arange(len(table)), strays),
            Status.BAD_POSITION: ~known,
            Status.OFF_THE_GRID: ~reaches,
            **unmatched,
            Status.MISSING_VALUE_CODE: read.coded,
            Status.BAD_QUALITY_FLAG: read.flagged & np.isfinite(read.value),
            Status.NO_VALUE: ~np.isfinite(read.value),
            Status.BAD_ERROR: ~(np.isfinite(errors) & (errors > 0)) & (error is not None),
            Status.NO_COVARIATE: ~np.isfinite(beside).all(axis=1),
        }
        status = np.select(list(problems.values()), list(problems), Status.USED)
        placed = covered & np.isfinite(read.value) & ~np.any([*unmatched.values()], axis=0)
        placed[strays] = False
        slices = {name: match.index for name, match in matches.items()}
        # The caller may change the table, as a cycling loop does, before a lazy result is computed.
        measured = read.value.copy(), errors, status, placed
        return Network(
            grid, x, y, np.column_stack([ty, tx]), slices, *measured, vertical, others, beside
        )

    def _covariate(self, name: str) -> xr.DataArray:
        holder = self.given
        if name not in (holder.variables if isinstance(holder, xr.Dataset) else holder.coords):
            raise InputError(
                f"The covariate {name!r} must be a variable of the background, of like or of at, "
                "as well as a column of the observations. Pass a Dataset that has it."
            )
        return holder[name]

    def _warn_of_depths(self, array: xr.DataArray) -> None:
        column = self.table.find("depth")
        taken = self.settings.value, *self.settings.covariates
        if column is None or column in map(self.table.find, taken) or "depth" in array.coords:
            return
        text = self.table.text(column)
        if (count := len(np.unique(text[text != ""]))) > 1:
            warnings.warn(
                f"The observations are at {count:,} depths, and the grid has no levels. All are "
                "used as if at one depth; select the rows that you want, or drop that column.",
                PlfeWarning,
                stacklevel=6,
            )


def observation_table(obs: Any, layout: Layout | None, settings: Settings) -> tuple[Table, str]:
    """The table and its column of measurements. A gridded field on its own needs no naming."""
    axes = () if layout is None else (layout.x.name, layout.y.name)
    others = *axes, settings.error, *settings.covariates, *settings.columns.values()
    value, expected = settings.value, [name for name in others if isinstance(name, str)]
    if value == "value" and isinstance(obs, xr.DataArray):
        value = str(obs.name or value)
    try:
        table = read_table(obs, expect=[*expected, value])
    except InputError:
        if value != "value" or not (fields := _gridded(obs, expected)):
            raise
        if len(fields) > 1:
            raise InputError(f"Name the measured field with value=: {', '.join(fields)}.") from None
        table = read_table(obs, expect=[*expected, value := fields[0]])
    return table, table.require(value, "Name the measured column with value= (--value).")


def _gridded(obs: Any, taken: list[str]) -> list[str]:
    try:
        dataset = open_dataset(obs) if isinstance(obs, str | os.PathLike) else obs
        inventory = take_inventory(dataset)
        fields = {} if inventory.grid.layout.mesh else inventory.variables  # A table has lists too.
        return [str(name) for name in fields if name not in taken]
    except InputError:
        return []


def error_column(table: Table, error: str | float) -> str | None:
    """The column of standard deviations, unless they are one number or are to be fitted."""
    if not isinstance(error, str) or (error == "error" and not table.find(error)):
        return None
    return table.require(
        error, "Name the column of standard deviations with error=, or give a number."
    )


def _mean(terrain: Terrain, settings: Settings) -> xr.DataArray:
    depths = terrain.depths
    return depths.mean([settings.member_dim]) if settings.member_dim in depths.dims else depths


def _on_terrain(
    network: Network, depths: Field, at: Floats, limit: float | None, method: PointValues
) -> Network:
    """Find each row's level from the depths of the levels at its own place and time."""
    columns = computed(network.sample(depths, method))[0][:, network.places]
    level = levels_among(at, columns, limit)
    found, wet = np.isfinite(level), np.isfinite(columns).any(axis=0)
    network = network.failing(network.placed & ~wet, Status.ON_LAND)
    network = network.failing(~found, Status.NO_SLICE + len(network.slices))
    nearest = np.where(found, np.floor(level + 0.5), matching.NO_SLICE).astype(np.int64)
    others = np.column_stack([at, network.others[:, 1], level])
    slices = {**network.slices, network.vertical: nearest}
    return replace(network, slices=slices, others=others, placed=network.placed & found)
