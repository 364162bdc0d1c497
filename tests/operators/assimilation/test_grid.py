import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import plfe
from support.analyses import drawn, in_space, ordinary_kriging, plane, relative_rms

KNOWN = {"length_scale": 20, "background_error": 1, "error": 0.2, "covariance": "matern32"}
OBS = drawn(150, [("matern32", 20, 1)], 0.2).eval("value = value + 300")


def test_a_small_table_gives_ordinary_kriging_on_a_map_and_at_points():
    out = plfe.grid(OBS, resolution=4, **KNOWN)
    assert set(out.data_vars) == {"analysis", "analysis_error", "residual", "status"}
    np.testing.assert_array_equal(out.x, np.arange(0, 101, 4))
    value, error = ordinary_kriging(in_space(out.analysis), OBS, 20, "matern32", 0.2)
    np.testing.assert_allclose(out.analysis.values.ravel(), value, atol=1e-8)
    np.testing.assert_allclose(out.analysis_error.values.ravel(), error, atol=1e-8)

    points = pd.DataFrame({"x": [3.3, 900, 50], "y": [70.1, 40, np.nan]})
    out = plfe.grid(OBS, at=points, **KNOWN)
    expected = ordinary_kriging(in_space(points[:2]), OBS, 20, "matern32", 0.2)
    np.testing.assert_allclose([out.analysis[:2], out.analysis_error[:2]], expected, atol=1e-8)
    assert out.analysis.dims == ("point",) and np.isnan(out.analysis[2])
    fitted, _ = ordinary_kriging(in_space(OBS), OBS, 20, "matern32", 0.2)
    np.testing.assert_allclose(out.residual, OBS.value - fitted, atol=1e-8)


def test_a_dense_table_is_within_a_tenth_of_its_error_of_ordinary_kriging():
    obs = drawn(2500, [("matern32", 20, 1)], 0.2)
    out = plfe.grid(obs, resolution=2, **KNOWN)
    value, error = ordinary_kriging(in_space(out.analysis), obs, 20, "matern32", 0.2)
    assert np.linalg.norm(out.analysis.values.ravel() - value) < 0.1 * np.linalg.norm(error)
    assert relative_rms(out.analysis_error, error) < 0.02


def test_the_mean_is_local_and_observations_past_the_edge_count():
    obs = drawn(2000, [("matern12", 1, 1)], 0.1)
    obs["value"] += 40 * (obs.x > 50)
    obs = obs[np.hypot(obs.x - 15, obs.y - 50) > 10]
    options = {**KNOWN, "length_scale": 1, "covariance": "matern12"}
    out = plfe.grid(obs, resolution=1, bounds=(13, 48, 17, 52), **options)
    assert (out.status == "used").all() and np.abs(out.analysis.values).max() < 0.5


def test_a_mask_and_its_barriers():
    like = (
        plane(51, 51)
        .assign_coords(x=2 * np.arange(51.0), y=2 * np.arange(51.0))
        .to_dataset(name="h")
    )
    like["sea"] = (like.h == 0) & (like.x != 50)
    obs = OBS.assign(value=np.where(OBS.x > 50, 10.0, 0.0))
    leaky, parted = (
        plfe.grid(obs, like=like, mask="sea", barriers=b, **KNOWN) for b in (False, True)
    )
    np.testing.assert_array_equal(parted.analysis.notnull(), like.sea)
    np.testing.assert_array_equal(parted.status == "on land", abs(obs.x - 50) < 1)
    np.testing.assert_allclose(
        parted.analysis, (10.0 * (like.x > 50) + like.h).where(like.sea).T, atol=1e-8
    )
    assert leaky.analysis.sel(x=48).mean() > 2
    at = {"x": [48, 50, 52], "y": 40}
    out = plfe.grid(obs, like=like, at=at, mask="sea", barriers=True, **KNOWN)
    np.testing.assert_allclose(out.analysis, [0, np.nan, 10], atol=1e-8)


def test_a_covariate_is_read_from_like_or_from_at():
    def height(x, y):
        return 500 * (1 + np.sin(x / 3) * np.cos(y / 4))

    obs = OBS.assign(elevation=height(OBS.x, OBS.y)).eval("value = value - 0.0065 * elevation")
    obs.loc[0, "elevation"] = np.nan
    obs.loc[0, "value"] = 0
    like = plane(21, 21).assign_coords(x=5 * np.arange(21.0), y=5 * np.arange(21.0))
    like = height(like.x, like.y).to_dataset(name="elevation")
    out = plfe.grid(obs, like=like, covariates=["elevation"])
    assert out.status[0] == "no covariate"
    assert out.attrs["slope_elevation"] == pytest.approx(-0.0065, rel=0.05)
    truth = plfe.grid(OBS[1:], like=like, **KNOWN).analysis - 0.0065 * like.elevation
    assert np.std((out.analysis - truth).values) < 0.1
    at = like.to_dataframe(["y", "x"]).reset_index()
    there = plfe.grid(obs, at=at, covariates=["elevation"])
    np.testing.assert_allclose(there.analysis, out.analysis.values.ravel(), atol=1e-6)


