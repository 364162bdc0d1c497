"""The shared flags, the exit codes and the signals, through `plfe regrid`."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import LocalCluster

import plfe
from plfe_pipeline.cli.main import COMMANDS, main
from support.jobs import contents, wait_for

PLFE = str(Path(sys.executable).with_name("plfe"))
JOB = ["regrid", "in.nc", "out.zarr", "--refine", "3"]
LONG_JOB = [*JOB, "--chunks", "10"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plfe.demo_ocean().to_netcdf("in.nc")


def run(*args):
    return CliRunner().invoke(main, args, catch_exceptions=False)


def assert_right(path="out.zarr"):
    expected = plfe.regrid(plfe.demo_ocean(), refine=3).ssh
    np.testing.assert_allclose(xr.open_zarr(path, chunks=None).ssh, expected, rtol=0, atol=1e-12)


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from plfe_pipeline.cli.main import main\n"
        "main(['--help'], standalone_mode=False)\n"
        "assert not {'numpy', 'xarray', 'dask', 'numba'} & {*sys.modules}"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert all(name in printed for name in COMMANDS)


def test_the_summary_goes_to_standard_output_unless_quiet():
    result = run(*JOB)
    assert result.exit_code == 0
    assert result.stdout.startswith("Wrote out.zarr")
    assert "289 × 385" in result.stdout
    assert run(*JOB, "--overwrite", "--quiet").output == ""
    assert_right()


def test_a_dry_run_starts_nothing_and_writes_nothing():
    Path("c.yaml").write_text("kind: slurm\nworkers: 500\nmemory: 3GB\nthreads: 2\nhost: 127.0.0.1")
    result = run(*JOB[:-1], "10000", "--cluster", "c.yaml", "--dry-run")
    assert result.exit_code == 0
    for part in ("960001 × 1280001", "9.83 TB", "Tasks:", "2 threads and a limit of 3 GB"):
        assert part in result.stdout
    assert sorted(os.listdir()) == ["c.yaml", "in.nc"]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([*JOB, "--memory-limit", "lots"], "such as 4GB"),
        ([*JOB, "--memory-limit", "100MB", "--workers", "2"], "limit is 100 MB"),
        ([*JOB, "--scheduler", "tcp://127.0.0.1:8786", "--workers", "2"], "Give one"),
        ([*JOB, "--scheduler", "pigeon://loft"], "Cannot reach"),
        ([*JOB, "--cluster", "absent.yaml"], "absent.yaml"),
        ([*JOB[:-1], "10000"], "disk space"),
        (["regrid", "in.nc", "in.nc", "--refine", "2", "--overwrite"], "is the input"),
        (["regrid", "in.nc", "in.nc/a.zarr", "--refine", "2"], "inside"),
        (["regrid", "in.nc", "out", "--refine", "2"], ".zarr"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(args, message):
    before = contents(".")
    result = run(*args)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert os.listdir() == ["in.nc"]
    assert contents(".") == before


def test_joining_a_running_scheduler():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        assert run(*JOB, "--scheduler", cluster.scheduler_address).exit_code == 0
        assert cluster.workers[0].state.executed_count > 0
    assert_right()


def test_losing_the_scheduler_gives_one_message_and_keeps_the_work():
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with ThreadPoolExecutor(1) as pool:
        with LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, **loopback
        ) as cluster:
            command = [PLFE, *LONG_JOB, "--quiet", "--scheduler", cluster.scheduler_address]
            done = pool.submit(subprocess.run, command, capture_output=True, text=True, timeout=120)
            wait_for(lambda: list(Path().glob("out.zarr.partial/*/store/ssh/c/*/?")))
        result = done.result()
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert result.stderr.rstrip().endswith("again to resume.")


@pytest.mark.parametrize(
    ("stop", "flags"), [(signal.SIGTERM, []), (signal.SIGINT, ["--workers", "1"])]
)
def test_a_signal_stops_cleanly_and_the_same_command_resumes(stop, flags):
    process = subprocess.Popen(
        [PLFE, *LONG_JOB, *flags, "--quiet"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(lambda: len(list(Path().glob("out.zarr.partial/*/store/ssh/c/*/*"))) > 4)
        os.killpg(process.pid, stop)  # As a terminal or a batch system does.
        lines = process.communicate(timeout=60)[1].splitlines()
    finally:
        process.kill()
    assert process.returncode == 128 + stop
    assert lines[0] == "Stopped."
    assert len(lines) == 2
    assert "again to resume" in lines[1]
    assert not Path("out.zarr").exists()
    assert run("verify", "out.zarr").exit_code == 1
    assert "resumed from an earlier run" in run(*LONG_JOB).stdout
    assert_right()
