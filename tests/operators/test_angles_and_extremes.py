"""Directions in degrees, and values near the ends of float64's range."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from support.globe import on_plane, wave, waves


def veering(low=0, **attrs):
    """A direction that turns 2° a node, and passes north between the columns 9 and 10."""
    degrees = np.tile(((np.arange(20.0) - 9.5) * 2 - low) % 360 + low, (20, 1))
    return on_plane(degrees, units="degree", **(attrs or {"standard_name": "wind_from_direction"}))


def miss(result, expected):
    return float(abs((result - expected + 180) % 360 - 180).max(skipna=False))


@pytest.mark.parametrize(
    "attrs", [{}, {"long_name": "mean wave direction"}, {"long_name": "M2 phase"}]
)
def test_half_way_between_359_and_1_is_0(attrs):
    out = plfe.regrid(veering(**attrs).chunk(10), refine=2)
    assert miss(out, (out.x - 9.5) * 2) < 1e-7
    assert out.min() >= 0 and out.max() < 360


def test_a_source_from_minus_180_keeps_that_range():
    out = plfe.regrid(veering(low=-180), refine=2)
    assert_allclose(out[3], (out.x - 9.5) * 2, atol=1e-7)


def test_a_spread_of_directions_is_an_ordinary_number():
    spread = on_plane(
        np.tile(np.arange(20.0) * 30, (20, 1)), units="degree", long_name="directional spread"
    )
    assert_allclose(plfe.regrid(spread, refine=2)[0, -2], 555)


def test_every_operation_treats_a_direction_as_an_angle():
    source = veering()
    assert miss(plfe.regrid(source, resolution=9.5, cell_mean=True).f[:, 1], 0) < 1e-7
    assert miss(plfe.integrate(source, mean=True), 0) < 1e-7
    assert_allclose(plfe.gradient(source).d_dx, 2, atol=1e-6)
    assert plfe.regrid(source, refine=2, error=True).f_error.max(skipna=False) < 1e-3
    turning = xr.concat(
        [source, source.copy(data=(source.values + 20) % 360)], "level"
    ).assign_coords(level=[0, 1])
    assert miss(plfe.sample(turning, {"x": [4.5], "y": [3.0], "level": [0.5]}), 0) < 1e-7


@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
def test_extreme_values_are_as_accurate_as_those_near_one(scale):
    field = waves(50, 60)
    field = field.where(np.hypot(field.x - 30, field.y - 20) > 8, np.inf)

    def error(result):
        return float(
            abs(result - wave(result.x, result.y)).where(result.notnull(), 0).max(skipna=False)
        )

    out = plfe.regrid(xr.concat([field, field * scale], "member"), refine=2)
    assert (out[0].isnull() == out[1].isnull()).all()
    assert error(out[1] / scale) < 2 * error(out[0])
    point = plfe.sample(field * scale, {"x": [10.3], "y": [40.6]})
    assert_allclose(point / scale, wave(10.3, 40.6), atol=1e-9)
