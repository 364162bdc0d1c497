"""A source that plfe does not know works with every operator once its detector is listed."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from plfe_pipeline.io.formats import registry
from plfe_pipeline.sources import detection
from support.globe import wave
from support.toy_format import TOY
from support.toy_source import detect_fan

RANGES, ANGLES = np.linspace(10, 30, 61), np.linspace(-0.6, 0.6, 73)
BOX = xr.Dataset(coords={"y": np.linspace(14, 26, 13), "x": np.linspace(-5, 5, 9)})


@pytest.fixture
def fan(monkeypatch):
    values = wave(RANGES[:, None] * np.sin(ANGLES), RANGES[:, None] * np.cos(ANGLES))
    field = xr.DataArray(values, {"range": RANGES, "beam": ANGLES}, name="echo")
    with pytest.raises(plfe.InputError, match="no horizontal axes"):
        plfe.regrid(field, refine=2)
    monkeypatch.setattr(detection, "DETECTORS", [detect_fan, *detection.DETECTORS])
    return field


@pytest.mark.parametrize("target", [{"like": BOX}, {"refine": 2}, {"resolution": 0.5}])
def test_regrid_and_write(fan, target, tmp_path):
    plfe.write(plfe.regrid(fan.chunk(40), **target), tmp_path / "out.zarr")
    out = plfe.open_dataset(tmp_path / "out.zarr").echo
    inside = (abs(np.hypot(out.x, out.y) - 20) <= 10) & (abs(np.arctan2(out.x, out.y)) <= 0.6)
    assert inside.sum() > 100
    assert abs(out - wave(out.x, out.y)).where(inside, 0).max(skipna=False) < 1e-8


def test_sample(fan):
    values = plfe.sample(fan, {"x": [3.0, 25.0], "y": [17.0, 5.0]})
    assert_allclose(values, [wave(3.0, 17.0), np.nan], atol=1e-9)


def test_gradient(fan):
    slope = plfe.gradient(fan, like=BOX).d_dx
    exact = np.cos(0.17 * BOX.y) * 0.21 * np.cos(0.21 * BOX.x + 0.3)
    assert_allclose(slope, exact, atol=1e-7)


def test_areas(fan):
    step, turn = RANGES[1] - RANGES[0], ANGLES[1] - ANGLES[0]
    sector = (1.2 + turn) / 2 * ((30 + step / 2) ** 2 - (10 - step / 2) ** 2)
    assert_allclose(plfe.integrate(xr.ones_like(fan)), sector, rtol=1e-8)
    means = plfe.regrid(xr.full_like(fan, 7.5), like=BOX, cell_mean=True)
    assert_allclose(means.echo, 7.5)
    assert_allclose(means.echo_wet_fraction, 1)


def test_a_new_source_in_a_new_format(fan, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "FORMATS", [*registry.FORMATS, TOY])
    plfe.write(fan, tmp_path / "fan.toy")
    source = plfe.open_dataset(tmp_path / "fan.toy")
    plfe.write(plfe.regrid(source, like=BOX), tmp_path / "map.toy")
    out = plfe.open_dataset(tmp_path / "map.toy").echo
    assert_allclose(out, wave(BOX.x.values, BOX.y.values[:, None]), atol=1e-9)
    assert_allclose(plfe.sample(source, {"x": [3.0], "y": [17.0]}).echo, wave(3.0, 17.0), atol=1e-9)
