"""Optimal interpolation of one observed field: its statistics, its checks and its analysis."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from plfe.arrays import Bools, Floats, Ints
from plfe.assimilation.covariance import Covariance, covariate_weights, rescaled
from plfe.assimilation.estimation.covariance_fit import Known, fit
from plfe.assimilation.estimation.likelihood import BlockLikelihood, FitData
from plfe.assimilation.observations import AnalysisPoints
from plfe.assimilation.optimal_interpolation import OptimalInterpolation
from plfe.errors import InputError, PlfeWarning
from plfe_pipeline.operators.assimilation.companions import companion_field
from plfe_pipeline.operators.assimilation.cross_validation import fit_and_check
from plfe_pipeline.operators.assimilation.observations.network import Network, computed
from plfe_pipeline.operators.assimilation.observations.reading import ObservedField
from plfe_pipeline.operators.assimilation.observations.screening import (
    BackgroundCheck,
    status_names,
)
from plfe_pipeline.operators.assimilation.results import Outcome, Update, as_labelled, typical_error
from plfe_pipeline.operators.assimilation.statistics import count_statuses
from plfe_pipeline.operators.assimilation.tasks import point_tiles
from plfe_pipeline.operators.assimilation.tasks.coupling import Coupling
from plfe_pipeline.operators.assimilation.tasks.field_tiles import FieldInputs, update_field
from plfe_pipeline.operators.assimilation.tasks.mesh_planner import planner_for
from plfe_pipeline.operators.assimilation.tasks.planner import Planner
from plfe_pipeline.operators.assimilation.tasks.stored_nodes import surface_of
from plfe_pipeline.operators.methods.point_values import PointValues

_LEAST_LENGTH = 0.25  # grid steps


class FieldAnalysis:
    """Fits what is left out, and checks the observations. Both need the background at once."""

    def __init__(self, observed: ObservedField, method: PointValues) -> None:
        self.observed, self.method = observed, method
        self.settings = settings = observed.settings
        self.network, self.coupling = observed.network, _coupling(observed)
        self.covariance, self.error_field = settings.given_covariance, None
        if np.ndim(settings.background_error):
            option = "background_error", settings.background_error
            self.error_field = companion_field(*option, observed.array, observed.field)
        self.samples = self._samples()
        unknown = bool(np.isnan(self.network.error[self.network.used]).any())
        known_error = self.covariance.error if self.covariance else None
        if unknown and known_error:
            self.network = self.network.with_error(known_error)
        self.fits_error = unknown and not known_error
        self.fitted = self.fits_error or self.covariance is None
        self.has_trend = settings.unknown_mean or bool(settings.covariates)
        self.level: Floats = np.zeros(1)  # The mean at each level, or at all.
        self.slopes: Floats = np.zeros(len(settings.covariates))
        self.reject, self.held_out = settings.reject, None
        if (fits := self.fitted or self.has_trend) or settings.checks_neighbours:
            self.samples, self.reject = computed(*self.samples), None
            if settings.unknown_mean:
                self.samples[0][0, 0] = 0  # What the rows past the map's edge are compared with.
            self.network, self.held_out = fit_and_check(self, self.network, settings, fits)

    @property
    def statistics(self) -> Covariance:
        assert self.covariance is not None
        return self.covariance

    def analyse(self) -> tuple[Update, Outcome]:
        observed, settings = self.observed, self.settings
        planner = self.planner(self.network)
        if settings.length_scale is not None:
            _warn_if_too_short(planner, settings.length_scale)
        terrain = None
        if observed.terrain is not None and settings.vertical_scale:
            depths = observed.terrain / settings.vertical_scale
            terrain = companion_field("The depth", depths, observed.array, observed.field).data
        if (weights := planner.coupling.covariate_weights) is not None:
            terrain = self._linear_field(xr.DataArray(0.0), weights)
        error = (
            self.statistics.background_error if self.error_field is None else self.error_field.data
        )
        inputs = FieldInputs(observed.field, error, self._trend_field(), terrain, settings.limits)
        update = update_field(
            inputs,
            self.samples,
            planner,
            settings.chunk_sizes(observed.array, observed.field.grid),
        )
        analysis = replace(observed.field, data=as_labelled(update.analysis, observed.array).data)
        return update, self.outcome(self.network.sample(analysis, self.method))

    def at_points(self, points: Network) -> tuple[Floats, Floats]:
        """The analysis and its error at the places of another table's rows."""
        planner = self.planner(self.network)
        rows = np.flatnonzero(points.used)
        targets = planner.targets(points.take(rows), np.full(len(rows), -1))
        found = np.full((2, len(points)), np.nan)
        found[:, rows] = self._solve(planner, targets, points.take(rows))
        found *= self.statistics.background_error
        return found[0] + self._trend(points), found[1]

    def outcome(self, after: Any) -> Outcome:
        fields = np.ndim(self.settings.background_error) > 0
        errors = self.network.error[self.network.used]
        statistics = replace(self.statistics, error=typical_error(errors) if len(errors) else None)
        slopes = dict(zip(self.settings.covariates, self.slopes.tolist(), strict=True))
        return Outcome(
            self.observed,
            self.network,
            self._check,
            self.samples,
            after,
            self.held_out,
            statistics,
            fields,
            slopes,
        )

    def leave_out(self, network: Network, rows: Ints) -> Floats:
        """Each of these rows less the analysis made without it, and its expected spread."""
        planner = self.planner(network)
        innovation, spread = self.innovations(network)
        own = np.where((network.used & (spread > 0))[rows], rows, -1)
        targets = planner.targets(network.take(rows), own)
        increment, error = self._solve(planner, targets, network.take(rows)) * spread[rows]
        return np.array([innovation[rows] - increment, np.hypot(error, network.error[rows])])

    def _samples(self) -> list[Any]:
        network, field = self.network, self.observed.field
        if self.settings.unknown_mean and not self.settings.has_land:
            return [np.zeros((1, np.count_nonzero(network.placed) + 1))]
        samples = [network.sample(field, self.method)]
        if self.error_field is not None:
            samples.append(network.sample(self.error_field, replace(self.method, limits=(0, None))))
        return samples

    @property
    def _check(self) -> BackgroundCheck:
        number = self.covariance.background_error if self.covariance else 1.0
        return BackgroundCheck(self.reject, number if self.error_field is None else None)

    def innovations(self, network: Network) -> tuple[Floats, Floats]:
        """What the trend leaves of each row's innovation, and the background's error there."""
        samples = [each[:, self.observed.network.places] for each in self.samples]
        value = network.value - self._trend(network)
        return self._check.compare(value, network.error, samples)[:2]

    def fit(self, network: Network, sound: Bools) -> Network:
        self.level, self.slopes, settings = np.zeros(1), np.zeros_like(self.slopes), self.settings
        innovation, spread = self.innovations(network)
        rows = np.flatnonzero(sound & (spread > 0))
        if (settings.unknown_mean or self.fitted) and not len(rows):
            reasons = count_statuses(status_names(network.slices)[network.status])
            raise InputError(f"No observation is usable ({reasons or 'the table is empty'}).")
        if not (self.fitted or (self.has_trend and len(rows))):
            return network
        if settings.unknown_mean and network.vertical is not None:
            self.level = _mean_profile(network, rows, self.observed.array.sizes[network.vertical])
            innovation = innovation - self._trend(network)
        surface, sample = surface_of(network.grid, 1.0), network.take(rows)
        data = FitData(
            surface,
            surface.embed(sample.x, sample.y),
            innovation[rows],
            None if self.fits_error else sample.error,
            self.coupling.slice_numbers(sample, self.observed.field.other_dims),
            self.coupling.scaled(sample) if any(self.coupling.active) else None,
            None if self.error_field is None else spread[rows],
            sample.covariates,
            settings.covariates,
            self.has_trend,
        )
        if self.fitted:
            fixed = 1.0 if self.error_field is not None else settings.background_error
            whole = (
                settings.given_covariance if isinstance(settings.covariance, Covariance) else None
            )
            family = settings.covariance if isinstance(settings.covariance, str) else None
            self.covariance = fit(data, Known(family, settings.length_scale, fixed, whole))
            network = network.with_error(self.covariance.error) if self.fits_error else network
        if settings.covariates:
            given = replace(data, error=network.error[rows])
            self.slopes = BlockLikelihood(given)(self.statistics).slopes
        if self.has_trend:
            self.level = self.level + np.mean(innovation[rows] - sample.covariates @ self.slopes)
        return network

    def _trend(self, network: Network) -> Floats:
        levels = np.arange(len(self.level))
        return (
            np.interp(network.others[:, 2], levels, self.level) + network.covariates @ self.slopes
        )

    def _trend_field(self) -> Any:
        if not self.has_trend:
            return None
        if len(self.level) == 1:
            return self._linear_field(xr.DataArray(self.level[0]), self.slopes)
        return self._linear_field(
            xr.DataArray(self.level, dims=[self.network.vertical]), self.slopes
        )

    def _linear_field(self, total: xr.DataArray, slopes: Floats) -> Any:
        observed = self.observed
        for slope, covariate in zip(slopes, observed.covariates, strict=True):
            total = total + slope * covariate.reset_coords(drop=True).astype(np.float64)
        return companion_field("A covariate", total, observed.array, observed.field).data

    def planner(self, network: Network) -> Planner:
        settings, covariance = self.settings, self.statistics
        unit = rescaled(covariance, 1 / covariance.length_scale, 1 / covariance.background_error)
        shape = replace(unit, error=None), settings.unknown_mean, self.coupling.active
        solver = OptimalInterpolation(*shape, settings.barriers, settings.extend)
        if self.has_trend:
            network = replace(network, value=network.value - self._trend(network))
        coupling = self.coupling
        if unit.covariate_distances:
            if settings.vertical_scale:
                raise InputError("A covariance with covariate_distances takes no vertical_scale.")
            coupling = replace(
                coupling, covariate_weights=covariate_weights(unit, settings.covariates)
            )
        places, dims = self.observed.network.places, self.observed.field.other_dims
        solving = self._check, solver, covariance.length_scale, settings.barriers
        return planner_for(network, places, *solving, dims, coupling)

    def _solve(self, planner: Planner, targets: AnalysisPoints, at: Network) -> Floats:
        observations = planner.observations(self.samples)
        usable = planner.network.used & (observations.background > 0)
        return point_tiles.solve_points(
            planner, observations, usable, targets, at, self.observed.field
        )


