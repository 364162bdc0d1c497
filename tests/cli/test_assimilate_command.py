import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.analyses import globe, network, random_members
from support.commands import command

OI = "--var sst --length-scale 600 --background-error 1"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    members = random_members(globe(), 5, 2000)
    members[:, 10:14, 20:30] = np.nan
    ensemble = xr.Dataset({"sst": members, "ssh": 2 * members})
    field = ensemble.mean("member").assign(sigma=ensemble.sst.std("member"))
    obs = network(globe(), 80).assign(station=["=1+1", "<b>", *"a" * 78])
    obs.loc[5, "lat"] = 999
    ensemble.to_netcdf("ensemble.nc")
    field.to_netcdf("field.nc")
    obs.to_csv("obs.csv", index=False)
    return field, ensemble, obs


def run(arguments, code=0):
    return command("assimilate", *arguments.split(), status=code)


def assert_stored(path, expected):
    stored = plfe.open_dataset(path).load()
    assert stored.status.values.tolist() == expected.status.values.tolist()
    xr.testing.assert_allclose(stored.drop_vars("status"), expected.drop_vars("status"), atol=1e-10)


@pytest.mark.parametrize("out", ["out.zarr", "out.nc"])
def test_oi_matches_the_python_call_and_is_summarised(files, out):
    field, _, obs = files
    result = run(
        f"field.nc obs.csv {out} --var sst --method oi --length-scale 600 --background-error sigma "
        "--error 0.3 --covariance matern32 --reject 3 --chunks 30"
    )
    expected = plfe.assimilate(
        field.sst,
        obs,
        length_scale=600,
        background_error=field.sigma,
        error=0.3,
        covariance="matern32",
        reject=3,
    )
    assert_stored(out, expected)
    assert f"{int((expected.status == 'used').sum())} used" in result.stdout
    assert "1 bad position" in result.stdout
    assert f"{plfe.observation_statistics(expected).rms['residual']:.4g}" in result.stdout


def test_letkf_updates_every_variable(files):
    _, ensemble, obs = files
    run(
        "ensemble.nc obs.csv out.zarr --method letkf --observed sst --member-dim member "
        "--localization 3000 --inflation 1.1 --relaxation 0.2"
    )
    assert_stored(
        "out.zarr",
        plfe.assimilate(
            ensemble,
            obs,
            method="letkf",
            observed="sst",
            localization=3000,
            inflation=1.1,
            relaxation=0.2,
        ),
    )
    assert not plfe.verify("out.zarr").problems


def test_a_csv_is_a_report_whose_text_stays_text(files):
    run(f"field.nc obs.csv report.csv {OI}")
    report = pd.read_csv("report.csv")
    assert report.status[5] == "bad position" and len(report) == 80
    assert report.station[:2].tolist() == ["'=1+1", "<b>"]


def test_a_geotiff_holds_the_fields(files):
    run(f"field.nc obs.csv out.tif {OI}")
    assert set(plfe.open_dataset("out.tif").data_vars) == {
        "analysis",
        "increment",
        "analysis_error",
    }


def test_residuals_can_be_left_out(files):
    assert "residual" not in run(f"field.nc obs.csv out.zarr {OI} --no-residual").stdout
    assert "residual" not in xr.open_zarr("out.zarr")


def test_a_dry_run_writes_nothing(files, tmp_path):
    assert "analysis_error" in run(f"field.nc obs.csv out.zarr {OI} --dry-run").stdout
    assert not list(tmp_path.glob("*out*"))


def test_observations_that_are_all_on_land_give_a_warning(files):
    pd.DataFrame({"lon": [-55], "lat": 35, "value": 1, "error": 1}).to_csv("dry.csv", index=False)
    stderr = run(f"field.nc dry.csv out.nc {OI}").stderr
    assert stderr.count("No observation is usable (1 on land)") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("field.nc obs.csv out.nc --var sst --length-scale -1", "length_scale"),
        (f"field.nc obs.csv out.nc {OI} --value temp", "no column 'temp'"),
        (f"field.nc obs.csv out.nc {OI} --column east", "columns names 'east'"),
        (f"field.nc obs.csv obs.csv {OI} --overwrite", "obs.csv"),
        (f"ensemble.nc obs.csv out.nc {OI}", "could belong to any of the 5"),
        ("ensemble.nc obs.csv out.nc --method letkf", "observed="),
        ("ensemble.nc obs.csv out.nc --method letkf --var sst --localization far", "a distance"),
    ],
)
def test_bad_input_exits_with_2(files, arguments, message):
    assert message in run(arguments, code=2).stderr


def test_enoi_with_several_observed_variables(files):
    field, ensemble, obs = files
    obs = obs.assign(variable=["sst", "ssh"] * 40)
    obs.to_csv("both.csv", index=False)
    result = run(
        "field.nc both.csv out.zarr --method enoi --ensemble ensemble.nc --observed sst,ssh "
        "--error sst=0.3 --error ssh=0.6 --localization 3000 --cross-validate"
    )
    options = {"error": {"sst": 0.3, "ssh": 0.6}, "localization": 3000, "cross_validate": True}
    expected = plfe.assimilate(
        field, obs, method="enoi", ensemble=ensemble, observed=["sst", "ssh"], **options
    )
    assert_stored("out.zarr", expected)
    assert "ssh_error: 0.6" in result.output


def test_var_keeps_the_depths_of_sloping_levels(files):
    depth = xr.DataArray([10.0, 50], dims="s") * (2 + globe().lat / 90) + globe()
    xr.Dataset({"temp": depth / 10, "depth": depth}).to_netcdf("model.nc")
    pd.DataFrame({"lon": [0], "lat": 45, "depth": 75, "value": 8.5}).to_csv("cast.csv", index=False)
    run("model.nc cast.csv out.csv --var temp --error 1 --length-scale 600 --background-error 1")
    assert pd.read_csv("out.csv").innovation[0] == pytest.approx(1)
