"""GRIB files that ecCodes encodes here, and real ones."""

import os
import shutil

import dask
import eccodes
import fsspec
import numpy as np
import pyproj
import pytest
import xarray as xr

import plfe
from support.commands import command
from support.laziness import computing_nothing

NX, NY, RADIUS = 7, 5, 6371229
PROJECTIONS = {
    "lambert": (
        {"LoVInDegrees": 265, "LaDInDegrees": 38, "Latin1InDegrees": 38, "Latin2InDegrees": 38},
        {"proj": "lcc", "lon_0": 265, "lat_0": 38, "lat_1": 38, "lat_2": 38},
    ),
    "polar_stereographic": (
        {"orientationOfTheGridInDegrees": 255, "LaDInDegrees": 60},
        {"proj": "stere", "lon_0": 255, "lat_0": 90, "lat_ts": 60},
    ),
    "mercator": (
        {"orientationOfTheGridInDegrees": 0, "LaDInDegrees": 20},
        {"proj": "merc", "lat_ts": 20},
    ),
}
REGULAR = {
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
    "latitudeOfLastGridPointInDegrees": 44,
    "longitudeOfLastGridPointInDegrees": 266,
}


def message(values, grid="regular_ll", **keys):
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    start = {"gridType": grid, "shapeOfTheEarth": 6, "Nx": NX, "Ny": NY, "jScansPositively": 1}
    start |= {"latitudeOfFirstGridPointInDegrees": 40, "longitudeOfFirstGridPointInDegrees": 260}
    start |= {"numberOfDataPoints": NX * NY, "bitsPerValue": 24}
    for key, value in (start | (REGULAR if grid.endswith("_ll") else {}) | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.broadcast_to(np.ravel(values), NX * NY).astype(float))
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(*messages, **options):
    with open("in.grib", "wb") as file:
        file.writelines(messages)
    return plfe.open_dataset("in.grib", **options)


@pytest.mark.parametrize(
    ("west", "south", "by_columns", "alternating"),
    [(0, 0, 0, 0), (0, 1, 0, 0), (1, 0, 0, 0), (1, 1, 1, 0), (0, 0, 0, 1)],
)
@pytest.mark.parametrize("grid", ["regular_ll", *PROJECTIONS])
def test_each_value_lies_where_the_standard_puts_it(grid, west, south, by_columns, alternating):
    columns, rows = np.meshgrid((1 - 2 * west) * np.arange(NX), (1 - 2 * south) * np.arange(NY))
    lon, lat, keys = 260.0 + columns, 40.0 + rows, {}
    if grid in PROJECTIONS:
        keys, definition = PROJECTIONS[grid]
        projection = pyproj.Proj(**definition, R=RADIUS)
        x, y = projection(260, 40)
        lon, lat = projection(x + 5e4 * columns, y + 5e4 * rows, inverse=True)
        keys = keys | {"DxInMetres": 5e4, "DyInMetres": 5e4}
    if grid in ("regular_ll", "mercator"):
        keys |= {"latitudeOfLastGridPointInDegrees": lat[-1, -1]}
        keys |= {"longitudeOfLastGridPointInDegrees": lon[-1, -1] % 360}
    values = 10 * lat + lon % 360
    values = values.T if by_columns else values
    values[1::2] = values[1::2, :: 1 - 2 * alternating]
    scanning = {"iScansNegatively": west, "jScansPositively": 1 - south}
    scanning |= {"jPointsAreConsecutive": by_columns, "alternativeRowScanning": alternating}
    field = opened(
        message(values, grid, **keys, **scanning, resolutionAndComponentFlags=0b111000)
    ).t
    assert field.shape == (NY, NX)
    np.testing.assert_allclose(field, 10 * field.latitude + field.longitude, atol=1e-3)
    assert (field.GRIB_gridType, field.GRIB_uvRelativeToGrid) == (grid, 1)


def test_a_rotated_grid_has_its_true_positions():
    pole = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
    corner = {"latitudeOfFirstGridPointInDegrees": 0, "longitudeOfFirstGridPointInDegrees": 0}
    corner |= {"latitudeOfLastGridPointInDegrees": 4, "longitudeOfLastGridPointInDegrees": 6}
    field = opened(message(1, "rotated_ll", **pole, **corner)).t
    np.testing.assert_allclose(field.latitude[:, 0], 50 + np.arange(NY), atol=1e-4)
    np.testing.assert_allclose(field.longitude[:, 0], 10, atol=1e-4)


