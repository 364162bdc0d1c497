"""Blocks that are read from a file, a slab at a time, are those of the same field in memory."""

import zlib

import dask
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.engine.graph import file_blocks
from plfe_pipeline.engine.graph.file_variables import file_variable
from plfe_pipeline.engine.graph.masking import masked

ENCODINGS = {
    "contiguous": {},
    "maps": {"chunksizes": (1, 1, 90, 200), "_FillValue": 1e20},
    "deflated maps": {"chunksizes": (1, 1, 90, 200), "zlib": True},
    "deflated boxes": {"chunksizes": (2, 2, 45, 70), "zlib": True},
}
WORK = {
    "values": lambda ds: plfe.regrid(ds, like="r40x30", chunks={"time": 4, "lon": 25}),
    "a region": lambda ds: plfe.regrid(ds, resolution="2deg", bounds=(20, -20, 90, 30)),
    "a mask": lambda ds: plfe.regrid(ds, like="r40x30", mask=(ds.lat + ds.lon / 9 > -50)),
    "means": lambda ds: plfe.regrid(ds[["h"]], like="r20x10", cell_mean=True),
}


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(file_blocks, "_SLAB_BYTES", 200_000)
    with dask.config.set(scheduler="sync"):
        yield


def globe(columns=200):
    """North comes first, so rows are reversed, and a block has ghosts on every side."""
    lat, lon = np.linspace(89, -89, 90), np.arange(columns) * 360 / columns
    waves = np.cos(np.radians(lat))[:, None] * np.sin(np.radians(2 * lon))
    values = (np.arange(1, 16).reshape(5, 3, 1, 1) * waves).astype("f4")
    values[..., 30:40, :9] = np.nan
    dims = ("time", "depth", "lat", "lon")
    names = {"h": "sea_surface_height", "u": "eastward_wind", "v": "northward_wind"}
    fields = {k: (dims, values + n, {"standard_name": names[k]}) for n, k in enumerate(names)}
    return xr.Dataset(fields, {"lat": lat, "lon": lon})


def stored(dataset, path, encoding):
    dataset.to_netcdf(path, encoding=dict.fromkeys(dataset, encoding))
    return plfe.open_dataset(path)


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_file_gives_what_its_values_give_in_memory(tmp_path, encoding, work):
    plfe.write(
        WORK[work](stored(globe(), tmp_path / "in.nc", ENCODINGS[encoding])), tmp_path / "out.nc"
    )
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), WORK[work](globe()), atol=1e-5)


def test_rows_that_are_interpolated_across_a_pole(tmp_path):
    lazy = plfe.regrid(stored(globe(201), tmp_path / "in.nc", {}), like="r40x30")
    xr.testing.assert_equal(lazy, plfe.regrid(globe(201), like="r40x30"))


def test_a_fold_and_nodes_with_no_position(real_file, tmp_path):
    ocean = xr.load_dataset(real_file("nemo_curvilinear_tos.nc")).tos[0].drop_encoding()
    steps = (xr.DataArray(np.float32([1, 2, 3]), dims="step") * ocean).to_dataset(name="tos")
    lazy = plfe.regrid(stored(steps, tmp_path / "in.nc", {}), like="r60x45")
    xr.testing.assert_equal(lazy, plfe.regrid(steps, like="r60x45"))


def test_a_block_and_its_ghosts_inflate_each_chunk_once(tmp_path, monkeypatch):
    source = stored(globe()[["h"]], tmp_path / "in.nc", ENCODINGS["deflated maps"])
    lazy, calls, inflate = plfe.regrid(source, like="r40x30"), [], zlib.decompress
    monkeypatch.setattr(zlib, "decompress", lambda *a, **k: calls.append(1) or inflate(*a, **k))
    lazy.compute()
    assert len(calls) == 15


@pytest.mark.parametrize("shape", [(90, 200), (3, 90, 200), (5, 1, 1, 200)])
@pytest.mark.parametrize("land", [0.01, 0.5])
def test_a_masked_variable_is_still_a_files(tmp_path, shape, land):
    wet, values = np.random.default_rng(0).random(shape) > land, globe().h.values
    data = stored(globe(), tmp_path / "in.nc", {}).h.data
    result, wanted = masked(data, wet), np.where(wet, values, np.nan)
    assert file_variable(result)
    assert masked(data, ~wet).name != result.name
    for key in (..., (2, 1), (slice(1, 4), 0, slice(None, None, -3), 7), (1, 1, 1, 1)):
        np.testing.assert_array_equal(np.asarray(result[key]), wanted[key], strict=True)
    np.testing.assert_array_equal(data, values)
