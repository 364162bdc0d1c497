import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import (
    at_nodes,
    globe,
    in_space,
    network,
    plain_letkf,
    plane,
    random_members,
    relative_rms,
)


def flat(array):
    return array.values.reshape(len(array), -1)


@pytest.mark.parametrize(
    ("field", "length", "support", "count", "error"),
    [
        (plane(90, 170), 8, 25, 800, 0.5),
        (plane(90, 170), 8, 30, 30, 0.05),
        (plane(90, 170), 0.3, 30, 300, 1.0),
        (plane(), 2, 4, 800, 0.5),
        (plane().assign_coords(x=np.r_[np.arange(30.0), 30 + 3 * np.arange(30)]), 8, 30, 200, 0.5),
        (globe(2.5), 1200, 4000, 600, 0.5),
    ],
    ids=["dense", "sparse-precise", "rough", "narrow", "stretched", "sphere"],
)
def test_matches_a_per_node_letkf(field, length, support, count, error):
    ensemble = random_members(field, 12, length)
    obs, seen = at_nodes(ensemble, count, error)
    out = plfe.assimilate(ensemble, obs, method="letkf", localization=support, inflation=1.1)
    before, nodes = flat(ensemble)[:, ::11], in_space(field)[::11]
    after = plain_letkf(before, nodes, seen, in_space(obs), obs.value, obs.error, support, 1.1)
    assert relative_rms(out.increment.values.ravel()[::11], (after - before).mean(axis=0)) < 0.02
    assert relative_rms(flat(out.analysis)[:, ::11] - before, after - before) < 0.02
    np.testing.assert_allclose(out.analysis_error, out.analysis.std("member", ddof=1), atol=1e-12)


def test_with_no_taper_it_is_the_kalman_filter():
    ensemble = random_members(plane(14, 16), 9, 3) + 280
    ensemble[:, 3:6, 4:8] = np.nan
    obs = network(plane(14, 16), 25).eval("value = value + 280")
    out = plfe.assimilate(ensemble, obs, method="letkf", localization=None, inflation=1.3)
    obs = obs[out.status.values == "used"]
    seen = plfe.sample(ensemble, obs, prior=plfe.Matern(2, 0.05)).values
    wet = np.isfinite(flat(ensemble)[0])
    joint = 1.3 * np.cov(np.hstack([flat(ensemble)[:, wet], seen]), rowvar=False)
    n = wet.sum()
    gain = joint[:n, n:] @ np.linalg.inv(joint[n:, n:] + np.diag(obs.error**2))
    mean = flat(ensemble)[:, wet].mean(axis=0) + gain @ (obs.value - seen.mean(axis=0))
    analysis = flat(out.analysis)[:, wet]
    np.testing.assert_allclose(analysis.mean(axis=0), mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        np.cov(analysis, rowvar=False), joint[:n, :n] - gain @ joint[n:, :n], atol=1e-10
    )
    assert np.isnan(flat(out.analysis)[:, ~wet]).all()


def test_nothing_changes_past_the_support():
    ensemble = random_members(plane(100, 100), 8, 30)
    obs = pd.DataFrame({"x": [40.0], "y": 50.0, "value": 2, "error": 1})
    out = plfe.assimilate(ensemble, obs, method="letkf", localization=35)
    far = np.hypot(ensemble.x - 40, ensemble.y - 50) > 35
    xr.testing.assert_equal(out.analysis.where(far), ensemble.where(far))
    assert out.increment.sel(x=40, y=50) > 0.2


@pytest.mark.parametrize("relaxation", [0.4, 1])
def test_relaxation_moves_the_spread_towards_the_priors(relaxation):
    ensemble = random_members(plane(20, 24), 8, 4)
    obs, _ = at_nodes(ensemble, 80, 0.3)
    options = {"method": "letkf", "localization": 10, "inflation": 1.21}
    plain = plfe.assimilate(ensemble, obs, **options)
    relaxed = plfe.assimilate(ensemble, obs, relaxation=relaxation, **options)
    prior = 1.1 * ensemble.std("member", ddof=1)
    expected = relaxation * prior + (1 - relaxation) * plain.analysis_error
    np.testing.assert_allclose(relaxed.analysis_error, expected, rtol=1e-10)
    np.testing.assert_allclose(relaxed.increment, plain.increment, atol=1e-12)


def test_one_observed_level_corrects_other_levels_and_variables_but_not_other_times():
    base = random_members(plane(20, 24), 8, 4)
    times = pd.date_range("2020-01-01", periods=2)
    scale = xr.DataArray([1.0, 0.5, 0.25], {"depth": [0, 10, 50]})
    temp = (base * scale).expand_dims(time=times).transpose("time", "depth", "member", ...)
    state = xr.Dataset(
        {
            "temp": temp,
            "ssh": (-2 * temp[:, 0].drop_vars("depth")).astype("f4").T,
            "bathymetry": base[0],
        }
    )
    obs, _ = at_nodes(base, 40, 0.3)
    alone = plfe.assimilate(base, obs, method="letkf", localization=10).increment
    obs = obs.assign(time=times[1], depth=10, value=obs.value / 2, error=obs.error / 2)
    out = plfe.assimilate(state, obs, method="letkf", localization=10, observed="temp")
    assert out.ssh_analysis.dims == state.ssh.dims and out.ssh_analysis.dtype == "f4"
    np.testing.assert_allclose(out.temp_increment[1], scale * alone, atol=1e-10)
    np.testing.assert_allclose(out.ssh_increment.sel(time=times[1]).T, -2 * alone, atol=1e-5)
    xr.testing.assert_equal(out.temp_analysis[0], state.temp[0])
    xr.testing.assert_equal(out.bathymetry, state.bathymetry)


