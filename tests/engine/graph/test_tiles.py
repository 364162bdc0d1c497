import pickle
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import plfe
from plfe_pipeline.engine.graph.chunk_plan import Read, Tile
from plfe_pipeline.engine.graph.tiles import tiled_array, unstack
from plfe_pipeline.engine.indexing import regular_chunks
from support.stencil import expected_stencil, stencil

FIELD = np.random.default_rng(0).normal(size=(40, 60))


def tiled(plan, chunks, *sources, lazy=True, dtype=float, tiling=None):
    return tiled_array(
        "test", plan, chunks=chunks, dtype=dtype, sources=sources,
        identity=object(), task_bytes=0, lazy=lazy, tiling=tiling,
    )  # fmt: skip


def copy_block(_, blocks, out):
    out[...] = blocks[0]


def indices(size):
    node = st.integers(-size, size - 1)
    return st.slices(size) | st.lists(node, max_size=30).map(lambda v: np.array(v, dtype=int))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    dataset = xr.Dataset({"h": (("y", "x"), FIELD)})
    dataset.to_netcdf(folder / "h.nc")
    dataset.chunk(y=10, x=10).to_zarr(folder / "h.zarr", consolidated=False)
    with xr.open_dataset(folder / "h.nc", chunks={"y": 7}) as netcdf:
        yield (
            netcdf.h.data,
            xr.open_zarr(folder / "h.zarr", consolidated=False).h.data,
            plfe.open_dataset(folder / "h.zarr").h.data,
        )


@given(indices(40), indices(60), st.integers(3, 40), st.integers(3, 60))
def test_a_read_is_outer_indexing_whatever_the_source(files, rows, columns, height, width):
    expected = FIELD[rows][:, columns]
    chunks = tuple((size,) for size in expected.shape)
    tiles = [Tile(copy_block, reads=(Read(0, (rows, columns)),))]
    for source in (FIELD, da.from_array(FIELD, chunks=(height, width)), *files):
        for lazy in (False, True):
            result = tiled(lambda _: tiles, chunks, source, lazy=lazy)
            np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_halos_cross_uneven_chunks_and_wrap(scheduler, parts):
    source = da.from_array(FIELD, chunks=((1, 1, 0, 30, 8), (59, 1)))
    result = stencil(source, (16, 25), parts=parts).compute(scheduler=scheduler)
    np.testing.assert_array_equal(result, expected_stencil(FIELD))


def test_lazy_results_take_ordinary_dask_use(tmp_path):
    lazy, expected = stencil(da.from_array(FIELD, chunks=20), (16, 25)), expected_stencil(FIELD)
    np.testing.assert_array_equal(lazy.persist()[5:, ::-2], expected[5:, ::-2])
    np.testing.assert_array_equal((lazy + lazy.T.T).compute(optimize_graph=False), 2 * expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)).rechunk(9), expected)
    np.testing.assert_array_equal(dask.optimize(lazy)[0], expected)
    np.testing.assert_array_equal(lazy.compute(scheduler="processes", num_workers=1), expected)
    labelled = xr.DataArray(lazy, dims=("y", "x"), name="h")
    labelled.to_netcdf(tmp_path / "h.nc")
    labelled.to_zarr(tmp_path / "h.zarr", consolidated=False)
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "h.nc"), expected)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "h.zarr", consolidated=False).h, expected)
    assert "dask" in lazy._repr_html_().lower()


def test_only_the_chunks_asked_for_are_planned():
    planned = []

    def plan(region):
        planned.append(region)
        return []

    huge = tiled(plan, regular_chunks((2, 10**6, 10**6), (2, 2000, 2000)), dtype="f4")
    second = xr.DataArray(unstack(huge)[1]).T
    assert not planned
    assert np.isnan(second[2001, 5].values)
    assert planned == [(slice(0, 2), slice(0, 2000), slice(2000, 4000))]


@pytest.mark.parametrize(("tiling", "tasks"), [(None, 2), (1, 2 * (3 + 1))])
def test_the_tiles_of_a_chunk_are_separate_tasks_only_if_asked(tiling, tasks):
    def plan(region):
        return [
            Tile(copy_block, (), (Read(0, (region[0], band)),), (slice(None), band))
            for band in (slice(0, 5), slice(5, 50), slice(50, 60))
        ]

    result = tiled(plan, ((25, 15), (60,)), FIELD, tiling=tiling)
    assert len(dict(result.dask)) == tasks
    np.testing.assert_array_equal(result, FIELD)


@pytest.mark.parametrize("lazy", [False, True])
def test_what_no_tile_covers_is_missing(lazy):
    corner = Tile(copy_block, reads=(Read(0, (slice(2), slice(3))),), region=(slice(2), slice(3)))
    result = tiled(lambda r: [] if r[0].start else [corner], ((4, 4), (5,)), FIELD, lazy=lazy)
    expected = np.full((8, 5), np.nan)
    expected[:2, :3] = FIELD[:2, :3]
    np.testing.assert_array_equal(result, expected)


def test_tiles_read_a_file_themselves_and_cut_pieces_from_anything_else(files):
    def tasks(source):
        return len(dict(dask.optimize(stencil(source, (20, 30)))[0].dask))

    assert {*map(tasks, files)} == {4 + 2}  # The tiles, the shared key and the file.
    assert tasks(da.from_array(FIELD, chunks=(20, 30))) > 4 * 3


@pytest.mark.parametrize("lazy", [False, True])
def test_blas_has_one_thread_inside_a_tile_only(lazy):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    def count(_, blocks, out):
        out[...] = threads()

    with ThreadPoolExecutor(1) as other:  # As if set by the environment: no thread owns the limit.
        other.submit(threadpool_limits, 2)
    result = np.asarray(tiled(lambda _: [Tile(count)], ((1, 1, 1),), lazy=lazy))
    assert result.tolist() == [1, 1, 1]
    assert threads() == 2
    with ThreadPoolExecutor(1) as other:
        other.submit(threadpool_limits, 1)
