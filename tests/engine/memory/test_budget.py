import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.memory.budget import (
    Worker,
    choose_chunks,
    computing_everything,
    planning_for,
)


def chunk(shape, memory=10**10, threads=1, per_point=20, cluster=0, **options):
    with planning_for(Worker(memory, threads, cluster)):
        chunks = choose_chunks(
            shape,
            horizontal=(-2, -1),
            itemsize=4,
            task_bytes=lambda sizes: per_point * math.prod(sizes),
            **options,
        )
    assert tuple(map(sum, chunks)) == shape
    return tuple(sizes[0] for sizes in chunks)


def test_chunks_do_not_grow_with_the_domain_or_with_spare_memory():
    assert chunk((10**4, 10**4)) == chunk((10**6, 10**6), memory=10**12) == (2048, 2048)


def test_a_large_cluster_gets_larger_chunks_if_there_are_enough_and_they_fit():
    assert chunk((10**4, 10**4), cluster=2) == chunk((10**5, 10**5), cluster=1000) == (2048, 2048)
    assert chunk((10**6, 10**6), cluster=2) == (2048, 4096)
    assert chunk((10**6, 10**6), cluster=1000) == (8192, 8192)
    assert math.prod(chunk((10**6, 10**6), memory=10**9, cluster=1000)) == 2048 * 4096


def test_slices_share_a_chunk_and_fixed_sizes_are_kept():
    assert chunk((365, 10**4, 10**4)) == (32, 512, 512)
    assert chunk((365, 10**4, 10**4), fixed={0: 1, 2: 100})[::2] == (1, 100)
    assert chunk((3, 40, 50)) == (3, 40, 50)


def test_a_fixed_cost_that_cannot_be_met_does_not_grind_chunks_to_dust():
    with planning_for(Worker(4 * 10**8, 1)):
        rows, columns = choose_chunks(
            (9000, 9000),
            horizontal=(0, 1),
            itemsize=4,
            task_bytes=lambda s: 10**8 + 50 * math.prod(s),
        )
    assert rows[0] * columns[0] >= 512 * 512


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize("per_point", [20, 2000])
@pytest.mark.parametrize("shape", [(10**5, 10**5), (50, 40, 3000, 3000)])
def test_the_tasks_of_all_threads_fit_without_wasting_the_memory(shape, per_point, threads):
    size = math.prod(chunk(shape, 6 * 10**8, threads, per_point))
    assert 2 * 10**7 < threads * size * (per_point + 8) < 2 * 10**8


@pytest.mark.parametrize(
    "operation",
    [
        lambda field: plfe.regrid(field, refine=2),
        lambda field: plfe.regrid(field, resolution=2, cell_mean=True).h,
        lambda field: plfe.gradient(field).d_dx,
        lambda field: plfe.sample(field, {"lon": [3.2], "lat": [4.1]}),
    ],
    ids=["regrid", "cell_mean", "gradient", "sample"],
)
def test_one_step_of_a_result_reads_one_step_of_a_source_that_is_chunked_so(operation):
    read = set()

    def step(block_id=None):
        read.add(block_id[0])
        return np.ones((1, 20, 30))

    data = da.map_blocks(step, chunks=((1,) * 365, (20,), (30,)), meta=np.empty((0, 0, 0)))
    axes = {"time": range(365), "lat": np.arange(20.0), "lon": np.arange(30.0)}
    field = xr.DataArray(data, axes, name="h")
    operation(field).isel(time=3).compute()
    assert read == {3}
    with computing_everything():
        assert operation(field).chunksizes["time"][0] >= 32