def test_a_field_with_gaps_keeps_its_grid_its_times_and_its_attributes():
    truth = plfe.demo_ocean((30, 40)).ssh
    truth = truth.fillna(0).rolling(lon=3, lat=3, min_periods=1).mean().assign_attrs(truth.attrs)
    truth = xr.concat([truth, 1 - truth], pd.Index([0, 1], name="time"))
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) < 0.7)
    out = plfe.grid(gappy)
    xr.testing.assert_equal(out.analysis.coords.to_dataset(), truth.coords.to_dataset())
    assert out.analysis.attrs["units"] == truth.attrs["units"]
    assert relative_rms(out.analysis[0], truth[0].values) < 0.2
    assert relative_rms(1 - out.analysis[1], truth[0].values) < 0.2


def test_profiles_are_mapped_about_their_mean_profile():
    depths = np.array([0.0, 50, 100, 400])
    obs = (
        OBS[:40].merge(pd.DataFrame({"depth": depths}), how="cross").eval("value = 20 - depth / 25")
    )
    like = plane(11, 11).expand_dims(depth=[0.0, 25, 50, 100, 400])
    out = plfe.grid(obs, like=like, vertical_scale=60, **KNOWN)
    np.testing.assert_allclose(out.analysis, 20 - like.depth / 25 + like, atol=1e-8)


@pytest.mark.parametrize(
    ("lon", "resolution", "ends"),
    [
        ((170.2, 189.7), 1, (170, 190)),
        ((-179.9, 179.9), "5deg", (-180, 175)),
        ((3.1, 7.9), "1deg", (3, 8)),
    ],
)
def test_a_resolution_covers_the_observations(lon, resolution, ends):
    lon = (np.linspace(*lon, 150) + 180) % 360 - 180
    out = plfe.grid(
        {"lon": lon, "lat": OBS.y / 10, "value": 1.0},
        resolution=resolution,
        error=0.1,
        length_scale=500,
        background_error=1,
    )
    assert (out.lon[0], out.lon[-1]) == ends and (out.lat[0], out.lat[-1]) == (0, 10)
    np.testing.assert_allclose(out.analysis, 1)


def test_a_projected_map_of_longitudes_and_latitudes():
    obs = {"lon": 3.6 * OBS.x, "lat": 75 + OBS.y / 10, "value": 75 + OBS.y / 10}
    out = plfe.grid(obs, crs="EPSG:3413", resolution="100km")
    assert np.diff(out.x)[0] == 1e5 and "grid_mapping" in out.analysis.attrs
    assert plfe.sample(out.analysis, {"lon": [20], "lat": 80}) == pytest.approx(80, abs=0.05)


def test_x_and_y_name_a_tables_columns():
    renamed = plfe.grid(
        OBS.rename(columns={"x": "a", "y": "b"}), x="a", y="b", resolution=20, **KNOWN
    )
    np.testing.assert_array_equal(renamed.analysis, plfe.grid(OBS, resolution=20, **KNOWN).analysis)


def test_values_that_are_all_alike_give_that_value():
    np.testing.assert_allclose(plfe.grid(OBS.assign(value=7.0), resolution=20).analysis, 7)


def test_a_cluster_and_its_chunks_change_nothing(tmp_path):
    obs, options = (
        drawn(1000, [("matern12", 20, 1)], 0.2),
        {"resolution": 2.5, "covariance": "matern12", "cross_validate": True},
    )
    alone = plfe.grid(obs, **options)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        lazy = plfe.grid(obs, chunks=24, **options)
        assert dask.is_dask_collection(lazy.analysis)
        plfe.write(lazy, tmp_path / "map.zarr", progress=False)
    stored = plfe.open_dataset(tmp_path / "map.zarr").load()
    assert stored.attrs["length_scale"] == alone.attrs["length_scale"]
    for name in ("analysis", "analysis_error", "held_out", "residual"):
        np.testing.assert_allclose(stored[name], alone[name], atol=1e-9)


def test_swiss_rainfall(real_file):
    gauges = pd.read_csv(real_file("observations/sic97_rain.csv"))
    known, wanted = gauges[gauges.set == "train"], gauges[gauges.set == "test"]
    out = plfe.grid(known, at=wanted, value="rain", limits=(0, None))
    miss = out.analysis.values - wanted.rain
    assert out.analysis.values.min() >= 0 and np.sqrt(np.mean(miss**2)) < 1.02 * 56.7
    assert (
        0.92 <= np.mean(abs(miss) < 1.96 * np.hypot(out.analysis_error, out.attrs["error"])) <= 0.98
    )


@pytest.mark.parametrize(
    ("obs", "options", "named"),
    [
        (OBS, {}, "give resolution, like or at"),
        (OBS, {"at": OBS, "barriers": True}, "need a grid"),
        (OBS.assign(value=np.nan), {"resolution": 5}, "150 no value"),
        (OBS.assign(x=np.nan), {"resolution": 5}, "has a position"),
        (OBS.assign(h=1), {"resolution": 5, "covariates": "h"}, "must be a variable"),
        (OBS.assign(h=OBS.x), {"at": OBS, "covariates": "h"}, "no column 'h'"),
        (OBS, {"resolution": 1e-9}, "limit"),
    ],
)
def test_bad_input_is_named(obs, options, named):
    with pytest.raises(plfe.InputError, match=named):
        plfe.grid(obs, **options)
