import re
import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from PIL import Image

import plfe
from plfe.display import colours, png
from plfe_pipeline.cli.main import main


def demo(*arguments):
    return CliRunner().invoke(main, ["demo", *map(str, arguments)])


def printed_errors(output, method):
    return [float(word) for word in re.search(f"(?m)^{method} +(\\d.*)$", output)[1].split()]


def test_the_demo_prints_the_true_error_of_its_store_and_can_be_run_twice(tmp_path):
    result = demo(tmp_path)
    assert result.exit_code == 0, result.output
    fine = xr.open_zarr(tmp_path / "ocean.zarr").ssh
    source = xr.open_dataset(tmp_path / "ocean.nc").ssh.load()
    np.testing.assert_array_equal(fine[::4, ::4], source)
    error = abs(fine - plfe.demo_ocean(source.shape, truth_at=fine).ssh)
    ours = printed_errors(result.stdout, "plfe")
    assert max(ours) == pytest.approx(float(error.max()), rel=0.05)
    for peer in ("bilinear", "cubic spline, nearest fill", "cubic spline, Laplace fill"):
        assert all(np.less(ours, printed_errors(result.stdout, peer)))
    assert Image.open(tmp_path / "ocean.png").width > 1000

    again = demo(tmp_path, "--quiet")
    assert (again.exit_code, again.output) == (0, "")


def test_without_matplotlib_there_is_still_a_picture(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.colors", None)
    assert "plot extra" in demo(tmp_path).stdout
    panels = np.split(np.asarray(Image.open(tmp_path / "ocean.png")), 3, axis=1)
    land = xr.open_zarr(tmp_path / "ocean.zarr").ssh.isnull().values[::-1]
    for panel in panels:
        np.testing.assert_array_equal((panel[8:-8, 8:-8] == png.rgb(colours.LAND)).all(-1), land)
    assert (panels[1] == png.rgb(colours.KINDS["coast"])).all(-1).any()


@pytest.mark.parametrize("name", ["ocean.nc", "ocean.png", "ocean.zarr"])
def test_files_that_are_not_the_demos_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = demo(tmp_path)
    assert result.exit_code == 2 and name in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert demo(tmp_path / name).exit_code == 2


def test_a_dry_run_writes_nothing(tmp_path):
    assert "769" in demo(tmp_path / "new", "--dry-run").stdout
    assert not list(tmp_path.iterdir())
