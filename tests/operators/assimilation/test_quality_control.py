import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import plfe
from support.analyses import CORRELATIONS, drawn, globe, in_space, network, plane, relative_rms

OI = {"error": 0.1, "length_scale": 600, "background_error": 1}


@pytest.mark.parametrize(("covariance", "count"), [("gaussian", 200), ("matern32", 1600)])
def test_held_out_is_that_of_the_dense_solve(covariance, count):
    field = plane(30, 30)
    obs = network(field, count)
    obs.loc[1, ["x", "y"]] = obs.loc[0, ["x", "y"]]  # A station that reports twice.
    places = in_space(obs)
    system = 4 * CORRELATIONS[covariance](cdist(places, places) / 3) + np.diag(obs.error**2)
    inverse = np.linalg.inv(system)
    expected = inverse @ obs.value / inverse.diagonal()
    options = {"length_scale": 3, "background_error": 2, "covariance": covariance}
    out = plfe.assimilate(field, obs, cross_validate=True, **options)
    assert relative_rms(out.held_out, expected) < 0.01
    np.testing.assert_allclose(out.held_out[:2], expected[:2], atol=0.02)
    np.testing.assert_allclose(out.held_out_error, inverse.diagonal() ** -0.5, rtol=0.02)


def test_held_out_residuals_have_the_fitted_spread():
    out = plfe.grid(drawn(1500, [("matern32", 6, 2)], 0.5), resolution=10, cross_validate=True)
    assert np.std(out.held_out.values / out.held_out_error.values) == pytest.approx(1, abs=0.1)


def test_the_worst_goes_first_and_its_neighbours_stay():
    obs = drawn(400, [("matern52", 15, 1)], 0.05)
    obs.loc[[10, 20], "value"] += [8, -3]
    options = {"error": 0.05, "length_scale": 15, "background_error": 1, "covariance": "matern52"}
    field = plane(101, 101)[::4, ::4]
    unchecked = plfe.assimilate(field, obs, cross_validate=True, **options)
    assert (abs(unchecked.held_out) > 4 * unchecked.held_out_error).sum() > 6
    out = plfe.assimilate(field.chunk(10), obs, buddy_check=4, cross_validate=True, **options)
    assert np.flatnonzero(out.status == "failed buddy check").tolist() == [10, 20]
    np.testing.assert_allclose(out.held_out[[10, 20]], [8, -3], atol=0.5)
    clean = plfe.assimilate(field, obs.drop([10, 20]), **options)
    np.testing.assert_allclose(out.analysis, clean.analysis, atol=1e-9)


def test_a_station_is_not_judged_from_across_a_barrier():
    field = plane(30, 30).where(plane(30, 30).x != 15)
    obs = {"x": [14.0, 16, 17], "y": 15, "value": [5, -5, -5], "error": 0.1}
    options = {"length_scale": 4, "background_error": 5, "cross_validate": True}
    out = plfe.assimilate(field, obs, barriers=True, **options)
    np.testing.assert_allclose(out.held_out, [5, -0.156, -0.156], atol=1e-3)


def stations(real_file):
    reports = xr.open_dataset(real_file("stations_sao_1995031812.nc"))
    table = reports[["lon", "lat", "elev", "T"]].to_dataframe().dropna().astype(float)
    table = table[table.lon.between(-125, -66) & table.lat.between(24, 50)]
    return table.drop_duplicates(["lon", "lat"]).reset_index(drop=True)


def test_elevation_helps_to_map_temperature(real_file):
    obs = stations(real_file)
    plain, helped = (
        plfe.grid(obs, at=obs[:1], value="T", covariates=covariates, cross_validate=True).held_out
        for covariates in (None, ["elev"])
    )
    assert np.linalg.norm(helped) < 0.9 * np.linalg.norm(plain)


def test_gross_errors_among_real_stations_are_caught(real_file):
    obs, rng = stations(real_file), np.random.default_rng(3)
    spoiled = rng.choice(len(obs), 24, replace=False)
    obs.loc[spoiled, "T"] += rng.choice([-12, 12], 24)
    out = plfe.grid(obs, at=obs[:1], value="T", covariates=["elev"], buddy_check=4)
    caught = out.status.values == "failed buddy check"
    assert caught[spoiled].sum() >= 21 and caught.sum() - caught[spoiled].sum() <= 5


def from_text(tmp_path, background, text, **options):
    (tmp_path / "obs.txt").write_text(text)
    return plfe.assimilate(background, tmp_path / "obs.txt", **{**OI, **options})


