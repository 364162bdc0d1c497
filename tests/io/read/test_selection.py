"""`--sel` and `--isel`."""

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.read.selection import select_part
from support.commands import command


def globe(calendar="standard", lon=None):
    lon = np.arange(0.0, 360, 10) if lon is None else lon
    coords = {
        "time": xr.date_range("2001-01-01 12:00", periods=70, calendar=calendar),
        "depth": np.float32([0.494, 5.08, 10.1, 100]),
        "latitude": np.arange(80.0, -81, -20),
        "lon": ("lon", lon, {"bounds": "lon_bnds"}),
        "basin": ["atlantic", "pacific"],
        "step": np.array([0, 6, 12], "m8[h]").astype("m8[ns]"),
    }
    dataset = xr.Dataset({"lon_bnds": (("lon", "two"), lon[:, None] + [-5, 5])}, coords)
    return dataset.assign(h=np.cos(np.radians(dataset.lon)) + dataset.latitude / 90)


def part(dataset, *texts, isel=()):
    return select_part(dataset, texts, isel)[0]


@pytest.mark.parametrize(
    ("text", "dim", "index"),
    [
        ("depth=10.1", "depth", 2),
        ("depth=0.5", "depth", 0),
        ("depth=5", "depth", 1),
        ("depth=5,100", "depth", [1, 3]),
        ("depth=..10.1", "depth", [0, 1, 2]),
        ("latitude=-20..40", "latitude", [2, 3, 4, 5]),
        ("lat=40..-20", "latitude", [2, 3, 4, 5]),
        ("lon=-10", "lon", 35),
        ("lon=-40..-20", "lon", [32, 33, 34]),
        ("basin=pacific", "basin", 1),
        ("step=6h", "step", 1),
        ("step=6h..", "step", [1, 2]),
        ("time=2001-01-03T12:00", "time", 2),
        ("time=2001-01-03", "time", [2]),
        ("time=2001-02", "time", range(31, 59)),
        ("time=2001-01-30..2001-02", "time", range(29, 59)),
    ],
)
def test_values_and_ranges(text, dim, index):
    xr.testing.assert_identical(part(globe(), text), globe().isel({dim: np.array(index)}))


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 30), ("noleap", 28), ("all_leap", 29)])
def test_dates_are_in_the_fields_own_calendar(calendar, days):
    february = part(globe(calendar), "time=2001-02-01..2001-02-30").time
    assert february.dt.day.values.tolist() == list(range(1, days + 1))


@pytest.mark.parametrize("first", [0, -180, 20])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("text", "west"), [("-20..30", -20), ("340..30", 340), ("160..-150", 160)])
def test_longitudes_run_east_across_any_seam(first, order, text, west):
    found = part(globe(lon=np.arange(first, first + 361.0, 10)[::order]), f"lon={text}")
    assert {*abs(np.diff(found.lon))} == {10}
    found = found.sortby("lon")
    np.testing.assert_array_equal((found.lon - west) % 360, np.arange(0, 51, 10))
    np.testing.assert_allclose(found.h.sel(latitude=0), np.cos(np.radians(found.lon)), atol=1e-12)
    np.testing.assert_array_equal(found.lon_bnds.mean("two"), found.lon)


def test_ranges_of_2d_positions_give_the_box_that_holds_them():
    i, j = np.meshgrid(np.arange(20), np.arange(10))
    tilted = xr.Dataset(coords={"lon": (("j", "i"), i + j), "lat": (("j", "i"), j)})
    found = part(tilted, "lon=12..14", "lat=3..5")
    assert (found.lat.min(), found.lat.max()) == (3, 5)
    assert ((found.lon >= 12) & (found.lon <= 14)).sum() == 9


@pytest.mark.parametrize(("text", "index"), [("-1", 3), ("1..2", [1, 2]), ("2,0", [2, 0])])
def test_indices(text, index):
    xr.testing.assert_identical(part(globe(), isel=[f"depth={text}"]), globe().isel(depth=index))


@pytest.mark.parametrize(
    ("sel", "isel", "message"),
    [
        (["depth=7"], [], "no value 7. The values of depth are: 0.494, 5.08, 10.1, 100"),
        (["depth=200..300"], [], "nothing lies"),
        (["depth=deep"], [], "not a number"),
        (["time=2002"], [], "70 values, from 2001-01-01"),
        (["time=1/2/2001 3pm"], [], "write a date like"),
        (["step=6"], [], "with its unit"),
        (["height=2"], [], "The coordinates are: time"),
        (["two=1"], [], "with --isel"),
        (["depth"], [], "DIM=VALUE"),
        (["depth=5"], ["depth=0"], "chosen twice"),
        ([], ["depth=4"], "from 0 to 3"),
        ([], ["level=0"], "no such dimension"),
    ],
)
def test_what_cannot_be_chosen_says_what_can(sel, isel, message):
    with pytest.raises(plfe.InputError, match=message):
        part(globe(), *sel, isel=isel)


def test_a_command_cuts_its_source_and_a_masks_file_alike(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dataset = globe()[["h", "time"]]
    dataset.assign(h=dataset.h + dataset.time.dt.day).to_netcdf("in.nc")
    (dataset.h > 0).rename("wet").to_netcdf("mask.nc")
    flags = ["--sel=lon=-60..60", "--isel=time=4", "--mask=mask.nc:wet"]
    command("regrid", "in.nc", "out.nc", "--refine=1", *flags)
    out = xr.load_dataset("out.nc").h
    assert out.lon.values.tolist() == list(range(-60, 61, 10))
    true = dataset.h.sel(lon=out.lon.values % 360)
    np.testing.assert_allclose(out, (true + 5).where(true > 0))
