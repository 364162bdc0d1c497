"""Runs on a real cluster of worker processes, which lose workers, their client or their disk."""

import errno
import os
import random
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started
from plfe_pipeline.engine.memory.budget import tightest_worker
from support.arrivals import Arrivals, catalogues_built
from support.clients import kill, start_client
from support.jobs import Job, contents, expected, source_values, staged_corners, wait_for
from support.stencil import expected_stencil, stencil

VALUES, CHUNK = source_values(), (10, 10)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    with dask.config.set(scheduler="sync"):
        plfe.write(Job(folder).build(VALUES, CHUNK), folder / "out.zarr")
        xr.testing.assert_equal(xr.open_zarr(folder / "out.zarr"), expected(VALUES))
    return contents(folder / "out.zarr")


@pytest.fixture(scope="module")
def cluster():
    with started(ClusterSpec(workers=(2, 2), memory=10**9)) as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2)
    return cluster


@contextmanager
def held_run(job, out, after):
    """Start a run, and yield once every worker is stuck in a tile."""
    job.set("hold", after)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(plfe.write, job.build(VALUES, CHUNK), out)
        wait_for(lambda: len(job.solved()) >= after or run.done())
        time.sleep(0.3)
        try:
            yield
        finally:
            job.set("hold", None)
        run.result()


def assert_not_repeated(job, finished):
    counts = Counter(job.solved())
    assert finished
    assert {counts[corner] for corner in finished} == {1}


def test_lazy_results_compute_and_write_on_a_cluster(client, tmp_path):
    field = np.random.default_rng(0).normal(size=(40, 60))
    source = da.from_array(field, chunks=(9, 17)).persist()
    lazy = xr.DataArray(stencil(source, (16, 25), parts=2), name="h")
    plfe.write(lazy, tmp_path / "out.nc")
    for result in (lazy.persist(), lazy[3:].compute(), xr.load_dataarray(tmp_path / "out.nc")):
        np.testing.assert_array_equal(result[-37:], expected_stencil(field)[3:])
    assert tightest_worker().memory_limit == 10**9
    assert set(client.run(os.getenv, "MALLOC_ARENA_MAX").values()) == {"2"}


def test_every_server_listens_on_loopback_only(client):
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [s for p in processes for s in p.net_connections() if s.status == psutil.CONN_LISTEN]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_each_worker_gets_the_shared_value_once_even_if_it_joins_late(
    client, tmp_path, undisturbed
):
    job, early = Job(tmp_path), set(client.run(os.getpid).values())
    job.set("pause", 0.05)
    with held_run(job, tmp_path / "out.zarr", after=6):
        client.cluster.scale(3)
        client.wait_for_workers(3)
        (late,) = set(client.run(os.getpid).values()) - early
        wait_for(lambda: ["received", str(late)] in job.log("shared"))
    client.cluster.scale(2)
    wait_for(lambda: len(client.nthreads()) == 2)
    assert {int(pid) for _, pid in job.log()} == {*early, late}
    assert sorted(event for event, _ in job.log("shared")) == ["made", "received", "received"]
    assert {int(pid) for _, pid in job.log("shared")} == {*early, late}
    assert contents(tmp_path / "out.zarr") == undisturbed


def test_each_worker_gets_the_reference_svds_of_a_regrid_once(client, tmp_path):
    job, out = Job(tmp_path), tmp_path / "out.zarr"
    y, x = np.arange(60.0), np.arange(80.0)
    coarse = xr.DataArray(np.sin(x / 9) * np.cos(y / 7)[:, None], {"y": y, "x": x}, name="h")

    def slowly(block):
        """Wait for the late worker, and then leave work for it until it has had some."""
        wait_for((tmp_path / "go").exists)
        time.sleep(0.3 if len(job.log("shared")) < 3 else 0)
        return block

    fine = plfe.regrid(coarse, refine=2, chunks=10)
    fine.data = fine.data.map_blocks(slowly, meta=np.empty((0, 0)))
    built = sum(client.run(catalogues_built).values())
    client.register_plugin(Arrivals(tmp_path))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(plfe.write, fine, out)
        wait_for(lambda: job.log("shared") or run.done())
        client.cluster.scale(3)
        client.wait_for_workers(3)
        (tmp_path / "go").touch()
        run.result()
    pids = sorted(client.run(os.getpid).values())
    assert sum(client.run(catalogues_built).values()) == built + 1
    assert not client.amm.running()  # It would take an idle worker's copy away.
    client.unregister_worker_plugin(Arrivals.name)
    client.cluster.scale(2)
    wait_for(lambda: len(client.nthreads()) == 2)
    assert sorted(event for event, _ in job.log("shared")) == ["made", "received", "received"]
    assert sorted(int(pid) for _, pid in job.log("shared")) == pids
    xr.testing.assert_allclose(xr.open_zarr(out).h, plfe.regrid(coarse, refine=2))


