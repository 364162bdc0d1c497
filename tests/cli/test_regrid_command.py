"""The flags of `plfe regrid`."""

import json

import pytest
import xarray as xr

import plfe
from support.commands import command
from support.globe import on_globe, winds

BOX = {"type": "Polygon", "coordinates": [[[10, -30], [90, -30], [90, 30], [10, 30], [10, -30]]]}


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = on_globe(range(0, 360, 10), range(-85, 90, 10))
    dataset = winds(field).drop_attrs().assign(g=field, tmask=(field < 1).astype("i1"))
    dataset.to_netcdf("in.nc")
    like = on_globe(range(5, 100, 7), range(-90, 91, 20))
    (like < 0).rename("wet").to_netcdf("like.nc")
    (tmp_path / "box.geojson").write_text(json.dumps(BOX))
    return dataset


def run(line, status=0):
    return command("regrid", *line.split(), status=status)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--resolution 7,5 --limits 0, --error",
            {"resolution": (7, 5), "limits": (0, None), "error": True},
        ),
        ("--resolution 30 --cell-mean", {"resolution": 30, "cell_mean": True}),
        (
            "--resolution 7 --cell-mean --smooth --limits -1,1",
            {"resolution": 7, "cell_mean": True, "smooth": True, "limits": (-1, 1)},
        ),
        ("--refine 2 --mask tmask --extend 1", {"refine": 2, "mask": "tmask", "extend": 1}),
        ("--refine 2 --mask in.nc:tmask --x lon --y lat", {"refine": 2, "mask": "tmask"}),
        (
            "--refine 2 --nearest tmask --vectors u,v",
            {"refine": 2, "nearest": ["tmask"], "vectors": [("u", "v")]},
        ),
        ("--refine 2 --prior matern:1.5,0.4", {"refine": 2, "prior": plfe.Matern(1.5, 0.4)}),
        ("--refine 2 --chunks lat=20,lon=40 --patches-per-task 4", {"refine": 2}),
        (
            "--refine 2 --domain box.geojson",
            {"refine": 2, "domain": plfe.Domain.box(10, -30, 90, 30)},
        ),
    ],
)
def test_each_flag_is_its_option(source, flags, options):
    run(f"in.nc out.nc {flags}")
    expected = xr.decode_cf(plfe.regrid(source, **options))  # A mask keeps its integers and a fill.
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)


@pytest.mark.parametrize("mask", ["wet", "like.nc", "like.nc:wet"])
def test_like_and_its_mask(source, mask):
    run(f"in.nc out.nc --var g --like like.nc --target-mask {mask}")
    wet = xr.load_dataarray("like.nc")
    xr.testing.assert_allclose(
        xr.load_dataarray("out.nc"), plfe.regrid(source.g, like=wet).where(wet)
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.nc out.zarr --refine 2", "absent.nc"),
        ("in.nc out.zarr", "exactly one of --refine"),
        ("in.nc out.zarr --refine 0", "refine"),
        ("in.nc out.zarr --refine 2 --var sst", "sst"),
        ("in.nc out.zarr --resolution fine", "--resolution"),
        ("in.nc out.zarr --refine 2 --limits 0", "--limits"),
        ("in.nc out.zarr --refine 2 --prior cubic", "--prior"),
        ("in.nc out.zarr --refine 2 --chunks lat", "--chunks"),
        ("in.nc out.zarr --refine 2 --vectors u", "vectors"),
        ("in.nc out.zarr --refine 2 --mask land", "--mask"),
        ("in.nc out.zarr --refine 2 --target-mask wet", "FILE:NAME"),
        ("in.nc like.nc --refine 2", "overwrite"),
        ("in.nc in.nc --refine 2 --overwrite", "in.nc"),
        ("in.nc like.nc --like like.nc --overwrite", "like.nc"),
        ("in.nc . --refine 2 --overwrite", "Error"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(source, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(line, status=2)
    assert message in result.stderr and result.stderr.count("Error") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "hinted"),
    [
        ("--resolution 40", True),
        ("--resolution 4000km --crs EPSG:6933", True),
        ("--resolution 15", False),
        ("--resolution 40 --cell-mean", False),
    ],
)
def test_point_values_on_a_much_coarser_grid_get_a_hint(source, flags, hinted):
    assert ("--cell-mean" in run(f"in.nc out.nc --var g {flags}").output) == hinted
