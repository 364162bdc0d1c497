import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plfe.gridded import block as blocks
from plfe.gridded.block import QUANTITIES
from plfe.gridded.evaluate import (
    Block,
    Request,
    evaluate_grid,
    evaluate_points,
    grid_patches,
    point_patches,
)
from plfe.patches.grid.axis import TIGHT, Axis
from plfe.patches.grid.lattice import BLANK
from plfe.reference.catalogue import build_catalogue
from plfe.synthetic import plane_waves
from support.arrays import finer, on_grid, on_points, ragged_sea, refined, sampled
from support.globe import nearest_node_mask

seeds = st.integers(0, 10**6)
shapes = st.tuples(st.integers(2, 70), st.integers(2, 70))


def has_wet_nearest_node(wet, ty, tx):
    padded = np.pad(wet, 2)
    nearest = (np.floor(np.add.outer([0.5 - 1e-7, 0.5 + 1e-7], t)).astype(int) for t in (ty, tx))
    pairs = itertools.product(*nearest)
    return np.any([padded[np.ix_(j + 2, i + 2)] for j, i in pairs], axis=0)


@given(shapes, seeds, st.floats(0, 0.9))
def test_the_mask_follows_the_nearest_node_and_nodes_keep_their_values(shape, seed, land):
    values = ragged_sea(shape, seed, land)
    ty, tx = (np.arange(-4, 4 * size + 1) / 4 for size in shape)
    result = on_grid(values, ty, tx)
    np.testing.assert_array_equal(
        np.isfinite(result), has_wet_nearest_node(np.isfinite(values), ty, tx)
    )
    np.testing.assert_array_equal(result[4:-4:4, 4:-4:4], values)


@given(shapes, seeds, st.sampled_from([0, 2]))
def test_scattered_targets_agree_with_a_grid(shape, seed, extend):
    values, rng = ragged_sea(shape, seed), np.random.default_rng(seed)
    ty, tx = (np.round(rng.uniform(-2, size + 1, 150), 1) for size in shape)
    ty[0] = np.nan
    options = {"quantities": QUANTITIES, "extend": extend}
    y, x = (t.ravel() for t in np.meshgrid(ty, tx, indexing="ij"))
    points = on_points(values, y, x, **options).reshape(4, 150, 150)
    np.testing.assert_allclose(points, on_grid(values, ty, tx, **options), atol=1e-11)


@given(seeds, st.booleans(), st.sampled_from([0, 3]))
def test_a_block_of_the_support_gives_the_same_bits(seed, smooth, extend):
    rng, values = np.random.default_rng(seed), ragged_sea((90, 101), seed)
    if smooth:
        values += sampled(plane_waves(rng.uniform(8, 60), seed), values.shape) - values
    axes, request = (Axis(90), Axis(101, periodic=True)), Request(QUANTITIES, extend=extend)

    def evaluate(ty, tx):
        (top, bottom), (left, right) = (
            axis.support(t[0], t[-1], extend) for axis, t in zip(axes, (ty, tx), strict=True)
        )
        part = values[None, top:bottom].take(range(left, right), axis=2, mode="wrap")
        block = Block(part, *axes, (top, left))
        return evaluate_grid(block, ty, tx, build_catalogue("auto"), request)

    ty, tx = finer(90, 2), finer(102, 2)
    j, i = rng.integers(0, 150, 2)
    part = evaluate(ty[j : j + 29], tx[i : i + 53] - 101)
    whole = evaluate(ty, tx)[..., j : j + 29, i : i + 53]
    np.testing.assert_allclose(part, whole, rtol=0, atol=1e-12 if extend else 0)


def test_slices_do_not_affect_each_other():
    rough = ragged_sea((50, 60), seed=3)
    smooth = np.where(np.isfinite(rough), sampled(plane_waves(25), rough.shape), np.nan)
    layers = np.stack([smooth, rough, np.nan * rough, smooth[::-1], smooth, 2 * rough])
    for layer, together in zip(layers, refined(layers), strict=True):
        np.testing.assert_array_equal(refined(layer), together)


