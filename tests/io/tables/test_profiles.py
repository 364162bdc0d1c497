"""Argo's and SeaDataNet's NetCDF files."""

import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.io.read.point_tables import read_table
from plfe_pipeline.io.tables.measurements import read_measurements

pytestmark = pytest.mark.filterwarnings("error")
SEEDS, SHAPES = st.integers(0, 10**6), st.tuples(st.integers(1, 4), st.integers(1, 5))


def written(dataset, read):
    with tempfile.TemporaryDirectory() as folder:
        dataset.to_netcdf(Path(folder) / "profiles.nc")
        return read(Path(folder) / "profiles.nc")


def argo(shape, seed):
    """The file's variables, and the temperatures and flags that the Argo manual says to use."""
    rng, dims = np.random.default_rng(seed), ("N_PROF", "N_LEVELS")
    mode, place, time = (rng.choice(list(codes), shape[0]) for codes in ("RAD", "1148", "1113"))
    raw, adjusted = rng.uniform(0, 30, (2, *shape))
    raw_flags, adjusted_flags, pressure_flags = rng.choice(list("111234"), (3, *shape))
    is_raw = mode[:, None] == "R"
    pressure = {"standard_name": "sea_water_pressure", "units": "decibar"}
    variables = {
        "DATA_MODE": ("N_PROF", mode),
        "JULD": ("N_PROF", np.full(shape[0], 0.25), {"units": "days since 1950-01-01 00:00:00"}),
        "JULD_QC": ("N_PROF", time),
        "LATITUDE": ("N_PROF", np.full(shape[0], 30.0), {"standard_name": "latitude"}),
        "LONGITUDE": ("N_PROF", np.arange(shape[0]) + 0.5),
        "POSITION_QC": ("N_PROF", place),
        "PRES": (dims, np.full(shape, 10_000.0), pressure),
        "PRES_QC": (dims, pressure_flags),
        "TEMP": (dims, raw, {"units": "degree_Celsius"}),
        "TEMP_QC": (dims, raw_flags),
        "TEMP_ADJUSTED": (dims, np.where(is_raw, np.nan, adjusted)),
        "TEMP_ADJUSTED_QC": (dims, np.where(is_raw, " ", adjusted_flags)),
    }
    flags = (
        np.where(is_raw, raw_flags, adjusted_flags),
        pressure_flags,
        place[:, None],
        time[:, None],
    )
    bad = np.isin(np.broadcast_arrays(*flags), ["3", "4"]).any(axis=0)
    return variables, np.where(is_raw, raw, adjusted), bad


