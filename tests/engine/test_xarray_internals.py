"""A failure here means that xarray has changed, and engine/xarray_internals.py must follow it."""

import numpy as np
import pytest
import xarray as xr
from xarray.backends import CachingFileManager

from plfe_pipeline.engine.dask_internals import wrapped_object
from plfe_pipeline.engine.xarray_internals import backend_array, managed_file, stored_chunk


@pytest.mark.parametrize(
    ("name", "encoding", "chunk"),
    [
        ("a.nc", {"chunksizes": (2, 3), "scale_factor": 0.5}, (2, 3)),
        ("a.nc", {"contiguous": True}, (1, 1)),
        ("a.zarr", {"chunks": (3, 2)}, (3, 2)),
    ],
)
def test_the_chunks_in_a_file_are_found_beneath_the_lazy_layers(tmp_path, name, encoding, chunk):
    dataset, path = xr.Dataset({"h": (("y", "x"), np.ones((6, 6)))}), tmp_path / name
    dataset.h.encoding = encoding
    dataset.to_netcdf(path) if name == "a.nc" else dataset.to_zarr(path, zarr_format=2)
    with xr.open_dataset(path, chunks=-1) as opened:
        _, lazy = wrapped_object(opened.h.data)
        assert stored_chunk(backend_array(lazy)) == chunk
    assert backend_array(np.ones(3)) is None


def test_a_file_manager_tells_its_path():
    assert managed_file(CachingFileManager(open, "some.nc", mode="r")) == "some.nc"
