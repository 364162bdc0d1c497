"""What plfe reads from a file's bytes is what the NetCDF library and xarray read."""

import os
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.io.hdf5.blocks import Unfamiliar
from plfe_pipeline.io.netcdf import classic, version4
from plfe_pipeline.io.netcdf.values import read_values

REAL = """bcsd_obs_1999 era5_ensemble_10members eraint_uvz ice5g_21k_1deg nemo_curvilinear_tos
    oisst_global_2deg ostia_monthly ssh_global_20190223 tos_O1_2001-2002 models/cmip6_cesm2_tos
    models/cmip6_cnrm_tos models/gaussian_with_groups models/nemo_gyre_T models/roms_nordic
    models/wrfout_moving_nest satellites/amsr2_l2p satellites/ascat_l2_winds
    satellites/goes16_cloud_top meshes/cmip6_icon_tas meshes/mpas_qu1920"""
SHAPE = (7, 90, 130)
STORAGES = {
    "contiguous": {"contiguous": True},
    "maps": {"chunksizes": (1, 90, 130)},
    "uneven": {"chunksizes": (3, 41, 50)},
    "many": {"chunksizes": (1, 3, 4)},
    "deflated": {"chunksizes": (2, 64, 64), "zlib": True, "shuffle": False},
    "shuffled": {"chunksizes": (2, 64, 64), "zlib": True},
    "checked": {"chunksizes": (3, 41, 51), "zlib": True, "fletcher32": True},
}
if netCDF4.__has_zstandard_support__:
    STORAGES["zstd"] = {"chunksizes": (3, 41, 51), "compression": "zstd"}


def assert_same_attributes(ours, owner):
    assert ours.keys() == {*owner.ncattrs()}
    for key, value in ours.items():
        assert type(value) is type(owner.getncattr(key)), key
        np.testing.assert_array_equal(value, owner.getncattr(key), strict=True)


def assert_read_as_by_the_library(path, boxes=6):
    random = np.random.default_rng(0)
    with open(path, "rb") as file, netCDF4.Dataset(path) as library:
        library.set_auto_maskandscale(False)
        library.set_auto_chartostring(False)
        found = (version4 if library.disk_format == "HDF5" else classic).describe(file)
        assert found.variables.keys() == library.variables.keys()
        assert_same_attributes(found.attrs, library)
        for name, ours in found.variables.items():
            theirs = library[name]
            assert (ours.dims, ours.shape) == (theirs.dimensions, theirs.shape)
            assert_same_attributes(ours.attrs, theirs)
            for box in range(boxes if all(ours.shape) else 1):
                ends = [sorted(random.choice(n + 1, 2, replace=False)) for n in ours.shape if box]
                spans = [range(*pair, random.choice([1, 1, 2, 5])) for pair in ends]
                spans = spans or list(map(range, ours.shape))
                out = np.empty(list(map(len, spans)), ours.dtype)
                read_values(file, path, ours.storage, spans, out)
                key = tuple(slice(span.start, span.stop, span.step) for span in spans)
                np.testing.assert_array_equal(out, theirs[key or ...], name)


def field(file, name, dtype, **options):
    for dim, size in zip("tyx", SHAPE, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    return file.createVariable(name, dtype, tuple("tyx"), **options)


def noise(seed=0):
    return np.random.default_rng(seed).uniform(0, 120, SHAPE)


@pytest.mark.parametrize("name", REAL.split())
def test_real_files(real_file, name):
    assert_read_as_by_the_library(real_file(f"{name}.nc"), boxes=3)


@pytest.mark.parametrize("storage", STORAGES)
def test_every_type_in_every_storage(tmp_path, storage):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dtype in ("u1", "<i2", ">i2", "<f4", "<f8", ">f8", "<i8"):
            endian = {"<": "little", ">": "big"}.get(dtype[0], "native")
            options = STORAGES[storage] | {"endian": endian}
            field(file, f"{endian}_{dtype[-2:]}", dtype, **options)[:] = noise()
        partly = field(file, "partly", "f4", fill_value=-9, **STORAGES[storage])
        partly[2:4, 50:, :70] = 1
    assert_read_as_by_the_library(tmp_path / "in.nc")


@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [["i2"], ["i1", "f8", "i2"]], ids=str)
def test_classic_records(tmp_path, version, records):
    with netCDF4.Dataset(tmp_path / "in.nc", "w", format=f"NETCDF3_{version}") as file:
        file.createDimension("t", None)
        file.createDimension("three", 3)
        file.setncatts({"history": "long " * 9001, "levels": np.int16([1, 2, 3]), "none": ""})
        for dtype in records:
            field(file, dtype, dtype)[:] = noise()
        file.createVariable("fixed", "f4", ("y", "x"))[:] = noise()[0]
        if len(records) > 1:
            file.createVariable("odd", "i1", ("t", "three"))[:] = noise()[:, 0, :3]
    assert_read_as_by_the_library(tmp_path / "in.nc")


