"""Time axes as each model writes them."""

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.cf.model_times import with_model_times

DAYS = np.array([0.0, 59.0])
SINCE = {"units": "days since 2000-01-01"}
GREGORIAN, NOLEAP = ["2000-01-01", "2000-02-29"], ["2000-01-01", "2000-03-01"]


def clock(dim, name, values=DAYS, of_file=None, **attrs):
    return xr.Dataset({"h": (dim, [1.0, 2.0]), name: (dim, values, attrs)}, attrs=of_file)


MODELS = {
    "WRF": (clock("Time", "Times", np.bytes_([f"{day}_00:00:00" for day in GREGORIAN])), GREGORIAN),
    "NEMO": (clock("time_counter", "time_centered", **SINCE, calendar="noleap"), NOLEAP),
    "OPA": (
        clock(
            "time_counter",
            "time_counter",
            86400 * DAYS,
            units="s",
            calendar="365d",
            time_origin=" 2000-JAN-01 00:00:00",
        ),
        NOLEAP,
    ),
    "ROMS": (
        clock("ocean_time", "ocean_time", DAYS + 30, **SINCE, calendar="360.0 days in every year"),
        ["2000-02-01", "2000-03-30"],
    ),
    "UCLA ROMS": (
        clock(
            "time", "ocean_time", 86400 * DAYS, units="second", long_name="Time since 2000/01/01"
        ),
        GREGORIAN,
    ),
    "CROCO": (
        clock(
            "time",
            "scrum_time",
            86400 * DAYS,
            {"origin_date": "2000-01-01 00:00:00"},
            units="second",
        ),
        GREGORIAN,
    ),
    "MOM6": (clock("Time", "Time", **SINCE, calendar_type="NOLEAP"), NOLEAP),
    "FMS": (
        clock("time", "time", DAYS + 1, **SINCE, calendar="THIRTY_DAY_MONTHS"),
        ["2000-01-02", "2000-03-01"],
    ),
    "POP": (
        clock(
            "time",
            "time",
            DAYS + 365,
            {"calendar": "All years have exactly  365 days."},
            units="days since 0000-01-01 00:00:00",
        ),
        ["0001-01-01", "0001-03-01"],
    ),
    "GlobCurrent": (clock("time", "time", Unit="days since 2000-1-1"), GREGORIAN),
    "MITgcm": (clock("T", "T", 86400 * DAYS, units="seconds since 2000-01-01"), GREGORIAN),
    "HYCOM": (clock("MT", "MT", [20000101.0, 20000229.5], units="day as %Y%m%d.%f"), GREGORIAN),
}


@pytest.mark.parametrize("model", MODELS)
def test_dates_are_found_written_and_found_again(tmp_path, model):
    dataset, days = MODELS[model]
    dataset.to_netcdf(tmp_path / "in.nc")
    opened = plfe.open_dataset(tmp_path / "in.nc")
    plfe.write(opened, tmp_path / "out.nc")
    by_xarray = xr.load_dataset(tmp_path / "in.nc", decode_times=False)
    before = by_xarray.copy(deep=True)
    for found in (opened, with_model_times(by_xarray), xr.load_dataset(tmp_path / "out.nc")):
        assert [str(time)[:10] for time in found.indexes[found.h.dims[0]]] == days
    xr.testing.assert_identical(by_xarray, before)


def test_a_clock_with_no_origin_stays_numbers_and_becomes_the_axis():
    found = with_model_times(clock("time", "scrum_time", units="second"))
    assert (found.indexes["time"].tolist(), found.time.attrs["axis"]) == ([0, 59], "T")


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize("edge", [np.nan, 1.0])
def test_early_dates_are_read_quietly_even_if_their_bounds_were_never_written(tmp_path, edge):
    attrs = {"units": "days since 0001-01-01", "calendar": "proleptic_gregorian", "bounds": "edges"}
    dataset = clock("time", "time", **attrs).assign(edges=(("time", "d2"), np.full((2, 2), edge)))
    dataset.to_netcdf(tmp_path / "in.nc")
    opened = plfe.open_dataset(tmp_path / "in.nc")
    assert opened.time.dt.month.values.tolist() == [1, 3]
    assert plfe.write(opened, tmp_path / "out.nc").stored_bytes


def test_the_rows_of_a_table_get_no_axis():
    assert not with_model_times(clock("obs", "time", **SINCE)).indexes


def test_wrf_files_join_in_the_order_of_their_dates(tmp_path):
    for name, step in (("a.nc", 1), ("b.nc", 0)):
        MODELS["WRF"][0].isel(Time=[step]).to_netcdf(tmp_path / name)
    assert plfe.open_dataset(tmp_path / "*.nc").h.values.tolist() == [1, 2]


def test_real_wrf_output_has_dates_and_static_fields_have_none(real_file):
    path = real_file("models/wrfout_moving_nest.nc")
    for wrf in (plfe.open_dataset(path), with_model_times(xr.open_dataset(path, decode_cf=False))):
        assert wrf.Time[0] == np.datetime64("2005-08-28T12:00")
        np.testing.assert_array_equal(wrf.Time, wrf.XTIME)
    assert "Time" not in plfe.open_dataset(real_file("models/wps_geo_em.nc")).coords
