"""Interrupted runs, in one process. tests/engine/run/test_failures.py kills real ones."""

import importlib
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import plfe
from plfe_pipeline.engine.memory.budget import Worker, planning_for
from plfe_pipeline.io.resume.job_identity import Origins
from plfe_pipeline.io.resume.runs import read_run
from plfe_pipeline.io.write.shard_tasks import ShardFile
from support.jobs import contents, expected, source_values, wait_for

VALUES = source_values()
pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")


def interrupt(job, result, out, after=7, **options):
    job.set("fail", len(job.solved()) + after)
    with pytest.raises(RuntimeError, match="told to fail") as caught:
        plfe.write(result, out, **options)
    job.set("fail", None)
    return caught.value


def staged(out):
    return sorted(Path(f"{out}.partial").glob("job-*/store/twice/c/*/*"))


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".tif"])
def test_a_run_resumes_where_it_stopped(job, tmp_path, suffix):
    out = tmp_path / f"out{suffix}"
    error = interrupt(job, job.build(VALUES), out)
    assert "14 of 24 chunks are kept" in error.__notes__[0]
    assert not out.exists()
    assert plfe.write(job.build(VALUES), out, dry_run=True).tasks == 5
    assert plfe.write(job.build(VALUES.copy()), out).resumed == 14
    assert len(job.solved()) == 12
    assert not Path(f"{out}.partial").exists()
    plfe.write(job.build(VALUES), tmp_path / f"calm{suffix}")
    if suffix == ".nc":
        xr.testing.assert_equal(xr.load_dataset(out), expected(VALUES))
    elif suffix == ".tif":
        assert out.read_bytes() == (tmp_path / "calm.tif").read_bytes()
    else:
        assert contents(out) == contents(tmp_path / "calm.zarr")


@pytest.mark.parametrize("chunk", [(10, 10), (40, 40), (7, 33)])
def test_a_run_resumes_with_other_chunks_as_under_another_memory_limit(job, tmp_path, chunk):
    interrupt(job, job.build(VALUES), tmp_path / "out.zarr")
    assert plfe.write(job.build(VALUES, chunk), tmp_path / "out.zarr").resumed == 14
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), expected(VALUES))


def test_shards_that_were_damaged_or_lost_meanwhile_are_made_again(job, tmp_path):
    out = tmp_path / "out.zarr"
    interrupt(job, job.build(VALUES), out)
    cut, flipped, lost, *_ = staged(out)
    cut.write_bytes(cut.read_bytes()[:-9])
    time.sleep(0.02)
    flipped.write_bytes(flipped.read_bytes()[:99] + b"damage" + flipped.read_bytes()[105:])
    lost.unlink()
    Path(f"{lost}.0.draft").write_bytes(b"half a shard")
    assert plfe.write(job.build(VALUES), out).resumed == 11
    xr.testing.assert_equal(xr.open_zarr(out), expected(VALUES))
    assert not [name for name in contents(out) if "draft" in name]


@pytest.mark.parametrize("change", ["values", "parameters", "version"])
def test_a_changed_job_starts_afresh(job, tmp_path, monkeypatch, change):
    out = tmp_path / "out.zarr"
    interrupt(job, job.build(VALUES), out)
    values = source_values(seed=1) if change == "values" else VALUES
    if change == "version":
        monkeypatch.setattr("plfe_pipeline.io.resume.job_identity.__version__", "99")
    with pytest.warns(plfe.PlfeWarning, match="afresh"):
        report = plfe.write(job.build(values, identity=(change == "parameters") or "job"), out)
    assert report.resumed == 0
    xr.testing.assert_equal(xr.open_zarr(out), expected(values))


def test_a_slip_in_the_parameters_loses_no_work(job, tmp_path):
    out = tmp_path / "out.zarr"
    interrupt(job, job.build(VALUES), out)
    with pytest.warns(plfe.PlfeWarning, match="earlier work stays"):
        interrupt(job, job.build(VALUES, identity="slip"), out, after=2)
    assert plfe.write(job.build(VALUES), out).resumed == 14


OPENERS = {
    "plfe": lambda path: plfe.open_dataset(path).h.data,
    "xarray": lambda path: xr.open_zarr(path).h.data,
    "dask": lambda path: da.from_zarr(str(path / "h")),
    "persisted": lambda path: (xr.open_zarr(path).h + 0).data.persist(),
}


@pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)
def test_a_zarr_chunk_rewritten_in_place_is_a_changed_input(job, tmp_path, opener):
    source, out = tmp_path / "in.zarr", tmp_path / "out.zarr"
    xr.Dataset({"h": (("y", "x"), VALUES)}).chunk(30).to_zarr(source, zarr_format=2)
    interrupt(job, job.build(opener(source)), out, after=5)
    interrupt(job, job.build(opener(source)), out, after=6)
    assert read_run(out).done == 22
    times = os.stat(source)
    zarr.open_array(source / "h")[20:] = 1.0
    os.utime(source, ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.warns(plfe.PlfeWarning, match="afresh"):
        plfe.write(job.build(opener(source)), out)
    assert (xr.open_zarr(out).twice[20:] == 2).all()


def test_an_edited_function_is_a_changed_input(job, tmp_path, monkeypatch):
    def source(factor):
        text = f"def helper(b):\n    return {factor} * b\ndef scale(b):\n    return helper(b)\n"
        (tmp_path / "edited.py").write_text(text)
        module = importlib.reload(importlib.import_module("edited"))
        return da.from_array(VALUES, chunks=20).map_blocks(module.scale)

    monkeypatch.syspath_prepend(tmp_path)
    interrupt(job, job.build(source(1)), tmp_path / "out.zarr")
    with pytest.warns(plfe.PlfeWarning, match="afresh"):
        plfe.write(job.build(source(10)), tmp_path / "out.zarr")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr"), expected(10 * VALUES))


def test_a_job_with_no_stable_identity_says_so_and_keeps_nothing(job, tmp_path):
    result, out = job.build(VALUES, identity=None), tmp_path / "out.zarr"
    with pytest.warns(plfe.PlfeWarning, match="starts afresh and cannot be resumed"):
        interrupt(job, result, out)
    assert not Path(f"{out}.partial").exists()


def test_a_failure_before_any_chunk_leaves_nothing(job, tmp_path):
    interrupt(job, job.build(VALUES), tmp_path / "out.zarr", after=0)
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_the_old_output_stays_until_the_new_one_is_whole(job, tmp_path, suffix):
    out, old = tmp_path / f"out{suffix}", expected(source_values(seed=1))
    plfe.write(old, out)
    interrupt(job, job.build(VALUES), out, overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(out), old)
    assert plfe.write(job.build(VALUES), out, overwrite=True).resumed == 14
    xr.testing.assert_equal(xr.load_dataset(out), expected(VALUES))


def test_a_kill_between_the_two_renames_gives_the_old_store_back(job, tmp_path):
    out, old = tmp_path / "out.zarr", expected(source_values(seed=1))
    plfe.write(old, out)
    interrupt(job, job.build(VALUES), out, overwrite=True)
    out.rename(tmp_path / "out.zarr.partial/replaced")
    with pytest.raises(plfe.InputError, match="exists"):
        plfe.write(job.build(VALUES), out)
    xr.testing.assert_equal(xr.load_dataset(out), old)


@pytest.fixture
def held_run(job, tmp_path):
    """A run from a file, in another thread, that waits after five tiles until it is let go."""
    xr.Dataset({"h": (("y", "x"), VALUES)}).to_netcdf(tmp_path / "in.nc")
    result = job.build(plfe.open_dataset(tmp_path / "in.nc").h.data)
    job.set("hold", 5)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(plfe.write, result, tmp_path / "out.zarr")
        wait_for(lambda: len(job.solved()) == 5)
        yield run
        job.set("hold", 99)


def test_a_second_run_is_refused_and_an_onlooker_sees_progress(job, tmp_path, held_run):
    out = tmp_path / "out.zarr"
    with pytest.raises(plfe.InputError, match=f"Another run .process {os.getpid()}"):
        plfe.write(expected(-VALUES), out, overwrite=True)
    wait_for(lambda: read_run(out).done == 10)
    state = read_run(out)
    assert (state.running, state.total) == (True, 24)
    assert state.seconds_left == pytest.approx(14 / state.rate)
    chunks = state.variables["twice"]
    rows, columns = np.nonzero(chunks.finished)
    corners = {
        f"{y},{x}" for y, x in zip(chunks.edges[0][rows], chunks.edges[1][columns], strict=True)
    }
    assert corners == set(job.solved())
    assert "being written" in str(plfe.verify(out))
    job.set("hold", None)
    held_run.result()
    xr.testing.assert_equal(xr.open_zarr(out), expected(VALUES))
    assert read_run(out) is None


def test_a_run_with_its_own_process_ids_is_refused_too(tmp_path, held_run):
    container = ["unshare", "--pid", "--fork", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"]).returncode:
        pytest.skip("a PID namespace needs root on Linux")
    script = "import sys, plfe, xarray; plfe.write(xarray.Dataset(), sys.argv[1])"
    command = [*container, sys.executable, "-c", script, tmp_path / "out.zarr"]
    assert "Another run" in subprocess.run(command, capture_output=True, text=True).stderr


def test_an_input_that_changes_during_the_run_gives_no_output(job, tmp_path, held_run):
    os.utime(tmp_path / "in.nc", (1, 1))
    job.set("hold", None)
    with pytest.raises(plfe.InputError, match="input changed"):
        held_run.result()
    assert not list(tmp_path.glob("out*"))


def test_runs_that_start_together_leave_one_whole_result(tmp_path):
    out, start = tmp_path / "out.zarr", threading.Barrier(4)

    def race(value):
        start.wait()
        try:
            plfe.write(xr.DataArray(da.full((40, 40), value, chunks=10), name="field"), out)
        except plfe.InputError:
            return None
        return value

    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(race, [1.0, 2.0, 3.0, 4.0]))
    assert (xr.open_zarr(out).field == winner).all()
    assert plfe.verify(out)


@pytest.mark.parametrize(("age", "blocks"), [(5, True), (100, False)])
@pytest.mark.parametrize("host", ["elsewhere", socket.gethostname()], ids=["machine", "container"])
def test_a_claim_from_elsewhere_holds_until_it_falls_silent(job, tmp_path, age, blocks, host):
    claims = tmp_path / "out.zarr.partial/claims"
    claims.mkdir(parents=True)
    claim = {"host": host, "pid_space": "other", "pid": 1, "started": 0, "time": time.time() - age}
    (claims / "other").write_text(json.dumps(claim))
    if blocks:
        with pytest.raises(plfe.InputError, match=f"on {host}"):
            plfe.write(job.build(VALUES), tmp_path / "out.zarr")
    else:
        assert plfe.write(job.build(VALUES), tmp_path / "out.zarr").chunks == 24


def test_shards_whose_receipts_never_came_are_counted_as_kept(job, tmp_path, monkeypatch):
    out, put = tmp_path / "out.zarr", ShardFile.__call__

    def interrupted(self, block):
        receipt = put(self, block)
        if self.name == "thrice/c/1/1":
            raise RuntimeError("stopped")
        return receipt

    with monkeypatch.context() as patch:
        patch.setattr(ShardFile, "__call__", interrupted)
        with pytest.raises(RuntimeError) as caught:
            plfe.write(job.build(VALUES), out)
    kept = 2 * len(job.solved())
    assert caught.value.__notes__[0].startswith(f"{kept} of 24 chunks are kept")
    assert plfe.write(job.build(VALUES), out).resumed == kept


@pytest.mark.parametrize(
    "blanking",
    [
        lambda field, edge: {"domain": plfe.Domain.box(0, 0, edge, 20)},
        lambda field, edge: {"target_mask": field.x + field.y < edge},
        lambda field, edge: {"target_mask": (field.x + field.y < edge).chunk(9)},
    ],
    ids=["domain", "mask", "lazy mask"],
)
def test_a_blanked_result_is_the_same_job_in_other_chunks(blanking):
    field = xr.DataArray(VALUES, {"y": np.arange(60.0), "x": np.arange(80.0)})

    def job_of(chunks, edge=30, field=field):
        result = plfe.regrid(field.chunk(25), like=field, chunks=chunks, **blanking(field, edge))
        return Origins.of({"field": result.data}).job()

    assert job_of(16) == job_of(32)
    assert len({None, job_of(16), job_of(16, edge=31), job_of(16, field=field + 1)}) == 4


def test_a_gradient_over_the_poles_is_the_same_job_on_other_workers():
    coords = {"lat": np.linspace(-90, 90, 901), "lon": np.arange(0, 360, 0.2)}
    field = xr.DataArray(0.0, coords, ("lat", "lon")).chunk(500)
    slopes = []
    for worker in (Worker(6 * 10**8, 1, 2), Worker(8 * 10**9, 1, 2)):
        with planning_for(worker):
            slopes.append(plfe.gradient(field).d_dx.data)
    assert slopes[0].chunks != slopes[1].chunks
    assert len({Origins.of({"d_dx": slope}).job() for slope in slopes} - {None}) == 1
