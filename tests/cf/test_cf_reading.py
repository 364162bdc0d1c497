"""Grids that are described as the CF conventions allow. Comments give the section."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import plfe
from support.globe import g, on_globe, on_plane, tripolar, winds, worst

SPHERE = {"earth_radius": 6371e3}
CONE = {"longitude_of_central_meridian": 10, "latitude_of_projection_origin": 40, **SPHERE}
CONE_TEXT = "+lon_0=10 +lat_0=40 +R=6371000"
MERCATOR = {"grid_mapping_name": "transverse_mercator", **CONE}
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
# A mapping of Appendix F, the same for PROJ, the coordinates' units, and the metres in one.
PROJECTIONS = {
    "a Lambert cone with one parallel": (
        {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 50, **CONE},
        f"+proj=lcc +lat_1=50 +lat_2=50 {CONE_TEXT}",
        ("m", 1),
    ),
    "an Albers cone with one parallel": (
        {"grid_mapping_name": "albers_conical_equal_area", "standard_parallel": [50], **CONE},
        f"+proj=aea +lat_1=50 +lat_2=50 {CONE_TEXT}",
        ("m", 1),
    ),
    "a cone with two parallels": (
        {"grid_mapping_name": "Lambert_Conformal_Conic", "standard_parallel": [30, 60], **CONE},
        f"+proj=lcc +lat_1=30 +lat_2=60 {CONE_TEXT}",
        ("100km", 1e5),
    ),
    "polar stereographic as since CF 1.11": (
        {
            "grid_mapping_name": "polar_stereographic",
            "longitude_of_projection_origin": -45,
            "latitude_of_projection_origin": 90,
            "standard_parallel": 70,
            **SPHERE,
        },
        "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +R=6371000",
        ("1000 m", 1e3),
    ),
    "offsets in kilometres": (
        {**MERCATOR, "false_easting": 400.0, "false_northing": -100.0},
        f"+proj=tmerc +x_0=400000 +y_0=-100000 {CONE_TEXT}",
        ("km", 1e3),
    ),
    "offsets left in metres": (
        {**MERCATOR, "false_easting": 400e3, "false_northing": -50e3},
        f"+proj=tmerc +x_0=400000 +y_0=-50000 {CONE_TEXT}",
        ("km", 1e3),
    ),
    "feet": (
        {**MERCATOR, "false_easting": 3937e2},
        f"+proj=tmerc +x_0=120000 {CONE_TEXT}",
        ("US_survey_foot", 1200 / 3937),
    ),
    **{
        f"a sphere by its axis, with {more}": (
            {"grid_mapping_name": "sinusoidal", "semi_major_axis": 6371e3, **more},
            f"+proj=sinu +R=6371000 +lon_0={more.get('longitude_of_central_meridian', 0)}",
            ("m", 1),
        )
        for more in ({"longitude_of_central_meridian": 20}, {"inverse_flattening": 0.0})
    },
}


def projected(mapping, text, units):
    metres = np.linspace(2e5, 9e5, 15)
    lon, lat = pyproj.Proj(text)(*np.meshgrid(metres, metres), inverse=True)
    field = on_plane(g(lon, lat), metres / units[1], metres / units[1], grid_mapping="crs")
    field.x.attrs["units"] = field.y.attrs["units"] = units[0]
    return field.assign_coords(crs=((), 0, mapping)), {"lon": lon[7], "lat": lat[7]}


@pytest.mark.parametrize("case", PROJECTIONS)
def test_a_projection_puts_its_nodes_where_proj_does(case):
    field, row = projected(*PROJECTIONS[case])
    assert_allclose(plfe.sample(field, row), field[7], atol=1e-9)


@pytest.mark.parametrize("text", ["wgs84: lat lon crs: x y", "crs:x y wgs84:lat lon", " crs "])
def test_each_mapping_of_the_extended_form_goes_with_its_own_coordinates(text, tmp_path):  # 5.6
    field, row = projected(*PROJECTIONS["offsets in kilometres"])
    lon, lat = pyproj.Proj(PROJECTIONS["offsets in kilometres"][1])(
        *np.meshgrid(1e3 * field.x, 1e3 * field.y), inverse=True
    )
    field = field.assign_coords(lon=(field.dims, lon), lat=(field.dims, lat))
    both = xr.Dataset({"wgs84": ((), 0, {"grid_mapping_name": "latitude_longitude"})})
    both.assign(f=field.assign_attrs(grid_mapping=text)).reset_coords("crs").to_netcdf(
        tmp_path / "in.nc"
    )
    source = plfe.open_dataset(tmp_path / "in.nc")
    assert_allclose(plfe.sample(source.f, row), field[7], atol=1e-9)
    fine = plfe.regrid(source, refine=2)
    assert fine.f.grid_mapping == "crs"
    assert_allclose(fine.lon[::2, ::2], lon, atol=1e-9)


def test_a_mapping_of_another_grid_is_not_borrowed():
    other = on_plane(np.zeros((3, 3)), grid_mapping="pole").rename(x="rlon", y="rlat")
    source = xr.Dataset({"other": other, "g": on_globe(), "pole": ((), 0, POLE)})
    values = plfe.sample(source, {"lon": [20.0], "lat": [30.0]}, x="lon", y="lat")
    assert_allclose(values.g, g(20, 30), atol=1e-8)


def test_degrees_east_are_true_though_a_rotated_pole_was_left_behind():  # 4.1 and 4.2
    field = on_globe().assign_coords(pole=((), 0, POLE)).assign_attrs(grid_mapping="pole")
    field.lon.attrs["units"], field.lat.attrs["units"] = "degrees_east", "degrees_north"
    with pytest.warns(plfe.PlfeWarning, match="rotated pole is ignored"):
        assert_allclose(plfe.sample(field, {"lon": [20.0], "lat": [30.0]}), g(20, 30), atol=1e-8)


@pytest.mark.parametrize("east", ["degree_east", "degree_E", "degrees_E", "degreeE", "degreesE"])
def test_every_spelling_of_the_units_tells_the_axes(east):  # 4.1 and 4.2
    field = on_globe().rename(lon="b", lat="a").T
    north = east.replace("east", "north").replace("E", "N")
    field.b.attrs["units"], field.a.attrs["units"] = east, north
    fine = plfe.regrid(field, refine=2)
    assert fine.sizes["b"] == 180 and fine.b.units == east and worst(fine, g, "b", "a") < 1e-8


def test_packed_positions_of_an_undecoded_file(tmp_path):  # 8.1
    packing = {"dtype": "i4", "scale_factor": 1e-7, "_FillValue": -(2**31)}
    source = winds(tripolar()[10:30, 10:40], "nav_lon", "nav_lat")
    source.to_netcdf(tmp_path / "in.nc", encoding=dict.fromkeys(source.coords, packing))
    undecoded = xr.load_dataset(tmp_path / "in.nc", decode_cf=False)
    xr.testing.assert_allclose(
        plfe.regrid(undecoded, resolution=2), plfe.regrid(xr.decode_cf(undecoded), resolution=2)
    )


@pytest.mark.parametrize(
    "name",
    [
        "angle_of_rotation_from_east_to_{}",
        "cell_{}_length",
        "sea_surface_wave_mean_square_{}_slope",
    ],
)
def test_scalars_that_are_named_after_an_axis_are_not_turned(name):
    ones = 1 + 0 * tripolar()
    source = xr.Dataset(
        {k: ones.assign_attrs(standard_name=name.format(k[0])) for k in ("x1", "y1")}
    )
    result = plfe.regrid(source, like=on_globe(lat=[60.0, 70, 80]))
    assert_allclose(result.to_dataarray(), 1)


@pytest.mark.parametrize(
    ("east", "along_x"),
    [
        ("eastward_wind", "x_wind"),
        (
            "surface_geostrophic_eastward_sea_water_velocity",
            "surface_geostrophic_sea_water_x_velocity",
        ),
        ("eastward_land_ice_velocity", "land_ice_x_velocity"),
        ("tendency_of_eastward_wind", None),
    ],
)
def test_turned_components_take_only_names_from_the_table(east, along_x):  # 3.3
    source = winds(on_globe())
    source.u.attrs["standard_name"] = east
    source.v.attrs["standard_name"] = east.replace("east", "north")
    turned = plfe.regrid(source, like=tripolar())
    assert turned.u.attrs.get("standard_name") == along_x
    back = plfe.regrid(turned, like=source.sel(lat=slice(40, 70)))
    assert_allclose(back.u, source.u.sel(lat=back.lat), atol=1e-4)
    assert back.u.attrs["standard_name" if along_x else "plfe_component"] == east
