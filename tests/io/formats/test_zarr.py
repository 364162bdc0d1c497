"""Zarr 2 stores, and what other readers make of plfe's stores."""

import json

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import plfe
from support.commands import command
from support.jobs import Job, contents, expected, source_values

VALUES = source_values()


@given(st.data())
def test_zarr_reads_version_2_whatever_the_tasks_shape(tmp_path_factory, data):
    shape = data.draw(st.sampled_from([(9,), (5, 700, 3), (1100, 900), (40, 90, 100)]))
    chunks = [data.draw(st.integers(-(-size // 3), size)) for size in shape]
    values = np.random.default_rng(0).random(shape, "f4")
    values[: shape[0] // 2] = np.nan
    path = tmp_path_factory.mktemp("two") / "out.zarr"
    plfe.write(xr.DataArray(da.from_array(values, chunks), name="h"), path, zarr_format=2)
    np.testing.assert_array_equal(zarr.open_array(path / "h")[...], values, strict=True)


@pytest.mark.parametrize("dtype", ["f4", "c8", "i2", "bool"])
def test_zeros_and_land_stay_apart_in_version_2(tmp_path, dtype):
    values = np.ones(6, dtype)
    values[:3] = np.nan if values.dtype.kind in "fc" else 0
    plfe.write(xr.DataArray(values, name="h").chunk(2), tmp_path / "out.zarr", zarr_format=2)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").h.values, values, strict=True)


@pytest.mark.parametrize("root", ["", "memory://two/"])
def test_version_2_resumes_even_from_a_run_for_version_3(tmp_path, root):
    job, out = Job(tmp_path), f"{root}{tmp_path}/out.zarr"
    for stop, version in ((3, 3), (8, 2)):
        job.set("fail", stop)
        with dask.config.set(scheduler="sync"), pytest.raises(RuntimeError, match="told to fail"):
            plfe.write(job.build(VALUES), out, zarr_format=version)
        assert plfe.verify(out).problems == {".": "unfinished"}
    job.set("fail", None)
    # In an object store, the shards of version 3 were already at the output's path.
    assert plfe.write(job.build(VALUES), out, zarr_format=2).resumed == (10 if root else 16)
    stored = xr.open_zarr(out, zarr_format=2)
    xr.testing.assert_equal(stored, expected(VALUES))
    assert stored.attrs["plfe_format"] == 1
    verdict = plfe.verify(out)
    assert (verdict.ok, verdict.stored, verdict.land) == (True, 20, 4)


def test_each_file_of_version_2_is_checked(tmp_path):
    store = tmp_path / "out.zarr"
    plfe.write(Job(tmp_path).build(VALUES, (20, 40)), store, zarr_format=2)
    files = contents(store)
    assert not [name for name in files if name.endswith("zarr.json")]
    for name, data in files.items():
        (store / name).write_bytes(data[:-2] + bytes([data[-2] ^ 1]) + data[-1:])
        assert plfe.verify(store).problems == {name: "altered"}
        (store / name).unlink()
        assert plfe.verify(store).problems == {name: "missing"}
        (store / name).write_bytes(data)
    zarr.open_array(store / "twice")[0, 0] = 1.0
    assert plfe.verify(store).problems == {"twice/0.0": "unexpected"}


def test_gdal_reads_version_2_in_its_place(tmp_path):
    ocean = plfe.demo_ocean()
    ocean.to_netcdf(tmp_path / "in.nc")
    command("regrid", tmp_path / "in.nc", tmp_path / "out.zarr", "--refine=1", "--zarr-format=2")
    assert json.loads((tmp_path / "out.zarr/.zgroup").read_text()) == {"zarr_format": 2}
    with rasterio.open(f'ZARR:"{tmp_path}/out.zarr":/ssh') as image:
        np.testing.assert_allclose(image.read(1), ocean.ssh, atol=1e-12)
        assert image.xy(3, 5) == pytest.approx((ocean.lon.values[5], ocean.lat.values[3]))


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_with_overviews_opens_as_a_tree(tmp_path, monkeypatch, version):
    monkeypatch.setattr("plfe_pipeline.io.formats.zarr_writer._OVERVIEW_POINTS", 1000)
    ocean, out = plfe.demo_ocean(steps=2), tmp_path / "out.zarr"
    plfe.write(ocean.chunk(lat=32), out, zarr_format=version)
    tree = xr.open_datatree(out, engine="zarr")
    xr.testing.assert_equal(tree["ssh"], ocean.ssh)
    np.testing.assert_array_equal(tree["overviews/ssh"], ocean.ssh[:, ::8, ::8])
    for overviews in (
        plfe.open_dataset(out, group="overviews"),
        plfe.open_dataset(out / "overviews"),
    ):
        xr.testing.assert_equal(overviews.ssh, ocean.ssh[:, ::8, ::8])
    assert xr.open_datatree(out, engine="zarr", consolidated=False)["ssh"].shape == ocean.ssh.shape


@pytest.mark.parametrize(("name", "key"), [("out.zarr", "chunks"), ("out.nc", "chunksizes")])
@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_long_stack_is_stored_in_whole_maps(tmp_path, name, key, dims):
    axes = {"time": np.arange(1100), "lat": np.arange(79.0), "lon": np.arange(99.0)}
    stack = xr.DataArray(da.ones((1100, 79, 99), dtype="f4", chunks=-1), axes, name="h")
    plfe.write(stack.transpose(*dims), tmp_path / name)
    chunk = dict(zip(dims, xr.open_dataset(tmp_path / name).h.encoding[key], strict=True))
    assert (chunk["lat"], chunk["lon"]) == (79, 99)
    assert chunk["time"] * 79 * 99 < 1.5 * 512**2
