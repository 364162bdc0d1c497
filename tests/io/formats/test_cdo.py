"""What a real CDO reads in plfe's NetCDF files."""

import numpy as np
import pytest

import plfe
from support.commands import command


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def grid(cdo, name, path="out.nc"):
    lines = cdo("griddes", f"-selname,{name}", path).splitlines()
    pairs = [line.partition("=") for line in lines]
    return {key.strip(): value.strip() for key, _, value in reversed(pairs)}


def dates(cdo, path="out.nc"):
    return cdo("showtimestamp", path).split()


@pytest.mark.parametrize(
    ("file", "name", "kind", "mapping"),
    [
        ("tos_O1_2001-2002.nc", "tos", "lonlat", None),
        ("nemo_curvilinear_tos.nc", "tos", "curvilinear", None),
        ("models/cmip6_cnrm_tos.nc", "tos", "curvilinear", None),
        ("toa_brightness_stereographic.nc", "data", "curvilinear", "stereographic"),
    ],
)
def test_a_refined_field_has_its_grid_and_its_sources_times(
    cdo, real_file, file, name, kind, mapping
):
    command("regrid", real_file(file), "out.nc", "--refine=2", "--var", name, "--compress=1")
    field, found = plfe.open_dataset("out.nc")[name], grid(cdo, name)
    assert found["gridtype"] == kind
    assert (int(found["ysize"]), int(found["xsize"])) == field.shape[-2:]
    assert found.get("grid_mapping_name") == mapping
    assert cdo("nlevel", f"-selname,{name}", "out.nc").split() == ["1"]
    times = [coord for coord in field.coords.values() if coord.dtype.kind in "MO"]
    assert dates(cdo) == np.ravel(times[0].dt.strftime("%Y-%m-%dT%H:%M:%S")).tolist()


@pytest.mark.parametrize(
    ("file", "flags", "first"),
    [
        ("models/wrfout_moving_nest.nc", ["--var=T2"], "2005-08-28T12:00:00"),
        ("models/roms_nordic.nc", ["--var=zeta"], "2016-02-02T12:00:00"),
        ("grib/nam_lambert.grib2", ["--var=t2m"], "2018-09-17T00:00:00"),
        ("tos_O1_2001-2002.nc", ["--sel=time=2002-02-16"], "2002-02-16T00:00:00"),
    ],
)
def test_a_model_on_a_regular_grid_has_that_grid_and_its_dates(cdo, real_file, file, flags, first):
    command("regrid", real_file(file), "out.nc", "--resolution=0.5deg", *flags)
    found = grid(cdo, "tos" if "tos" in file else flags[0].partition("=")[2])
    assert (found["gridtype"], found["xinc"], found["yinc"]) == ("lonlat", "0.5", "0.5")
    assert dates(cdo)[0] == first


def test_the_mean_of_a_refined_nemo_field_is_the_sources(cdo, real_file):
    source = real_file("nemo_curvilinear_tos.nc")
    command("regrid", source, "out.nc", "--refine=2")
    before, after = (
        float(cdo("outputf,%.6f", "-fldmean", "-selname,tos", path)) for path in (source, "out.nc")
    )
    assert after == pytest.approx(before, rel=0.005)
