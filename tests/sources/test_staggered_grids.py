import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from support.globe import g

TARGET = xr.Dataset(coords={"lat": [25.0, 26.3], "lon": [18.0, 19.2]})


@pytest.fixture
def model():
    """Two grids with the same dimensions, as POP and CICE have."""
    dataset, dims = xr.Dataset(), ("nlat", "nlon")
    for point, shift in (("T", 0), ("U", 0.5)):
        i, j = np.meshgrid(np.arange(20) + shift, np.arange(15) + shift)
        lon, lat = 10 + i + 0.2 * j, 20 + j - 0.1 * i
        dataset.coords.update({f"{point}LONG": (dims, lon), f"{point}LAT": (dims, lat)})
        dataset[point] = dims, g(lon, lat), {"coordinates": f"{point}LONG {point}LAT"}
    return dataset


def test_the_refusal_lists_each_grid_and_says_what_to_do(model):
    listing = r"T on \(TLONG, TLAT\); U on \(ULONG, ULAT\).*--var T"
    with pytest.raises(plfe.InputError, match=listing):
        plfe.regrid(model, like=TARGET)


@pytest.mark.parametrize("name", ["T", "U"])
def test_a_variable_is_placed_by_its_coordinates_attribute(model, name):
    truth = g(TARGET.lon.values, TARGET.lat.values[:, None])
    assert_allclose(plfe.regrid(model[name], like=TARGET), truth, rtol=0, atol=1e-10)
    assert_allclose(plfe.regrid(model[[name]], like=TARGET)[name], truth, rtol=0, atol=1e-10)


def test_without_that_attribute_the_axes_must_be_named(model):
    with pytest.raises(plfe.InputError, match="Name them with x= and y="):
        plfe.regrid(model["U"].drop_attrs(), like=TARGET)


def test_naming_one_grid_warns_of_variables_on_the_other(model):
    with pytest.warns(plfe.PlfeWarning, match=r"U will be taken to be at \(TLONG, TLAT\)"):
        plfe.regrid(model, like=TARGET, x="TLONG", y="TLAT")
