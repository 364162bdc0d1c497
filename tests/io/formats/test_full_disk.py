"""A limit on the size of a file stands for a disk that fills as the output is finished."""

import os
import resource
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import plfe


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("share", [0.999999, 0.999, 0.9, 0.5])
@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.csv"])
def test_a_file_that_does_not_fit_is_an_error_and_the_old_one_stays(tmp_path, name, share):
    axes = {"lat": np.arange(300) / 10, "lon": np.arange(270) / 10}
    field = xr.DataArray(np.random.default_rng(0).normal(size=(300, 270)), axes, name="h")
    field = field.where(field.lat > 12).chunk(100)
    out = tmp_path / name
    plfe.write(field, out)
    good = out.read_bytes()
    with room_for(int(share * len(good))), pytest.raises(OSError):
        plfe.write(field, out, overwrite=True)
    assert out.read_bytes() == good
    assert {*os.listdir(tmp_path)} <= {name, f"{name}.partial"}
