import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from plfe_pipeline.cf.units import UnitError, convert


@pytest.mark.parametrize(
    ("value", "have", "want", "expected"),
    [
        (20, "cm", "m", 0.2),
        (10, "Feet", "meters", 3.048),
        (3, "KM", "metres", 3000),
        (2, "100 km", "m", 2e5),
        (1013, "hPa", "Pa", 101_300),
        (1013, "mb", "hPa", 1013),
        (10, "decibars", "Pa", 1e5),
        (20, "°C", "K", 293.15),
        (20, "C", "degK", 293.15),
        (20, "ITS-90, deg C", "degree_Celsius", 20),
        (300, "Kelvin", "degrees celsius", 26.85),
        (212, "degF", "degC", 100),
        (36, "km/h", "m s-1", 10),
        (10, "kt", "m s**-1", 1852 / 360),
        (100, "cm s^-1", "m/s", 1),
        (86.4, "mm/day", "m s⁻¹", 1e-6),
        (1, "kg m-2 s-1", "g/cm2/s", 0.1),
        (1, "degC/km", "K m-1", 1e-3),
        (50, "%", "1", 0.5),
        (5, "g/kg", "kg kg-1", 0.005),
        (233, "micromoles per kilogram", "mmol kg-1", 0.233),
        (233, "µmol/l", "mmol m-3", 233),
        (1, "Sv", "m3 s-1", 1e6),
        (35, "psu", "1e-3", 35),
        (35, "dimensionless", "0.001", 35),
        (35, "PSU", "g/kg", 35),
        (7, "", "m", 7),
        (7, "widgets", "", 7),
        (7, "widgets", "widgets", 7),
    ],
)
def test_values(value, have, want, expected):
    assert convert(np.array([float(value)]), have, want) == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize(("have", "want", "expected"), [("°C", "K", 9), ("degF", "degC", 5)])
def test_a_difference_takes_no_offset(have, want, expected):
    assert convert(np.array([9.0]), have, want, difference=True) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("have", "want", "cause"),
    [("kg", "m", "different things"), ("psu", "K", "different"), ("widgets", "m", "'widgets'")],
)
def test_what_cannot_be_converted_is_refused(have, want, cause):
    with pytest.raises(UnitError, match=cause):
        convert(np.ones(1), have, want)


WORDS = st.sampled_from([*"mKs09-/^(%°_. ", "1e99", "**", "degC", "dB", "per", "nan"])


@settings(max_examples=300)
@given(st.lists(WORDS, max_size=7).map("".join) | st.text(max_size=8), st.sampled_from("mK1"))
@example("9**9**9**9", "1")
@example("1e99 1e99 1e99 1e99", "1")
def test_any_text_converts_there_and_back_or_is_refused(have, want):
    try:
        there = convert(np.array([3.0]), have, want)
    except UnitError:
        with pytest.raises(UnitError):
            convert(np.array([3.0]), want, have)
    else:
        assert convert(there, want, have) == pytest.approx([3.0], rel=1e-9)