def test_a_node_that_one_member_lacks_is_left_alone_and_unseen():
    ensemble = random_members(plane(20, 24), 6, 4)
    ensemble[2, 10, 10] = np.nan
    obs = pd.DataFrame({"x": [10, 11.3], "y": 10, "value": 2, "error": 0.5})
    out = plfe.assimilate(ensemble, obs, method="letkf", localization=8)
    shared = plfe.assimilate(
        ensemble.where(ensemble.notnull().all("member")), obs, method="letkf", localization=8
    )
    assert list(out.status.values) == ["on land", "used"]
    np.testing.assert_array_equal(out.analysis[:, 10, 10], ensemble[:, 10, 10])
    xr.testing.assert_allclose(out.increment, shared.increment)


# Member 0 is the unperturbed control. It is nearer the mean than the spread says, so it gains less.
def era5_twin(real_file, member, seed=0):
    """One member as the truth, the other nine, observations of it, and their analysis."""
    t = xr.load_dataset(real_file("era5_ensemble_10members.nc")).t.isel(time=0, isobaricInhPa=0)
    t = t.rename(longitude="lon", latitude="lat")
    truth, ensemble = t[member].drop_vars("number"), t.drop_isel(number=member)
    rng, obs = np.random.default_rng(seed), network(globe(), 1000, seed=seed)[["lon", "lat"]]
    obs["error"] = float(np.sqrt(ensemble.var("number", ddof=1).mean()))
    obs["value"] = plfe.sample(truth, obs).values + obs.error * rng.normal(size=len(obs))
    out = plfe.assimilate(ensemble, obs, method="letkf", member_dim="number", localization=800)
    return truth, ensemble, obs, out


def error_ratio(truth, ensemble, _, out):
    before, after = (((x.mean("number") - truth) ** 2).mean() for x in (ensemble, out.analysis))
    return float(np.sqrt(after / before))


@pytest.mark.parametrize("member", range(1, 10))
def test_era5_members_are_drawn_towards_one_held_out(real_file, member):
    twin = era5_twin(real_file, member)
    assert twin[-1].analysis.dtype == np.float32
    assert error_ratio(*twin) <= 0.95


def test_era5_members_are_drawn_towards_the_control_on_average(real_file):
    """Member 0 is unperturbed, so it lies nearer the mean than the spread says.

    That leaves less to gain. Single draws give 0.92 to 0.96, as does the textbook filter.
    """
    twins = [era5_twin(real_file, 0, seed) for seed in range(5)]
    ratios = [error_ratio(*twin) for twin in twins]
    assert np.mean(ratios) <= 0.95
    truth, ensemble, obs, out = twins[np.argmax(ratios)]
    members = flat(ensemble).astype(float)
    seen = plfe.sample(ensemble.astype(float), obs, prior=plfe.Matern(2, 0.05)).values
    plain = plain_letkf(members, in_space(truth), seen, in_space(obs), obs.value, obs.error, 800)
    assert relative_rms(out.increment, (plain - members).mean(axis=0)) < 1e-3


def lorenz_step(u, dt=0.05):
    """Lorenz-96 along x, with neighbouring rows coupled by diffusion: a chaotic 2-D model."""

    def rate(u):
        advection = (np.roll(u, -1, -1) - np.roll(u, 2, -1)) * np.roll(u, 1, -1)
        return advection - u + 8 + 0.3 * (np.roll(u, 1, -2) + np.roll(u, -1, -2) - 2 * u)

    a = rate(u)
    b = rate(u + dt / 2 * a)
    c = rate(u + dt / 2 * b)
    return u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c))


def forecast(u, tracer):
    """The tracer is carried along y and fed by the flow, which does not feel it."""
    return lorenz_step(u), 0.85 * tracer + 0.1 * np.roll(tracer, 1, -2) + 0.05 * u


def test_a_cycled_twin_experiment_is_stable():
    rng, grid, members = np.random.default_rng(0), plane(6, 20), 20
    u, tracer = 8 + rng.normal(size=(2, members + 1, *grid.shape))
    for _ in range(200):
        u, tracer = forecast(u, tracer)
    free = u[1:], tracer[1:]
    scores = []
    for _ in range(100):
        (u, tracer), free = forecast(u, tracer), forecast(*free)
        rows, columns = np.unravel_index(rng.choice(grid.size, 80, replace=False), grid.shape)
        obs = {"x": columns, "y": rows, "value": u[0, rows, columns] + rng.normal(size=80)}
        dims = ("member", "y", "x")
        state = xr.Dataset({"u": (dims, u[1:]), "tracer": (dims, tracer[1:])}, grid.coords)
        out = plfe.assimilate(
            state, obs, method="letkf", observed="u", error=1, localization=5, inflation=1.08
        )
        u[1:], tracer[1:] = out.u_analysis, out.tracer_analysis
        misses = (
            u[1:].mean(0) - u[0],
            out.u_analysis_error.values,
            tracer[1:].mean(0) - tracer[0],
            free[1].mean(0) - tracer[0],
        )
        scores.append([np.sqrt(np.mean(miss**2)) for miss in misses])
    error, spread, tracer_error, free_tracer_error = np.transpose(scores[20:])
    assert error.max() < 1
    assert 0.5 < spread.mean() / error.mean() < 2
    assert tracer_error.mean() < free_tracer_error.mean() / 3
