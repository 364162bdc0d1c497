import inspect
import subprocess
import sys

import pytest
import xarray as xr

import plfe


def python(code):
    result = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@pytest.mark.parametrize(
    "imports",
    [
        "import xarray, plfe",
        "import plfe, importlib.util as u; assert u.find_spec('xarray'); import xarray",
    ],
)
def test_the_accessor_is_there_whichever_import_comes_first(imports):
    python(
        f"{imports}; xarray.Dataset().plfe; xarray.DataArray().plfe\n"
        "from importlib.resources import files; assert (files('xarray') / 'py.typed').is_file()"
    )


def test_importing_plfe_loads_nothing_heavy():
    heavy = {"numpy", "xarray", "dask", "matplotlib", "bokeh", "panel", "holoviews"}
    python(f"import sys, plfe; assert not {heavy} & set(sys.modules)")


def test_the_operations_load_no_plotting_library():
    python(
        "import sys, plfe; [getattr(plfe, name) for name in plfe.__all__]\n"
        "assert not {'matplotlib', 'bokeh', 'panel', 'holoviews'} & set(sys.modules)"
    )


def test_methods_are_the_public_functions():
    ocean = plfe.demo_ocean((30, 40))
    xr.testing.assert_identical(ocean.plfe.regrid(refine=2), plfe.regrid(ocean, refine=2))
    assert ocean.ssh.plfe.integrate() == plfe.integrate(ocean.ssh)
    methods = [name for name in dir(ocean.plfe) if not name.startswith("_")]
    assert {"regrid", "sample", "gradient", "integrate", "partition", "assimilate"} < {*methods}
    for name in methods:
        assert inspect.getdoc(getattr(ocean.plfe, name)) == inspect.getdoc(getattr(plfe, name))
