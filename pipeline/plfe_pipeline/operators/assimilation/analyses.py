"""The two methods, each from checked options to results and samples."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from plfe.assimilation.ensemble_filter import EnsembleFilter
from plfe.assimilation.optimal_interpolation import OptimalInterpolation
from plfe.gridded.evaluate import Request
from plfe.reference.spectra import Matern
from plfe_pipeline.engine.graph.provenance import determined_by
from plfe_pipeline.operators.assimilation import letkf, oi, options
from plfe_pipeline.operators.assimilation.matching import is_temporal
from plfe_pipeline.operators.assimilation.network import Network
from plfe_pipeline.operators.assimilation.planning import Planner
from plfe_pipeline.operators.assimilation.results import Update
from plfe_pipeline.operators.assimilation.screening import Screen
from plfe_pipeline.operators.methods.point_values import PointValues
from plfe_pipeline.sources.fields import Field

# A fixed spectrum makes sampling linear. This one suits both smooth means and rough departures.
ENSEMBLE_PRIOR = Matern(2, 0.05)


@dataclass(frozen=True, eq=False)
class Problem:
    """What both methods are given."""

    arrays: Mapping[Hashable, xr.DataArray]  # those to update
    fields: Mapping[Hashable, Field]  # the same, prepared
    observed: Hashable
    network: Network
    reject: float | None
    barriers: bool
    prior: Any
    chunks: Mapping[Hashable, int] | None


@dataclass(frozen=True, eq=False)
class Outcome:
    updates: Mapping[Hashable, Update]
    screen: Screen
    before: list[Any]  # the background's samples, as `screen` takes them
    after: Any  # the samples of the analysis (mean)


def interpolate(
    problem: Problem, length_scale: Any, background_error: Any, covariance: Any
) -> Outcome:
    length = options.positive(
        "length_scale", length_scale, "the correlation length, in km on a geographic grid"
    )
    solver = OptimalInterpolation(options.checked_covariance(covariance))
    network, field = problem.network, problem.fields[problem.observed]
    operator = PointValues(Request(prior=problem.prior or "auto"))
    if np.ndim(background_error):
        error = oi.error_field(background_error, problem.arrays[problem.observed], field)
        screen = Screen(problem.reject)
        error_samples = [network.sample(error, PointValues(operator.request, limits=(0, None)))]
    else:
        meaning = "the standard deviation of the background's error, as a number or a field"
        screen = Screen(
            problem.reject, options.positive("background_error", background_error, meaning)
        )
        error, error_samples = None, []
    samples = [network.sample(field, operator), *error_samples]
    planner = Planner.of(network, screen, solver, length, problem.barriers, field.other_dims)
    update = oi.update_field(field, error, samples, planner, solver, problem.chunks)
    analysis = _as_labelled(update.analysis, problem.arrays[problem.observed])
    after = network.sample(_like(field, analysis), operator)
    return Outcome({problem.observed: update}, screen, samples, after)


def filter_ensemble(
    problem: Problem, member_dim: Hashable, localization: Any, inflation: Any, relaxation: Any
) -> Outcome:
    array, field = problem.arrays[problem.observed], problem.fields[problem.observed]
    support = 1.0
    if localization is not None:
        support = options.positive(
            "localization", localization, "the distance at which the taper reaches zero"
        )
    solver = EnsembleFilter(
        array.sizes[member_dim],
        localization is not None,
        options.positive("inflation", inflation, "the factor on the background's covariance"),
        options.fraction("relaxation", relaxation),
    )
    network, screen = problem.network, Screen(problem.reject, inflation=solver.inflation)
    times = tuple(dim for dim in field.other_dims if dim != member_dim and is_temporal(array[dim]))
    operator = PointValues(Request(prior=options.linear_prior(problem.prior or ENSEMBLE_PRIOR)))
    samples = network.sample(letkf.with_common_mask(field, member_dim), operator)
    planner = Planner.of(network, screen, solver, support, problem.barriers, times)
    updates = letkf.update_ensemble(
        problem.fields, problem.observed, member_dim, samples, planner, solver, problem.chunks
    )
    analysis = _as_labelled(updates[problem.observed].analysis, array)
    mean = analysis.mean([member_dim], skipna=False, dtype=np.float64)
    mean.data = determined_by(mean.data, [analysis.data], "the members' mean")
    return Outcome(updates, screen, [samples], network.sample(_like(field, mean), operator))


def _as_labelled(analysis: xr.Variable, background: xr.DataArray) -> xr.Variable:
    """The same analysis, by way of the result's own array, which a writer can then read back."""
    return analysis.transpose(*background.dims).transpose(*analysis.dims)


def _like(field: Field, variable: xr.Variable) -> Field:
    return Field(field.grid, variable.data, variable.dims[:-2], field.attrs, field.sign)
