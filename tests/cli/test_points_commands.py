import io
import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from support.commands import command
from support.globe import g, on_globe

R = 6_371_000.0
POINTS = """Cruise 12

station;Latitude;LON;when;g;u (m/s)
=1+1;10,5;-20,25;02.01.2001 12:00;7;1,5
007;999;5;01.01.2001;8;
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = xr.DataArray([1.0, 2, 3], {"time": pd.date_range("2001-01-01", periods=3)})
    xr.Dataset({"g": days * on_globe(), "one": 1 + 0 * on_globe()}).to_netcdf("in.nc")
    (tmp_path / "points.csv").write_text(POINTS, encoding="utf-16")

    def invoke(line, status=0):
        return command(*line.split(), status=status)

    return invoke


def test_sample_keeps_the_tables_rows_and_columns(run):
    run("sample in.nc points.csv out.csv --var g --column time=when --error")
    table = pd.read_csv("out.csv", dtype={"station": str})
    assert list(table) == ["lon", "lat", "time", "station", "point_g", "u (m_s)", "g", "g_error"]
    assert table.station.tolist() == ["'=1+1", "007"]
    assert_allclose(table["u (m_s)"], [1.5, np.nan])
    assert_allclose(table.g, [2.5 * g(-20.25, 10.5), np.nan], atol=1e-8)


def test_sample_gives_a_series_for_each_point(run):
    run("sample in.nc points.csv out.csv --prior matern:4,0.05 --extend 1 --limits ,1.5")
    table = pd.read_csv("out.csv")
    assert table.lon.tolist() == [-20.25] * 3 + [5] * 3
    assert_allclose(table.g[:3], np.minimum(np.arange(1, 4) * g(-20.25, 10.5), 1.5), atol=1e-4)


@pytest.mark.parametrize("out", ["out.nc", "out.zarr"])
def test_sample_to_a_store(run, out):
    run(f"sample in.nc points.csv {out} --column time=when")
    with xr.open_dataset(out) as written:
        assert written.station.values.tolist() == ["=1+1", "007"]
        assert written.time[0] == np.datetime64("2001-01-02T12")
        assert_allclose(written.g[0], 2.5 * g(-20.25, 10.5), atol=1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample in.nc points.csv points.csv --overwrite", "input"),
        ("sample in.nc absent.csv out.csv", "does not exist"),
        ("sample in.nc points.csv out.csv --var sst", "no variable 'sst'"),
        ("sample in.nc points.csv out.csv --column time", "NAME=COLUMN"),
        ("sample in.nc points.csv out.csv --column time=station", "line 4"),
        ("gradient in.nc in.nc --overwrite", "input"),
        ("gradient in.nc out.nc --refine 0", "refine"),
        ("integrate in.nc --domain points.csv", "points.csv"),
    ],
)
def test_bad_input_changes_nothing(run, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in run(line, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_gradient(run):
    run("gradient in.nc one.zarr --var g --refine 2")
    slope = xr.open_zarr("one.zarr").isel(time=0)
    assert abs(R * slope.d_dx + np.sin(np.radians(slope.lon - 40))).max(skipna=False) < 1e-6
    run("verify one.zarr")
    run("gradient in.nc all.nc")
    with xr.open_dataset("all.nc") as written:
        assert set(written) == {"g_d_dx", "g_d_dy", "one_d_dx", "one_d_dy"}


def test_integrate(run, tmp_path):
    (tmp_path / "north.geojson").write_text(
        json.dumps(shapely.box(-180, 0, 180, 90).__geo_interface__)
    )
    table = pd.read_csv(io.StringIO(run("integrate in.nc --domain north.geojson").stdout))
    assert table.time.tolist() == [f"2001-01-0{day}T00:00:00" for day in (1, 2, 3)]
    assert_allclose(table.g, np.pi * R**2 * np.arange(1, 4), rtol=1e-9)
    assert float(run("integrate in.nc --var one --mean").stdout.split()[-1]) == pytest.approx(1)
    run("integrate in.nc --var one --out area.nc")
    with xr.open_dataset("area.nc") as written:
        assert_allclose(written.one, 4 * np.pi * R**2)
