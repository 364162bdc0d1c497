"""What `plfe.write` stores, and what it refuses."""

import datetime
import os
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import plfe
from plfe_pipeline.engine.memory.budget import Worker, planning_for
from support.jobs import Job, contents, expected, source_values
from support.stencil import expected_stencil, stencil

pytestmark = pytest.mark.filterwarnings(
    *(f"error::{kind}" for kind in ("UserWarning", "RuntimeWarning", "FutureWarning")),
    "ignore:numpy.ndarray size changed",
    "default::pytest.PytestWarning",
)
FORMATS = pytest.mark.parametrize("suffix", [".zarr", ".nc"])


def everything():
    """One of each kind of variable that people's files hold."""
    rng = np.random.default_rng(0)
    time = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    sst = rng.normal(290, 5, (3, 7, 9)).astype("f4")
    sst[:, :3, :4] = np.nan
    flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "sea ice"}
    return xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), sst, {"units": "K", "grid_mapping": "crs"}),
            "ice": (("lat", "lon"), (np.arange(63).reshape(7, 9) > 40).astype("i1"), flags),
            "wet": (("lon", "lat"), np.isfinite(sst[0].T)),
            "big_endian": ("lon", np.arange(9, dtype=">f8")),
            "seen": ("station", pd.to_datetime(["2020-01-01 06:00", None])),
            "status": ("station", ["used", "on land – ø"]),
            "nothing": ("empty", np.zeros(0)),
            "total": 3.5,
        },
        coords={
            "time": time,
            "lat": np.arange(7.0),
            "lon": np.arange(9.0),
            "station": ["=1+1", "<b>"],
            "area": (("lat", "lon"), rng.random((7, 9))),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        attrs={"title": "Everything"},
    )


@FORMATS
@pytest.mark.parametrize("chunks", [None, {"lat": (1, 4, 2), "lon": 4, "time": 2}])
def test_plain_xarray_reads_back_every_kind_of_variable(tmp_path, suffix, chunks):
    dataset = everything()
    plfe.write(dataset.chunk(chunks) if chunks else dataset, tmp_path / f"out{suffix}")
    stored = xr.load_dataset(tmp_path / f"out{suffix}")
    marked = everything().assign_attrs(plfe_format=1, plfe_version=plfe.__version__)
    marked.attrs["Conventions"] = "CF-1.11"
    xr.testing.assert_identical(stored, marked)
    assert [stored[name].dtype for name in ("sst", "ice", "wet")] == ["f4", "i1", bool]
    assert os.listdir(tmp_path) == [f"out{suffix}"]
    xr.testing.assert_identical(dataset, everything())


@FORMATS
@pytest.mark.parametrize(
    "name", ["tos_O1_2001-2002.nc", "nemo_curvilinear_tos.nc", "stations_sao_1995031812.nc"]
)
def test_real_files_come_back_as_they_were(real_file, tmp_path, suffix, name):
    source = plfe.open_dataset(real_file(name))
    plfe.write(source, tmp_path / f"out{suffix}")
    stored = xr.load_dataset(tmp_path / f"out{suffix}", decode_timedelta=False)
    xr.testing.assert_equal(stored, source)