def _coupling(observed: ObservedField) -> Coupling:
    """Which of the other dimensions one observation corrects along, and their coordinates."""
    network, scale, axes = observed.network, observed.settings.vertical_scale, {}
    vertical = network.vertical
    if scale and vertical is None and len(observed.settings.observed_names) <= 1:
        raise InputError("vertical_scale needs a background, or a like, that has levels.")
    scale = scale if vertical is not None else None
    between = not scale and bool((network.others[network.used, 2] % 1).any())
    if scale:
        flat = observed.terrain is None
        axes[vertical] = 0, observed.array[vertical].to_numpy() / scale if flat else None
    elif between:
        axes[vertical] = 2, np.arange(float(observed.array.sizes[vertical]))
    if observed.time_scale and observed.time in observed.array.dims:
        axes[observed.time] = 1, observed.times / observed.time_scale
    return Coupling((scale, observed.time_scale, 1.0 if between else None), axes)


def _mean_profile(network: Network, rows: Ints, levels: int) -> Floats:
    nearest = network.slices[network.vertical][rows]
    counts, sums = (np.bincount(nearest, w, levels) for w in (None, network.value[rows]))
    seen = np.flatnonzero(counts)
    return np.interp(np.arange(levels), seen, sums[seen] / counts[seen])


def _warn_if_too_short(planner: Planner, length: float) -> None:
    steps = planner.geometry.typical_steps()
    if min(step for step in (*steps, np.inf) if step) * _LEAST_LENGTH > 1 and any(steps):
        grid = planner.network.grid
        unit = (
            "km"
            if grid.frame.spherical
            else grid.layout.x.attrs.get("units", "the coordinates' units")
        )
        warnings.warn(
            f"length_scale is in {unit}, and {length:g} is far below the grid's step of "
            f"{length * min(step for step in steps if step):.3g}, so little is corrected."
            + " A degree is about 111 km."
            * grid.frame.spherical,
            PlfeWarning,
            stacklevel=5,
        )