def argo_table(variables, folder, value):
    """As the data centres write them, with a character for each flag."""
    with netCDF4.Dataset(Path(folder) / "argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in zip(variables["TEMP"][0], variables["TEMP"][1].shape, strict=True):
            file.createDimension(dim, size)
        for name, (dims, values, *attrs) in variables.items():
            kind, fill = ("S1", " ") if values.dtype.kind == "U" else ("f8", 99999.0)
            variable = file.createVariable(name, kind, dims, fill_value=fill)
            variable[:] = values.astype("S1") if kind == "S1" else np.ma.masked_invalid(values)
            variable.setncatts(attrs[0] if attrs else {})
    return read_table(Path(folder) / "argo.nc", expect=[value])


@given(SHAPES, SEEDS)
def test_argo(shape, seed):
    variables, best, bad = argo(shape, seed)
    with tempfile.TemporaryDirectory() as folder:
        table = argo_table(variables, folder, "temperature")
        found = read_measurements(table, "temperature", units="K")
        assert_allclose(found.value, best.ravel() + 273.15)
        assert_array_equal(found.flagged, bad.ravel())
        assert_array_equal(table.numbers("LONGITUDE"), np.indices(shape)[0].ravel() + 0.5)
        assert_allclose(table.numbers("depth"), 9712.653, atol=1e-3)  # UNESCO's check value
        assert_array_equal(table.dates("time").as_times(), np.datetime64("1950-01-01T06"))


def test_argos_raw_values_are_given_if_named_with_a_warning(tmp_path):
    variables = argo((4, 5), seed=1)[0]
    table = argo_table(variables, tmp_path, "TEMP")
    with pytest.warns(plfe.PlfeWarning, match="raw values.*'temperature'"):
        assert_array_equal(read_measurements(table, "TEMP").value, variables["TEMP"][1].ravel())


@given(st.sets(st.sampled_from(sorted(argo((1, 1), 0)[0])), max_size=4))
def test_argo_with_variables_missing_gives_rows_or_names_a_cause(absent):
    variables = {k: v for k, v in argo((2, 3), 0)[0].items() if k not in absent - {"TEMP"}}
    with tempfile.TemporaryDirectory() as folder:
        table = argo_table(variables, folder, "TEMP")
        assert_array_equal(table.numbers("TEMP"), variables["TEMP"][1].ravel())
        assert table.flagged("TEMP").shape == (6,)


@pytest.mark.parametrize("calendar", [{"calendar": "julian"}, {}])
@given(SHAPES, SEEDS)
def test_seadatanet(calendar, shape, seed):
    rng, dims = np.random.default_rng(seed), ("INSTANCE", "MAXZ")
    values, flags = rng.uniform(0, 30, shape), rng.choice(np.int8([49, 50, 51, 52]), shape)
    meanings = "good_value probably_good_value probably_bad_value bad_value"
    scheme = {"flag_values": np.int8([49, 50, 51, 52]), "flag_meanings": meanings}
    days = {"units": "days since -4713-01-01T00:00:00Z", "standard_name": "time", **calendar}
    dataset = xr.Dataset(
        {
            "LONGITUDE": ("INSTANCE", np.zeros(shape[0])),
            "LATITUDE": ("INSTANCE", np.zeros(shape[0])),
            "TIME": ("INSTANCE", np.full(shape[0], 2_451_545.75), days),  # J2000 is its noon.
            "DEPH": (dims, np.full(shape, 5.0), {"standard_name": "depth", "units": "m"}),
            "TEMP": (dims, values, {"ancillary_variables": "TEMP_SEADATANET_QC"}),
            "TEMP_SEADATANET_QC": (dims, flags, scheme),
        },
        attrs={"Conventions": "SeaDataNet_1.0 CF 1.6"},
    )

    def check(path):
        table = read_table(path, expect=["TEMP"])
        found = read_measurements(table, "TEMP")
        assert_array_equal([found.value, found.flagged], [values.ravel(), flags.ravel() > 50])
        assert_array_equal(table.dates("TIME").as_times(), np.datetime64("2000-01-01T18"))
        assert_array_equal(table.numbers("depth"), 5)

    written(dataset, check)


def test_a_real_argo_float(real_file):
    table = read_table(real_file("observations/argo_profile.nc"), expect=["TEMP"])
    found = read_measurements(table, "TEMP", "TEMP_ADJUSTED_ERROR", units="K")
    assert len(table) == 75 and not found.flagged.any()
    assert (found.value[0], found.error[0]) == pytest.approx((296.034, 0.002))
    assert table.numbers("depth")[1] == pytest.approx(9.93, abs=0.01)
    assert str(table.dates("time").as_times()[0]).startswith("2008-01-11T12:06")


def test_real_seadatanet_casts(real_file):
    path = real_file("observations/seadatanet_ctd.nc")
    table = read_table(path, expect=["TEMPPR01"])
    found = read_measurements(table, "TEMPPR01", units="degC")
    with netCDF4.Dataset(path) as file:
        assert_array_equal(found.value, file["TEMPPR01"][:].filled(np.nan).ravel())
    # Julian day 2,453,880.6028 is 13,292.6028 days after 1970 began.
    assert table.dates(table.require("time")).as_times()[0] == np.datetime64("2006-05-24T14:28")
    assert table.numbers("depth")[999] == pytest.approx(990, abs=1)
