"""EnOI, vertical localization and several observed variables, beside a solve at every node."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import (
    at_nodes,
    in_space,
    plain_letkf,
    plane,
    random_members,
    relative_rms,
    taper,
)

FIELD = plane(16, 20)
LEVELS = np.array([0.0, 20, 50, 120])


def layered(seed=0, members=8):
    """Members (member, depth, y, x) whose levels are partly alike."""
    layers = [random_members(FIELD, members, 5, seed + n) for n in range(len(LEVELS) + 1)]
    return xr.concat(
        [layers[-1] + each for each in layers[:-1]], pd.Index(LEVELS, name="depth")
    ).transpose("member", ...)


def observed_in_depth(ensemble, count=15):
    rows = [at_nodes(ensemble[:, level], count, 0.5, level) for level in range(ensemble.shape[1])]
    obs = pd.concat([t.assign(depth=z) for (t, _), z in zip(rows, LEVELS, strict=True)])
    return obs.reset_index(drop=True), np.hstack([seen for _, seen in rows])


def tapered_letkf(members, depths, seen, obs, obs_depths, support, vertical):
    """`members` is (k, y, x) at `depths`. The vertical taper joins the observations' errors."""
    nodes, flat, analysis = in_space(FIELD), members.reshape(len(members), -1), []
    for index, depth in enumerate(np.broadcast_to(depths, FIELD.shape).ravel()):
        weight = taper(np.nan_to_num(np.abs(np.asarray(obs_depths) - depth)), vertical)
        error = obs.error / np.sqrt(weight.clip(1e-30))
        data = seen, in_space(obs), obs.value, error, support
        analysis.append(plain_letkf(flat[:, [index]], nodes[[index]], *data))
    return np.hstack(analysis).reshape(members.shape)


def test_pdafs_tutorial(real_file):
    tutorial = xr.open_dataset(real_file("observations/pdaf_offline.nc"))
    out = plfe.assimilate(
        tutorial.f, real_file("observations/pdaf_obs.csv"), method="letkf", error=0.5
    )
    np.testing.assert_allclose(out.analysis, tutorial.estkf_reference, rtol=0, atol=1e-12)


def test_vertical_localization_with_two_observed_variables():
    state = xr.Dataset({"temp": layered(), "ssh": random_members(FIELD, 8, 5, seed=4)})
    (deep, seen), (surface, seen_ssh) = observed_in_depth(state.temp), at_nodes(state.ssh, 20, 0.3)
    obs = pd.concat([deep.assign(variable="temp"), surface.assign(variable="ssh")])
    seen = np.hstack([seen, seen_ssh])
    options = {"method": "letkf", "observed": ["ssh", "temp"], "localization": 9}
    out = plfe.assimilate(state, obs, vertical_localization=70, **options)
    np.testing.assert_allclose(out.innovation, obs.value - seen.mean(axis=0), atol=1e-9)
    layers = [(state.temp[:, n], out.temp_analysis[:, n], z) for n, z in enumerate(LEVELS)]
    for before, after, depth in [*layers, (state.ssh, out.ssh_analysis, np.nan)]:
        expected = tapered_letkf(before.values, depth, seen, obs, obs.depth, 9, 70)
        assert relative_rms(after - before, expected - before.values) < 0.02
    lazy = plfe.assimilate(state.chunk(x=7), obs, vertical_localization=70, chunks=9, **options)
    xr.testing.assert_allclose(lazy.compute(), out, atol=1e-10)


def test_vertical_localization_follows_sloping_levels():
    ensemble = layered().rename(depth="s").drop_vars("s")
    depths = (xr.DataArray(LEVELS + 5, dims="s") * (1 + FIELD.x / 10) + FIELD).transpose(
        "s", "y", "x"
    )
    obs, seen = observed_in_depth(layered())
    obs["depth"] = (obs.depth + 5) * (1 + obs.x / 10)
    options = {"method": "letkf", "localization": 9, "vertical_localization": 100}
    out = plfe.assimilate(ensemble.assign_coords(depth=depths), obs, **options)
    before = ensemble.values[:, 2]
    expected = tapered_letkf(before, depths.values[2], seen, obs, obs.depth, 9, 100)
    assert relative_rms(out.analysis[:, 2] - before, expected - before) < 0.02


