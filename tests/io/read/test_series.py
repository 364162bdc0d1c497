"""Files that differ only in their steps give what xarray gives when it joins them one by one."""

import os
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.graph.file_variables import file_variable
from plfe_pipeline.io import input_arrays

CUTS = {"c.nc": slice(0, 2), "a.nc": slice(2, 3), "d.nc": slice(3, 7), "b.nc": slice(7, 8)}
PACKED = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days, random = pd.date_range("2001-01-01", periods=9).to_numpy(), np.random.default_rng(0)
    heat = random.normal(size=(8, 9, 12)).round(2)
    heat[:, 2, 3] = np.nan
    whole = xr.Dataset(
        {
            "heat": (("time", "lat", "lon"), heat, {"units": "K"}, PACKED),
            "salt": (("lat", "time", "lon"), random.normal(size=(9, 8, 12))),
            "floor": (("lat", "lon"), random.normal(size=(9, 12))),
            "time_bnds": (("time", "side"), np.stack([days[:-1], days[1:]], 1)),
        },
        {
            "time": ("time", days[:-1], {"bounds": "time_bnds"}, {"units": "days since 2000-1-1"}),
            "lat": np.arange(9.0),
            "lon": np.arange(12.0),
        },
    )
    return {
        name: whole.isel(time=cut).copy(deep=True).assign_attrs(title="run", history=name)
        for name, cut in CUTS.items()
    }


def opened(parts, **options):
    for name, part in parts.items():
        part.to_netcdf(name, **options)
    return plfe.open_dataset("*.nc")


def joined(parts):
    each = [xr.load_dataset(name) for name in parts]
    return xr.concat(each, "time", data_vars="minimal", combine_attrs="drop_conflicts")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_series_is_one_array_in_the_order_of_its_steps(parts, format):
    series = opened(parts, format=format)
    wanted = joined(parts)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(series)), wanted)
    assert series.attrs == {"title": "run"}
    for name in ("heat", "salt"):
        stored = series[name].data.dask[file_variable(series[name].data).key]
        for steps in (5, -1, slice(1, 8, 3), slice(None, None, -2), slice(4, 4)):
            key = tuple({"time": steps, "lat": 4, "lon": slice(2, 9)}[d] for d in series[name].dims)
            np.testing.assert_array_equal(stored[key], wanted[name].values[key])


@pytest.fixture
def library_opens(monkeypatch):
    """The files that the NetCDF library has been asked to read."""
    names, open_store = set(), xr.backends.NetCDF4DataStore.open

    def logged(path, mode="r", **options):
        names.update([os.path.basename(path)] * (mode == "r"))
        return open_store(path, mode, **options)

    monkeypatch.setattr(xr.backends.NetCDF4DataStore, "open", logged)
    return names


@pytest.mark.parametrize("file", ["a.nc", "b.nc"])
@pytest.mark.parametrize(
    ("name", "encoding", "is_series"),
    [
        ("heat", {"scale_factor": 0.005}, True),
        ("heat", {"zlib": True, "chunksizes": (1, 4, 5)}, True),
        ("lon", {"zlib": True}, True),
        ("time", {"units": "days since 2001-01-08"}, True),
        ("time", {"units": "hours since 2001-01-04T05:00:00+02:00"}, False),
        ("heat", {"scale_factor": np.float32(0.005)}, False),
        ("heat", {"add_offset": 3.0}, False),
        ("heat", {"_FillValue": 100}, False),
        ("heat", {"dtype": "i4"}, False),
        ("floor", {"scale_factor": 2.0}, False),
    ],
    ids=str,
)
def test_a_file_that_is_stored_differently_is_decoded_by_its_own_rules(
    parts, library_opens, file, name, encoding, is_series
):
    parts[file][name].encoding |= encoding
    series = opened(parts).load()
    assert ("c.nc" not in library_opens) == is_series
    xr.testing.assert_identical(series, joined(parts))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_each_file_may_have_its_own_origin_packing_and_notes(
    parts, library_opens, format, calendar
):
    for number, (name, part) in enumerate(parts.items()):
        part.heat.encoding |= {"scale_factor": 0.01 / (number + 1), "add_offset": number / 3}
        part.heat.attrs["made_on"] = name
        part.to_netcdf(name, format=format)
        with netCDF4.Dataset(name, "a") as file:
            start = file["time"][0]
            file["time"].units = f"hours since 2001-{number + 1}-1 06:00"
            file["time"].calendar = calendar
            for clock in ("time", "time_bnds"):
                file[clock][:] = 24 * (file[clock][:] - start)
    series = plfe.open_dataset("*.nc").load()
    assert library_opens == {"a.nc", "d.nc"}
    xr.testing.assert_identical(series, joined(parts))
    assert series.heat.attrs == {"units": "K"}


def test_times_that_would_be_rounded_in_other_units_keep_their_own(parts):
    for name, part in parts.items():
        part["time"] = part.time + np.timedelta64(20, "m")
        part.time.encoding = {
            "units": f"days since {part.time.values[0].astype('M8[D]')}",
            "dtype": "f8",
        }
        parts[name] = part.drop_vars("time_bnds")
    xr.testing.assert_identical(opened(parts), joined(parts))