@pytest.mark.parametrize("count", [0, 8, 9, 60, 1500])
def test_many_variables_and_attributes_of_every_kind(tmp_path, count):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("x", 3)
        file.createDimension("y", 2)
        file.createGroup("inner")
        for number, dims in enumerate([(), ("x",)]):
            file.createVariable(f"unwritten{number}", "i4", dims)
            file.createVariable(f"unsaid{number}", str, dims)
        file.setncatts({f"number {n}": np.float32(n) for n in range(count)})
        file.setncatts({"history": "é" * 9000, "long": "a" * 70000, "none": "", "no": np.int8([])})
        file.setncatts({"words": ["one", "", "three"], "levels": np.arange(5, dtype="u2")})
        for number in range(count):
            file.createVariable(f"v{number}", "i2", "x")[:] = number
        file.createVariable("y", "f4", "x")[:] = 1  # It is not the coordinate of y.
        file.createVariable("größe", str, "x")[:] = np.array(["a", "", "ü" * 40], object)
    assert_read_as_by_the_library(tmp_path / "in.nc", boxes=1)


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("i2", {"scale_factor": np.float32(0.37), "add_offset": np.float32(280.1)}),
        ("i2", {"scale_factor": 0.37, "add_offset": 280.1, "_FillValue": np.int16(7)}),
        ("i4", {"scale_factor": np.float32(0.37), "missing_value": np.int32([7, 9])}),
        ("i2", {"_FillValue": np.int16(7), "missing_value": np.int16(9)}),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(7), "scale_factor": 0.5}),
        ("f4", {"_FillValue": np.float32(7), "add_offset": 0.1}),
        ("f4", {"_FillValue": np.float32(np.nan), "scale_factor": 0.1}),
        ("f8", {"missing_value": 7.0}),
    ],
    ids=str,
)
def test_values_are_unpacked_to_the_last_bit_as_xarray_does(tmp_path, dtype, attrs):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        variable = field(file, "h", dtype, fill_value=attrs.get("_FillValue"))
        variable[:] = noise().round() - 20
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    with plfe.open_dataset(tmp_path / "in.nc") as ours:
        wanted = xr.load_dataset(tmp_path / "in.nc").h.values
        np.testing.assert_array_equal(ours.h.values, wanted, strict=True)


def test_a_field_is_read_while_another_thread_is_in_the_library(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        field(file, "h", "f8", **STORAGES["shuffled"])[:] = noise()
    with (
        ThreadPoolExecutor(1) as pool,
        plfe.open_dataset(tmp_path / "in.nc") as opened,
        xr.backends.NetCDF4DataStore.open(tmp_path / "in.nc") as store,
        store.lock,
    ):
        values = pool.submit(opened.h.compute, scheduler="sync").result(timeout=30)
    np.testing.assert_array_equal(values, noise())


def test_floats_that_were_never_written_are_missing_even_with_no_fill_value(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        field(file, "h", "f8", fill_value=False, **STORAGES["maps"])[:4] = noise()[:4]
    with plfe.open_dataset(tmp_path / "in.nc") as opened:
        np.testing.assert_array_equal(opened.h[:4], noise()[:4])
        assert opened.h[4:].isnull().all()


def stops_short(file):
    file.createDimension("t", None)
    field(file, "h", "f4", fill_value=-9)[:3] = noise()[:3]
    file.createVariable("t", "i4", "t")[:] = range(7)


def has_an_enumeration(file):
    field(file, "h", "f4")[:] = noise()
    kind = file.createEnumType("u1", "sky", {"clear": 0, "cloudy": 1})
    file.createVariable("cover", kind, "t")[:] = np.zeros(7, "u1")


@pytest.mark.parametrize("make", [stops_short, has_an_enumeration])
def test_an_unfamiliar_file_is_left_to_the_library(tmp_path, make):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        make(file)
    with open(tmp_path / "in.nc", "rb") as file, pytest.raises(Unfamiliar):
        version4.describe(file)
    with plfe.open_dataset(tmp_path / "in.nc") as ours:
        xr.testing.assert_equal(ours.h, xr.load_dataset(tmp_path / "in.nc").h)


@pytest.mark.parametrize("change", ["replaced", "deleted"])
def test_an_open_file_keeps_its_values_when_its_name_is_taken_away(tmp_path, change):
    xr.Dataset({"h": (tuple("tyx"), noise())}).to_netcdf(tmp_path / "in.nc")
    with plfe.open_dataset(tmp_path / "in.nc") as opened:
        os.unlink(tmp_path / "in.nc")
        if change == "replaced":
            xr.Dataset({"h": (tuple("tyx"), noise(1))}, attrs={"a": "b" * 999}).to_netcdf(
                tmp_path / "in.nc"
            )
        np.testing.assert_array_equal(opened.h, noise())


def test_damaged_metadata_is_never_taken_for_other_metadata(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        variable = field(file, "h", "i2", chunksizes=(2, 9, 9))
        variable.setncatts({f"number_{n}": n for n in range(12)} | {"scale_factor": 0.5})
    whole, refused = (tmp_path / "in.nc").read_bytes(), 0
    with open(tmp_path / "in.nc", "r+b") as file:
        wanted = version4.describe(file)
        for at in range(0, len(whole), 3):
            for byte in (whole[at] ^ 0x24, whole[at]):
                file.seek(at)
                file.write(bytes([byte]))
                if byte != whole[at]:
                    try:
                        assert version4.describe(file) == wanted
                    except Unfamiliar:
                        refused += 1
    assert refused > 500
