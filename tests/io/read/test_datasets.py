import functools
import http.server
import os
import pickle
import threading

import dask.array as da
import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.base import tokenize
from numpy.testing import assert_array_equal

import plfe
from plfe_pipeline.io.input_arrays import InputArray, bounded_chunks, stored_version
from plfe_pipeline.io.location import Location, first_overlapping
from plfe_pipeline.io.read.variables import select_variables
from support.laziness import computing_nothing

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

WRITERS = {
    "netcdf3": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "netcdf4": lambda data, path: data.to_netcdf(path),
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "zarr3": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.fixture
def data():
    values = np.arange(4 * 5 * 6.0).reshape(4, 5, 6)
    values[:, 0, 0] = np.nan
    time = pd.date_range("2001-01-01", periods=4)
    coords = {"time": time, "lat": np.arange(5.0), "lon": np.arange(6.0)}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "K"})}, coords)


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_opens_lazily_whatever_its_suffix(tmp_path, data, kind):
    WRITERS[kind](data, tmp_path / "field [1].dat")
    with computing_nothing():
        opened = plfe.open_dataset(tmp_path / "field [1].dat")
    assert isinstance(opened.sst.data, da.Array)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(opened)).compute(), data)


@pytest.fixture
def web(tmp_path):
    class Ranges(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if "Range" not in self.headers:
                return super().do_GET()
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            with open(self.translate_path(self.path), "rb") as file:
                body = file.read()[first : last + 1]
            self.send_response(206)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    handler = functools.partial(Ranges, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("kind", ["netcdf3", "netcdf4", "zarr2"])
def test_files_on_a_web_server(tmp_path, web, data, kind):
    WRITERS[kind](data, tmp_path / "field")
    opened = plfe.open_dataset(f"{web}/field")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(opened)).compute(), data)


def test_a_signed_url_is_never_shown(tmp_path, web, data):
    data.to_netcdf(tmp_path / "field.nc")
    opened = plfe.open_dataset(f"{web}/field.nc?signature=secret")
    assert opened.encoding["source"] == f"{web}/field.nc"
    with pytest.raises(plfe.InputError) as refusal:
        plfe.open_dataset(f"{web}/absent.nc?signature=secret")
    assert "secret" not in str(refusal.value)


def test_a_glob_on_another_file_system(tmp_path, data):
    for day in range(4):
        data.isel(time=[day]).to_netcdf(tmp_path / "day.nc")
        fsspec.filesystem("memory").put_file(tmp_path / "day.nc", f"/{tmp_path.name}/{day}.nc")
    xr.testing.assert_identical(plfe.open_dataset(f"memory://{tmp_path.name}/*.nc").compute(), data)


@pytest.mark.parametrize("split", ["steps", "scalar times", "halves", "variables", "counter"])
def test_several_files_join_in_order(tmp_path, data, split):
    data["ice"] = data.sst / 2
    if split == "counter":
        data = data.rename(time="centred").swap_dims(centred="time_counter")
    parts = {
        "steps": lambda: [data.isel(time=[2, 3]), data.isel(time=[0, 1])],
        "scalar times": lambda: [data.isel(time=i) for i in (3, 1, 0, 2)],
        "halves": lambda: [data.isel(lon=slice(3, 6)), data.isel(lon=slice(0, 3))],
        "variables": lambda: [data[[v]].isel(time=t) for v in data for t in ([0], [1, 2, 3])],
        "counter": lambda: [data.isel(time_counter=[i]) for i in (3, 1, 0, 2)],
    }[split]()
    for number, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"{number}.nc")
    with computing_nothing():
        opened = plfe.open_dataset(tmp_path / "*.nc")
    xr.testing.assert_identical(opened.compute(), data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(time=[0, 1]), "same coordinates"),
        (lambda d: d.isel(time=[1, 2]), "time"),
        (lambda d: d.isel(time=[2]).assign_coords(lat=d.lat + 0.5), "do not join"),
        (lambda d: d.assign(sst=d.sst.assign_attrs(units="degC")).isel(time=[2]), "'K'.*'degC'"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, data, change, message):
    data.isel(time=[0, 1]).to_netcdf(tmp_path / "a.nc")
    change(data).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(plfe.InputError, match=message):
        plfe.open_dataset(tmp_path / "*.nc")


@pytest.mark.parametrize("units", ["months since 1990-01-01", "days since the start"])
def test_odd_metadata_does_not_stop_a_file(tmp_path, data, units):
    data["time"] = ("time", np.arange(4.0), {"units": units, "bounds": "time_bnds"})
    data["time_bnds"] = (("time", "two"), np.zeros((4, 2)))
    data["issued"] = ((), 1, {"units": "days since 2001-01-01"})
    data.sst.attrs.update(grid_mapping="absent", units="seconds")
    data.to_netcdf(tmp_path / "odd.nc")
    opened = plfe.open_dataset(tmp_path / "odd.nc")
    xr.testing.assert_identical(opened.sst.compute(), data.sst)
    assert opened.issued == np.datetime64("2001-01-02")


def test_values_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "gaps.nc", "w") as file:
        file.createDimension("x", 3)
        file.createVariable("v", "f4", "x")[0] = 1
    assert_array_equal(plfe.open_dataset(tmp_path / "gaps.nc").v, [1, np.nan, np.nan])