@given(st.data())
def test_zarr_reads_the_shards_whatever_their_shape(tmp_path_factory, data):
    shape = data.draw(st.lists(st.integers(1, 30), min_size=1, max_size=3))
    chunks = [data.draw(st.integers(-(-size // 6), size)) for size in shape]
    values = np.random.default_rng(0).random(shape)
    values[: shape[0] // 2] = np.nan
    path = tmp_path_factory.mktemp("shards") / "out.zarr"
    plfe.write(xr.DataArray(da.from_array(values, chunks=chunks)).rename(None), path)
    np.testing.assert_array_equal(zarr.open_array(path / "field")[...], values, strict=True)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c8", "c16", "i2", "u8", "bool"])
def test_chunks_that_are_not_stored_read_as_they_were(tmp_path, dtype):
    values = np.ones(6, dtype)
    values[:3] = np.nan if values.dtype.kind in "fc" else 0
    assert plfe.write(xr.DataArray(values, name="h").chunk(2), tmp_path / "out.zarr").land == 1
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").h.values, values, strict=True)


def test_a_large_map_gets_few_files_small_chunks_and_an_overview(tmp_path):
    row = np.arange(6001, dtype="f4")
    values = da.from_array(row + 7 * row[:5700, None], chunks=256, name=False)
    field = xr.DataArray(values, coords={"y": row[:5700], "x": row}, name="h")
    plfe.write(field, tmp_path / "out.zarr")
    assert len(contents(tmp_path / "out.zarr/h/c")) < values.npartitions / 10
    stored = xr.open_zarr(tmp_path / "out.zarr").h
    xr.testing.assert_equal(stored[-300:, 2000:2100], field[-300:, 2000:2100])
    overview = xr.open_zarr(tmp_path / "out.zarr", group="overviews").h
    np.testing.assert_array_equal(overview, row[::8] + 7 * row[:5700:8, None])
    np.testing.assert_array_equal(overview.x, row[::8])
    assert plfe.verify(tmp_path / "out.zarr")


@FORMATS
def test_the_sources_packing_and_chunks_are_not_inherited(tmp_path, suffix):
    source = xr.Dataset({"h": (("y", "x"), np.arange(600.0).reshape(20, 30) / 100)})
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1, "chunks": (7, 11)}
    source.to_zarr(tmp_path / "in.zarr", encoding={"h": packing}, zarr_format=2)
    opened = xr.open_zarr(tmp_path / "in.zarr").chunk(y=5, x=4)
    result = opened.copy(data={"h": opened.h.data * 1000 + 1e-5})
    assert result.h.encoding["scale_factor"] == 0.01
    plfe.write(result, tmp_path / f"out{suffix}")
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / f"out{suffix}").h, source.h * 1000 + 1e-5, rtol=1e-14
    )


@FORMATS
def test_a_fill_value_of_nan_on_integers_does_not_turn_zeros_into_land(tmp_path, suffix):
    counts = xr.DataArray(np.int16([0, 1]), name="n", attrs={"_FillValue": np.nan})
    plfe.write(counts, tmp_path / f"out{suffix}")
    assert xr.load_dataset(tmp_path / f"out{suffix}").n.values.tolist() == [0, 1]


@FORMATS
def test_attributes_that_the_format_lacks_become_text(tmp_path, suffix):
    attrs = {"on": True, "none": None, "day": datetime.date(2020, 1, 2), "path": Path("a/b")}
    plfe.write(xr.Dataset(attrs={**attrs, "table": {"n": np.int8(1)}}), tmp_path / f"out{suffix}")
    stored = xr.load_dataset(tmp_path / f"out{suffix}").attrs
    assert (stored["day"], stored["path"]) == ("2020-01-02", "a/b")
    assert stored["table"] == ({"n": 1} if suffix == ".zarr" else '{"n": 1}')


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_each_tile_is_solved_once_and_land_is_not_stored(tmp_path, scheduler):
    job, values = Job(tmp_path), source_values()
    with dask.config.set(scheduler=scheduler, num_workers=2):
        report = plfe.write(job.build(values, (10, 20)), tmp_path / "out.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), expected(values))
    assert len(job.solved()) == len(set(job.solved())) == 24
    assert [event for event, _ in job.log("shared")].count("made") == 1
    assert (report.chunks, report.land) == (48, 8)
    assert len(contents(tmp_path / "out.zarr/twice/c")) == 20


def test_graphs_stay_small_and_what_they_share_is_computed_once(tmp_path):
    sizes, means = [], []

    def get(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys, **options)

    def mean():
        means.append(1)
        return 0.5

    values = np.random.default_rng(0).random((63, 50))
    offset = da.from_delayed(dask.delayed(mean)(), (), float)
    lazy = stencil(da.from_array(values, chunks=(2, 7)) - offset, (1, 50))
    with dask.config.set(scheduler=get), planning_for(Worker(10**10, 1)):
        plfe.write(xr.DataArray(lazy, name="h"), tmp_path / "out.zarr")
    stored = zarr.open_array(tmp_path / "out.zarr/h")[...]
    np.testing.assert_array_equal(stored, expected_stencil(values - 0.5))
    assert len(sizes) > 1
    assert max(sizes) < 0.6 * len(dict(lazy.dask))
    assert len(means) == 1


@FORMATS
def test_an_existing_output_is_replaced_only_when_asked(tmp_path, suffix):
    path, first = tmp_path / f"out{suffix}", xr.Dataset({"old": ("x", [1.0])})
    plfe.write(first, path)
    with pytest.raises(plfe.InputError, match=r"exists.*--overwrite"):
        plfe.write(expected(source_values()), path)
    xr.testing.assert_equal(xr.load_dataset(path), first)
    plfe.write(expected(source_values()), path, overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(path), expected(source_values()))
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("name", ["work.zarr", "work.nc", "out.zarr.partial"])
def test_a_folder_that_is_not_a_store_is_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis.tex").write_text("years of work")
    with pytest.raises(plfe.InputError, match=name):
        plfe.write(everything(), tmp_path / name.removesuffix(".partial"), overwrite=True)
    assert contents(tmp_path) == {f"{name}/thesis.tex": b"years of work"}


@FORMATS
@pytest.mark.parametrize(
    "opener",
    [plfe.open_dataset, xr.load_dataset, lambda path: xr.open_dataset(path, chunks={}) + 1],
)
def test_the_input_is_never_replaced(tmp_path, suffix, opener):
    path, link = tmp_path / f"in{suffix}", tmp_path / f"link{suffix}"
    plfe.write(expected(source_values()), path)
    link.symlink_to(path)
    before = contents(tmp_path)
    for out in (path, link, path / "inner.zarr"):
        with pytest.raises(plfe.InputError, match="is the input"):
            plfe.write(opener(path), out, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("obj", "name", "message"),
    [
        (everything(), "out.txt", "format"),
        (np.zeros(3), "out.zarr", "ndarray"),
        (xr.Dataset({"a/b": 1}), "out.zarr", "Rename"),
        (xr.Dataset({"_plfe": 1}), "out.zarr", "Rename"),
        (xr.Dataset({" a": 1}), "out.nc", "NetCDF"),
        (xr.Dataset({"z": ("x", [1j])}), "out.nc", "complex"),
        (everything().stack(node=["lat", "lon"]), "out.zarr", "MultiIndex"),
    ],
)
def test_what_cannot_be_stored_is_refused_and_leaves_nothing(tmp_path, obj, name, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.write(obj, tmp_path / name)
    assert not os.listdir(tmp_path)


def test_a_run_that_cannot_fit_in_memory_is_refused(tmp_path):
    field = xr.DataArray(da.zeros((10**4, 10**4), chunks=-1))
    with planning_for(Worker(10**9, 1)), pytest.raises(plfe.InputError, match=r"limit is 1 GB"):
        plfe.write(field, tmp_path / "out.zarr")
    assert not os.listdir(tmp_path)


def test_a_run_that_cannot_fit_on_the_disk_is_refused(tmp_path):
    rows = shutil.disk_usage(tmp_path).free // 10**6
    field = xr.DataArray(da.ones((rows, 10**6), chunks=2000))
    with pytest.raises(plfe.InputError, match="disk space"):
        plfe.write(field, tmp_path / "out.zarr")
    assert not os.listdir(tmp_path)
    (reason,) = plfe.write(field, tmp_path / "out.zarr", dry_run=True).refusals
    assert "disk space" in reason
    assert not plfe.write(field, tmp_path / "out.zarr", dry_run=True, check_space=False).refusals


def test_too_many_chunks_are_refused_at_once(tmp_path):
    field = xr.DataArray(da.ones((10**7, 10**7), chunks=2048))
    with pytest.raises(plfe.InputError, match="23,843,689 chunks"):
        plfe.write(field, tmp_path / "out.zarr")


def test_a_dry_run_counts_tasks_and_solves_nothing(tmp_path):
    job = Job(tmp_path)
    report = plfe.write(job.build(source_values()), tmp_path / "out.zarr", dry_run=True)
    assert (report.points, report.nbytes, report.chunks, report.tasks) == (9600, 76800, 24, 12)
    assert "60 × 80" in str(report)
    assert not os.listdir(tmp_path)
