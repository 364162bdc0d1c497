"""What a small job imports, as a process of its own. Its time is in the benchmarks."""

import gc
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import plfe
from support.commands import command

PROGRAM = """
import atexit, pathlib, sys
loaded = lambda: " ".join(name for name, module in sys.modules.items() if module)
atexit.register(lambda: pathlib.Path("modules.txt").write_text(loaded()))
from plfe_pipeline.cli.main import main
main()
"""
UNUSED = {
    "distributed",
    "pint",
    "jinja2",
    "matplotlib",
    "rasterio",
    "scipy.fft",
    "scipy.linalg",
    "scipy.sparse",
    "shapely",
}


@pytest.fixture(autouse=True)
def ocean(tmp_path, monkeypatch):
    """With names and with bounds in time, which take other paths through pandas and Dask."""
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2020-01-01", periods=3).to_numpy()
    ocean = plfe.demo_ocean()[["ssh"]].expand_dims(model=["a", "b"], time=days[:2])
    ocean["time_bnds"] = ("time", "side"), np.stack([days[:2], days[1:]], axis=1)
    ocean.time.attrs["bounds"] = "time_bnds"
    ocean.time.encoding["units"] = "days since 2020-01-01"
    return ocean


def imported_by(*words):
    command(*words)  # Compiles whatever the cache lacks.
    done = subprocess.run([sys.executable, "-c", PROGRAM, *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    with open("modules.txt") as file:
        return set(file.read().split())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("source", "out", "unused"),
    [
        ("in.nc", "out.zarr", set()),
        ("classic.nc", "out.nc", {"zarr"}),
        ("in.zarr", "out.zarr", {"netCDF4"}),
    ],
)
def test_a_small_regrid_imports_only_what_it_uses(ocean, source, out, unused):
    if source.endswith(".zarr"):
        ocean.assign_coords(model=ocean.model.astype(object)).to_zarr(source)
    else:
        ocean.to_netcdf(source, format="NETCDF3_64BIT" if "classic" in source else "NETCDF4")
    modules = imported_by("regrid", source, out, "--refine", "2", "--overwrite", "--quiet")
    assert "dask.array" in modules
    assert not modules & {*UNUSED, "pyarrow", *unused}
    with xr.open_dataset(out) as result:
        xr.testing.assert_allclose(result.ssh[..., ::2, ::2], ocean.ssh, rtol=0, atol=1e-9)
        np.testing.assert_array_equal(result.time_bnds, ocean.time_bnds)


def test_a_table_with_text_is_still_read_from_parquet(ocean):
    ocean = ocean.ssh[0, 0].reset_coords(drop=True)
    ocean.to_netcdf("in.nc")
    nodes = ocean.to_series().dropna()[::1000].rename("truth").reset_index().assign(ship="Fram")
    nodes.to_parquet("points.parquet")
    modules = imported_by("sample", "in.nc", "points.parquet", "out.csv", "--overwrite", "--quiet")
    assert not modules & UNUSED
    result = pd.read_csv("out.csv")
    np.testing.assert_allclose(result.ssh, nodes.truth, rtol=0, atol=1e-9)
    assert set(result.ship) == {"Fram"}


def test_the_users_own_code_finds_the_libraries_whole(tmp_path):
    (tmp_path / "whole.py").write_text(
        "def f(x, y):\n"
        "    import dask.array, distributed, pandas\n"
        "    assert pandas.array([1], 'int64[pyarrow]')[0] == 1\n"
        "    assert 'Examples' in dask.array.sin.__doc__\n"
        "    return x + y\n"
    )
    (tmp_path / "box.geojson").write_text(
        '{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]]}'
    )
    job = ["approximate", "whole.py:f", "out.nc", "--domain", "box.geojson", "--cells", "2"]
    subprocess.run([sys.executable, "-c", PROGRAM, *job], check=True)
    with xr.open_dataset("out.nc") as result:
        assert abs(result.f - result.x - result.y).max(skipna=False) < 1e-11


def test_a_command_inside_another_program_leaves_its_interpreter_alone(ocean, monkeypatch):
    ocean.to_netcdf("in.nc")
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    before = gc.get_threshold(), gc.get_freeze_count()
    command("regrid", "in.nc", "out.zarr", "--refine", "2", "--dry-run")
    assert (gc.get_threshold(), gc.get_freeze_count()) == before
    assert sys.modules.get("distributed", "absent") is not None