def test_a_huge_contiguous_file_has_small_chunks(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for dim, size in {"t": 3, "y": 200_000, "x": 400_000}.items():
            file.createDimension(dim, size)
        file.createVariable("v", "f4", ("t", "y", "x"), contiguous=True)
    field = plfe.open_dataset(tmp_path / "huge.nc").v
    assert field.data.chunksize == (1, 1024, 2048)
    array = InputArray(field.variable, Location.of(tmp_path / "huge.nc"), "v", "", in_store=False)
    assert tokenize(array) == tokenize(array)  # Hashing its values would never end.
    assert plfe.open_dataset(tmp_path / "huge.nc", chunks={"y": 500}).v.data.chunksize[1] == 500


@pytest.mark.parametrize("stored", [(1, 1, 9000), (700, 30, 30), (1, 720, 1440), (700, 9000, 9000)])
def test_chunks_are_bounded_and_follow_the_stored_ones(stored):
    chunks = np.array(bounded_chunks((700, 9000, 9000), stored))
    assert 2**20 <= chunks.prod() <= 2**24
    assert np.prod(stored) > 2**24 or not (chunks % stored).any()


def test_identity_follows_the_contents_of_a_store(tmp_path, data):
    data.to_zarr(tmp_path / "a.zarr", encoding={"sst": {"chunks": (1, 5, 6)}})

    def identity():
        opened = plfe.open_dataset(tmp_path / "a.zarr").sst
        return opened.data.name, stored_version(Location.of(tmp_path / "a.zarr"), "sst")

    before = identity()
    assert identity() == before
    zarr.open_array(tmp_path / "a.zarr" / "sst")[2, 1, 1] = -1.0
    assert not {*identity()} & {*before}


def test_a_changed_file_gets_another_name(tmp_path, data):
    data.to_netcdf(tmp_path / "a.nc")
    first, again = (plfe.open_dataset(tmp_path / "a.nc").sst.data.name for _ in range(2))
    os.utime(tmp_path / "a.nc", (1, 1))
    assert first == again != plfe.open_dataset(tmp_path / "a.nc").sst.data.name


def test_one_place_by_several_names(tmp_path):
    (tmp_path / "a").write_text("")
    os.link(tmp_path / "a", tmp_path / "hard")
    os.symlink(tmp_path / "a", tmp_path / "soft")
    place = Location.of(tmp_path / "a")
    assert all(
        first_overlapping([place], [Location.of(tmp_path / n)])
        for n in ("hard", "soft", ".", "a/b")
    )
    assert not first_overlapping([place], [Location.of(tmp_path / "ab")])


def test_bad_input_names_its_cause(tmp_path, data):
    data.isel(lon=[0] * 99).to_netcdf(tmp_path / "whole.nc", format="NETCDF3_CLASSIC")
    whole = (tmp_path / "whole.nc").read_bytes()
    (tmp_path / "short.nc").write_bytes(whole[:-8])
    (tmp_path / "broken.nc").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    (tmp_path / "page.nc").write_text("<html>Please log in</html>")
    (tmp_path / "half.zarr").mkdir()
    for name, message in {
        "absent.nc": "does not exist",
        "*.tif": "No file matches",
        "short.nc": "cut short",
        "broken.nc": "Cannot read .* as NetCDF 4",
        "page.nc": "no format that plfe knows",
        "half.zarr": "not a finished Zarr store",
    }.items():
        with pytest.raises(plfe.InputError, match=message):
            plfe.open_dataset(tmp_path / name)
    with pytest.raises(plfe.InputError, match="Cannot reach"):
        plfe.open_dataset("nonsense://a/b.zarr")
    with pytest.raises(plfe.InputError, match=r"no variable 'SST'.*sst"):
        select_variables(data, ["SST"])


@pytest.mark.parametrize("remote", [False, True])
def test_a_real_geotiff(real_file, remote):
    import rasterio

    path = real_file("lux_elev.tif")
    fsspec.filesystem("memory").put_file(path, "/lux.tif")
    field = plfe.open_dataset("memory://lux.tif" if remote else path).elevation
    with rasterio.open(path) as file:
        assert_array_equal(field, file.read(1, masked=True).astype("f4").filled(np.nan))
        assert (field.x[0], field.y[0]) == pytest.approx(file.xy(0, 0))
        assert field.rio.crs == file.crs


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_every_real_netcdf_file_reads_as_in_xarray(real_file):
    paths = [p for p in real_file("README.md").parent.glob("*.nc") if "stations" not in p.name]
    assert len(paths) >= 12
    for path in paths:
        with (
            plfe.open_dataset(path) as ours,
            xr.open_dataset(path, decode_timedelta=False) as plain,
        ):
            if "time_centered" in plain.coords:  # NEMO's counter of steps gives way to its dates.
                plain.coords["time_counter"] = ours.time_counter.variable
                assert_array_equal(ours.time_counter, plain.time_centered)
            xr.testing.assert_identical(ours.reset_coords(), plain.reset_coords())


def test_a_variable_keeps_its_bounds_and_crs(real_file):
    sea = select_variables(plfe.open_dataset(real_file("ssh_blacksea_20160707.nc")), ["adt"])
    assert set(sea.data_vars) == {"adt", "lat_bnds", "lon_bnds"}
    assert "crs" in sea.adt.coords


def test_nemos_files_of_staggered_points_join_and_each_field_names_its_own_positions(real_file):
    paths = {point: real_file(f"models/nemo_gyre_{point}.nc") for point in "TUV"}
    whole = plfe.open_dataset(list(paths.values()))
    for point, path in paths.items():
        alone = plfe.open_dataset(path)
        for name in (name for name, field in alone.data_vars.items() if field.ndim > 2):
            assert f"nav_lon_grid_{point}" in whole[name].encoding["coordinates"].split()
            assert_array_equal(whole[name], alone[name])
        assert_array_equal(whole[f"nav_lat_grid_{point}"], alone.nav_lat)
        corners = whole[f"nav_lon_grid_{point}"].attrs.get("bounds")
        assert corners == (alone.nav_lon.attrs.get("bounds") and f"bounds_nav_lon_grid_{point}")
