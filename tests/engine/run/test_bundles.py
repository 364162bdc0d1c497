"""Neighbouring shards that read the same chunks of a file are one task."""

import threading
import time
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import LocalStore

import plfe
from plfe_pipeline.engine.graph.file_variables import FileVariable
from plfe_pipeline.engine.memory.budget import Worker, planning_for
from plfe_pipeline.engine.memory.buffers import empty, reusing_memory
from plfe_pipeline.engine.run.bundles import bundle_shape
from plfe_pipeline.engine.run.read_ahead import ReadAhead, ReadBox, join_reads
from plfe_pipeline.io.write.shard_tasks import ShardFile
from support.jobs import contents

ONE_THREAD = Worker(2 * 10**9, 1)
SIDE, STORED = 6 * 64, 64


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("bundles") / "in.zarr"
    ocean = plfe.demo_ocean((SIDE, SIDE), dtype="float32")
    ocean.to_zarr(path, encoding={"ssh": {"chunks": (STORED, STORED)}}, zarr_format=2)
    return path


@pytest.fixture(autouse=True)
def one_thread():
    with planning_for(ONE_THREAD):
        yield


def job(source, **options):
    """36 shards, each from one stored chunk and a halo."""
    return plfe.regrid(plfe.open_dataset(source), refine=2, chunks=2 * STORED, **options)


def in_memory(source):
    return plfe.regrid(xr.open_zarr(source).load(), refine=2)


def test_stored_chunks_are_read_far_less_often_and_the_values_stay(source, tmp_path, monkeypatch):
    reads, get = Counter(), LocalStore.get

    async def counted(self, key, *args, **options):
        reads[key.partition("/")[0]] += 1
        return await get(self, key, *args, **options)

    result = job(source)
    monkeypatch.setattr(LocalStore, "get", counted)
    report = plfe.write(result, tmp_path / "out.zarr")
    # Bundles of 4 by 2 shards lie in 5 + 3 rows and 3 + 4 + 3 columns of chunks. Alone, 16 by 16.
    assert (report.chunks, reads["ssh"]) == (36, 8 * 10)
    assert plfe.write(result, tmp_path / "other.zarr", dry_run=True).tasks == 6
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr").ssh, in_memory(source).ssh)
    assert plfe.verify(tmp_path / "out.zarr")


def test_shards_stay_apart_if_threads_would_idle_or_they_wait_on_other_tasks(source, tmp_path):
    def tasks(worker, **options):
        with planning_for(worker):
            result = job(source, **options)
            return plfe.write(result.ssh.astype("f4"), tmp_path / "out.zarr", dry_run=True).tasks

    assert tasks(ONE_THREAD) == 6
    assert tasks(Worker(2 * 10**9, 1, cluster_threads=8)) == tasks(Worker(2 * 10**9, 2)) == 36
    assert tasks(ONE_THREAD, patches_per_task=16) > 36


@pytest.mark.parametrize(
    ("stored", "room", "shape"),
    [
        ((512, 512), 24e6, (4, 4)),
        ((512, 512), 6e6, (2, 2)),
        ((512, 512), 1e6, (1, 1)),
        ((1, 10**5), 24e6, (1, 16)),
        ((1, 1), 24e6, (1, 1)),
    ],
)
def test_a_bundle_follows_the_stored_chunks_and_the_spare_memory(stored, room, shape):
    def reads_of(position):
        span = tuple(slice(512 * i - 24, 512 * i + 536) for i in position)
        return [ReadBox.around(FileVariable("key", stored, 10**10, 4), span)]

    assert bundle_shape((100, 100), reads_of, room, threads=1) == shape


def test_a_failure_within_a_bundle_keeps_its_finished_shards(source, tmp_path, monkeypatch):
    put, calls = ShardFile.__call__, []

    def failing(self, block):
        calls.append(self.name)
        if len(calls) == 12:
            raise OSError(28, "No space left on device")
        return put(self, block)

    with monkeypatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(ShardFile, "__call__", failing)
        with pytest.raises(OSError, match="No space"):
            plfe.write(job(source), tmp_path / "out.zarr")
    stored = len(list(tmp_path.glob("out.zarr.partial/*/store/ssh/c/*/*")))
    assert plfe.write(job(source), tmp_path / "out.zarr").resumed >= stored > 8
    plfe.write(job(source), tmp_path / "calm.zarr")
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "calm.zarr")


def test_a_failure_in_one_thread_stops_the_others_within_their_bundles(
    source, tmp_path, monkeypatch
):
    calls, both = Counter(), threading.Barrier(2)

    def failing(self, block):
        calls[threading.get_ident()] += 1
        if calls[threading.get_ident()] == 1 and both.wait(30):
            raise OSError(28, "No space left on device")
        time.sleep(1)
        return 0, 0

    monkeypatch.setattr(ShardFile, "__call__", failing)
    monkeypatch.setattr("plfe_pipeline.engine.run.bundles._TASKS_PER_THREAD", 0)
    with planning_for(Worker(2 * 10**9, 2)), pytest.raises(OSError, match="No space"):
        plfe.write(job(source), tmp_path / "out.zarr")
    assert list(calls.values()) == [1, 1]


def test_bundles_run_on_a_cluster(source, tmp_path):
    loopback = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **loopback):
        plfe.write(job(source), tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr").ssh, in_memory(source).ssh)


@given(st.data())
def test_any_spans_read_ahead_are_the_files_and_fit_their_room(data):
    values = np.arange(7 * 20 * 30).reshape(7, 20, 30)
    stored = tuple(data.draw(st.integers(1, size)) for size in values.shape)
    file, room = FileVariable("key", stored, values.size, 8), data.draw(st.integers(0, 50_000))
    ends = [st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in values.shape]
    corners = data.draw(st.lists(st.tuples(*ends), min_size=1, max_size=8))
    spans = [tuple(slice(*sorted(pair)) for pair in corner) for corner in corners]
    boxes = join_reads([ReadBox.around(file, span) for span in spans], room)
    joined = [box for box in boxes if len(box.spans) > 1]
    assert sum(values[box.region].nbytes for box in joined) <= room
    reader = ReadAhead(values, joined)
    for span in spans:
        np.testing.assert_array_equal(reader[span], values[span], strict=True)


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    with reusing_memory():
        first = empty((1024, 512), np.dtype("f4"))
        address, view = first.ctypes.data, first[3:].T[::2]
        del first
        assert not np.may_share_memory(empty((1024, 512), np.dtype("f4")), view)
        del view
        blocker = np.empty((1024, 512), "f4")  # It would take the memory, had that been freed.
        assert empty((512, 512), np.dtype("f8")).ctypes.data == address != blocker.ctypes.data