def test_strings_and_clocks_along_the_steps_are_joined(parts, library_opens):
    for name, part in parts.items():
        part.coords["version"] = ("time", np.array([name] * part.sizes["time"], object))
        part.coords["lead"] = ("time", np.ones(part.sizes["time"]))
    series = opened(parts).load()
    assert library_opens == {"a.nc", "d.nc"}
    xr.testing.assert_identical(series, joined(parts))


@pytest.mark.parametrize("counter", [None, "time_counter"], ids=["WRF", "NEMO"])
def test_a_models_own_dates_order_the_files(parts, library_opens, counter):
    wanted = xr.concat(parts.values(), "time", data_vars="minimal").drop_vars("time_bnds")
    dim, clock = (counter, "time_centered") if counter else ("Time", "XTIME")
    for name in parts:
        steps = wanted.isel(time=slice(order := "cadb".index(name[0]), order + 1))
        part = steps.swap_dims(time=dim).rename(time=clock)
        part[clock].attrs = {}
        parts[name] = part.assign_coords({dim: [0.0]}) if counter else part
    series = opened(parts).load()
    assert library_opens == {"a.nc", "d.nc"}
    np.testing.assert_array_equal(series[dim], wanted.time[:4])
    np.testing.assert_array_equal(series.salt, wanted.salt[:, :4])


def test_a_grid_mapping_that_has_no_value_does_not_need_the_library(parts, library_opens):
    opened(parts).close()
    for name in parts:
        with netCDF4.Dataset(name, "a") as file:
            file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
            file["heat"].grid_mapping = "crs"
    series = plfe.open_dataset("*.nc").load()
    assert library_opens == {"a.nc", "d.nc"}
    xr.testing.assert_equal(series, joined(parts).set_coords("crs"))


def test_a_file_for_the_library_may_stand_among_the_others(parts, library_opens):
    opened(parts).close()
    with netCDF4.Dataset("b.nc", "a") as file:
        file.pair = np.zeros(1, file.createCompoundType(np.dtype("i4,i4"), "two").dtype)
    series = plfe.open_dataset("*.nc").load()
    assert library_opens == {"a.nc", "b.nc", "d.nc"}
    xr.testing.assert_equal(series, joined(parts))


def test_a_file_with_its_dimensions_in_another_order_is_not_read_as_the_rest(parts):
    parts = {name: part.isel(lon=slice(9)) for name, part in parts.items()}
    parts["b.nc"]["heat"] = parts["b.nc"].heat.transpose("time", "lon", "lat")
    xr.testing.assert_identical(opened(parts), joined(parts))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_file_that_is_cut_short_is_named(parts, format):
    opened(parts, format=format).close()
    os.truncate("b.nc", os.path.getsize("b.nc") - 50)
    with pytest.raises(plfe.InputError, match=r"b\.nc"):
        plfe.open_dataset("*.nc")


def test_a_classic_file_with_a_damaged_address_is_named(parts):
    opened(parts, format="NETCDF3_64BIT").close()
    data, values = Path("b.nc").read_bytes(), parts["b.nc"].floor.values.astype(">f8").tobytes()
    address = data.index(values)
    Path("b.nc").write_bytes(data.replace(address.to_bytes(8), (address - 8).to_bytes(8), 1))
    with pytest.raises(plfe.InputError, match=r"b\.nc.*header is damaged"):
        plfe.open_dataset("*.nc")


def test_a_series_holds_only_its_first_file_open_and_notices_one_that_is_rewritten(parts):
    series, wanted = opened(parts), joined(parts)
    os.utime("b.nc", (1, 1))  # A worker's own copy would differ so.
    xr.testing.assert_equal(series.compute(), wanted)
    held = {file.path for file in psutil.Process().open_files()}
    assert held & {*map(os.path.realpath, parts)} <= {os.path.realpath("a.nc")}
    parts["b.nc"].assign_attrs(history="long" * 999).to_netcdf("b.nc")
    with pytest.raises(plfe.InputError, match=r"b\.nc has changed"):
        series.compute()


@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_on_another_grid_is_not_taken_for_a_step(parts, compressed):
    parts["b.nc"]["lon"] = parts["b.nc"].lon + 0.5
    for part in parts.values():
        part.lon.encoding["zlib"] = compressed
    with pytest.raises(plfe.InputError, match="do not join"):
        opened(parts)


def test_every_file_counts_as_an_input(parts):
    series = opened(parts)
    with pytest.raises(plfe.InputError, match="is the input"):
        plfe.write(series.heat * 2, "d.nc", overwrite=True)
    series.close()
    parts["d.nc"]["heat"] += 1
    assert opened(parts).heat.data.name != series.heat.data.name


def test_a_long_read_is_decoded_in_parts_that_join_up(parts, monkeypatch):
    opened(parts).close()
    joined(parts).to_netcdf("whole.nc", group="inner")  # The library reads a group.
    heat = plfe.open_dataset("whole.nc").heat.data
    monkeypatch.setattr(input_arrays, "_USUAL_CHUNK", 100)
    key = (slice(1, 8), slice(0, 9, 2), slice(3, 12))
    stored = heat.dask[file_variable(heat).key]
    np.testing.assert_array_equal(stored[key], joined(parts).heat.values[key])
