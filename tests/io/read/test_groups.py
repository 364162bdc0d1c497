"""Fields inside the groups of NetCDF files and Zarr stores."""

import fsspec
import numpy as np
import pytest
import xarray as xr

import plfe
from support.commands import command

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
LAT, LON = np.arange(10.0), np.arange(20.0, 32)
PLANE = 2 * LAT[:, None] + LON


@pytest.fixture(params=["in.nc", "in.zarr"])
def tree(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lat = xr.Variable("lat", LAT, {"bounds": "lat_bnds"})
    root = xr.Dataset({"lat_bnds": (("lat", "two"), LAT[:, None] + [-0.5, 0.5])}, {"lat": lat})
    dims = "lat", "lon"
    groups = {
        "/": root.assign_attrs(title="Runs"),
        "/runs": xr.Dataset(
            {"crs": ((), 0, {"grid_mapping_name": "latitude_longitude"})}, {"lon": LON}
        ),
        "/runs/warm": xr.Dataset({"sst": (dims, PLANE + 1, {"grid_mapping": "/runs/crs"})}),
        "/runs/cold": xr.Dataset({"sst": (dims, PLANE - 1), "ice": (dims, -PLANE)}),
    }
    data = xr.DataTree.from_dict(groups)
    (data.to_netcdf if request.param == "in.nc" else data.to_zarr)(request.param)
    return request.param


def test_a_group_inherits_coordinates_bounds_mappings_and_attributes(tree):
    memory = fsspec.filesystem("memory")
    memory.put(tree, f"/groups/{tree}", recursive=True)
    for path in (tree, f"memory://groups/{tree}"):
        warm = plfe.open_dataset(path, group="/runs/warm/")
        np.testing.assert_array_equal(warm.sst, 2 * warm.lat + warm.lon + 1)
        assert (warm.sst.grid_mapping, warm.title, warm.lat_bnds.shape) == ("crs", "Runs", (10, 2))
        assert "crs" in warm.sst.coords
    memory.rm("/groups", recursive=True)


@pytest.mark.parametrize(
    ("flags", "name", "values"),
    [(["--group=runs/cold"], "sst", PLANE - 1), (["--var=ice"], "ice", -PLANE)],
)
def test_either_flag_reaches_a_field(tree, flags, name, values):
    command("regrid", tree, "out.nc", "--refine=2", *flags)
    np.testing.assert_allclose(xr.load_dataset("out.nc")[name][::2, ::2], values)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], ["keeps its fields in groups", "runs/warm: sst"]),
        (["--var=sst"], ["Several groups", "runs/cold: sst\n"]),
        (["--var=salt"], ["no variable 'salt'", "runs/warm: sst"]),
        (["--group=hot"], ["no group 'hot'", "runs/warm: sst"]),
    ],
)
def test_a_choice_that_is_left_open_lists_the_groups(tree, flags, words):
    message = command("regrid", tree, "out.nc", "--refine=2", *flags, status=2).stderr
    assert all(word in message for word in words), message


def test_a_swath_gets_its_positions_from_a_sibling(tmp_path):
    dims, (lon, lat) = ("line", "pixel"), np.meshgrid(LON, LAT)
    groups = {
        "geophysical_data": xr.Dataset({"chlor_a": (dims, PLANE)}),
        "navigation_data": xr.Dataset({"longitude": (dims, lon), "latitude": (dims, lat)}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "l2.nc")
    swath = plfe.open_dataset(tmp_path / "l2.nc", group="geophysical_data").chlor_a
    np.testing.assert_array_equal(swath, 2 * swath.latitude + swath.longitude)
    assert not swath.latitude.chunks
    xr.testing.assert_equal(plfe.open_dataset(tmp_path / "l2.nc").chlor_a, swath)


def test_a_real_file_uses_its_root_and_says_what_else_it_has(real_file, tmp_path):
    path = real_file("models/gaussian_with_groups.nc")
    assert "grp1: T, U, V" in command("integrate", path, "--isel=lev=0").stderr
    inner = plfe.open_dataset(path, group="grp1")
    xr.testing.assert_equal(inner, xr.load_dataset(path, group="grp1"))
    with pytest.raises(plfe.InputError, match="has no groups"):
        plfe.open_dataset(real_file("lux_elev.tif"), group="grp1")
