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
