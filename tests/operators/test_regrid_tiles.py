"""The answer does not depend on how the input is stored or how the work is cut."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import plfe
from plfe_pipeline.operators.methods.point_values import PointValues, Request
from plfe_pipeline.operators.tiles import target_groups
from plfe_pipeline.operators.tiles.evaluation import evaluate
from plfe_pipeline.operators.tiles.plan import EvaluationPlan
from plfe_pipeline.sources.detection import source_grid
from plfe_pipeline.sources.fields import prepare_field
from plfe_pipeline.sources.indices import PointIndices, TensorIndices
from support.globe import on_globe, tripolar, winds
from support.laziness import computing_nothing


def ocean(seed=0, columns=60, rows=30):
    """Two noisy slices with a continent and, in one of them, islands."""
    field = on_globe(np.arange(columns) * 360 / columns, (np.arange(rows) + 0.5) * 180 / rows - 90)
    noise = np.random.default_rng(seed).normal(size=(2, *field.shape))
    land = (abs(field - 1) < 0.1).values | (noise > [[[9]], [[1.8]]])
    return (field.expand_dims(time=2) + 0.05 * noise).where(~land)


@given(
    seed=st.integers(0, 99),
    columns=st.sampled_from([45, 60]),
    closed=st.booleans(),
    flips=st.sets(st.sampled_from(["lat", "lon"])),
    order=st.permutations(["time", "lat", "lon"]),
    roll=st.integers(0, 59),
    chunk=st.none() | st.integers(9, 40),
)
def test_flipping_transposing_rolling_and_chunking_change_nothing(
    seed, columns, closed, flips, order, roll, chunk
):
    field = ocean(seed, columns)[..., : None if closed else 37]
    like = on_globe(np.arange(-180, 180, 3.0), np.arange(-90, 91, 3.0))
    other = field.roll(lon=roll * closed, roll_coords=True)
    other = other.isel(dict.fromkeys(flips, slice(None, None, -1))).transpose(*order)
    out = plfe.regrid(other.chunk(chunk) if chunk else other, like=like)
    assert out.dims == tuple(order)
    assert_allclose(out.transpose(*field.dims), plfe.regrid(field, like=like), rtol=0, atol=1e-12)


@pytest.mark.parametrize("target", [{"refine": 2}, {"like": tripolar(columns=40, rows=16)}])
def test_chunks_schedulers_and_task_sizes_agree(target):
    field = ocean()
    expected = plfe.regrid(field, extend=2, **target)
    uneven = field.chunk(time=1, lat=(1, 2, 20, 7), lon=(31, 3, 26))
    for source, options, scheduler in (
        (uneven, {}, "threads"),
        (field, {"chunks": (11, 37)}, "synchronous"),
        (field, {"chunks": {"time": 1}, "patches_per_task": 3}, "threads"),
        (field, {"patches_per_task": 1}, None),
    ):
        out = plfe.regrid(source, extend=2, **target, **options)
        assert (out.chunks is None) == (scheduler is None)
        assert_allclose(out.compute(scheduler=scheduler), expected, rtol=0, atol=1e-12)


def test_a_real_cluster_agrees_and_passes_on_warnings():
    field, like = ocean(), tripolar(columns=40, rows=16)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback):
        lazy = [
            plfe.regrid(field.chunk(25), chunks=32, **t) for t in ({"refine": 2}, {"like": like})
        ]
        fine, bent = dask.compute(*lazy)
        with pytest.warns(plfe.PlfeWarning, match="target_mask"):
            plfe.regrid(field.chunk(), refine=1, target_mask=np.ones((30, 60), bool)).compute()
    assert_allclose(fine, plfe.regrid(field, refine=2), rtol=0, atol=1e-12)
    assert_allclose(bent, plfe.regrid(field, like=like), rtol=0, atol=1e-12)


def test_lazy_input_computes_nothing():
    field = ocean().chunk(20)
    dataset = winds(on_globe(field.lon, field.lat)).chunk(20).assign(g=field, land=field.isnull())
    wet, box = field[0].notnull(), plfe.Domain.box(0, -40, 100, 40)
    with computing_nothing():
        for target in ({"refine": 1, "target_mask": wet}, {"like": tripolar()}, {"resolution": 2}):
            out = plfe.regrid(dataset, mask=wet, domain=box, error=True, limits=(0, 1), **target)
            assert all(array.chunks for array in out.data_vars.values())


def test_chunks_are_as_asked_and_one_patch_is_one_task():
    assert plfe.regrid(ocean(), refine=2, chunks={"lat": 40, "lon": -1}).chunks[1:] == (
        (40, 19),
        (120,),
    )
    grid = source_grid(ocean()[..., :25, :37])
    plan = EvaluationPlan(
        grid, TensorIndices(*grid.refined(2)), PointValues(Request()), 1, 1, (np.nan, np.nan)
    )
    assert len(plan((slice(0, 1), slice(0, 2), slice(0, 49), slice(0, 73)))) == 2 * 3


def huge():
    side = 100_000
    axis = np.arange(float(side))
    values = da.ones((side, side), chunks=2000, dtype="f4")
    return xr.DataArray(values, {"y": axis, "x": axis}, ("y", "x"))


def test_a_corner_of_a_trillion_points():
    fine = plfe.regrid(huge(), refine=10)
    assert fine.size > 0.99e12
    assert_allclose(fine[-5:, :5], 1)


def test_a_tile_reads_little_of_the_source_however_far_its_targets_spread():
    grid, random = source_grid(huge()), np.random.default_rng(0)
    coarse = TensorIndices(np.arange(0.0, 9000, 500), np.arange(0.0, 1e5, 500))
    for targets in (coarse, PointIndices(*random.uniform(0, 99_999, (2, 300)))):
        plan = EvaluationPlan(grid, targets, PointValues(Request()), 1, None, (np.nan, np.nan))
        for tile in plan((slice(0, 1), *(slice(0, size) for size in targets.shape))):
            read = sum(np.prod([s.stop - s.start for s in read.index]) for read in tile.reads)
            assert read < 2e6


@pytest.mark.parametrize("chunks", [None, (None, 150)])
def test_small_tiles_give_the_same_as_large_ones(monkeypatch, chunks):
    field, like = ocean(), tripolar(columns=40, rows=16)
    prepared = prepare_field(field, source_grid(field))
    points = PointIndices(*np.random.default_rng(1).uniform(-2, [[31], [60]], (2, 400)))

    def results():
        yield evaluate(prepared, points, PointValues(Request()), chunks=chunks)
        for target in ({"refine": 2}, {"like": like}):
            yield plfe.regrid(field, chunks=chunks and 50, **target)

    expected = [np.asarray(result) for result in results()]
    monkeypatch.setattr(target_groups, "SIDE", 16)
    monkeypatch.setattr(target_groups, "BLOCK", 10)
    for result, whole in zip(results(), expected, strict=True):
        assert_allclose(result, whole, rtol=0, atol=1e-12)


def test_one_patch_per_task_makes_a_task_of_each_cell():
    def tasks(**options):
        ran = []
        with Callback(pretask=lambda key, *_: ran.append(key)):
            plfe.regrid(ocean()[0], refine=2, chunks=-1, **options).compute(scheduler="synchronous")
        return len(ran)

    assert tasks(patches_per_task=1) - tasks() >= 3 * 5 - 1
