"""Tasks write a NetCDF file's chunks where they stay. The library and xarray are the judges."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import fsspec
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started
from plfe_pipeline.io.formats.netcdf_writer import NetcdfWriter
from plfe_pipeline.io.hdf5.blocks import Unfamiliar
from plfe_pipeline.io.hdf5.chunk_index import chunks_between
from plfe_pipeline.io.netcdf.version4 import describe
from plfe_pipeline.io.shards import shard_files, sharding
from plfe_pipeline.io.write.shard_tasks import ShardFile
from support.clients import kill, start_client
from support.jobs import Job, expected, source_values, staged_corners, wait_for

VALUES = source_values()
pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.nc"


@pytest.fixture
def copied(monkeypatch):
    """The variables whose blocks have gone through the library."""
    names, write = [], NetcdfWriter.write

    def logged(self, file, blocks):
        names.extend(blocks)
        write(self, file, blocks)

    monkeypatch.setattr(NetcdfWriter, "write", logged)
    return names


@pytest.fixture(scope="module")
def client():
    with started(ClusterSpec(workers=(2, 2), memory=10**9)) as client:
        yield client


def interrupt(job, out, after=7, **options):
    job.set("fail", len(job.solved()) + after)
    with pytest.raises(RuntimeError, match="told to fail"):
        plfe.write(job.build(VALUES), out, **options)
    job.set("fail", None)


def draft_of(out):
    (draft,) = Path(f"{out}.partial").glob("job-*/*.draft")
    return draft


def spoil(draft, value):
    at = draft.read_bytes().index(np.float64(value).tobytes())
    with open(draft, "r+b") as file:
        file.seek(at)
        file.write(b"!")


def assert_whole(out):
    xr.testing.assert_equal(xr.load_dataset(out), expected(VALUES))
    assert not Path(f"{out}.partial").exists()


def mixed():
    """Lazy and loaded variables of every type, with land, zeros and odd names."""
    noise = np.random.default_rng(0).uniform(1, 99, (5, 31, 43))
    noise[-2:], noise[:, :11, :20] = np.nan, np.nan
    dims = ("time", "lat", "lon")
    whole = xr.Dataset(
        {kind: (dims, np.nan_to_num(noise).astype(kind)) for kind in ("u1", "i2", "i8", "bool")},
        {"time": ("time", np.arange(5.0), {"units": "days since 2000-01-01"})},
    )
    whole["f4"], whole["he\u0301at"] = (dims, noise.astype("f4")), (dims, noise)
    whole["f4"].attrs = {f"note_{n}": "text" for n in range(20)}
    whole["lat_bnds"] = (("lat", "side"), noise[0, :, :2])
    whole["side"] = (("lon",), np.arange(43))  # It has a dimension's name, and is no coordinate.
    whole.coords["lat"] = ("lat", np.arange(31.0), {"bounds": "lat_bnds"})
    lazy = whole.chunk(time=2, lat=11, lon=20).assign(loaded=(dims, noise), name="text")
    lazy.encoding["unlimited_dims"] = ["time"]
    return lazy


def stored_chunks(path):
    with open(path, "rb") as file:
        storages = [variable.storage for variable in describe(file).variables.values()]
        corners = [(each.layout.address, (0,) * len(each.shape), each.shape) for each in storages]
        return [chunk for each in corners for chunk in chunks_between(file, *each)]


def metadata(path):
    with netCDF4.Dataset(path) as file:
        return str(file), [(str(v), v.chunking(), v.filters()) for v in file.variables.values()]


def test_the_file_is_the_one_that_the_library_would_have_written(tmp_path, out, copied):
    dataset = mixed()
    assert plfe.write(dataset, out).stored_bytes == out.stat().st_size
    assert not copied
    wanted = dataset.rename({"he\u0301at": "héat"})
    xr.testing.assert_equal(xr.load_dataset(out, decode_times=False), wanted)
    plfe.write(dataset, "memory://draft/out.nc")  # An object store's file is made by the library.
    assert copied
    remote = fsspec.filesystem("memory").store.pop("/draft/out.nc")
    (tmp_path / "library.nc").write_bytes(remote.getvalue())
    assert metadata(out) == metadata(tmp_path / "library.nc")


@pytest.mark.parametrize("count", [1, 64, 65, 64 * 64 + 1])
def test_an_index_of_any_depth_is_searched_and_extended_by_hdf5(out, copied, monkeypatch, count):
    monkeypatch.setattr(sharding, "_CHUNK_POINTS", 6)
    values = np.arange(count * 6.0).reshape(count, 2, 3)
    dataset = xr.Dataset({"h": (("time", "lat", "lon"), values)}).chunk(time=100)
    dataset.encoding["unlimited_dims"] = ["time"]
    plfe.write(dataset, out)
    assert not copied
    assert len(stored_chunks(out)) == count
    with netCDF4.Dataset(out, "a") as file:
        file["h"][count : count + 200] = -np.ones((200, 2, 3))
        file.createVariable("more", "f8", ("lat", "lon"))[:] = 5
        file.history = "extended " * 999
    with xr.open_dataset(out) as stored:
        np.testing.assert_array_equal(stored.h, np.concatenate([values, -np.ones((200, 2, 3))]))
        assert (stored.more == 5).all()


@pytest.mark.parametrize("land", [0.25, 0.75])
def test_land_takes_no_room_and_a_file_that_is_mostly_land_is_short(out, copied, land):
    values = np.ones((4096, 512), "f4")
    values[: int(4096 * land)] = np.nan
    plfe.write(xr.DataArray(da.from_array(values, chunks=512), dims=("y", "x"), name="h"), out)
    np.testing.assert_array_equal(xr.load_dataarray(out), values)
    size = out.stat().st_size if land > 0.5 else 512 * out.stat().st_blocks
    assert size < (1.03 - land) * values.nbytes
    assert bool(copied) == (land > 0.5)


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_the_disk_needs_room_for_the_file_alone(out, share):
    steps = int(share * shutil.disk_usage(out.parent).free / 2**25)
    field = xr.DataArray(da.zeros((steps, 2048, 2048), chunks=(1, -1, -1)))
    assert bool(plfe.write(field, out, dry_run=True).refusals) == (share > 1)


def test_no_two_shards_share_a_page(job, out):
    plfe.write(job.build(VALUES, (13, 17)), out)
    pages = [
        page
        for chunk in stored_chunks(out)
        for page in range(chunk.address // 4096, (chunk.address + chunk.size - 1) // 4096 + 1)
    ]
    assert len(pages) == len({*pages}) > 40


@pytest.mark.parametrize("mishap", ["spoilt", "cut", "lost"])
def test_what_the_draft_lost_meanwhile_is_made_again(job, out, copied, mishap):
    interrupt(job, out, after=7)
    wet = [c for c in job.solved() if c not in ("0,0", "0,20")]
    land = 2 * (7 - len(wet))
    if mishap == "spoilt":
        spoil(draft_of(out), 2 * VALUES[tuple(map(int, wet[0].split(",")))])
    elif mishap == "cut":
        os.truncate(draft_of(out), 99)
    else:
        draft_of(out).unlink()
    assert plfe.write(job.build(VALUES), out).resumed == (13 if mishap == "spoilt" else land)
    assert_whole(out)
    assert not copied


def test_damage_during_the_run_is_an_error_that_the_next_run_mends(job, out, monkeypatch):
    put = ShardFile.__call__

    def spoiling(self, block):
        receipt = put(self, block)
        if self.name == "twice/c/1/1":
            spoil(draft_of(out), 2 * VALUES[25, 25])
        return receipt

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"twice/c/1/1 .* damaged"):
        patch.setattr(ShardFile, "__call__", spoiling)
        plfe.write(job.build(VALUES), out)
    assert not out.exists()
    assert plfe.write(job.build(VALUES), out).resumed == 23
    assert_whole(out)


@pytest.mark.parametrize(("first", "then"), [(None, 3), (3, None)])
def test_a_run_resumes_with_another_compression(job, out, first, then):
    interrupt(job, out, compress=first)
    assert plfe.write(job.build(VALUES), out, compress=then).resumed == 14
    assert_whole(out)
    with netCDF4.Dataset(out) as file:
        assert file["twice"].filters()["complevel"] == (then or 0)


def test_a_checkpoint_that_knows_nothing_of_drafts_is_resumed(job, out):
    interrupt(job, out, compress=1)  # These are the shards that every run used to stage.
    (path,) = Path(f"{out}.partial").glob("job-*/run.json")
    record = json.loads(path.read_text())
    path.write_text(json.dumps({k: v for k, v in record.items() if k not in ("draft", "starts")}))
    assert plfe.write(job.build(VALUES), out).resumed == 14
    assert_whole(out)


@pytest.mark.parametrize("length", [300, 90_000])
def test_a_resumed_run_has_its_own_attributes_however_long(job, out, copied, length):
    interrupt(job, out)
    assert plfe.write(job.build(VALUES).assign_attrs(history="h" * length), out).resumed == 14
    assert_whole(out)
    assert xr.load_dataset(out).history == "h" * length
    assert bool(copied) == (length > 300)


def test_a_run_that_stops_as_it_finishes_loses_nothing(job, out, monkeypatch):
    def full(_):
        raise OSError("no room")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no room"):
        patch.setattr(os, "fsync", full)
        plfe.write(job.build(VALUES), out)
    assert not out.exists()
    assert plfe.write(job.build(VALUES), out).resumed == 24
    assert_whole(out)


def test_a_library_that_writes_an_unfamiliar_header_fills_the_file_itself(
    job, out, copied, monkeypatch
):
    def unfamiliar(*_):
        raise Unfamiliar

    monkeypatch.setattr("plfe_pipeline.io.formats.netcdf_writer.Header", unfamiliar)
    plfe.write(job.build(VALUES), out)
    assert_whole(out)
    assert copied


def test_the_leftover_task_of_an_abandoned_attempt_reaches_no_later_file(job, out, monkeypatch):
    put, leftovers = ShardFile.__call__, []

    def haunted(self, block):
        receipt = put(self, block)
        leftovers.append(self)
        if len(leftovers) > 14:  # The second attempt has begun.
            with pytest.raises(FileNotFoundError):
                put(leftovers[0], np.full((20, 20), 7.0))
        return receipt

    monkeypatch.setattr(ShardFile, "__call__", haunted)
    interrupt(job, out)
    next(Path(f"{out}.partial").glob("job-*/run.json")).unlink()
    assert plfe.write(job.build(VALUES, (30, 40)), out).resumed == 0
    with pytest.raises(plfe.InputError):
        put(leftovers[-1], np.zeros((30, 40)))
    assert_whole(out)


def test_an_array_that_is_made_from_another_reads_it_in_the_draft(job, out, copied):
    result = job.build(VALUES)
    plfe.write(result.assign(rows=result.twice.sum("x")), out)
    np.testing.assert_allclose(xr.load_dataset(out).rows, 2 * np.nansum(VALUES, axis=1))
    assert len(job.solved()) == 12
    assert not copied


def test_on_a_cluster_the_client_touches_no_values(client, out, copied, monkeypatch):
    monkeypatch.setattr(shard_files, "_BYTES_A_TASK", 2**22)
    field = xr.DataArray(da.random.default_rng(0).random((64, 256, 512), chunks=(2, -1, -1)))
    plfe.write(field[:1], out)  # The imports are read now.
    before = psutil.Process().io_counters()
    plfe.write(field, out, overwrite=True)
    after = psutil.Process().io_counters()
    moved = after.read_chars - before.read_chars + after.write_chars - before.write_chars
    assert moved < 0.1 * field.nbytes
    np.testing.assert_array_equal(xr.load_dataarray(out), field)


def test_a_client_and_its_workers_killed_at_random_moments(client, tmp_path, out, copied):
    job, rng, solves_when_finished = Job(tmp_path), random.Random(5), {}
    job.set("pause", 0.02)
    for _ in range(3):
        client.wait_for_workers(2)
        pids, moment = client.run(os.getpid).values(), len(job.solved()) + rng.randint(5, 9)
        job.set("hold", moment + 3)
        process = start_client(tmp_path, out, (10, 10), client.scheduler.address)
        wait_for(lambda moment=moment: len(job.solved()) >= moment)
        time.sleep(rng.uniform(0, 0.03))
        kill(process)
        os.kill(victim := rng.choice([*pids]), signal.SIGKILL)
        job.set("hold", None)
        wait_for(
            lambda v=victim: len({*client.run(os.getpid, on_error="ignore").values()} - {v}) == 2
        )
        assert not out.exists()
        for corner in staged_corners(out, (10, 10)):
            solves_when_finished.setdefault(corner, job.solved().count(corner))
    plfe.write(job.build(VALUES, (10, 10)), out)
    assert_whole(out)
    assert not copied
    assert len(solves_when_finished) > 8
    assert solves_when_finished == {c: job.solved().count(c) for c in solves_when_finished}


def test_a_disk_that_fills_keeps_the_old_file_and_the_finished_chunks(job, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=160k", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a file system needs root on Linux")
    try:
        (out := disk / "out.nc").write_text("old")
        with pytest.raises(OSError) as caught:
            plfe.write(job.build(VALUES), out, overwrite=True)
        assert (caught.value.errno, out.read_text()) == (errno.ENOSPC, "old")
        subprocess.run(["mount", "-o", "remount,size=9m", disk], check=True)
        assert plfe.write(job.build(VALUES), out, overwrite=True).resumed > 10
        assert_whole(out)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