@pytest.mark.parametrize("victims", [1, 2], ids=["one", "all"])
def test_killed_workers(client, tmp_path, undisturbed, victims):
    job, out = Job(tmp_path), tmp_path / "out.zarr"
    pids = list(client.run(os.getpid).values())
    with held_run(job, out, after=20):
        finished = staged_corners(out, CHUNK)
        for pid in pids[:victims]:
            os.kill(pid, signal.SIGKILL)
    assert contents(out) == undisturbed
    assert_not_repeated(job, finished)
    wait_for(lambda: len({*client.run(os.getpid, on_error="ignore").values()} - {*pids}) == victims)


def test_a_client_killed_at_random_moments(client, tmp_path, undisturbed):
    job, out, rng = Job(tmp_path), tmp_path / "out.zarr", random.Random(5)
    job.set("pause", 0.02)
    solves_when_finished = {}
    for _ in range(4):
        moment = len(job.solved()) + rng.randint(3, 8)
        job.set("hold", moment + 3)
        process = start_client(tmp_path, out, CHUNK, client.scheduler.address)
        wait_for(lambda moment=moment: len(job.solved()) >= moment)
        time.sleep(rng.uniform(0, 0.03))
        kill(process)
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(out)
        assert plfe.verify(out).problems == {".": "unfinished"}
        for corner in staged_corners(out, CHUNK):
            solves_when_finished.setdefault(corner, job.solved().count(corner))
    job.set("hold", None)
    plfe.write(job.build(VALUES, CHUNK), out)
    assert contents(out) == undisturbed
    assert len(solves_when_finished) > 10
    assert solves_when_finished == {c: job.solved().count(c) for c in solves_when_finished}


@contextmanager
def small_disk(client, folder):
    """A real file system with room for 40 files, which grows when the block ends."""
    mount = ["mount", "-t", "tmpfs", "-o", f"size={40 * resource.getpagesize()}", "tmpfs", folder]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a file system needs root on Linux")
    try:
        yield errno.ENOSPC, lambda: subprocess.run(["mount", "-o", "remount,size=9m", folder])
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def small_quota(client, folder):
    """A limit on the size of the workers' files, which only their shards of land get past."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (700, before[1]))
    try:
        yield errno.EFBIG, lambda: client.run(resource.setrlimit, resource.RLIMIT_FSIZE, before)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("limit", [small_disk, small_quota])
def test_a_write_that_fails(client, tmp_path, undisturbed, limit):
    job, out = Job(tmp_path), tmp_path / "disk" / "out.zarr"
    out.parent.mkdir()
    with limit(client, out.parent) as (code, make_room):
        with pytest.raises(OSError) as caught:
            plfe.write(job.build(VALUES, CHUNK), out)
        assert caught.value.errno == code
        assert not out.exists()
        wait_for(
            lambda: (
                not any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values())
            )
        )
        finished = staged_corners(out, CHUNK)
        make_room()
        plfe.write(job.build(VALUES, CHUNK), out)
        assert contents(out) == undisturbed
    if limit is small_disk:
        assert_not_repeated(job, finished)


def test_a_worker_that_joins_late_without_plfe_is_named(client, tmp_path):
    script = "import sys, distributed.cli.dask_worker as w; sys.modules['plfe'] = None; w.main()"
    flags = ["--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    command = [sys.executable, "-c", script, client.scheduler.address, *flags]
    job = Job(tmp_path)
    job.set("hold", 4)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(plfe.write, job.build(VALUES, CHUNK), tmp_path / "out.zarr")
        wait_for(job.solved)
        worker = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        try:
            with pytest.raises(plfe.InputError, match="has no plfe"):
                run.result(timeout=120)
        finally:
            worker.kill()
            worker.wait()
            job.set("hold", None)
    wait_for(lambda: len(client.nthreads()) == 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [("plfe.__version__ = '0.0.1'", "plfe 0.0.1"), ("sys.modules['plfe'] = None", "no plfe")],
)
def test_a_worker_with_another_plfe_is_named(client, tmp_path, change, message):
    address, *_ = client.nthreads()
    undo = f"sys.modules['plfe'] = sys.kept; sys.kept.__version__ = {plfe.__version__!r}"
    client.run(exec, f"import sys, plfe; sys.kept = plfe; {change}", {}, workers=[address])
    try:
        with pytest.raises(plfe.InputError, match=f"worker at {address} has {message}"):
            plfe.write(Job(tmp_path).build(VALUES), tmp_path / "out.zarr")
    finally:
        client.run(exec, f"import sys; {undo}", {}, workers=[address])
    assert not os.listdir(tmp_path)