def test_enoi_with_no_taper_is_the_dense_solve_with_the_ensembles_covariance():
    ensemble, background = random_members(FIELD, 12, 5) + 100, 0.1 * FIELD.x + FIELD
    obs, seen = at_nodes(ensemble, 30, 0.5)
    departures = (ensemble - ensemble.mean("member")).values.reshape(12, -1) * (0.6 / 11) ** 0.5
    seen = (seen - seen.mean(axis=0)) * (0.6 / 11) ** 0.5
    gain = np.linalg.solve(seen.T @ seen + 0.25 * np.eye(30), seen.T @ departures)
    variance = (departures**2).sum(axis=0) - (gain * (seen.T @ departures)).sum(axis=0)
    background = background.transpose("y", "x")
    out = plfe.assimilate(background, obs, method="enoi", ensemble=ensemble, inflation=0.6)
    assert out.analysis.dims == ("y", "x")
    np.testing.assert_allclose(out.analysis - background, out.increment, atol=1e-12)
    np.testing.assert_allclose(
        out.increment.values.ravel(), (obs.value - 0.1 * obs.x) @ gain, atol=1e-9
    )
    np.testing.assert_allclose(out.analysis_error.values.ravel(), np.sqrt(variance), atol=1e-9)


def test_enoi_uses_one_ensemble_at_every_time_and_for_every_variable():
    ensemble = xr.Dataset({"temp": layered(), "ssh": random_members(FIELD, 8, 5, seed=4)})
    days = pd.date_range("2024-01-01", periods=2)
    background = (0 * ensemble.isel(member=0)).expand_dims(time=days)
    obs, seen = observed_in_depth(ensemble.temp)
    options = {"localization": 9, "vertical_localization": 70, "observed": "temp"}
    out = plfe.assimilate(
        background.chunk(time=1),
        obs.assign(time=days[1]),
        method="enoi",
        ensemble=ensemble,
        **options,
    ).compute()
    assert (out.temp_increment[0] == 0).all()
    centred = ensemble - ensemble.mean("member")
    for members, ours, depth in [
        (centred.temp[:, 1], out.temp_analysis[1, 1], 20),
        (centred.ssh, out.ssh_analysis[1], np.nan),
    ]:
        expected = tapered_letkf(members.values, depth, seen - seen.mean(0), obs, obs.depth, 9, 70)
        assert relative_rms(ours, expected.mean(axis=0)) < 0.02


@pytest.mark.parametrize("localization", [None, 8])
def test_held_out_is_the_miss_of_the_filter_without_that_row(localization):
    ensemble = random_members(FIELD, 10, 5)
    obs, seen = at_nodes(ensemble, 25, 0.5)
    out = plfe.assimilate(
        ensemble, obs, method="letkf", localization=localization, cross_validate=True
    )
    for row in (0, 7, 24):
        rest = obs.drop(row)
        data = np.delete(seen, row, 1), in_space(rest), rest.value, rest.error, localization or 1e9
        members = plain_letkf(seen[:, [row]], in_space(obs)[[row]], *data)
        assert out.held_out[row] == pytest.approx(obs.value[row] - members.mean(), abs=1e-8)
        assert out.held_out_error[row] == pytest.approx(np.hypot(members.std(ddof=1), 0.5))


def test_an_ensemble_fits_the_observations_error_and_catches_a_gross_one():
    fields = random_members(plane(40, 50), 41, 2)
    obs, seen = at_nodes(fields, 1500, 1.0)
    obs["value"] = seen[0] + 1.5 * np.random.default_rng(5).normal(size=1500)
    obs.loc[3, "value"] += 30
    options = {"method": "letkf", "localization": 6, "buddy_check": 5}
    out = plfe.assimilate(fields[1:], obs.drop(columns="error"), **options)
    assert out.attrs["error"] == pytest.approx(1.5, rel=0.1)
    assert np.flatnonzero(out.status == "failed buddy check").tolist() == [3]


@pytest.mark.parametrize("method", ["oi", "letkf", "enoi"])
def test_limits_hold_and_the_increment_follows(method):
    ensemble = random_members(FIELD, 10, 5).astype("f4")
    background = ensemble if method == "letkf" else ensemble[0]
    options = {"oi": {"length_scale": 3, "background_error": 1}, "enoi": {"ensemble": ensemble}}
    obs = at_nodes(ensemble, 25, 0.2)[0]
    out = plfe.assimilate(
        background, obs, method=method, limits=(0.1, None), **options.get(method, {})
    )
    assert 0.1 <= out.analysis.values.min() < 0.1001 and out.analysis.values.max() > 1
    change = out.analysis - background
    np.testing.assert_allclose(
        change.mean("member") if method == "letkf" else change, out.increment, atol=1e-5
    )


@pytest.mark.parametrize(
    ("ensemble", "named"),
    [
        (None, "needs ensemble="),
        (FIELD, "needs an ensemble"),
        (random_members(plane(16, 21), 4, 5), "differ along 'x'"),
        (layered(), "only one has 'depth'"),
        (random_members(FIELD, 4, 5).assign_attrs(units="cm"), "is in cm"),
    ],
)
def test_enoi_refuses_an_ensemble_that_does_not_fit(ensemble, named):
    obs = {"x": [3], "y": 3, "value": 1, "error": 1}
    with pytest.raises(plfe.InputError, match=named):
        plfe.assimilate(FIELD.assign_attrs(units="m"), obs, method="enoi", ensemble=ensemble)
