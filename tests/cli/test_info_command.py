"""`plfe info`, and the lines in which every run says what it inferred."""

import re
import shlex

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.cli.summary import titled
from support.commands import command
from support.globe import on_globe, tripolar, waves, winds, worst


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def topics(text):
    """The entries under each title."""
    parts = re.split(r"(?m)^([A-Z][a-z ]{2,10}): +", text)
    entries = (re.split(r"\n +", entry.strip()) for entry in parts[2::2])
    return dict(zip(parts[1::2], entries, strict=True))


def info(*words):
    return topics(command("info", *words).stdout)


def tried(said):
    """Run the suggested command, and open what it writes."""
    program, *words = shlex.split(said["Try"][0])
    assert program == "plfe"
    command(*words)
    return plfe.open_dataset(words[2])


def test_a_regional_file():
    ocean = plfe.demo_ocean(steps=3)
    ocean.assign(zonal=ocean.ssh.mean("lon"), run=7).to_netcdf("my ocean.nc")
    said = info("my ocean.nc")
    assert said["Grid"] == [
        "97 × 129 nodes (lat, lon), about 27.8 km apart; "  # A quarter of 111.2 km.
        "longitude -52.00 to -20.00, latitude 18.00 to 42.00"
    ]
    assert said["Positions"] == ["lon and lat, 1-D degrees"] and said["Vectors"] == ["none"]
    assert said["Other axes"] == ["time: 3 (2020-01-01T00:00 to 2020-01-03T00:00)"]
    assert said["Fields"] == ["ssh (time, lat, lon): sea-surface height, m"]
    assert said["Copied"] == ["run"] and said["Ignored"][0].startswith("zonal: only one of")
    assert tried(said).ssh.shape == (3, 193, 257)
    assert "myocean_regridded1.nc" in info("my ocean.nc")["Try"][0]


def test_a_curvilinear_file_with_winds_is_offered_degrees():
    grid = tripolar()
    winds(grid, "nav_lon", "nav_lat").assign(g=grid).to_netcdf("in.nc")
    said = info("in.nc")
    assert said["Positions"][0].startswith("nav_lon and nav_lat, 2-D degrees")
    assert said["Vectors"] == ["u and v point east and north"]
    assert worst(tried(said).g.sel(lat=slice(30, 50))) < 1e-2


def test_a_plane_has_no_place_and_its_text_stays_text():
    field = (1j * waves()).assign_attrs(long_name="a\x1b[2Jb\nTry: rm")
    plfe.write(field, "in.zarr")
    said = info("in.zarr")
    assert said["Grid"][0].endswith("x 0 to 39, y 0 to 29; no place on the Earth")
    assert said["Fields"] == ["f (y, x): a [2Jb Try: rm"]
    assert tried(said).f.dtype == np.complex128


def test_groups_are_listed_and_the_flags_reach_the_suggestion():
    on_globe().to_netcdf("in.nc", group="air")
    sea = xr.Dataset({"a": on_globe(), "b": on_globe()}).expand_dims(depth=[0.0, 10.0])
    sea.to_netcdf("in.nc", group="sea", mode="a")
    said = info("in.nc")
    assert {"air: g", "sea: a, b"} <= set(said["Groups"]) and said["Group"][0].startswith("sea ")
    assert list(tried(said)) == ["a", "b"]
    assert list(tried(info("in.nc", "--group", "air"))) == ["g"]
    part = tried(info("in.nc", "--var", "b", "--sel", "depth=10"))
    assert list(part) == ["b"] and np.ravel(part.depth).tolist() == [10]


def test_a_table(tmp_path):
    (tmp_path / "obs.csv").write_text("LON;Latitude;year;month;day;T\n1;2;2024;1;2;3\n")
    said = info("obs.csv")
    assert said["Table"] == ["1 row"] and said["Positions"] == ["LON and Latitude"]
    assert said["Time"] == ["time (worked out)"]


def test_the_map_that_is_suggested_for_a_table_runs(tmp_path):
    lon, lat = np.random.default_rng(0).uniform(0, 5, (2, 40))
    rows = (f"{n},{x},{y},{x + y}" for n, (x, y) in enumerate(zip(lon, lat, strict=True)))
    (tmp_path / "obs.csv").write_text("\n".join(["station_id,lon,lat,rain fall", *rows]))
    command(*shlex.split(info("obs.csv")["Try"][0])[1:])
    analysis = plfe.open_dataset("obs_map.nc").analysis
    assert float(analysis.sel(lon=2, lat=3, method="nearest")) == pytest.approx(5, abs=0.01)


def test_a_file_with_no_grid_gets_the_cause():
    xr.Dataset({"a": ("time", [1.0, 2.0])}).to_netcdf("in.nc")
    assert "no horizontal axes" in command("info", "in.nc", status=2).stderr
    assert "does not exist" in command("info", "absent.nc", status=2).stderr


@pytest.mark.parametrize(
    ("name", "topic", "text"),
    [
        ("models/roms_nordic.nc", "Mask", "mask_rho for"),
        ("models/wrfout_moving_nest.nc", "Positions", "moving along"),
        ("models/nemo_gyre_T.nc", "Model", "NEMO"),
        ("grib/nam_lambert.grib2", "Groups", "meanSea: prmsl"),
        ("satellites/goes16_cloud_top.nc", "Positions", "goes_imager_projection"),
    ],
)
def test_real_files(real_file, name, topic, text):
    said = info(real_file(name))
    assert text in said[topic][0] and "deg" in said["Try"][0]
    assert tried(said).sizes["lat"] > 10


def test_real_profiles(real_file):
    said = info(real_file("observations/argo_profile.nc"))
    assert said["Table"] == ["75 rows"] and said["Depth"] == ["depth (worked out)"]


@pytest.mark.parametrize(
    "line",
    [
        "regrid in.nc out.nc --refine 2",
        "regrid in.nc out.nc --refine 2 --dry-run",
        "gradient in.nc out.nc",
        "sample in.nc at.csv out.csv",
        "integrate in.nc",
        "assimilate in.nc at.csv out.nc --var u --length-scale 900 --background-error 1 --error 1",
    ],
)
def test_every_run_says_what_it_inferred(line, tmp_path):
    winds(on_globe()).to_netcdf("in.nc")
    (tmp_path / "at.csv").write_text("lon,lat,value\n10,20,1\n")
    result = command(*line.split())
    said = topics(result.stderr if "integrate" in line else result.stdout)
    assert said["Positions"] == ["lon and lat, 1-D degrees"] and said["Mask"] == ["missing values"]
    assert said["Vectors"][0].startswith("u " if "--var" in line else "u and v point east")
    if "--dry-run" not in line:
        assert "Positions" not in command(*line.split(), "--quiet", "--overwrite").output


def test_long_lists_are_cut_short_with_the_fields_first():
    constants = {f"c{n}": float(n) for n in range(30)}
    xr.Dataset({**constants, "g": on_globe()}).to_netcdf("in.nc")
    assert info("in.nc")["Copied"][0].endswith("c10, c11, and 18 more")
    lines = command("regrid", "in.nc", "out.nc", "--refine", 2).stdout.splitlines()
    assert lines[1].startswith("  g: ") and lines[13] == "  and 19 more"


def test_a_terminal_gets_wrapped_lines(monkeypatch):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    lines = list(titled("Mask", ["wet " * 10]))
    assert lines == ["Mask:       " + " ".join(["wet"] * 7), " " * 14 + "wet wet wet"]
    assert len(list(titled("Try", ["wet " * 10], wrap=False))) == 1
