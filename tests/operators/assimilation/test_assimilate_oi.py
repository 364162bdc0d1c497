import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import CORRELATIONS, dense_oi, globe, in_space, network, plane, relative_rms

NETWORKS = {
    "sparse": {"count": 60, "error": 0.05},
    "dense": {"count": 1400, "error": 0.5},
    "clustered": {"count": 1200, "error": 0.2, "clustered": True},
}


def check_against_dense(field, obs, length, covariance="gaussian", every=5):
    out = plfe.assimilate(
        field, obs, length_scale=length, background_error=1, covariance=covariance
    )
    nodes = in_space(field)[::every]
    increment, error = dense_oi(nodes, in_space(obs), obs.value, obs.error, length, covariance)
    assert (out.status == "used").all()
    assert relative_rms(out.increment.values.ravel()[::every], increment) < 0.01
    assert relative_rms(out.analysis_error.values.ravel()[::every], error) < 0.01
    return out


@pytest.mark.parametrize("covariance", CORRELATIONS)
@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize(
    ("field", "length"), [(plane(), 5), (globe(), 900)], ids=["plane", "sphere"]
)
def test_matches_the_dense_solve(field, length, kind, covariance):
    check_against_dense(field, network(field, **NETWORKS[kind]), length, covariance)


@pytest.mark.parametrize(
    ("field", "length"),
    [
        (plane(), 0.7),
        (plane(), 300),
        (plane(2, 90), 4),
        (globe(), 100),
        (globe(), 5000),
        (globe(), 40_000),
    ],
)
def test_any_length_scale(field, length):
    check_against_dense(field, network(field, 1200, 0.1), length)


def test_many_precise_observations():
    check_against_dense(plane(), network(plane(), 1500, 0.01), 12)


def test_thousands_of_noisy_observations_within_a_matern_length_scale():
    check_against_dense(plane(12, 12), network(plane(12, 12), 4000, 3), 12, "matern32", every=1)


def test_a_stretched_grid():
    field = plane().assign_coords(x=np.r_[np.arange(30.0), 30 + 3 * np.arange(30)])
    check_against_dense(field, network(field, 400), 5)


def test_there_are_no_seams():
    """A jump of a thousandth between patches would dominate the differences of a fine field."""
    field = plane(40, 500)
    obs = network(field, 500, 0.1)
    out = plfe.assimilate(field, obs, length_scale=10, background_error=1)
    exact, _ = dense_oi(in_space(field[20:21]), in_space(obs), obs.value, obs.error, 10)
    misfit = np.abs(np.diff(out.increment.values[20] - exact, 3))
    assert misfit.max() < 0.02 * np.abs(np.diff(exact, 3)).max()


def test_each_pole_has_one_value_and_sees_across_the_date_line():
    field = globe(2.5)
    obs = pd.concat(
        [
            network(field, 600),
            pd.DataFrame({"lon": [179.9, 13], "lat": [0, 90], "value": 3, "error": 0.1}),
        ]
    )
    out = check_against_dense(field, obs, 700)
    for name in ("increment", "analysis_error"):
        assert np.ptp(out[name].values[[0, -1]], axis=1).max() < 1e-12
    assert out.increment.sel(lat=0, lon=[177.5, -177.5]).min(skipna=False) > 2


def test_the_grids_order_and_longitude_convention_do_not_matter():
    field, options = globe(), {"length_scale": 600, "background_error": 1}
    obs = network(field, 300)
    turned = field.assign_coords(lon=field.lon % 360).sortby(["lon", "lat"]).T
    turned = xr.concat([turned, turned[:1].assign_coords(lon=[360.0])], "lon")
    expected = plfe.assimilate(field, obs, **options).increment
    actual = plfe.assimilate(turned, obs, **options).increment
    assert actual.dims == ("lon", "lat")
    np.testing.assert_allclose(
        actual.sel(lon=field.lon % 360, lat=field.lat).T, expected, atol=1e-10
    )
    np.testing.assert_allclose(actual[0], actual[-1], rtol=0, atol=1e-14)


def test_a_regional_grid_across_the_date_line():
    lon = (np.arange(160, 201.0) + 180) % 360 - 180
    field = xr.DataArray(0.0, {"lat": np.arange(40, 71.0), "lon": lon}, ("lat", "lon"))
    obs = network(plane(31, 41), 200)
    check_against_dense(field, obs.assign(lon=obs.pop("x") + 160, lat=obs.pop("y") + 40), 150)


