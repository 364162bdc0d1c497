import warnings
from functools import partial

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe

OPENERS = [
    plfe.open_dataset,
    xr.open_dataset,
    partial(xr.open_dataset, chunks={"x": 3}),
    partial(xr.open_dataset, decode_cf=False),
]
opened_any_way = pytest.mark.parametrize("opener", OPENERS)


def half_sea(folder, dtype, sea, land=None, **attrs):
    """A file with the stored value `sea` in five columns. The rest is `land`, or never written."""
    with netCDF4.Dataset(folder / "sea.nc", "w") as file:
        for name, size in (("y", 6), ("x", 10)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size)
        variable = file.createVariable("v", dtype, ("y", "x"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:, :5] = sea
        if land is not None:
            variable[:, 5:] = land
    return folder / "sea.nc"


def assert_half_is_sea(dataset):
    row = plfe.regrid(dataset, refine=2).v[3].values
    assert_allclose(row, [7] * 10 + [np.nan] * 9, rtol=1e-6)


@opened_any_way
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [("f4", {}), ("f8", {"missing_value": -9.0}), *((t, {}) for t in ("i2", "i4", "u2", "u4"))],
)
def test_what_was_never_written_is_land(tmp_path, opener, dtype, attrs):
    assert_half_is_sea(opener(half_sea(tmp_path, dtype, 7, **attrs)))


def test_unwritten_floats_are_land_in_an_array_that_has_lost_its_file(tmp_path):
    values = xr.load_dataset(half_sea(tmp_path, "f4", 7)).v.values
    assert_half_is_sea(xr.Dataset({"v": (("y", "x"), values)}))
    assert values.max() > 1e36


@opened_any_way
@pytest.mark.parametrize(
    ("dtype", "sea", "land", "attrs"),
    [
        ("f4", 7, -999, {"valid_range": np.float32([0, 7])}),
        ("f8", 7, -999, {"valid_min": 7.0}),
        ("u1", 7, 251, {"valid_max": np.uint8(100)}),
        ("i2", 700, 701, {"valid_range": np.int16([0, 700]), "scale_factor": np.float32(0.01)}),
        ("i1", 7, -2, {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}),
        ("i2", -700, 5, {"valid_max": np.int16(-700), "scale_factor": -0.01}),
        ("i2", 0, 9000, {"valid_range": [6.0, 8.0], "scale_factor": 0.1, "add_offset": 7.0}),
    ],
)
def test_values_outside_the_valid_range_are_land(tmp_path, opener, dtype, sea, land, attrs):
    with pytest.warns(plfe.PlfeWarning, match="v has values outside its valid range"):
        assert_half_is_sea(opener(half_sea(tmp_path, dtype, sea, land, **attrs)))


@pytest.mark.parametrize("opener", OPENERS[:3])
def test_a_range_that_arithmetic_left_behind_is_ignored(tmp_path, opener):
    kelvin = opener(half_sea(tmp_path, "f8", 280, 280, valid_min=271.0)).v
    celsius = (kelvin - 273).assign_attrs(kelvin.attrs)
    assert_allclose(plfe.regrid(celsius, refine=2), 7)


@pytest.mark.parametrize("attrs", [{"valid_range": np.int16([0, 5])}, {"valid_range": "any"}])
def test_a_range_left_from_packing_or_in_words_is_ignored(tmp_path, attrs):
    with warnings.catch_warnings():
        warnings.simplefilter("error", plfe.PlfeWarning)
        assert_array_equal(plfe.open_dataset(half_sea(tmp_path, "f4", 7, 7, **attrs)).v, 7)


@opened_any_way
def test_a_packed_default_fill_is_kept_but_not_in_silence(tmp_path, opener):
    dataset = opener(half_sea(tmp_path, "i2", 700, scale_factor=0.01))
    with pytest.warns(plfe.PlfeWarning, match="give the variable a _FillValue"):
        assert_allclose(plfe.regrid(dataset, refine=1).v[0, -1], -327.67)
