import os

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import plfe


def plane(x, y, names=("lon", "lat"), **attrs):
    """A field whose value tells its place."""
    x, y = xr.DataArray(x, dims=names[0], attrs=attrs), xr.DataArray(y, dims=names[1], attrs=attrs)
    return (1000.0 * y + x).assign_coords({names[0]: x, names[1]: y}).rename("h")


def pixel_centres(image):
    rows, columns = np.indices(image.shape)
    return (np.reshape(v, image.shape) for v in image.xy(rows.ravel(), columns.ravel()))


@pytest.mark.parametrize("flip_x", [1, -1])
@pytest.mark.parametrize("flip_y", [1, -1])
def test_pixels_lie_where_their_nodes_did(tmp_path, flip_x, flip_y):
    field = plane(np.arange(10, 20, 0.5)[::flip_x], np.arange(-3, 4, 0.25)[::flip_y])
    field = field.where((field.lon > 14) | (field.lat > 0)).assign_attrs(units="m")
    plfe.write(field.T.chunk(lon=7, lat=9), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as image:
        assert image.crs.to_epsg() == 4326
        assert image.transform[:6] == (0.5, 0, 9.75, 0, -0.25, 3.875)
        assert (image.descriptions, image.units, np.isnan(image.nodata)) == (("h",), ("m",), True)
        assert image.tags()["plfe_version"] == plfe.__version__
        x, y = pixel_centres(image)
        np.testing.assert_array_equal(
            image.read(1), np.where((x > 14) | (y > 0), 1000 * y + x, np.nan)
        )
    assert os.listdir(tmp_path) == ["out.tif"]


def test_each_slice_of_each_field_is_a_band(tmp_path):
    field = plane(np.arange(5.0), np.arange(4.0)).astype("f4")
    depth = xr.DataArray(np.float32([0, 50, 90]), coords={"depth": [0, 50, 90]})
    member = xr.DataArray(np.float32([1, 2]), dims="member")
    deep = (field * member + depth).transpose("lon", "member", "lat", "depth")
    plfe.write(xr.Dataset({"top": field, "deep": deep}).chunk(depth=2), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as image:
        assert (image.count, image.dtypes[0]) == (7, "float32")
        assert image.descriptions[5] == "deep member=1 depth=50"
        np.testing.assert_array_equal(image.read(6), 2 * field[::-1] + 50)


def test_a_projected_grid_in_kilometres_keeps_its_place(tmp_path):
    field = plane(np.arange(500.0, 505), np.arange(5500.0, 5504), ("x", "y"), units="km")
    mapping = xr.Variable((), 0, pyproj.CRS(32632).to_cf())
    plfe.write(
        field.assign_coords(crs=mapping).assign_attrs(grid_mapping="crs"), tmp_path / "a.tif"
    )
    with rasterio.open(tmp_path / "a.tif") as image:
        assert image.crs.to_epsg() == 32632
        assert tuple(image.bounds) == (499_500, 5_499_500, 504_500, 5_503_500)


def test_float32_axes_across_the_date_line_and_flags(tmp_path):
    lon = ((np.arange(1700, 1900) / 10 + 180) % 360 - 180).astype("f4")
    flags = (plane(lon, np.arange(3.0)) > 1000).astype("i1")
    plfe.write(flags.chunk(lon=50, lat=1), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as image:
        assert (image.bounds.left, image.bounds.right) == pytest.approx((169.95, 189.95), abs=1e-4)
        np.testing.assert_array_equal(image.read(1), flags[::-1], strict=True)


def test_a_real_geotiff_comes_back_as_it_was(real_file, tmp_path):
    plfe.write(plfe.open_dataset(real_file("lux_elev.tif")), tmp_path / "out.tif")
    with (
        rasterio.open(real_file("lux_elev.tif")) as old,
        rasterio.open(tmp_path / "out.tif") as new,
    ):
        assert new.crs == old.crs
        assert new.transform.almost_equals(old.transform, 1e-12)
        np.testing.assert_array_equal(
            new.read(1), old.read(1, masked=True).astype(float).filled(np.nan)
        )


@pytest.mark.parametrize(
    ("name", "message"),
    [("uv300_gaussian.nc", "even steps"), ("nemo_curvilinear_tos.nc", "curvilinear")],
)
def test_grids_that_are_not_rasters_are_refused(real_file, tmp_path, name, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.write(plfe.open_dataset(real_file(name)), tmp_path / "out.tif")
    assert not os.listdir(tmp_path)
