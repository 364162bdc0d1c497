"""The two methods that take their covariances from an ensemble: the LETKF and EnOI."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.ensemble.transform_filter import EnsembleFilter
from plfe.assimilation.estimation.covariance_fit import fit_ensemble_error
from plfe.errors import InputError
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.operators.assimilation.companions import depth_field
from plfe_pipeline.operators.assimilation.cross_validation import fit_and_check
from plfe_pipeline.operators.assimilation.observations.levels import vertical_dim
from plfe_pipeline.operators.assimilation.observations.matching import is_temporal
from plfe_pipeline.operators.assimilation.observations.network import Network, computed
from plfe_pipeline.operators.assimilation.observations.reading import ObservedField
from plfe_pipeline.operators.assimilation.observations.screening import BackgroundCheck
from plfe_pipeline.operators.assimilation.results import Outcome, Update, as_labelled
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.assimilation.tasks import point_tiles
from plfe_pipeline.operators.assimilation.tasks.coupling import Coupling
from plfe_pipeline.operators.assimilation.tasks.ensemble_tiles import (
    EnsembleInputs,
    update_ensemble,
    with_common_mask,
)
from plfe_pipeline.operators.assimilation.tasks.mesh_planner import planner_for
from plfe_pipeline.operators.assimilation.tasks.planner import Planner
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.sources.fields import Field


class EnsembleAnalysis:
    """One analysis of all the observed variables. For the LETKF, `members` are the `fields`."""

    def __init__(
        self,
        observed: Sequence[ObservedField],
        arrays: Mapping[Hashable, xr.DataArray],
        fields: Mapping[Hashable, Field],
        members: Mapping[Hashable, Field],
        settings: Settings,
        method: PointValues,
    ) -> None:
        self.observed, self.arrays, self.fields, self.members = observed, arrays, fields, members
        self.settings, self.method, first = settings, method, observed[0]
        self.times = _times(first, settings.member_dim)
        if any(set(_times(each, settings.member_dim)) != set(self.times) for each in observed):
            raise InputError("The observed variables must have the same dimensions of time.")
        ensemble = members[first.name]
        self.solver = EnsembleFilter(
            ensemble.data.shape[ensemble.other_dims.index(settings.member_dim)],
            settings.localization is not None,
            settings.inflation,
            settings.relaxation,
            settings.extend,
        )
        self.check = BackgroundCheck(settings.reject, inflation=settings.inflation)
        self.parts = [self._samples(each) for each in observed]
        starts = np.cumsum([0, *(part.shape[1] for part in self.parts)])
        self.places = np.concatenate(
            [e.network.places + n for e, n in zip(observed, starts, strict=False)]
        )
        self.ends = np.cumsum([len(each.network) for each in observed])[:-1]
        self.network = Network.join([_with_depth(each) for each in observed], self.times)
        fits = bool(np.isnan(self.network.error[self.network.used]).any())
        if at_once := fits or settings.checks_neighbours:
            self.parts, self.check = computed(*self.parts), replace(self.check, reject=None)
        self.samples, self.held_out = self.parts[0], None
        if len(observed) > 1:
            self.samples = determined_by(np.concatenate(self.parts, axis=1), self.parts, "joined")
        if at_once:
            self.network, self.held_out = fit_and_check(self, self.network, settings, fits)

    def analyse(self) -> tuple[dict[Hashable, Update], list[Outcome]]:
        settings, first = self.settings, self.observed[0]
        limits = {each.name: each.settings.limits for each in self.observed}
        inputs = {
            name: EnsembleInputs(
                self.members[name],
                field if settings.method == "enoi" else None,
                self._depths(name),
                limits.get(name),
            )
            for name, field in self.fields.items()
        }
        planner, chunks = (
            self.planner(self.network),
            settings.chunk_sizes(first.array, first.field.grid),
        )
        sizes = dict(first.array.sizes)
        updates = update_ensemble(
            inputs, first.name, settings.member_dim, sizes, self.samples, planner, chunks
        )
        outcomes = []
        for number, (each, before) in enumerate(zip(self.observed, self.parts, strict=True)):
            analysis = as_labelled(updates[each.name].analysis, each.array)
            if settings.method == "letkf":
                members = analysis.data
                analysis = analysis.mean([settings.member_dim], skipna=False, dtype=np.float64)
                analysis.data = determined_by(analysis.data, [members], "the members' mean")
            mean = replace(each.field, data=analysis.data, other_dims=analysis.dims[:-2])
            rows = np.split(np.arange(len(self.network)), self.ends)[number]
            network = replace(
                each.network, error=self.network.error[rows], status=self.network.status[rows]
            )
            held_out = None if self.held_out is None else self.held_out[:, rows]
            after = each.network.sample(mean, self.method)
            outcomes.append(Outcome(each, network, self.check, [before], after, held_out))
        return updates, outcomes

    def leave_out(self, network: Network, rows: Ints) -> Floats:
        planner, at = self.planner(network), network.take(rows)
        observations = planner.observations([self.samples])
        targets = planner.targets(at, np.where(at.used, rows, -1))
        water = self.members[self.observed[0].name]
        increment, error = point_tiles.solve_points(
            planner, observations, network.used, targets, at, water, observations.background[rows]
        )
        return np.array([observations.innovation[rows] - increment, np.hypot(error, at.error)])

    def _samples(self, observed: ObservedField) -> Any:
        ensemble = with_common_mask(self.members[observed.name], self.settings.member_dim)
        samples = observed.network.sample(ensemble, self.method)
        if self.settings.method == "letkf":
            return samples
        background = observed.network.sample(observed.field, self.method)
        centred = samples - samples.mean(axis=0, dtype=np.float64) + background
        return determined_by(centred, [samples, background], "about the background")

    def innovations(self, network: Network) -> tuple[Floats, Floats]:
        samples = [self.samples[:, self.places]]
        innovation, departures, _ = self.check.compare(network.value, network.error, samples)
        return innovation, np.sqrt(self.settings.inflation * departures.var(axis=1, ddof=1))

    def fit(self, network: Network, sound: Bools) -> Network:
        (innovation, spread), error = self.innovations(network), network.error.copy()
        for rows in np.split(np.arange(len(network)), self.ends):
            if np.isnan(error[own := rows[sound[rows]]]).any():
                error[rows] = fit_ensemble_error(innovation[own], spread[own])
        return network.with_error(error)

    def planner(self, network: Network) -> Planner:
        settings = self.settings
        coupling = Coupling((settings.vertical_localization, None, None), {})
        solving = self.check, self.solver, settings.localization or 1.0, settings.barriers
        return planner_for(network, self.places, *solving, self.times, coupling)

    def _depths(self, name: Hashable) -> Any:
        """Each node's depth in units of the taper's support: NaN for a variable with no levels."""
        settings, array, field = self.settings, self.arrays[name], self.fields[name]
        if settings.vertical_localization is None:
            return None
        if all(each.network.vertical is None for each in self.observed):
            raise InputError("vertical_localization needs an observed variable that has levels.")
        dims = [dim for dim in field.other_dims if dim != settings.member_dim]
        vertical = vertical_dim(array, dims)
        terrain = next((each.terrain for each in self.observed if each.terrain is not None), None)
        if vertical is None or terrain is None:
            depths = np.nan if vertical is None else array[vertical].variable.to_base_variable()
            return xr.Variable((), 1.0) * depths / settings.vertical_localization
        if vertical not in terrain.dims:
            raise InputError(
                f"{name} is on the levels {vertical!r}, whose depths are not known. Leave it out "
                "of the background, or leave out vertical_localization."
            )
        scaled = terrain / settings.vertical_localization
        sloping = depth_field(scaled, array, field, settings.member_dim)
        return xr.Variable((*dims, *field.grid.dims), sloping.data)


def _times(observed: ObservedField, member_dim: Hashable) -> tuple[Hashable, ...]:
    dims = observed.field.other_dims
    return tuple(dim for dim in dims if dim != member_dim and is_temporal(observed.array[dim]))


def _with_depth(observed: ObservedField) -> Network:
    """A variable with no levels is near every depth."""
    network = observed.network
    return (
        network
        if network.vertical is not None
        else replace(network, others=network.others * np.nan)
    )
