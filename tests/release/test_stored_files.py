"""What release 0.1.0 stored opens whole."""

import shutil

import numpy as np
import pytest
import xarray as xr

import plfe
from release import cases, inputs
from release.record import RECORDED


@pytest.mark.parametrize("name", ["field.zarr", "field.nc"])
def test_field_opens_whole(name):
    stored, expected = plfe.open_dataset(RECORDED / name), cases.stored_field()
    assert stored.attrs["plfe_version"] == "0.1.0" and stored.attrs["plfe_format"] == 1
    xr.testing.assert_allclose(stored, expected, rtol=1e-6, atol=1e-14)
    assert stored.title == expected.title
    for name, variable in expected.data_vars.items():
        assert stored[name].dtype == variable.dtype
        np.testing.assert_equal(stored[name].attrs, variable.attrs)
    fine = plfe.regrid(stored.ssh, refine=2)
    xr.testing.assert_allclose(fine[::2, ::2], expected.ssh, atol=1e-9)


def test_store_verifies_and_damage_shows(tmp_path):
    verdict = plfe.verify(RECORDED / "field.zarr")
    assert verdict and verdict.land == 1
    copy = shutil.copytree(RECORDED / "field.zarr", tmp_path / "field.zarr")
    (copy / "ssh/c/0/0").unlink()
    assert plfe.verify(copy).problems == {"ssh/c/0/0": "missing"}


def test_approximation_opens_whole(tmp_path):
    u = plfe.load(RECORDED / "approximation.zarr")
    x, y = inputs.scatter(200, 2), inputs.scatter(200, 3)
    inside = (y > 0.1 * x) & (y < 2.25 * x) & (y < 0.1 + (1 - x) * 4 / 3)
    np.testing.assert_allclose(u(x, y), np.where(inside, inputs.ripple(x, y), np.nan), atol=1e-8)
    slope = np.where(inside, 3 * y * np.cos(3 * x * y) / (1 + y**2), np.nan)
    np.testing.assert_allclose(u.derivative(dx=1)(x, y), slope, atol=1e-6)
    assert u.integral() == pytest.approx(cases.stored_approximation().integral(), abs=1e-9)
    assert u.parameters == plfe.Parameters() and u.domain.bounds == (0, 0, 1, 0.9)
    assert len(u.patch_errors) == len(u.graph) and 0 < u.error_estimate < 1e-7 and u.samples > 0

    u.save(tmp_path / "again.zarr")
    np.testing.assert_array_equal(plfe.load(tmp_path / "again.zarr")(x, y), u(x, y))
