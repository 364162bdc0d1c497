import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.measurements import read_measurements
from support.tables import from_text

HEADER = (
    "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t"
    "Latitude [degrees_north]\tBot. Depth [m]:METAVAR:FLOAT:4\tDepth [m]:PRIMARYVAR:DOUBLE\t"
    "QV:{0}\tTemperature [degC]\tQV:{0}\tSalinity [psu]\tQV:{0}\tQV:ODV:SAMPLE\n"
)
GOOD_AND_BAD = {"SEADATANET": "14", "ODV": "08", "WOD": "01", "WOCECTD": "23"}
SAMPLES = st.tuples(st.none() | st.floats(-2, 30), st.booleans(), st.booleans(), st.booleans())
STATIONS = st.lists(
    st.tuples(st.integers(-179, 179), st.lists(SAMPLES, min_size=1, max_size=4)),
    min_size=1,
    max_size=4,
)


def spreadsheet(stations, scheme="SEADATANET", compact=True):
    """The text, and for each row its longitude, day, temperature and whether that is flagged."""
    text, rows, code = "//<MissingValueIndicators>-99</MissingValueIndicators>\n//\n", [], {}
    text, code = text + HEADER.format(scheme), GOOD_AND_BAD[scheme]
    for day, (lon, samples) in enumerate(stations, 1):
        station = ["A", day, "B", f"2020-03-0{day}T06:30", lon, 43.5, ""]
        for level, (value, bad_depth, bad_value, bad_salt) in enumerate(samples):
            cells = [""] * 7 if compact and level else station
            cells = [*cells, 10 * level, code[bad_depth], -99 if value is None else value]
            text += "\t".join(map(str, [*cells, code[bad_value], 35, code[bad_salt], 1])) + "\n"
            rows.append((lon, day, np.nan if value is None else value, bad_depth or bad_value))
        text += "//<History>edited</History>\n"
    return text, rows


@settings(max_examples=60)
@given(STATIONS, st.sampled_from(list(GOOD_AND_BAD)), st.booleans())
def test_every_row_has_its_station_and_its_flags(stations, scheme, compact):
    text, rows = spreadsheet(stations, scheme, compact)
    table, (lon, day, value, flagged) = from_text(text), zip(*rows, strict=True)
    found = read_measurements(table, table.require("Temperature"))
    assert_array_equal(table.numbers(table.require("longitude")), lon)
    times = np.datetime64("2020-02-29T06:30") + np.array(day, "m8[D]")
    assert_array_equal(table.dates("time").as_times(), times)
    assert_array_equal(found.value, value)
    assert_array_equal(found.flagged, flagged)


@settings(max_examples=100)
@given(st.integers(0, 500), st.integers(0, 30), st.text('\t\n:"/QV1 M[', max_size=5))
def test_a_damaged_file_gives_rows_or_names_a_cause(start, length, inserted):
    text = spreadsheet([(10, [(4.5, 0, 0, 0)] * 2), (11, [(5.5, 0, 1, 0)] * 2)])[0]
    try:
        with warnings.catch_warnings(action="ignore", category=plfe.PlfeWarning):
            table = from_text(text[:start] + inserted + text[start + length :])
            found = read_measurements(table, table.require("Temperature"), units="degC")
            lengths = len(found.value), len(found.flagged), len(table.dates("time").days)
    except (plfe.InputError, KeyError) as error:
        assert "table.txt" in str(error) or error.args == ("time",)
    else:
        assert lengths == (len(table),) * 3


def test_the_older_layout_with_pressures_and_thousands_of_comments():
    text = "//<sdn_reference/>\n" * 3000
    text += "Cruise\tStation\tmon/day/yr\thh:mm\tLon (°E)\tLat (°N)\tPRES [dbar]\tQF\tT\tQF\n"
    table = from_text(
        text + "A\t1\t01/02/2024\t03:00\t5\t30\t0\t4\t9\t0\n\t\t\t\t\t\t10000\t0\t8\t0"
    )
    assert_array_equal(table.dates("time").as_times(), np.datetime64("2024-01-02T03"))
    assert_allclose(table.numbers("depth"), [0, 9712.653], atol=1e-3)  # UNESCO's check value
    assert read_measurements(table, "T").flagged.tolist() == [True, False]


def test_flags_of_a_whole_sample_of_a_named_variable_and_of_an_unknown_scheme():
    text = "Cruise\tStation\tlon\tlat\tT\tS\tQV:ARGO:T\tQV:ODV:SAMPLE\tQV:OURS\n"
    with pytest.warns(plfe.PlfeWarning, match="OURS"):
        table = from_text(text + "A\t1\t5\t30\t9\t35\t4\t0\t4\n\t\t\t\t9\t35\t1\t8\t4\n")
    assert [table.flagged(name).tolist() for name in "TS"] == [[True, True], [False, True]]


def test_the_black_sea(real_file):
    table = read_table(real_file("observations/black_sea_odv.txt"))
    found = read_measurements(table, table.require("Temperature"), units="K")
    assert_array_equal(table.numbers(table.require("Longitude")), [28.3333] * 4 + [28.8333] * 11)
    assert table.dates("time").as_times()[-1] == np.datetime64("1991-09-03T21:10")
    assert table.numbers(table.require("depth"))[-1] == 250
    assert found.value[-1] == pytest.approx(281.891) and not found.flagged.any()
