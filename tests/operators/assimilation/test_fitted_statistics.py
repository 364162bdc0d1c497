import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from plfe.assimilation.estimation.likelihood import BlockLikelihood, FitData
from plfe.geometry.surfaces import FlatSurface
from support.analyses import drawn, plane
from support.commands import command

ZERO = plane(101, 101)
SMALL = drawn(250, [("matern32", 15, 2)], 0.5)


@pytest.mark.parametrize(("family", "length"), [("matern12", 5), ("matern32", 6), ("gaussian", 4)])
def test_a_known_covariance_is_recovered(family, length):
    obs = drawn(3000, [(family, length, 2)], 0.7)
    for found in (
        plfe.fit_covariance(obs, ZERO),
        plfe.fit_covariance(obs.assign(value=obs.value + 50)),
    ):
        assert (found.family, found.anisotropy) == (family, 1)
        numbers = found.length_scale, found.background_error, found.error
        assert numbers == pytest.approx((length, 2, 0.7), rel=0.2)


def test_anisotropy_is_recovered():
    found = plfe.fit_covariance(drawn(2000, [("matern32", 6, 1)], 0.2, anisotropy=3, angle=120))
    numbers = found.length_scale, found.anisotropy, found.angle
    assert numbers == pytest.approx((6, 3, 120), rel=0.2) and abs(found.angle - 120) < 5


def test_two_scales_are_recovered():
    scales = [("gaussian", 1.5, 1), ("gaussian", 9, 2)]
    found = plfe.fit_covariance(drawn(3500, scales, 0.3), ZERO, covariance="gaussian")
    assert [s[1:] for s in found.scales] == [pytest.approx(s[1:], rel=0.2) for s in scales]


def test_the_result_records_what_was_given_or_fitted_and_it_can_be_used_again():
    out = plfe.assimilate(ZERO[::4, ::4], SMALL, error=0.5)
    assert out.attrs["error"] == 0.5 and out.attrs["length_scale"] == pytest.approx(15, rel=0.3)
    found = plfe.fit_covariance(SMALL, ZERO[::4, ::4], error=0.5)
    recorded = {
        n: out.attrs[n] for n in ("length_scale", "background_error", "error", "covariance")
    }
    for options in ({"covariance": found}, {"covariance": str(found)}, recorded):
        again = plfe.assimilate(ZERO[::4, ::4], SMALL, **options)
        np.testing.assert_allclose(again.analysis, out.analysis, atol=1e-9)
    fixed = plfe.assimilate(ZERO[::4, ::4], SMALL, length_scale=11, covariance="matern52")
    assert (fixed.attrs["length_scale"], fixed.attrs["covariance"]) == (11, "matern52")


def test_two_scales_are_both_recorded_and_printed(tmp_path):
    both = plfe.Covariance([("matern32", 2, 1), ("matern12", 50, 1)], error=0.5)
    background = ZERO[::4, ::4].rename("field")
    out = plfe.assimilate(background, SMALL, covariance=both)
    assert out.attrs["length_scales"] == [2, 50] and out.attrs["length_scale"] == pytest.approx(10)
    files = [tmp_path / name for name in ("in.nc", "obs.csv", "out.nc")]
    background.to_netcdf(files[0])
    SMALL.to_csv(files[1], index=False)
    printed = command("assimilate", *files, "--covariance", both).output
    assert "length_scales: 2 and 50" in printed and "length_scale:" not in printed
    assert list(plfe.open_dataset(files[2]).attrs["length_scales"]) == [2, 50]


def test_the_fit_does_not_depend_on_chunks_or_on_the_order_of_the_rows():
    obs, background = drawn(700, [("matern32", 10, 1)], 0.3), np.sin(ZERO.x / 9) + ZERO
    found = plfe.fit_covariance(obs, background)
    assert plfe.fit_covariance(obs[::-1], background.chunk(37)) == found


def test_a_field_of_background_errors_is_kept_and_the_rest_is_fitted():
    obs, rng = drawn(1500, [("matern32", 8, 1)], 1e-3), np.random.default_rng(2)
    obs["value"] = obs.value * (1 + obs.x / 25) + 0.5 * rng.normal(size=1500)
    found = plfe.fit_covariance(obs, ZERO, background_error=1 + ZERO.x / 25)
    assert (found.length_scale, found.error) == pytest.approx((8, 0.5), rel=0.2)


def test_slices_are_pooled_as_independent_samples():
    parts = [drawn(60, [("matern32", 15, 2)], 0.5, seed=day).assign(time=day) for day in range(25)]
    found = plfe.fit_covariance(pd.concat(parts), ZERO.expand_dims(time=range(25)))
    numbers = found.length_scale, found.background_error, found.error
    assert numbers == pytest.approx((15, 2, 0.5), rel=0.2)


def test_a_covariate_of_the_background_joins_the_increment():
    height = 500 * (1 + np.sin(ZERO.x / 3) * np.cos(ZERO.y / 4))
    obs = SMALL.assign(height=500 * (1 + np.sin(SMALL.x / 3) * np.cos(SMALL.y / 4)))
    obs["value"] -= 0.02 * obs.height
    out = plfe.assimilate(xr.Dataset({"t": ZERO, "height": height}), obs, covariates=["height"])
    assert out.attrs["slope_height"] == pytest.approx(-0.02, rel=0.05)
    np.testing.assert_allclose(out.innovation, obs.value)
    assert np.sqrt(np.mean(out.residual.values**2)) < 0.5


def test_the_likelihood_looks_at_no_more_rows_of_a_large_table():
    def rows(count):
        points = np.random.default_rng(0).random((count, 2))
        return BlockLikelihood(
            FitData(FlatSurface(), points, points[:, 0], None, np.zeros(count, int))
        ).count

    assert rows(300_000) < 1.3 * rows(30_000) < 15_000


@pytest.mark.parametrize(
    ("obs", "options", "named"),
    [
        (SMALL[:5], {"error": 1}, "Give length_scale and background_error"),
        (SMALL.assign(x=5, y=5), {}, "all at one place"),
        (SMALL, {"covariance": "spherical"}, "must be one of"),
        (SMALL, {"covariance": '{"scales": [["gaussian", -1, 1]]}'}, "positive"),
        (SMALL, {"covariates": ["height"]}, "must be a variable"),
        (SMALL, {"error": "sd"}, "no column 'sd'"),
    ],
)
def test_what_cannot_be_fitted_is_named(obs, options, named):
    with pytest.raises(plfe.InputError, match=named):
        plfe.assimilate(ZERO, obs, **options)