def test_a_curvilinear_grid_over_the_pole():
    u, v = np.meshgrid(np.linspace(-25, 20, 50), np.linspace(-20, 25, 44))

    def degrees(u, v):
        return np.degrees(np.arctan2(v, u)), 90 - np.hypot(u, v)

    lon, lat = degrees(u, v)
    field = xr.DataArray(0 * u, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"))
    obs = network(globe(), 900)
    obs["lon"], obs["lat"] = degrees(*np.random.default_rng(1).uniform(-19, 19, (2, 900)))
    check_against_dense(field, obs, 300)


def test_a_tripolar_ocean(real_file):
    tos = xr.load_dataset(real_file("nemo_curvilinear_tos.nc"), decode_times=False).tos[0]
    field = (0 * tos.astype(float)).rename(nav_lon="lon", nav_lat="lat")
    obs = network(globe(), 150)
    obs["lat"] = np.random.default_rng(0).uniform(60, 90, len(obs))
    out = plfe.assimilate(field, obs, length_scale=400, background_error=1)
    used, wet = obs[out.status.values == "used"], np.isfinite(field.values)
    increment, _ = dense_oi(
        in_space(field)[wet.ravel()], in_space(used), used.value, used.error, 400
    )
    assert 50 < len(used) < 150
    np.testing.assert_array_equal(np.isfinite(out.analysis), wet)
    assert relative_rms(out.increment.values[wet], increment) < 0.01


def test_a_field_of_background_errors():
    field, obs = plane(), network(plane(), 300)

    def sigma(x, y):
        return 1.2 + np.sin(x / 15) * np.cos(y / 20)

    given = sigma(field.x, field.y).sortby("y", ascending=False)
    out = plfe.assimilate(field, obs, length_scale=4, background_error=given)
    nodes = in_space(field)
    sigmas = sigma(*nodes.T), sigma(obs.x.values, obs.y.values)
    increment, error = dense_oi(nodes, in_space(obs), obs.value, obs.error, 4, sigma=sigmas)
    assert relative_rms(out.increment, increment) < 0.01
    assert relative_rms(out.analysis_error, error) < 0.01


def test_a_background_error_of_zero_keeps_the_background():
    field = plane()
    sigma = xr.where(field.x < 30, 0.0, 1.0)
    out = plfe.assimilate(field, network(field, 200), length_scale=4, background_error=sigma)
    assert (out.increment[:, :30] == 0).all()
    assert np.isfinite(out.analysis).all() and out.increment[:, 30:].std() > 0.1


@pytest.mark.parametrize("covariance", ["gaussian", "matern32"])
def test_200_000_observations_at_100_stations_count_as_100_better_ones(covariance):
    field, stations = plane(20, 20), network(plane(20, 20), 100, error=20)
    obs = stations.loc[stations.index.repeat(2000)]
    out = plfe.assimilate(field, obs, length_scale=4, background_error=1, covariance=covariance)
    increment, error = dense_oi(
        in_space(field),
        in_space(stations),
        stations.value,
        stations.error / 2000**0.5,
        4,
        covariance,
    )
    assert relative_rms(out.increment, increment) < 0.01
    assert relative_rms(out.analysis_error, error) < 0.01


def test_real_surface_reports_go_in_as_they_are(real_file):
    path = real_file("stations_sao_1995031812.nc")
    coords = {"lat": np.arange(22, 56, 0.25), "lon": np.arange(-128, -62, 0.25)}
    background = xr.DataArray(5.0, coords, ("lat", "lon"))
    options = {"value": "T", "error": 1, "length_scale": 300, "background_error": 6}
    whole = plfe.assimilate(background, path, **options)
    assert set(whole.status.values) == {"used", "bad position", "off the grid", "no value"}

    reports = xr.load_dataset(path, decode_times=False)[["lon", "lat", "T"]].to_dataframe()
    reports = reports[whole.status.values == "used"].astype(float)
    held = reports.groupby(["lon", "lat"]).ngroup() % 5 == 0
    out = plfe.assimilate(background, reports[~held], **options)
    ours = plfe.sample(out.analysis, reports[held][["lon", "lat"]]).values
    dense, _ = dense_oi(
        in_space(reports[held]),
        in_space(reports[~held]),
        reports["T"][~held] - 5,
        1,
        300,
        sigma=(6, 6),
    )
    rmse = [np.sqrt(np.mean((guess - reports["T"][held]) ** 2)) for guess in (ours, dense + 5, 5)]
    assert rmse[0] == pytest.approx(rmse[1], rel=0.02)
    assert rmse[0] < rmse[2] / 2