@pytest.mark.parametrize("count", [2, 3, 5, 9])
def test_slices_that_are_kriged_together_come_out_as_they_would_alone(count):
    rng, sea = np.random.default_rng(count), ragged_sea((30, 36), seed=4)
    smooth = sampled(plane_waves(25), sea.shape) + 0 * sea
    layers = np.stack(
        [smooth if k == 1 else sea + rng.normal(size=sea.shape) for k in range(count)]
    )
    together = refined(layers, 2, quantities=QUANTITIES)
    for k, layer in enumerate(layers):
        np.testing.assert_array_equal(refined(layer, 2, quantities=QUANTITIES), together[:, k])


def test_slices_that_share_their_targets_weights_come_out_as_they_would_alone():
    rng, sea = np.random.default_rng(0), ragged_sea((30, 36), seed=4, land=0.2)
    waves = [sampled(plane_waves(length), sea.shape) + 0 * sea for length in (4, 9, 25)]
    noise = [10.0 ** -(k % 7) * rng.normal(size=sea.shape) for k in range(37)]
    layers = np.stack([waves[k % 3] + each for k, each in enumerate(noise)])
    ty, tx = rng.uniform(0, 29, (2, 2000)).round(1)
    together = on_points(layers, ty, tx, quantities=QUANTITIES)
    for k, layer in enumerate(layers):
        np.testing.assert_array_equal(
            on_points(layer, ty, tx, quantities=QUANTITIES), together[:, k]
        )


