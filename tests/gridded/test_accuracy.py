import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline
from scipy.stats import gmean

import plfe
from holdout import MAIN_FIELDS, hold_out, horizontal_slice
from plfe.patches.grid.axis import HALO, Axis
from plfe.patches.grid.stretching import needs_true_positions
from plfe.synthetic import plane_waves
from support.arrays import finer, on_grid, ragged_sea, refined, sampled
from support.errors import largest
from support.globe import nearest_node_mask

SHAPE = (80, 91)
INSIDE = np.s_[48:-48, 48:-48]
LAND = sampled(lambda x, y: (np.hypot(x - 44, y - 40) > 33) | (np.hypot(x - 50, y - 33) < 3), SHAPE)
WET = nearest_node_mask(~LAND, 4)


@pytest.mark.parametrize(("resolution", "limit"), [(3, 1e-4), (4, 1e-6), (6, 1e-9), (10, 1e-9)])
def test_waves_in_open_water(resolution, limit):
    wave = plane_waves(resolution, seed=resolution)
    assert np.abs(refined(sampled(wave, SHAPE)) - sampled(wave, SHAPE, 4))[INSIDE].max() < limit


def test_float32_waves_are_as_good_as_their_rounding():
    wave = plane_waves(6)
    error = refined(sampled(wave, SHAPE).astype("f4")) - sampled(wave, SHAPE, 4)
    assert np.abs(error)[INSIDE].max() < 2e-7


@pytest.mark.parametrize(("resolution", "limit"), [(10, 1e-3), (30, 1e-7), (100, 1e-11)])
def test_waves_up_to_a_coast(resolution, limit):
    wave = plane_waves(resolution, seed=1)
    error = refined(np.where(LAND, np.nan, sampled(wave, SHAPE))) - sampled(wave, SHAPE, 4)
    assert largest(error, WET) < limit


def test_derivatives_up_to_a_coast():
    values = np.where(LAND, np.nan, sampled(lambda x, y: np.sin(x / 9) * np.cos(y / 11), SHAPE))
    d_dx, d_dy = refined(values, quantities=("d_dx", "d_dy"))
    along_x = sampled(lambda x, y: np.cos(x / 9) * np.cos(y / 11) / 9, SHAPE, 4)
    along_y = sampled(lambda x, y: -np.sin(x / 9) * np.sin(y / 11) / 11, SHAPE, 4)
    assert largest([d_dx - along_x, d_dy - along_y], WET) < 1e-9


@pytest.mark.parametrize("height", [0.3, 10])
def test_a_step_stays_local_and_rings_like_a_spline(height):
    wave = plane_waves(6)
    values, truth = sampled(wave, SHAPE), sampled(wave, SHAPE, 4)
    stepped = values + height * (np.arange(SHAPE[1]) > 60.3)
    ours = refined(stepped)
    theirs = RectBivariateSpline(*map(np.arange, SHAPE), stepped)(*map(finer, SHAPE))
    assert -(ours - truth)[INSIDE].min() < -1.25 * (theirs - truth)[INSIDE].min()
    np.testing.assert_array_equal(ours[:, : 4 * 40], refined(values)[:, : 4 * 40])


def test_a_front_near_a_smooth_coast_does_not_spoil_it():
    def field(x, y):
        return np.sin(x / 9) * np.cos(y / 11) + 5.0 * (x > 31)

    values = sampled(field, SHAPE)
    values[:, :26] = np.nan
    error = np.abs(refined(values) - sampled(field, SHAPE, 4))
    assert largest(error[:, 4 * 26 - 2 : 4 * 27]) < 0.1


@pytest.mark.parametrize("nodes", [2, 3, 4, 5, 9, 14, 18])
def test_a_short_axis_reproduces_the_polynomials_that_it_can(nodes):
    def field(x, y):
        return 2 + np.sin(x / 5) * (1 + y + (nodes > 2) * y**2 / nodes)

    shape = (nodes, 40)
    assert np.abs(refined(sampled(field, shape)) - sampled(field, shape, 4)).max() < 1e-8


