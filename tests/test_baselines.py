import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from plfe import baselines

PEERS = [baselines.bilinear, baselines.nearest_cubic, baselines.laplace_cubic]
TY, TX = np.linspace(0, 19, 58), np.linspace(0, 29, 59)


def with_island(values):
    values = values.astype(float)
    values[6:11, 8:15] = np.nan
    return values


def test_bilinear_without_land_is_scipys():
    values = np.random.default_rng(0).normal(size=(20, 30))
    scipy = RegularGridInterpolator((np.arange(20), np.arange(30)), values)
    expected = scipy(tuple(np.meshgrid(TY, TX, indexing="ij")))
    np.testing.assert_allclose(baselines.bilinear(values, TY, TX), expected, atol=1e-13)


@pytest.mark.parametrize("peer", PEERS)
def test_land_never_counts_as_zero(peer):
    result = peer(with_island(np.full((20, 30), 7.5)), TY, TX)
    assert np.isfinite(result).mean() > 0.9
    np.testing.assert_allclose(result[np.isfinite(result)], 7.5)


@pytest.mark.parametrize("peer", PEERS)
def test_points_and_unordered_grids_agree_with_the_grid(peer):
    values = with_island(np.random.default_rng(1).normal(size=(20, 30)))
    grid = peer(values, TY, TX)
    np.testing.assert_allclose(peer(values, TY, TX[:58], grid=False), np.diag(grid), atol=1e-12)
    np.testing.assert_allclose(peer(values, TY[::-1], TX), grid[::-1], atol=1e-12)


@pytest.mark.parametrize("peer", PEERS)
def test_a_periodic_axis_has_no_seam(peer):
    values = with_island(np.random.default_rng(2).normal(size=(20, 30)))
    tx = np.arange(60) / 2 + 0.1
    rolled = peer(np.roll(values, -10, axis=1), TY, tx - 10, periodic=True)
    np.testing.assert_allclose(rolled, peer(values, TY, tx, periodic=True), atol=1e-7)


def test_laplace_fill_recovers_a_harmonic_field():
    y, x = np.mgrid[:20, :30]
    np.testing.assert_allclose(
        baselines.fill_laplace(with_island(x**2 - y**2)), x**2 - y**2, 0, 1e-9
    )


def test_near_land_is_a_square_ring():
    wet = np.ones((9, 9), dtype=bool)
    wet[4, 4] = False
    assert baselines.near_land(wet, 2).sum() == 24
