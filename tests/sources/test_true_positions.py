"""A file that gives its positions in several ways is read by the true ones, in every operation."""

import json
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from support.globe import g, on_globe, worst
from support.models import BOX, EAST, NORTH, nominal_tripolar, on_positions, sheared

pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")

ARCTIC = xr.Dataset(coords={"lat": np.arange(60.0, 89), "lon": np.arange(1.0, 360, 4)})
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 38.5,
    "earth_radius": 6371229.0,
    "longitude_of_central_meridian": -97.5,
    "latitude_of_projection_origin": 38.5,
}
PLAINS = xr.Dataset(coords={"lat": np.arange(31.0, 46), "lon": np.arange(-112.0, -83)})


@pytest.fixture(params=["lat", "rlat"])
def tripolar(request):
    x, y, lon, lat = nominal_tripolar()
    dims = ("lat", "lon") if request.param == "lat" else ("rlat", "rlon")
    coords = {dims[0]: (dims[0], y, NORTH), dims[1]: (dims[1], x, EAST)}
    coords |= {"longitude": (dims, lon, EAST), "latitude": (dims, lat, NORTH)}
    return xr.DataArray(g(lon, lat), coords, dims, "f")


def test_nominal_axes_give_way_as_a_source(tripolar):
    out = plfe.regrid(tripolar, like=ARCTIC)
    assert worst(out) < 1e-3
    assert "only label" in json.loads(out.attrs["plfe_inferred"])["positions"][0]
    assert_allclose(plfe.sample(tripolar, {"lon": [40.0], "lat": [81.0]}), g(40, 81), atol=1e-3)
    assert worst(plfe.regrid(tripolar, like=ARCTIC, cell_mean=True).f) < np.radians(
        1.5
    )  # first order


def test_nominal_axes_give_way_as_a_target(tripolar):
    out = plfe.regrid(on_globe(), like=tripolar)
    assert worst(out, x="longitude", y="latitude") < 1e-8


def test_nominal_axes_give_way_in_areas(tripolar):
    cap = xr.ones_like(tripolar).where(tripolar.latitude > 70)
    assert_allclose(
        plfe.integrate(cap), 2 * np.pi * 6371e3**2 * (1 - np.sin(np.radians(70))), rtol=0.01
    )


def test_axes_that_agree_with_their_2d_copies_stay_axes():
    field = on_globe()
    lat, lon = xr.broadcast(field.lat, field.lon)
    copied = field.assign_coords(
        longitude=lon.astype("f4").variable, latitude=lat.astype("f4").variable
    )
    assert plfe.regrid(copied, refine=2).lon.ndim == 1


def test_rotated_axes_whose_pole_is_lost_keep_their_steps():
    pole = pyproj.CRS.from_cf(
        {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40.0}
        | {"grid_north_pole_longitude": -170.0}
    )
    x, y = np.arange(-8.0, 8, 0.5), np.arange(-6.0, 6, 0.5)
    lon, lat = pyproj.Transformer.from_crs(pole, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    field = on_positions(lon, lat).rename(j="rlat", i="rlon").assign_coords(rlon=x, rlat=y)
    out = plfe.regrid(field, resolution=0.25)
    assert_allclose(np.diff(out.rlon), 0.25)
    assert worst(out) < 1e-6  # at the longitudes and latitudes that it has rebuilt


@pytest.mark.parametrize("units", ["1", "degrees", None])
def test_indices_that_are_labelled_as_a_projection(units):
    field = on_positions(*sheared(*np.mgrid[:40, :50]))
    for dim, axis in (("i", "x"), ("j", "y")):
        attrs = {"standard_name": f"projection_{axis}_coordinate"} | (
            {"units": units} if units else {}
        )
        field = field.assign_coords({dim: (dim, np.arange(field.sizes[dim]) + 1, attrs)})
    out = plfe.regrid(field, resolution=1)
    assert out.dims == ("lat", "lon")
    assert worst(out.sel(lat=slice(44, 55), lon=slice(16, 30))) < 1e-9


def lambert(shift=0.0):
    x, y = np.arange(-45, 45) * 4e4, np.arange(-30, 30) * 4e4
    lon, lat = pyproj.Proj(pyproj.CRS.from_cf(LAMBERT))(*np.meshgrid(x, y), inverse=True)
    field = on_positions(lon, lat).rename(j="y", i="x").assign_attrs(grid_mapping="crs")
    axes = {"x": ("x", x + shift, {"units": "m"}), "y": ("y", y, {"units": "m"})}
    return field.assign_coords(axes | {"crs": ((), 0, LAMBERT)}).to_dataset()


def test_a_mapping_that_fits_is_kept():
    assert "crs" in plfe.regrid(lambert(shift=500.0), refine=2).coords


@pytest.mark.parametrize("shift", [2e4, 1.8e6])
def test_a_mapping_that_misplaces_the_nodes_gives_way_with_the_distance(shift):
    with pytest.warns(plfe.PlfeWarning, match=r"up to ([\d.,e+]+) km") as told:
        assert worst(plfe.regrid(lambert(shift), like=PLAINS).f) < 1e-9
    kilometres = float(str(told[0].message).split("up to ")[1].split()[0].replace(",", ""))
    assert_allclose(kilometres, shift / 1000, rtol=0.03)


def test_a_misplaced_grid_keeps_its_axes_and_gets_true_degrees_and_domains():
    warnings.filterwarnings("ignore", "The grid mapping puts")
    source, box = (
        lambert(2e5),
        plfe.Domain.from_polygon(
            np.array([(-100, 35), (-90, 35), (-90, 40), (-100, 40)]), crs="EPSG:4326"
        ),
    )
    fine = plfe.regrid(source, refine=2, domain=box)
    assert_allclose(np.diff(fine.x), 2e4)
    assert "crs" not in fine.variables
    well_inside = (abs(fine.lon + 95) < 4.5) & (abs(fine.lat - 37.5) < 2)
    assert abs(fine.f - g(fine.lon, fine.lat)).where(well_inside, 0).max(skipna=False) < 1e-6
    assert fine.f.where((abs(fine.lon + 95) > 5) | (abs(fine.lat - 37.5) > 2.5)).count() == 0
    area = np.radians(10) * 6371e3**2 * (np.sin(np.radians(40)) - np.sin(np.radians(35)))
    assert_allclose(
        plfe.integrate(source.assign(f=xr.ones_like(source.f)), domain=box).f, area, rtol=1e-5
    )


def test_the_positions_of_wps():
    lon, lat = sheared(*np.mgrid[:40, :50])
    dims = ("Time", "south_north", "west_east")
    source = xr.Dataset({"HGT_M": (dims, g(lon, lat)[None])})
    for name, values in (("XLONG_M", lon), ("CLONG", lon - 9), ("XLAT_M", lat), ("CLAT", lat - 9)):
        units = "degrees longitude" if "LONG" in name else "degrees latitude"
        source[name] = dims, values[None], {"units": units}
    for named in ({}, {"x": "XLONG_M", "y": "XLAT_M"}):
        assert worst(plfe.regrid(source, like=BOX, **named).HGT_M) < 1e-9


def test_a_cell_area_is_regridded_only_alone_or_by_name():
    source = on_positions(*sheared(*np.mgrid[:40, :50])).to_dataset()
    source["area"] = source.f.assign_attrs(standard_name="cell_area")
    assert list(plfe.regrid(source, like=BOX)) == ["f"]
    with pytest.warns(plfe.PlfeWarning, match="areas do not interpolate"):
        assert worst(plfe.regrid(source[["area"]], like=BOX).area) < 1e-9