@pytest.mark.parametrize(
    "spacing",
    [np.where(np.arange(60) < 31, 1.0, 2.0), 1.02 ** np.arange(60), 1 + np.arange(60) % 3 / 4],
    ids=["a jump", "stretched", "ragged"],
)
def test_uneven_nodes_are_used_where_they_are(spacing):
    x = np.cumsum(spacing)
    axes = (Axis(30), Axis(60, positions=np.pad(x, HALO)))
    y, fine = np.arange(30.0)[:, None], np.interp(finer(60), np.arange(60), x)
    values = np.where(np.hypot(np.arange(60) - 33, y - 15) < 5, np.nan, np.sin(x / 20) + y / 7)
    value, slope = on_grid(values, y[:, 0], finer(60), axes=axes, quantities=("value", "d_dx"))
    wet = nearest_node_mask(np.isfinite(values), 4)[::4]
    assert largest(value - np.sin(fine / 20) - y / 7, wet) < 1e-9
    assert largest(slope - np.cos(fine / 20) / 20, wet) < 1e-8


@pytest.mark.parametrize("x", [-np.cos(np.pi * np.arange(65) / 64), (np.arange(65) / 64) ** 2])
def test_nodes_that_crowd_at_an_end(x):
    axes, t = (Axis(3), Axis(65, positions=np.pad(x, HALO))), np.r_[-0.5, -0.1, 1e-4, finer(65)]
    at = np.interp(t, np.arange(65), x) + np.minimum(t, 0) * (x[1] - x[0])
    value, slope = on_grid(
        np.tile(np.sin(x), (3, 1)), [1], t, axes=axes, quantities=("value", "d_dx")
    )
    assert np.abs(value - np.sin(at)).max() < 1e-10
    assert np.abs(slope - np.cos(at)).max() < 1e-7


def test_rounded_positions_of_a_smooth_axis_need_no_references_of_their_own():
    smooth = np.degrees(np.arctan(np.sinh(np.linspace(-1.5, 1.5, 400))))
    for x in (smooth, smooth.astype("f4").astype("f8"), smooth.round(4)):
        axis = Axis(400, positions=np.pad(x, HALO))
        assert not needs_true_positions(axis, np.arange(axis.cells)).any()


def test_an_axis_that_is_ragged_all_along():
    x = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.3, 200))
    axes, fine = (Axis(3), Axis(200, positions=np.pad(x, HALO))), finer(200)
    value = on_grid(np.tile(np.sin(x / 4), (3, 1)), [1], fine, axes=axes)
    assert np.abs(value - np.sin(np.interp(fine, np.arange(200), x) / 4)).max() < 1e-8


def test_a_fixed_prior_is_linear():
    first = ragged_sea(SHAPE, seed=1)
    second = np.where(np.isfinite(first), sampled(plane_waves(9), SHAPE), np.nan)
    a, b, both = refined(np.stack([first, second, 2 * first - second]), prior=plfe.Matern(1.5, 0.4))
    np.testing.assert_allclose(both, 2 * a - b, atol=1e-11)


def test_the_papers_prior_is_least_squares_in_its_band():
    def fit(values):
        return refined(values, 1, prior="paper")

    inside = sampled(lambda x, y: np.cos(2 * np.pi * (9 * x - 4 * y) / 96 + 1), (25, 25))
    assert np.abs(fit(inside) - inside).max() < 1e-12
    noise = np.random.default_rng(0).normal(size=(25, 25))
    band = np.linalg.qr(np.exp(2j * np.pi * np.outer(np.arange(25), np.arange(-10, 11)) / 96))[0]
    projection = (band @ band.conj().T).real
    least = np.linalg.norm(noise - projection @ noise @ projection)
    assert np.linalg.norm(noise - fit(noise)) == pytest.approx(least, rel=0.02)


def test_real_fields_beat_the_best_peer_and_know_their_error(real_file):
    fields = (horizontal_slice(real_file(at[0]), *at[1:]) for at in MAIN_FIELDS.values())
    zones = zip(*(hold_out(field, 2) for field in fields), strict=True)
    coast, water = ([zone for zone in each if zone] for each in zones)
    assert max(zone.ratio for zone in coast) < 1.05
    assert max(zone.ratio for zone in water) < 1.02
    assert gmean([zone.ratio for zone in coast]) < 0.95
    for each in (coast, water):
        assert 0.9 < sum(zone.covered for zone in each) / sum(zone.nodes for zone in each) < 0.99


def test_no_wavelength_falls_between_two_bands():
    for omega in np.arange(0.3, 1.1, 0.02):

        def wave(x, y, omega=omega):
            return np.cos(omega * x + 0.15 * y)

        error = refined(sampled(wave, SHAPE), 2) - sampled(wave, SHAPE, 2)
        assert np.abs(error)[24:-24, 24:-24].max() < 2e-10, omega
