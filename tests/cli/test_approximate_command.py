import json
import os
import subprocess
import sys

import numpy as np
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from distributed import LocalCluster

from plfe import paper
from plfe_pipeline.cli.main import main
from support.regions import L_VERTICES

LAKE = shapely.Polygon(L_VERTICES)
MODEL = """
import os, signal
import numpy as np
from constants import SCALE

def depth(x, y):
    with open(os.environ["CALLS"], "a+") as log:
        print(os.getpid(), x.size, file=log)
        log.seek(0)
        if str(len(log.readlines())) == os.environ.get("LAST_CALL"):
            os.kill(os.getpid(), signal.SIGKILL)
    return SCALE * np.sin(x * y) / (1 + y**2)

def cone(x, y):
    return np.hypot(x - 0.2, y - 0.3) ** 0.5

def wave(x, y):
    return np.exp(1j * x)

def hollow(x, y):
    return np.where(x > 0.9, np.nan, x)

def broken(x, y):
    return {}["missing"]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "constants.py").write_text("SCALE = 1")
    (tmp_path / "lake.geojson").write_text(json.dumps(LAKE.__geo_interface__))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    yield tmp_path
    for name in ("model", "constants"):
        sys.modules.pop(name, None)


def arguments(line):
    return ["approximate", *line.split(), "--domain", "lake.geojson"]


def invoke(line):
    return CliRunner().invoke(main, arguments(line))


def run(line, **environment):
    command = [sys.executable, "-c", "from plfe_pipeline.cli.main import main; main()"]
    environment = {**os.environ, "DASK_NUM_WORKERS": "1", **environment}
    return subprocess.run(
        command + arguments(line), env=environment, capture_output=True, text=True
    )


def take_calls(folder):
    calls = np.loadtxt(folder / "calls", dtype=int, ndmin=2)
    (folder / "calls").unlink()
    return calls


def assert_holds(array, f):
    x, y = array.x.values, array.y.values[:, None]
    inside = shapely.dwithin(LAKE, shapely.points(*np.broadcast_arrays(x, y)), 1e-14)
    np.testing.assert_allclose(array, np.where(inside, f(x, y), np.nan), atol=1e-11)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("--cells 3,2 --refine 2 --chunks 50", (97, 145)),
        ("--tol 1e-11 --resolution 0.01,0.02", (51, 101)),
        ("--cells 2 --bounds=-1,0,1,1 --refine 1 --parameters 4,1.5,12 --boundary cover", (73, 73)),
    ],
)
def test_the_store_holds_the_function(folder, options, shape):
    result = invoke(f"model:depth out.zarr {options}")
    assert result.exit_code == 0, result.output
    depth = xr.open_zarr("out.zarr").depth
    assert depth.shape == shape and depth.dims == ("y", "x")
    assert_holds(depth, paper.gentle)


def test_a_complex_function_from_a_file_on_another_files_grid(folder):
    xr.Dataset(coords={"x": [0.1, 0.2, 0.9], "y": [0.8, 0.1]}).to_netcdf("grid.nc")
    assert invoke("model.py:wave out.zarr --cells 2 --like grid.nc").exit_code == 0
    assert_holds(xr.open_zarr("out.zarr").wave, lambda x, y: np.exp(1j * x))


def test_workers_sample_a_function_that_they_cannot_import(folder, tmp_path_factory):
    os.chdir(tmp_path_factory.mktemp("elsewhere"))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        os.chdir(folder)
        on_cluster = f"--refine 1 --chunks 100 --scheduler {cluster.scheduler_address}"
        result = run(f"model:depth out.zarr --cells 8 {on_cluster}")
        assert result.returncode == 0, result.stderr
        assert set(take_calls(folder)[:, 0]) == {cluster.workers[0].pid}
        result = run(f"model:cone cone.zarr --tol 1e-10 {on_cluster}")
    assert_holds(xr.open_zarr("out.zarr").depth, paper.gentle)
    assert result.returncode == 0 and "near (x, y) = (0.2, 0.3)" in result.stderr


@pytest.mark.parametrize("scale", [1, 20])
def test_a_killed_run_resumes_unless_the_function_has_changed(folder, scale):
    line = "model:depth out.zarr --cells 8 --refine 1 --chunks 48"
    assert run(line, LAST_CALL="30").returncode != 0 and not (folder / "out.zarr").exists()
    take_calls(folder)
    (folder / "constants.py").write_text(f"SCALE = {scale}")
    result = run(line)
    assert result.returncode == 0, result.stderr
    assert_holds(xr.open_zarr("out.zarr").depth, lambda x, y: scale * paper.gentle(x, y))
    again = take_calls(folder)[:, 1].sum()
    assert invoke(line.replace("out.", "whole.")).exit_code == 0
    whole = take_calls(folder)[:, 1].sum()
    assert again < 0.8 * whole if scale == 1 else again == whole


def test_a_huge_partition_is_planned_without_being_built(folder):
    result = invoke("model:depth out.zarr --cells 20000 --dry-run")
    assert result.exit_code == 0 and "2400001" in result.output.replace(",", "")
    assert not list(folder.glob("out.zarr*")) and len(take_calls(folder)) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model:depth out.zarr", "--cells K"),
        ("model out.zarr --cells 2", "MODULE:FUNCTION"),
        ("absent:f out.zarr --cells 2", "Cannot import absent"),
        ("model:height out.zarr --cells 2", "has no 'height'"),
        ("model:SCALE out.zarr --cells 2", "not a function"),
        ("model:hollow out.zarr --cells 2", "NaN at (x, y)"),
        ("model:broken out.zarr --cells 2", "KeyError"),
        ("model:depth out.zarr --cells two", "K|KX,KY"),
        ("model:depth out.zarr --cells 2 --bounds 0,0,0.5,0.5", "do not contain"),
        ("model:depth out.zarr --tol 2", "tol must"),
        ("model:depth out.zarr --cells 2 --where name", "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(folder, line, message):
    result = invoke(line)
    assert result.exit_code == 2 and message in result.stderr
    assert not list(folder.glob("out.zarr*"))
