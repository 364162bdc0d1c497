"""NetCDF files that are damaged, and what other tools need of those that plfe writes."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

import plfe
from support.commands import command
from support.jobs import expected, source_values


@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [(), ("i2",), ("i1", "f4")], ids=str)
def test_a_classic_file_that_lacks_even_one_byte_is_refused(tmp_path, version, records):
    path = tmp_path / "in.nc"
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{version}") as file:
        file.setncatts({"history": "\0" * 301, "levels": np.int16([1, 2, 3])})
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f8", "x")[:] = 1
        for dtype in records:
            file.createVariable(dtype, dtype, ("time", "x"))[:] = np.ones((4, 3))
    whole = path.read_bytes()
    # The library pads the file, and every value is 1, so the last value ends near the last 1.
    end = len(whole.rstrip(b"\0")) + {"i2": 0, "f4": 2, "f8": 6}[(records or ["f8"])[-1]]
    for length in (len(whole), end):
        (tmp_path / f"{length}.nc").write_bytes(whole[:length])
        assert (plfe.open_dataset(tmp_path / f"{length}.nc").to_dataarray() == 1).all()
    for length in (end - 1, 40):
        (tmp_path / "cut.nc").write_bytes(whole[:length])
        with pytest.raises(plfe.InputError, match=r"cut\.nc.* is cut short"):
            plfe.open_dataset(tmp_path / "cut.nc")


def test_a_real_file_that_lacks_its_last_values_is_refused(real_file, tmp_path):
    (tmp_path / "cut.nc").write_bytes(real_file("tos_O1_2001-2002.nc").read_bytes()[:-140])
    with pytest.raises(plfe.InputError, match=r"cut\.nc is cut short"):
        plfe.open_dataset(tmp_path / "cut.nc")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_damaged_chunk_in_a_glob_gives_one_message_that_names_its_file(tmp_path, suffix):
    for day in range(3):
        values = np.random.default_rng(day).random((1, 100, 120), "f4")
        axes = {"time": [day], "lat": np.arange(100) / 2, "lon": np.arange(120) / 2}
        plfe.write(
            xr.DataArray(values, axes, name="v"),
            tmp_path / f"day{day}{suffix}",
            compress=1 if suffix == ".nc" else None,
        )
    damaged = tmp_path / ("day1.nc" if suffix == ".nc" else "day1.zarr/v/c/0/0/0")
    with open(damaged, "r+b") as file:
        file.seek(damaged.stat().st_size // 2)
        file.write(bytes(2000))
    result = command("regrid", tmp_path / "day*", tmp_path / "o.zarr", "--refine=2", status=2)
    assert result.stderr.startswith(f"Error: Cannot read v in {tmp_path}/day1{suffix}")
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize("name", ["out.nc", "out.tif"])
def test_compression_shrinks_a_file_and_loses_nothing(tmp_path, name):
    y, x = np.arange(600.0), np.arange(700.0)
    field = xr.DataArray(np.sin(y / 50)[::-1, None] * np.cos(x / 70), {"y": y[::-1], "x": x})
    field = field.where(field.x > 30).astype("f4").rename("h").assign_attrs(units="m").chunk(250)
    plain = plfe.write(field, tmp_path / name).stored_bytes
    assert plfe.write(field, tmp_path / name, compress=6, overwrite=True).stored_bytes < 0.7 * plain
    xr.testing.assert_equal(plfe.open_dataset(tmp_path / name).h.reset_coords(drop=True), field)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_unlimited_dimension_stays_so_and_keeps_its_empty_last_steps(tmp_path):
    dataset = expected(source_values()[::-1, :40]).chunk(y=20).rename(y="step")
    dataset.encoding["unlimited_dims"] = {"step", "gone"}
    plfe.write(dataset, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert [name for name, dim in file.dimensions.items() if dim.isunlimited()] == ["step"]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), dataset)


@pytest.mark.parametrize("home", ["attrs", "encoding"])
def test_a_grid_mapping_is_not_among_the_coordinates_yet_xarray_keeps_it(tmp_path, home):
    field = expected(source_values()).twice
    field = field.assign_coords(crs=((), 0, pyproj.CRS(3413).to_cf()), height=2.0)
    getattr(field, home)["grid_mapping"] = "crs"
    plfe.write(field, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["twice"].coordinates, file["twice"].grid_mapping) == ("height", "crs")
    assert {*xr.load_dataset(tmp_path / "out.nc").twice.coords} == {"crs", "height"}


def test_an_unfinished_download_of_netcdf_4_says_so_alone_or_in_a_series(tmp_path):
    ocean = plfe.demo_ocean(steps=3)
    for step in range(3):
        ocean.isel(time=[step]).to_netcdf(tmp_path / f"{step}.nc")
    whole = (tmp_path / "1.nc").read_bytes()
    (tmp_path / "1.nc").write_bytes(whole[:5000])
    for name in ("1.nc", "*.nc"):
        with pytest.raises(plfe.InputError, match=rf"1\.nc is cut short.* 5,000 .* {len(whole):,}"):
            plfe.open_dataset(tmp_path / name)