def on_levels(name, levels, **keys):
    return [
        message(level, shortName=name, typeOfLevel="isobaricInhPa", level=level, **keys)
        for level in levels
    ]


def test_no_message_is_lost_or_mixed_with_another():
    unnamed = [message(n, parameterCategory=191, parameterNumber=200 + n) for n in (1, 2)]
    levels = [*on_levels("t", (850, 500)), *on_levels("u", (850, 500, 200))]
    again = message(7, shortName="t", typeOfLevel="isobaricInhPa", level=850)
    aloft = opened(*unnamed, *levels, again, group="isobaricInhPa")
    assert aloft.t[:, 0, 0].values.tolist() == aloft[aloft.t.dims[0]].values.tolist() == [850, 500]
    assert aloft.u[:, 0, 0].values.tolist() == aloft[aloft.u.dims[0]].values.tolist()
    assert (aloft.u.shape[0], aloft.t_2.mean(), aloft.t_2.GRIB_isobaricInhPa) == (3, 7, 850)
    surface = plfe.open_dataset("in.grib", group="surface")
    assert (surface.param_0_191_201.mean(), surface.param_0_191_202.mean()) == (1, 2)


def test_a_bitmap_is_land_and_a_bulletins_heading_is_skipped():
    values = np.where(np.arange(NX * NY) % 3, 5.0, 9999)
    field = opened(b"YTAA10 KWBC 010000\r\r\n".ljust(11_000), message(values, bitmapPresent=1)).t
    np.testing.assert_array_equal(field.values.ravel(), np.where(values == 5, 5, np.nan))


def test_the_steps_of_a_forecast_join_and_are_read_from_a_url():
    for step in (6, 0, 12):
        fsspec.filesystem("memory").pipe_file(f"/steps/f{step}", message(step, step=step))
    field = plfe.open_dataset("memory://steps/f*").t
    assert field[:, 0, 0].values.tolist() == [0, 6, 12]
    assert ((field.valid_time - field.time) / np.timedelta64(1, "h")).values.tolist() == [0, 6, 12]


def test_a_file_that_was_cut_short_is_refused():
    with pytest.raises(plfe.InputError, match=r"Cannot read .*in.grib as GRIB"):
        opened(message(1), message(2, step=6)[:-20])


@pytest.fixture
def nam(real_file):
    return shutil.copy(real_file("grib/nam_lambert.grib2"), "nam.grib2")


def test_a_real_file_is_lazy_and_reads_on_workers_as_in_cfgrib(nam):
    with computing_nothing():
        aloft = plfe.open_dataset(nam, group="isobaricInhPa")
    (v,) = dask.compute(aloft.v[3], scheduler="processes", num_workers=1)
    assert os.listdir() == [nam]
    keys = {"shortName": "v", "typeOfLevel": "isobaricInhPa"}
    plain = xr.open_dataset(nam, engine="cfgrib", indexpath="", filter_by_keys=keys).v[3]
    xr.testing.assert_allclose(v, plain)
    assert v.attrs.items() >= plain.attrs.items()


def test_flags_reach_each_field_and_without_them_the_message_lists_all(nam):
    listed = command("regrid", nam, "out.nc", "--refine", 1, status=2).stderr
    assert "heightAboveGround: t2m, r2, u10, v10" in listed
    assert sum(line.count(",") + 1 for line in listed.splitlines()[1:]) == 50
    several = command("regrid", nam, "out.nc", "--refine", 1, "--var", "gh", status=2).stderr
    assert "cloudTop: gh\n" in several
    command("regrid", nam, "a.nc", "--refine", 1, "--var", "t2m")
    command("regrid", nam, "b.nc", "--refine", 1, "--var", "gh", "--group", "cloudTop")
    for out, group, name in (("a.nc", "heightAboveGround", "t2m"), ("b.nc", "cloudTop", "gh")):
        source = plfe.open_dataset(nam, group=group)[name]
        np.testing.assert_allclose(xr.load_dataset(out)[name], source, rtol=1e-5)