@pytest.mark.parametrize(
    ("base", "units", "given", "value", "error"),
    [(0.2, "m", "cm", 20, 0.02), (101300, "Pa", "hPa", 1013, 200), (293.15, "K", "degC", 20, 2)],
)
def test_values_and_errors_take_the_backgrounds_units(tmp_path, base, units, given, value, error):
    background = (globe() + base).assign_attrs(units=units)
    out = from_text(
        tmp_path, background, f"lon,lat,value ({given}),error\n0,0,{value},2\n", error="error"
    )
    assert out.innovation[0] == pytest.approx(0, abs=1e-8) and out.obs_error[0] == pytest.approx(
        error
    )
    with pytest.raises(plfe.InputError, match="cannot be converted"):
        from_text(tmp_path, background, "lon,lat,value (kg)\n0,0,1\n")


def test_codes_for_a_missing_value_get_a_status_and_a_warning(tmp_path):
    rows = "".join(f"0,0,{value}\n" for value in (20.5, -999, -9999, 9.96921e36, "M"))
    with pytest.warns(plfe.PlfeWarning, match="code for a missing value"):
        out = from_text(tmp_path, globe() + 20, f"lon,lat,value\n{rows}")
    assert out.status.values.tolist() == ["used", *["missing-value code"] * 4]
    assert np.abs(out.increment.values).max() < 0.5


@pytest.mark.parametrize(
    ("columns", "cells"), [("year,month,day", "2024,1,2"), ("time", "202401020300")]
)
def test_dates_as_they_come(tmp_path, columns, cells):
    background = globe().expand_dims(time=pd.date_range("2024-01-01", periods=3))
    out = from_text(tmp_path, background, f"lon,lat,{columns},value\n0,0,{cells},1\n")
    np.testing.assert_allclose(out.increment.sel(lon=0, lat=0), [0, 1 / 1.01, 0])


def test_every_row_of_an_odv_station_is_used_unless_it_is_flagged(tmp_path):
    text = (
        "Cruise\tStation\tLongitude [degrees_east]\tLatitude [degrees_north]\tDepth [m]\t"
        "Temp [degC]\tQV:ODV\nA\t1\t-30\t30\t0\t1\t0\n\t\t\t\t5\t1\t0\n\t\t\t\t20\t9\t8\n"
    )
    out = from_text(tmp_path, globe().expand_dims(depth=[0.0, 10, 20]), text, value="Temp")
    assert out.status.values.tolist() == ["used", "used", "bad quality flag"]


def test_an_argo_file_is_used_as_it_is(real_file):
    background = (
        (globe() + 283.0).expand_dims(depth=np.linspace(0, 2500, 11)).assign_attrs(units="K")
    )
    path = real_file("observations/argo_profile.nc")
    out = plfe.assimilate(background, path, value="temperature", vertical_scale=200, **OI)
    used = out.status.values == "used"
    assert used.sum() > 50 and out.obs_value.values[used].min() > 270
    assert np.linalg.norm(out.residual[used]) < 0.5 * np.linalg.norm(out.innovation[used])


def test_a_length_in_degrees_gets_a_warning_that_names_the_unit():
    with pytest.warns(plfe.PlfeWarning, match="length_scale is in km"):
        plfe.assimilate(globe(), {"lon": [1], "lat": 1, "value": 1}, **{**OI, "length_scale": 2})


@pytest.mark.parametrize("barriers", [False, True])
def test_a_gauge_just_inside_the_coast_is_used_with_extend(barriers):
    coast, obs = globe().where(globe().lon <= 0), {"lon": [3, -90], "lat": 0, "value": 1}
    assert plfe.assimilate(coast, obs, **OI).status[0] == "on land"
    out = plfe.assimilate(coast, obs, extend=1, barriers=barriers, **OI)
    assert out.status[0] == "used" and out.increment.sel(lon=0, lat=0) > 0.8


@pytest.mark.filterwarnings("error::plfe.PlfeWarning")
def test_a_field_with_gaps_needs_no_other_option(tmp_path):
    swath = (globe() + 1).where(abs(globe().lat - 30) < 12).rename("sst")
    swath.to_netcdf(tmp_path / "l3.nc")
    for obs in (swath, swath.to_dataset(), tmp_path / "l3.nc"):
        out = plfe.assimilate(globe(), obs, **OI)
        assert (out.status == "used").sum() == swath.count()
    with pytest.raises(plfe.InputError, match="value=: sst, ice"):
        plfe.assimilate(globe(), swath.to_dataset().assign(ice=swath), **OI)


def test_most_rows_failing_for_one_reason_gets_a_warning():
    obs = {"lon": [0, 10, 20, 30], "lat": [0, 0, 99, 99], "value": 1}
    with pytest.warns(plfe.PlfeWarning, match="3 of 4 have the status 'bad position'"):
        plfe.assimilate(globe(), {**obs, "lat": [0, 99, 99, 99]}, **OI)


def test_profiles_on_a_grid_without_levels_get_a_warning():
    with pytest.warns(plfe.PlfeWarning, match="at 2 depths"):
        plfe.assimilate(globe(), {"lon": 0, "lat": 0, "depth": [0, 500], "value": [20, 5]}, **OI)
