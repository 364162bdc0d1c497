import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import drawn, plane
from support.commands import command

OBS = drawn(120, [("matern32", 20, 1)], 0.2).rename(columns={"value": "rain"})


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OBS.to_csv("obs.csv", index=False)


def run(arguments, status=0):
    return command("grid", *arguments.split(), status=status)


def test_a_map_matches_the_python_call_and_its_statistics_are_printed():
    printed = run("obs.csv map.nc --value rain --resolution 5 --limits 0, --cross-validate").output
    expected = plfe.grid(OBS, value="rain", resolution=5, limits=(0, None), cross_validate=True)
    stored = plfe.open_dataset("map.nc").load()
    for name in ("analysis", "analysis_error", "held_out"):
        np.testing.assert_allclose(stored[name], expected[name], atol=1e-4)
    for name in ("length_scale", "background_error", "error"):
        shown = float(re.search(rf"^{name}: (.*)$", printed, re.M)[1])
        assert shown == pytest.approx(expected.attrs[name], rel=1e-3)
    assert "120 used" in printed and "held_out" in printed


def test_points_go_to_a_csv_with_a_covariance_that_was_fitted_before():
    covariance = plfe.Covariance([("matern32", 5, 1), ("matern12", 50, 1)], 0.2, 2, 30)
    at = pd.DataFrame({"x": [10.0, 50.5], "y": [20.0, 70]})
    at.to_csv("at.csv", index=False)
    command(
        "grid", "obs.csv", "out.csv", "--value=rain", "--at=at.csv", f"--covariance={covariance}"
    )
    expected, stored = (
        plfe.grid(OBS, value="rain", at=at, covariance=covariance),
        pd.read_csv("out.csv"),
    )
    np.testing.assert_allclose(stored[["x", "y"]], at)
    np.testing.assert_allclose(stored.analysis, expected.analysis)


def test_a_field_with_gaps_is_filled_within_its_mask():
    truth = np.sin(plane(20, 24).x / 5) + plane(20, 24)
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) < 0.5)
    xr.Dataset({"sst": gappy, "sea": (truth.x + 0 * truth > 3).astype("i1")}).to_netcdf("l3.nc")
    run("l3.nc l4.zarr --value sst --mask sea")
    filled = plfe.open_dataset("l4.zarr").analysis.transpose(*truth.dims)
    np.testing.assert_allclose(filled, truth.where(truth.x > 3), atol=0.01)


def test_with_nowhere_to_map_it_exits_with_2():
    assert "give resolution, like or at" in run("obs.csv map.nc --value rain", status=2).output
