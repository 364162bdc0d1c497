"""Missing-value codes, units and times in several columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.cf.positions.search import find_layout
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.measurements import read_measurements
from plfe_pipeline.io.tables.positions import find_positions
from support.globe import on_plane
from support.tables import from_text

CODES = ["-999", "-999.0", "-9999", "9.96921e36", "9.969209968386869e+36", "-99.9", "99999", "M"]
TIMES = st.datetimes(pd.Timestamp("1900-01-01"), pd.Timestamp("2099-01-01"))


def of_cells(cells, header="value"):
    return from_text(f"lon,lat,{header}\n" + "".join(f"1,2,{cell}\n" for cell in cells))


@settings(max_examples=50)
@given(st.lists(st.floats(-20, 20) | st.sampled_from(CODES), min_size=1, max_size=12))
def test_codes_are_found_and_the_other_values_kept(cells):
    cells = [*cells, 1.5]
    coded = [isinstance(cell, str) for cell in cells]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_measurements(of_cells(cells), "value")
    assert_array_equal(found.coded, coded)
    assert_array_equal(found.value, [np.nan if isinstance(cell, str) else cell for cell in cells])
    assert [f"in {sum(coded)} of its rows" in str(w.message) for w in caught] == [True] * any(coded)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [[-999, -1020, -30, -4000], [999.9, 1002.4], [999.0], [-99, -140, -20], [1e200, 3e200]],
    ids=["sea bed", "pressures", "one pressure", "heat flux", "huge"],
)
def test_a_value_among_its_like_is_no_code(values):
    assert_array_equal(read_measurements(of_cells(values), "value").value, values)


def test_codes_in_float32_and_in_the_errors():
    frame = pd.DataFrame({"v": np.array([-999.9, 2, 3], "f4"), "e": [0.1, -999, 0.1]})
    with pytest.warns(plfe.PlfeWarning, match="-999"):
        found = read_measurements(read_table(frame), "v", "e")
    assert_array_equal([found.value, found.error], [[np.nan, 2, 3], [0.1, np.nan, 0.1]])


@pytest.mark.parametrize(
    ("header", "units", "value", "error"),
    [
        ("v (cm),e", "m", 0.2, 0.02),
        ("v [cm],e [mm]", "m", 0.2, 0.002),
        ("v (°C),e (°C)", "K", 293.15, 2),
        ("v (degF),e", "degC", -20 / 3, 10 / 9),
        ("v (hPa),e", "Pa", 2000, 200),
        ("v (cm),e (mm)", "", 20, 0.2),
        ("v,e", "m", 20, 2),
    ],
)
def test_values_and_errors_come_in_the_fields_units(header, units, value, error):
    table = of_cells(["20,2"], header)
    found = read_measurements(table, table.require("v"), table.require("e"), units=units)
    assert_allclose([found.value, found.error], [[value], [error]], rtol=1e-12)


def test_units_and_flags_of_a_dataset():
    flags = {"flag_values": [1, 2, 3, 4], "flag_meanings": "good not_bad suspect bad_data"}
    points = xr.Dataset(
        {
            "t": ("n", [1.0, 2, 3, 4], {"units": "Celsius", "ancillary_variables": "t_qc"}),
            "t_qc": ("n", [1, 2, 3, 4], flags),
        },
        {"lon": ("n", np.arange(4.0)), "lat": ("n", np.arange(4.0))},
    )
    found = read_measurements(read_table(points), "t", units="K")
    assert_allclose(found.value, [274.15, 275.15, 276.15, 277.15])
    assert found.flagged.tolist() == [False, False, True, True]
    anomalies = read_measurements(read_table(points), "t", units="K", difference=True)
    assert_allclose(anomalies.value, [1, 2, 3, 4])


def test_units_that_cannot_be_converted_are_refused():
    with pytest.raises(plfe.InputError, match=r"'v \(kg\)'.*'kg'.*'m'.*different things"):
        read_measurements(of_cells([1], "v (kg)"), "v (kg)", units="m")


LAYOUTS = {
    "Year,Month,Day,Hour,Minute": "%Y,%m,%d,%H,%M",
    "yr,mo,dy,hr,min,sec": "%Y,%b,%d,%H,%M,0",
    "YY,MM,DD,hh,mm": "%Y,%m,%d,%H,%M",
    "day,month,year,time": "%d,%m,%Y,%H:%M",
    "date,hour,minute": "%Y-%m-%d,%H.0,%M",
    "time": "%Y%m%d%H%M",
    "Time": "%Y%m%d%H%M00",
}


@pytest.mark.parametrize("header", LAYOUTS)
@given(st.lists(TIMES, min_size=1, max_size=5))
def test_times_in_parts_and_without_separators(header, times):
    table = of_cells([time.strftime(LAYOUTS[header]) for time in times], header)
    assert_array_equal(table.dates(table.require("time")).as_times(), np.array(times, "M8[m]"))


@pytest.mark.parametrize(
    "columns",
    [
        {"year": [2024, None], "month": [1, 1], "day": [2, 2], "hour": [3, 3]},
        {"time": [202401020300, None]},
        {"time": ["2024010203", None]},
        {"date": pd.to_datetime(["2024-01-02", None]), "hour": [3, 3]},
    ],
)
def test_times_in_a_dataframe_with_a_gap(columns):
    times = read_table(pd.DataFrame(columns)).dates("time").as_times()
    assert_array_equal(times, np.array(["2024-01-02T03", "NaT"], "M8[h]"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("year,month,day", "2024,13,1"),
        ("year,month,day", "24,1,2"),
        ("year,month,day,hour", "2024,1,2,3.5"),
        ("time", "1704121200"),
    ],
)
def test_what_is_no_date_is_refused_with_its_line(header, row):
    with pytest.raises(plfe.InputError, match="line 2"):
        of_cells([row], header).dates("time")


def test_sampling_at_a_year_month_and_day():
    field = plfe.demo_ocean(steps=3).ssh
    values = plfe.sample(field, {"lon": [-30], "lat": [30], "year": 2020, "month": 1, "day": 2})
    assert_allclose(values, [field.sel(lon=-30, lat=30)[1]])


def test_a_track_at_two_rates_has_a_row_for_each_position():
    fast, east, north = np.arange(100).reshape(5, 20) / 20, "degrees_east", "degrees_north"
    slow, dims = fast[:, 0], ("second", "sample")
    track = xr.Dataset(
        {"ssh": ("second", slow), "ssh_20hz": (dims, fast)},
        {
            "lon": ("second", slow, {"units": east}),
            "lat": ("second", slow, {"units": north}),
            "lon_20hz": (dims, fast, {"units": east}),
            "lat_20hz": (dims, fast, {"units": north}),
        },
    )
    field = on_plane(np.arange(9.0) + np.zeros((9, 1))).rename(x="lon", y="lat")
    assert_allclose(plfe.sample(field, track), slow, atol=1e-9)
    columns = {"lon": "lon_20hz", "lat": "lat_20hz"}
    assert_allclose(plfe.sample(field, track, columns=columns), fast.ravel(), atol=1e-9)
    table = read_table(track, expect=["lon", "lat", "ssh_20hz"])
    assert_array_equal(find_positions(table, find_layout(field)).x, table.numbers("ssh_20hz"))
    with pytest.raises(plfe.InputError, match="several rates: a and b or lon_20hz and lat_20hz"):
        plfe.sample(field, track.rename(lon="a", lat="b"))
