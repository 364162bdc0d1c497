"""A format that plfe has never seen needs only its record."""

import dask
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.formats.registry import FORMATS
from support.commands import command
from support.jobs import Job, expected, source_values
from support.toy_format import MAGIC, TOY


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FORMATS.append(TOY)
    yield
    FORMATS.remove(TOY)


def test_it_is_written_opened_and_regridded(tmp_path):
    y, x = np.arange(20.0), np.arange(30.0)
    plane = xr.DataArray(3 * y[:, None] - x, {"y": y, "x": x}, name="h")
    plfe.write(plane.chunk(8), "in.toy")
    (tmp_path / "in.toy").rename("in.dat")
    xr.testing.assert_equal(plfe.open_dataset("in.dat").h, plane)
    command("regrid", "in.dat", "out.toy", "--refine", 2)
    assert (tmp_path / "out.toy").read_bytes().startswith(MAGIC)
    fine = plfe.open_dataset("out.toy").h
    assert fine.shape == (39, 59)
    np.testing.assert_allclose(fine, 3 * fine.y + 0 * fine.x - fine.x, atol=1e-9)


def test_it_resumes(tmp_path):
    job, values = Job(tmp_path), source_values()
    job.set("fail", 7)
    with dask.config.set(scheduler="sync"), pytest.raises(RuntimeError, match="told to fail"):
        plfe.write(job.build(values), "out.toy")
    job.set("fail", None)
    assert plfe.write(job.build(values), "out.toy").resumed == 14
    np.testing.assert_array_equal(plfe.open_dataset("out.toy").thrice, expected(values).thrice)


def test_messages_name_it():
    with pytest.raises(plfe.InputError, match=r"\.zarr, \.nc, \.tif, \.csv or \.toy"):
        plfe.write(xr.Dataset(), "out.txt")
    with pytest.raises(plfe.InputError, match=r"only for NetCDF 4 or GeoTIFF, and out.toy is toy"):
        plfe.write(xr.Dataset(), "out.toy", compress=1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.nc", {"compress": 10}, "from 0 to 9"),
        ("out.tif", {"compress": "zlib"}, "from 0 to 9"),
        ("out.zarr", {"zarr_format": 1}, "2 or 3"),
        ("out.nc", {"zarr_format": 2}, "only for Zarr"),
        ("out.csv", {"compress": 1}, "only for NetCDF"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(name, options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.write(expected(source_values()), name, **options)
