"""Observations between levels and times, and analyses that spread along them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import plfe
from support.analyses import CORRELATIONS, in_space, network, plane, relative_rms

LEVELS = np.array([0.0, 10, 25, 50, 80, 120, 200, 300])
DAYS = pd.date_range("2024-01-01", periods=6, freq="2D")
OI = {"length_scale": 4, "background_error": 1}


def dense(among, across, obs, innovation):
    """The increment and its error, from covariances (obs, obs) and (obs, nodes)."""
    gain = np.linalg.solve(among + np.diag(obs.error**2), across)
    return np.asarray(innovation) @ gain, np.sqrt(1 - (gain * across).sum(axis=0))


def gaussian(a, b, scale):
    return np.exp(-(np.subtract.outer(np.asarray(a), np.asarray(b)) ** 2) / (2 * scale**2))


def horizontal(obs, field, covariance):
    places = in_space(obs)
    return (CORRELATIONS[covariance](cdist(places, to) / 4) for to in (places, in_space(field)))


def casts(field, count, depths, seed=0):
    obs = network(field, count, seed=seed).merge(pd.DataFrame({"depth": depths}), how="cross")
    return obs.assign(value=np.random.default_rng(seed).normal(size=len(obs)))


def test_profiles_taken_from_the_background_change_nothing():
    profile = xr.DataArray(4 + 18 * np.exp(-LEVELS / 100), {"depth": LEVELS})
    background = profile + 0.1 * plane(14, 16).x + plane(14, 16)
    obs = casts(background, 5, [0, 5, 17.5, 37.5, 111, 299])
    obs["value"] = np.interp(obs.depth, LEVELS, profile) + 0.1 * obs.x
    out = plfe.assimilate(background, obs, **OI)
    assert (out.status == "used").all()
    assert np.abs(out.innovation.values).max() < 1e-9 and np.abs(out.increment.values).max() < 1e-9


@pytest.mark.parametrize("order", [1, -1])
def test_rows_past_the_last_level_or_the_sea_floor(order):
    background = plane(12, 12).expand_dims(depth=[1.0, 10, 30]).copy()[::order] + 0
    background = (background + background.depth).where((background.depth < 20) | (background.x < 6))
    obs = {"x": [2, 2, 2, 9, 9], "y": 5, "depth": [0, 39, 41, 10, 11], "value": 50, "error": 1}
    out = plfe.assimilate(background, obs, **OI)
    assert out.status.values.tolist() == ["used", "used", "no matching depth", "used", "on land"]
    np.testing.assert_allclose(out.innovation, [49, 20, np.nan, 40, np.nan])


def test_a_row_half_way_between_two_times_goes_to_the_later():
    for days in (DAYS, DAYS[::-1]):
        obs = {"x": 5, "y": 5, "time": ["2024-01-02"], "value": 1, "error": 1}
        out = plfe.assimilate(plane(12, 12).expand_dims(time=days), obs, **OI)
        np.testing.assert_allclose(out.increment.sel(time=DAYS, x=5, y=5), [0, 0.5, 0, 0, 0, 0])


@pytest.mark.parametrize("count", [12, 100])
def test_independent_levels_share_a_row_between_them_as_the_dense_solve_does(count):
    field = plane(14, 16)
    obs = casts(field, count, [0, 3, 10, 20, 40, 60, 75, 100, 150, 190, 250])
    weights = np.array([np.interp(obs.depth, LEVELS, unit) for unit in np.eye(len(LEVELS))]).T
    among, across = horizontal(obs, field, "matern32")
    across = (weights[:, :, None] * across[:, None]).reshape(len(obs), -1)
    increment, error = dense(among * (weights @ weights.T), across, obs, obs.value)
    out = plfe.assimilate(field.expand_dims(depth=LEVELS), obs, covariance="matern32", **OI)
    assert relative_rms(out.increment, increment) < 0.02
    assert relative_rms(out.analysis_error, error) < 0.02


@pytest.mark.parametrize(("covariance", "count"), [("gaussian", 30), ("matern32", 100)])
def test_three_dimensions_match_the_dense_solve(covariance, count):
    field = plane(20, 24)
    obs = casts(field, count, [0, 7, 25, 40, 80, 130, 200, 260, 300])
    among, across = horizontal(obs, field, covariance)
    across = gaussian(obs.depth, LEVELS, 30)[:, :, None] * across[:, None]
    among = among * gaussian(obs.depth, obs.depth, 30)
    increment, error = dense(among, across.reshape(len(obs), -1), obs, obs.value)
    background = field.expand_dims(depth=LEVELS)
    out = plfe.assimilate(background, obs, covariance=covariance, vertical_scale=30, **OI)
    assert relative_rms(out.increment, increment) < 0.02
    assert relative_rms(out.analysis_error, error) < 0.02


def test_profiles_that_are_too_many_for_one_solve_are_merged(monkeypatch):
    monkeypatch.setattr("plfe.assimilation.graded_solves.WHOLE_IN_DEPTH", 100)
    test_three_dimensions_match_the_dense_solve("matern32", 200)


def test_four_dimensions_match_the_dense_solve_however_they_are_chunked():
    field, rng = plane(12, 14), np.random.default_rng(1)
    obs = network(field, 800).assign(depth=rng.uniform(0, 300, 800))
    days = rng.uniform(-3, 12, 800)  # Some are past the ends, and still count.
    obs["time"] = DAYS[0] + pd.to_timedelta(days, "D")
    among, across = horizontal(obs, field, "gaussian")
    among = among * gaussian(obs.depth, obs.depth, 40) * gaussian(days, days, 2)
    in_time, in_depth = gaussian(days, 2 * np.arange(6), 2), gaussian(obs.depth, LEVELS, 40)
    across = np.einsum("ot,oz,on->otzn", in_time, in_depth, across).reshape(len(obs), -1)
    increment, error = dense(among, across, obs, obs.value)

    background = field.expand_dims(time=DAYS, depth=LEVELS)
    options = {"vertical_scale": 40, "time_scale": "2D", **OI}
    out = plfe.assimilate(background, obs, **options)
    assert relative_rms(out.increment, increment) < 0.02
    assert relative_rms(out.analysis_error, error) < 0.02
    lazy = plfe.assimilate(background, obs, chunks={"time": 4, "depth": 5}, **options)
    np.testing.assert_allclose(lazy.increment, out.increment, atol=1e-10)


def test_one_time_weighs_its_rows_by_their_age():
    background = plane(12, 12).assign_coords(time=DAYS[0])
    obs = {"x": 5, "y": 5, "time": ["2024-01-06"], "value": 1, "error": 1}
    out = plfe.assimilate(background, obs, time_scale="5D", **OI)
    assert out.increment[5, 5] == pytest.approx(np.exp(-0.5) / 2)


def test_each_level_has_its_own_barriers():
    background = plane(20, 24).expand_dims(depth=[0.0, 10])
    background = background.where((background.depth == 0) | (background.x != 12))
    obs = {"x": [10], "y": 10, "depth": 10, "value": 1, "error": 1}
    out = plfe.assimilate(background, obs, vertical_scale=10, barriers=True, **OI)
    np.testing.assert_allclose(out.increment[:, 10, 14], [np.exp(-1) / 2, 0], atol=1e-9)


def sloping(field):
    """Five levels between a flat surface and a sea bed that deepens eastward."""
    share = xr.DataArray(np.linspace(-0.9, -0.1, 5), dims="s_rho")
    z = (share * (100 + 10 * field.x + field)).transpose("s_rho", "y", "x").assign_attrs(units="m")
    return xr.Dataset({"temp": 20 + z / 20, "z_rho": z})


def test_terrain_following_levels_match_the_dense_solve():
    field = plane(14, 16)
    model, obs = sloping(field), casts(field, 20, [26, 45, 85])
    innovation = obs.value.to_numpy().copy()
    obs["value"] += 20 - obs.depth / 20
    out = plfe.assimilate(model, obs, vertical_scale=25, **OI)
    np.testing.assert_allclose(out.innovation, innovation, atol=1e-8)
    among, across = horizontal(obs, field, "gaussian")
    across = gaussian(obs.depth, -model.z_rho.values.reshape(5, -1), 25) * across[:, None]
    among = among * gaussian(obs.depth, obs.depth, 25)
    increment, _ = dense(among, across.reshape(len(obs), -1), obs, innovation)
    assert relative_rms(out.temp_increment, increment) < 0.02


def test_a_row_below_sloping_levels_is_not_used():
    obs = {"x": [1, 14, 14], "y": 5, "depth (cm)": 20_000, "value": 10.0, "error": 1}
    out = plfe.assimilate(sloping(plane(14, 16)).chunk(), obs, **OI).compute()
    assert out.status.values.tolist() == ["no matching s_rho", "used", "used"]
    np.testing.assert_allclose(out.innovation[1:], 0, atol=1e-8)


@pytest.mark.parametrize("form", ["sigma_coordinate", "s_coordinate_g1", "s_coordinate_g2"])
def test_depths_follow_from_cfs_formula_terms(form):
    field, s = plane(14, 16), xr.DataArray(np.linspace(-0.95, -0.05, 6), dims="s")
    h, eta, c, hc = 100 + 10 * field.x + field, field + 2, -(s**2), 20
    shape = {"g1": hc * s + (h - hc) * c, "g2": (hc * s + h * c) / (hc + h)}
    z = {
        "sigma_coordinate": eta + s * (h + eta),
        "s_coordinate_g1": shape["g1"] + eta * (1 + shape["g1"] / h),
        "s_coordinate_g2": eta + (eta + h) * shape["g2"],
    }[form]
    terms = "sigma: s s: s C: c eta: eta depth: h depth_c: hc"
    coords = {"s": s.assign_attrs(standard_name=f"ocean_{form}", formula_terms=terms)}
    model = xr.Dataset({"temp": 20 + z / 20, "h": h, "eta": eta, "c": c, "hc": hc}, coords)
    obs = {"x": [3, 12], "y": 5, "depth": [30, 120], "value": [18.5, 14], "error": 1}
    out = plfe.assimilate(model, obs, observed="temp", **OI)
    np.testing.assert_allclose(out.innovation, 0, atol=1e-9)


def test_a_native_roms_file(real_file):
    model = xr.open_dataset(real_file("models/roms_nordic.nc"))
    column = model.isel(ocean_time=0, eta_rho=10, xi_rho=15)
    stretch = (column.hc * column.s_rho + column.h * column.Cs_r) / (column.hc + column.h)
    there = np.interp(-30, column.zeta + (column.zeta + column.h) * stretch, column.temp)
    obs = {"lon": [column.lon_rho], "lat": column.lat_rho.item(), "depth": 30, "value": there + 1}
    options = {"error": 0.1, "length_scale": 20, "background_error": 1, "vertical_scale": 30}
    out = plfe.assimilate(model, obs, observed="temp", **options)
    assert out.innovation[0] == pytest.approx(1, abs=1e-3) and abs(out.residual[0]) < 0.05


def test_several_variables_each_take_their_own_rows_and_statistics():
    field = plane(12, 12)
    model = xr.Dataset({"temp": field.expand_dims(depth=[0.0, 10]), "ssh": field + 1})
    obs = {"x": 5, "y": 5, "depth": [np.nan, 10, 0], "variable": ["ssh", "temp", "o2"], "value": 3}
    options = {"error": 1, "length_scale": 4, "background_error": {"temp": 1, "ssh": 3}}
    for given in (model, model.chunk()):
        out = plfe.assimilate(given, obs, observed=["temp", "ssh"], **options).compute()
        assert out.status.values.tolist() == ["used", "used", "unknown variable"]
        np.testing.assert_allclose(out.innovation, [2, 3, np.nan])
        np.testing.assert_allclose(out.temp_increment[:, 5, 5], [0, 1.5])
        assert out.ssh_increment[5, 5] == pytest.approx(1.8)
    assert out.attrs["ssh_background_error"] == 3
    assert plfe.observation_statistics(out).loc[("ssh", "residual"), "mean"] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"vertical_scale": 10}, "has levels"),
        ({"time_scale": "5D"}, "has a time"),
        ({"vertical_localization": 10}, "is an option of"),
        ({"vertical_scale": -1}, "positive"),
    ],
)
def test_a_scale_with_nothing_to_apply_to_is_refused(options, named):
    with pytest.raises(plfe.InputError, match=named):
        plfe.assimilate(plane(12, 12), network(plane(12, 12), 3), **OI, **options)
