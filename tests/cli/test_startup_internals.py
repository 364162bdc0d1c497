"""What cli/startup.py assumes of Dask, pandas and xarray."""

import subprocess
import sys

import xarray as xr

import plfe


def test_dask_still_copies_docstrings_with_the_function_that_is_switched_off():
    program = (
        "from plfe_pipeline.cli.startup import _import_lean; _import_lean(arrow=False)\n"
        "import dask.array, dask.utils\n"
        "assert 'Examples' not in (dask.array.sin.__doc__ or '')\n"
        "assert dask.utils._derived_from.__module__ == 'dask.utils'"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, f"Dask has changed under cli/startup.py.\n{done.stderr}"


def test_a_command_works_while_optional_packages_are_hidden(tmp_path):
    ocean = plfe.demo_ocean((30, 40), steps=2)
    ocean.to_netcdf(tmp_path / "in.nc")
    program = "from plfe_pipeline.cli.main import main; main()"
    words = [sys.executable, "-c", program, "regrid", "in.nc", "out.zarr", "--refine", "2"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, f"A library has changed under cli/startup.py.\n{done.stderr}"
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr").ssh[:, ::2, ::2], ocean.ssh)


def test_a_command_still_converts_units_once_pint_has_been_hidden(tmp_path):
    field = plfe.demo_ocean(depths=[0, 1000]).temperature
    field.to_netcdf(tmp_path / "in.nc")
    (tmp_path / "at.csv").write_text("lon,lat,depth (km)\n-30,30,1\n")
    program = "from plfe_pipeline.cli.main import main; main()"
    words = [sys.executable, "-c", program, "sample", "in.nc", "at.csv", "out.nc", "--quiet"]
    subprocess.run(words, cwd=tmp_path, check=True)
    value = xr.load_dataset(tmp_path / "out.nc").temperature.item()
    assert abs(value - field.sel(lon=-30, lat=30, depth=1000)) < 1e-9