@pytest.mark.parametrize("wavelength", [5, 10, 80])
@pytest.mark.parametrize("refine", [2, 3, 5, 16, 17, 70])
def test_a_target_does_not_depend_on_whether_its_mirror_image_is_asked_for(refine, wavelength):
    waves = plane_waves(wavelength)
    values, t = sampled(waves, (50, 50)), finer(50, refine)[15 * refine : 35 * refine]
    some = np.sort(np.random.default_rng(refine).choice(len(t), len(t) // 3, replace=False))
    whole = on_grid(values, t, t)
    np.testing.assert_allclose(whole, waves(t, t[:, None]), rtol=0, atol=1e-7)
    np.testing.assert_array_equal(on_grid(values, t[some], t[some]), whole[np.ix_(some, some)])


def test_more_unlike_runs_of_targets_than_recipes_can_be_kept():
    waves, rng = plane_waves(10), np.random.default_rng(0)
    ty, tx = np.array([20.3, 31.6]), np.sort(rng.uniform(15, 7000, 60_000))
    result = on_grid(sampled(waves, (50, 7020)), ty, tx)
    np.testing.assert_allclose(result, waves(tx, ty[:, None]), rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("view", [np.s_[..., 3:-2], np.s_[..., -3:2:-1], np.s_[..., ::-1, 3:-2]])
def test_any_view_is_filled_and_nothing_around_it(dtype, view):
    values = ragged_sea((30, 40), seed=5)
    ty, tx = finer(30, 3), finer(40, 7)
    around = np.full((1, 1, len(ty), len(tx) + 5), 99, dtype)
    on_grid(values, ty, tx, out=around[view])
    np.testing.assert_array_equal(around[view][0, 0], on_grid(values, ty, tx).astype(dtype))
    assert (around[..., :3] == 99).all() and (around[..., -2:] == 99).all()


def test_a_tie_between_separate_waters_goes_to_the_greater_row():
    values = np.array([[1.0, np.nan], [np.nan, 2.0]])
    assert on_grid(values, [0.5], [0.5]) == on_points(values, [0.5], [0.5]) == 2
    assert on_grid(values[::-1], [0.5], [0.5]) == on_points(values[::-1], [0.5], [0.5]) == 1


@pytest.mark.parametrize("profile", [np.square, np.sin, np.sign, lambda k: (-1.0) ** k])
def test_a_winding_channel_stays_near_its_data(profile):
    values, k = np.full((30, 40), np.nan), np.arange(30)
    values[3 + k // 2, 5 + (k + 1) // 2] = data = profile(k - 3.0)
    result = refined(values)[nearest_node_mask(np.isfinite(values), 4)]
    excess = np.max([result - data.max(), data.min() - result])
    assert excess < np.abs(np.diff(data)).max()


def test_extension_reaches_as_far_as_asked():
    values = ragged_sea((40, 50), seed=2, land=0.8)
    j, i = np.nonzero(np.isfinite(values))
    y, x = np.random.default_rng(0).uniform(-5, 55, (2, 4000))
    distance = np.hypot(y[:, None] - j, x[:, None] - i).min(axis=1)
    np.testing.assert_array_equal(np.isfinite(on_points(values, y, x, extend=3)), distance <= 3)


def test_patches_cover_the_water_and_leave_the_land_alone():
    wet = np.ones((73, 97), bool)
    wet[:, 60:] = False
    block = Block(np.where(wet, 0.0, np.nan)[None], Axis(73), Axis(97))
    graph = grid_patches(block, np.arange(73), np.arange(97), Request())
    kind, core, window = graph.kind, graph.core, graph.window
    assert np.prod(core[:, 2:] - core[:, :2], axis=1).sum() == 72 * 60
    assert (window[:, :2] <= core[:, :2]).all() and (core[:, 2:] <= window[:, 2:]).all()
    assert (window[kind == 0, 2] < 60).all()
    assert np.count_nonzero(kind == 0) == 6 * 4


@pytest.mark.parametrize("tensor", [True, False])
@pytest.mark.parametrize("extend", [0, 4])
def test_the_listed_patches_are_those_that_reach_the_solver(monkeypatch, tensor, extend):
    values = np.stack([ragged_sea((60, 70), seed, 0.5) for seed in (1, 2)])
    block, request = Block(values, Axis(60), Axis(70)), Request(extend=extend)
    ty, tx = np.array([3.3, 17.5, 18, 40.2, 61]), np.array([-2, 11.9, 30, 30.5, 55])
    solved, complete = set(), blocks.complete_windows

    def record(own, patches, strips, *rest):
        for kind, layer, row, column in patches.table[patches.table[:, 0] != BLANK]:
            layer = [np.array_equal(own[layer], v, equal_nan=True) for v in values].index(True)
            level = min(kind, TIGHT)
            solved.add((layer, strips[1].window[level, column], strips[0].window[level, row]))
        return complete(own, patches, strips, *rest)

    monkeypatch.setattr(blocks, "complete_windows", record)
    (evaluate_grid if tensor else evaluate_points)(block, ty, tx, build_catalogue(), request)
    graph = (grid_patches if tensor else point_patches)(block, ty, tx, request)
    assert {(s, *window[:2]) for s, window in zip(graph.slice, graph.window, strict=True)} == solved
    assert 0 < len(graph) < len(grid_patches(block, np.arange(60), np.arange(70), request)) / 3


def test_a_patch_that_also_serves_extended_targets_is_listed_once():
    values = np.where(np.arange(40) < 21, 1.0, np.nan) * np.ones((1, 40, 1))
    block = Block(values, Axis(40), Axis(40))
    graph = point_patches(block, [8.0, 8.0], [20.0, 25.0], Request(extend=6))
    assert graph.core.tolist() == [[18, 6, 24, 12]]


@pytest.mark.parametrize("evaluate", [evaluate_grid, evaluate_points])
def test_a_stack_in_many_batches_gives_each_slice_its_own_result(monkeypatch, evaluate):
    seas = [ragged_sea((60, 70), seed, 0.5) for seed in (1, 2)]
    values = np.stack([seas[which] ** power for power, which in enumerate((0, 1, 1, 0, 1), 1)])
    ty, tx = np.random.default_rng(0).uniform(0, 59, (2, 200))

    def result(values):
        block, request = Block(values, Axis(60), Axis(70)), Request(("value", "error", "d_dx"))
        return evaluate(block, ty, tx, build_catalogue(), request)

    alone = np.concatenate([result(each[None]) for each in values], axis=1)
    monkeypatch.setattr(blocks, "_BATCH_WINDOWS", 50)
    np.testing.assert_array_equal(result(values), alone)


def test_water_that_is_nearest_to_no_target_has_no_patch():
    values = np.where(np.arange(40) == 21, np.nan, 1.0) * np.ones((1, 40, 1))
    block, request = Block(values, Axis(40), Axis(40)), Request()
    for listed in (grid_patches, point_patches):
        counts = [len(listed(block, [8.0] * len(x), x, request)) for x in ([21.2], [20], [20, 23])]
        assert counts == [0, 1, 2]
