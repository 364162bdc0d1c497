import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import plfe
from plfe.synthetic import Ocean


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(97, 129), (300, 500)])
def test_there_is_a_mainland_and_islands(shape, seed):
    land = plfe.demo_ocean(shape, seed=seed).ssh.isnull().values
    assert land[:, 0].all() and not land[:, -1].any()
    assert 0.1 < land.mean() < 0.4
    assert ndimage.label(land)[1] >= 4


def test_the_slope_is_the_derivative_of_the_height_per_metre():
    ocean, step = Ocean(), 1e-5
    lon, lat = np.random.default_rng(0).uniform((-52, 18), (-20, 42), (200, 2)).T
    metres = 2 * np.radians(step) * 6_371_000
    east = ocean.height(lon + step, lat, 3) - ocean.height(lon - step, lat, 3)
    north = ocean.height(lon, lat + step, 3) - ocean.height(lon, lat - step, 3)
    expected = east / metres / np.cos(np.radians(lat)), north / metres
    np.testing.assert_allclose(ocean.slope(lon, lat, 3), expected, rtol=0, atol=1e-13)


def test_lazy_and_eager_oceans_agree():
    options = {"steps": 3, "depths": [0, 800], "seed": 2}
    lazy = plfe.demo_ocean((40, 51), chunks=25, **options)
    assert lazy.temperature.chunks == ((1, 1, 1), (1, 1), (25, 15), (25, 25, 1))
    xr.testing.assert_allclose(lazy, plfe.demo_ocean((40, 51), **options), atol=1e-13)
    wet = lazy.temperature.count(["time", "lat", "lon"]).values
    assert wet[1] < wet[0]


def test_a_huge_lazy_ocean_has_a_stable_name_and_computes_only_what_is_asked():
    ssh = plfe.demo_ocean((100_000, 100_000), chunks=1000, dtype="float32").ssh
    again = plfe.demo_ocean((100_000, 100_000), chunks=1000, dtype="float32").ssh
    other = plfe.demo_ocean((100_000, 100_000), chunks=1000, dtype="float32", seed=1).ssh
    assert ssh.data.name == again.data.name != other.data.name
    corner = ssh[-50:, -50:].compute()
    truth = plfe.demo_ocean((100_000, 100_000), truth_at=corner).ssh
    assert corner.dtype == np.float32
    np.testing.assert_allclose(corner, truth, atol=1e-7)


def test_the_truth_at_points_is_the_field_at_its_nodes_and_times():
    ssh = plfe.demo_ocean(steps=4).ssh
    at = {"time": [3, 0, 2], "lat": [5, 50, 90], "lon": [120, 125, 128]}
    table = pd.DataFrame({name: ssh[name].values[index] for name, index in at.items()})
    truth = plfe.demo_ocean(truth_at=table)
    assert truth.ssh.dims == ("point",)
    np.testing.assert_allclose(truth.ssh, ssh.values[tuple(at.values())], atol=1e-13)


@pytest.mark.parametrize(
    "options",
    [{"shape": (1, 9)}, {"shape": 9}, {"steps": 0}, {"seed": -1}, {"dtype": int}, {"truth_at": {}}],
)
def test_bad_options_are_named(options):
    with pytest.raises(plfe.InputError, match=next(iter(options))):
        plfe.demo_ocean(**options)
