"""Targets named by `resolution`, `crs` and `bounds`."""

import json

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import binary_fill_holes

import plfe
from support.commands import command
from support.errors import largest
from support.globe import g, on_globe, on_plane, solid_rotation, tripolar, winds, worst

pytestmark = pytest.mark.filterwarnings("error::plfe.PlfeWarning")

HEIGHT = 35_786_023.0
SATELLITE = f"+proj=geos +h={HEIGHT} +lon_0=140 +sweep=x +ellps=GRS80"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371000"


def degrees(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))


def projected(crs, x, y, units="m", metres=1.0):
    """g on a projection's axes, with NaN where they leave the Earth."""
    with np.errstate(invalid="ignore"):
        field = on_plane(g(*degrees(crs, x * metres, y * metres)), x, y, grid_mapping="crs")
    for axis in "xy":
        field[axis].attrs["units"] = units
    return field.assign_coords(
        crs=((), 0, pyproj.CRS(crs.replace("+o_lat", "+o_lon_p=0 +o_lat")).to_cf())
    )


def arctic(units="km"):
    metres = {"km": 1000, "m": 1}[units]
    axis = np.arange(-2030e3, 2000e3, 50e3) / metres
    return projected("EPSG:3413", axis, axis, units, metres)


def full_disc(size=120):
    axis = np.linspace(-0.155, 0.155, size)
    return projected(SATELLITE, axis, axis, "rad", HEIGHT)


def pacific():
    j, i = np.indices((30, 40))
    lon, lat = (161.3 + i + 0.1 * j + 180) % 360 - 180, -9.8 + j + 0.05 * i
    return xr.DataArray(
        g(lon, lat), {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i")
    )


def rotated():
    x, y = np.arange(-12.0, 12.1, 0.5), np.arange(-10.0, 10.1, 0.5)
    return projected(ROTATED, x, y, "degrees").rename(x="rlon", y="rlat")


def error_within(out, lon, lat):
    """The largest error, with no hole allowed among the values."""
    assert out.notnull().mean() > 0.3
    return largest(out.values - g(lon, lat), binary_fill_holes(out.notnull()))


@pytest.mark.parametrize(
    ("given", "dx", "dy"),
    [
        ("0.5deg", 0.5, 0.5),
        ("0.5°", 0.5, 0.5),
        (" .5 Degrees", 0.5, 0.5),
        ("15arcmin", 0.25, 0.25),
        ("20'", 1 / 3, 1 / 3),
        ("900arcsec", 0.25, 0.25),
        ("1/3deg", 1 / 3, 1 / 3),
        (("1deg", "30arcmin"), 1, 0.5),
        ("1,0.5deg", 1, 0.5),
        ("1°x0.5°", 1, 0.5),
    ],
)
def test_an_angle_gives_its_multiples(given, dx, dy):
    source = on_globe(np.arange(9.9, 21), np.arange(50.1, 39, -1)).rename(lat="latitude")
    out = plfe.regrid(source, resolution=given)
    assert_allclose(out.lon, dx * np.arange(np.ceil(9.9 / dx), 20.9 // dx + 1))
    assert_allclose(out.latitude, dy * np.arange(np.ceil(39.1 / dy), 50.1 // dy + 1))
    assert worst(out, y="latitude") < 1e-8


@pytest.mark.parametrize(
    "given", ["deg", "0deg", "-1deg", "1/0deg", "3 furlongs", "1deg,2km", ("1deg", 2), "1,2,3", ""]
)
def test_what_is_no_step_is_refused(given):
    with pytest.raises(plfe.InputError, match=r"resolution.* must be.*0\.25deg"):
        plfe.regrid(on_globe(), resolution=given)


@pytest.mark.parametrize(
    ("source", "lon", "lat", "limit"),
    [
        (on_globe, (0, 358), (-90, 90), 1e-8),
        (lambda: on_globe(np.arange(-178.0, 180, 4)), (-180, 178), (-90, 90), 1e-8),
        (lambda: on_globe(np.r_[171:180, -180:-168.0], np.arange(9.0)), (172, 190), (0, 8), 1e-8),
        (pacific, (162, 202), (-8, 20), 1e-5),
        (tripolar, (-180, 178), (-14, 90), 1e-2),
        (arctic, (-180, 178), (64, 90), 1e-7),
        (rotated, (-12, 32), (40, 60), 1e-7),
        (full_disc, (62, 218), (-74, 74), 1e-4),
    ],
    ids=[
        "0 to 360",
        "from -180",
        "date line",
        "curved",
        "tripolar",
        "polar",
        "rotated",
        "satellite",
    ],
)
def test_degrees_from_any_source(source, lon, lat, limit):
    out = plfe.regrid(source(), resolution="2deg")
    assert_array_equal(out.lon, np.arange(lon[0], lon[1] + 1, 2))
    assert_array_equal(out.lat, np.arange(lat[0], lat[1] + 1, 2))
    assert out.lon.units == "degrees_east" and "grid_mapping" not in out.attrs
    if source is full_disc:  # Towards the limb a pixel spans many degrees.
        out = out.sel(lon=slice(100, 180), lat=slice(-40, 40))
    assert error_within(out, *np.meshgrid(out.lon, out.lat)) < limit


def test_axes_with_no_crs_are_placed_by_their_degrees():
    source = arctic().drop_vars("crs").drop_attrs(deep=False)
    with pytest.raises(plfe.InputError, match="place on the Earth"):
        plfe.regrid(source, resolution="2deg")
    lon, lat = degrees(3413, 1000 * source.x, 1000 * source.y)
    placed = source.assign_coords(lon=(source.dims, lon), lat=(source.dims, lat))
    out = plfe.regrid(placed, resolution="2deg")
    assert worst(out.sel(lat=slice(74, 90))) < 1e-7
    out = plfe.regrid(placed, crs=6931, resolution="200km", bounds=(-1e6, -1e6, 1e6, 1e6))
    assert largest(out - g(*degrees(6931, out.x, out.y))) < 1e-7


def test_the_furthest_nodes_of_a_large_source_are_found():
    source = full_disc(1500)
    lon, lat = degrees(SATELLITE, source.x * HEIGHT, source.y * HEIGHT)
    lon, lat = lon[np.isfinite(lat)] % 360, lat[np.isfinite(lat)]
    out = plfe.regrid(source.chunk(), resolution="0.1deg")
    ends = [out.lon[0], out.lon[-1], out.lat[0], out.lat[-1]]
    assert_allclose(
        ends, [lon.min(), lon.max(), lat.min(), lat.max()], atol=1
    )  # At the limb, a pixel spans degrees.


def test_a_step_wider_than_the_source_warns_unless_it_is_for_cell_means():
    source = on_globe(np.arange(11.0, 15), np.arange(41.0, 45))
    with pytest.warns(plfe.PlfeWarning, match="no node falls on the source"):
        out = plfe.regrid(source, resolution="5deg")
    assert (out.lon.values.tolist(), out.lat.values.tolist()) == ([10, 15], [40, 45])
    assert plfe.regrid(source, resolution="5deg", cell_mean=True).g.notnull().all()


@pytest.mark.parametrize(
    ("source", "crs", "metres"),
    [
        (lambda: on_globe(lat=np.arange(62.0, 89, 2)), "EPSG:3413", 1),
        (arctic, 6931, 1),
        (pacific, pyproj.CRS(3832), 1),
        (rotated, "+proj=lcc +lat_0=50 +lon_0=10 +lat_1=40 +lat_2=60 +ellps=GRS80 +units=km", 1000),
        (lambda: on_globe(np.arange(-80.0, -68), np.arange(36.0, 46)), "EPSG:2263", 1200 / 3937),
    ],
)
def test_a_grid_in_a_crs_just_covers_the_source(source, crs, metres):
    source, step = source(), 100e3 / metres
    out = plfe.regrid(source, crs=crs, resolution="100km")
    lon, lat = degrees(crs, out.x, out.y)
    assert error_within(out, lon, lat) < 1e-4

    if "crs" in source.coords:
        x, y = (source[dim] * (1000 if dim in "xy" else 1) for dim in source.dims[::-1])
        nodes = degrees(source.crs.crs_wkt, x, y)
    else:
        nodes = xr.broadcast(source.lon, source.lat)
    ends = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*map(np.ravel, nodes))
    for axis, at in zip((out.x, out.y), ends, strict=True):
        assert_allclose(axis, step * np.arange(at.min() // step, at.max() // step + 2))

    mapping = out[out.grid_mapping].attrs
    assert pyproj.CRS(mapping["crs_wkt"]) == pyproj.CRS(crs)
    assert out.x.standard_name == "projection_x_coordinate"
    assert json.loads(out.plfe_parameters)["resolution"] == ["100000.0m"] * 2
    assert_allclose(plfe.sample(out, {"lon": lon[5, 5], "lat": lat[5, 5]}), out[5, 5], atol=1e-8)


def test_the_grid_mapping_is_whole_without_its_wkt():
    out = plfe.regrid(arctic(), crs="EPSG:3411", resolution=200e3)
    cf = {k: v for k, v in out.spatial_ref.attrs.items() if k != "crs_wkt"}
    assert cf["latitude_of_projection_origin"] == 90 and out.x.units == "m"
    assert_allclose(degrees(pyproj.CRS.from_cf(cf), out.x, out.y), degrees(3411, out.x, out.y))


def test_a_rotated_pole_as_the_crs():
    out = plfe.regrid(on_globe(), crs=ROTATED, resolution="1deg", bounds=(-5, -5, 5, 5))
    assert out.dims == ("rlat", "rlon") and out.rlon.standard_name == "grid_longitude"
    assert largest(out - g(*degrees(ROTATED, out.rlon, out.rlat))) < 1e-8


@pytest.mark.parametrize(
    ("crs", "width"),
    [("EPSG:3413", 6.65e6), ("EPSG:32633", 0.67e6), ("+proj=ortho +R=6371000", 12.74e6)],
)
def test_a_crs_that_cannot_show_the_globe_shows_its_own_part(crs, width):
    with pytest.warns(plfe.PlfeWarning, match="cannot show the whole source.*bounds"):
        out = plfe.regrid(on_globe().chunk(), crs=crs, resolution="20km")
    assert np.ptp(out.x.values) == pytest.approx(width, rel=0.05)


def test_a_map_of_the_world():
    out = plfe.regrid(on_globe(), crs="ESRI:54009", resolution="500km")
    assert np.ptp(out.x.values) == pytest.approx(36.08e6, rel=0.03)
    assert out.notnull().mean() == pytest.approx(np.pi / 4, abs=0.08)  # The ellipse's share.


def test_vectors_are_rotated_to_the_crs_and_back():
    north = winds(on_globe(lat=np.arange(50.0, 89, 2)))
    out = plfe.regrid(north, crs=3413, resolution="100km", bounds=(-2.05e6, -2e6, 2e6, 2e6))
    assert out.u.standard_name == "x_wind"
    back = plfe.regrid(out, resolution="2deg").sel(lat=slice(74, 88))
    assert back.u.standard_name == "eastward_wind"
    assert_allclose([back.u, back.v], solid_rotation(*np.meshgrid(back.lon, back.lat)), atol=1e-6)


def test_a_length_alone_runs_along_the_sources_axes():
    for units, step in (("km", 25), ("m", 25e3)):
        expected = plfe.regrid(arctic(units), resolution=step)
        xr.testing.assert_equal(plfe.regrid(arctic(units), resolution="25km"), expected)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (pacific, {"resolution": "5deg"}),
        (lambda: on_globe(np.arange(11.0, 29), np.arange(41.0, 49)), {"resolution": "3deg"}),
        (on_globe, {"resolution": "8deg"}),
        (pacific, {"resolution": "300km", "crs": "+proj=cea +lon_0=180 +R=6371000"}),
    ],
)
def test_the_cells_of_cell_means_hold_the_whole_source(source, options):
    ones = xr.ones_like(source()).rename("one")
    out = plfe.regrid(ones, cell_mean=True, **options)
    if "crs" in options:
        areas = 9e10
    else:
        step = float(out.lat[1] - out.lat[0])
        south, north = (np.sin(np.radians((out.lat + k * step).clip(-90, 90))) for k in (-0.5, 0.5))
        areas = 6_371_000**2 * np.radians(step) * (north - south)
    total = (out.one_wet_fraction * areas).sum()
    assert float(total) == pytest.approx(float(plfe.integrate(ones)), rel=2e-3)


@pytest.mark.parametrize(
    ("resolution", "bounds", "lon", "lat"),
    [
        ("5deg", (-12, 0, 10, 11), [-10, -5, 0, 5, 10], [0, 5, 10]),
        ("5deg", (170, -90, -175, -85), [170, 175, 180, 185], [-90, -85]),
        ("5deg", (355, 0, 5, 0), [-5, 0, 5], [0]),
        ("120deg", (0, 0, 360, 0), [0, 120, 240], [0]),
        (5, (-12, 0, 10, 11), [-9, -4, 1, 6], [8, 3]),
    ],
)
def test_bounds(resolution, bounds, lon, lat):
    source = on_globe(np.arange(1.0, 360, 4), np.arange(88.0, -90, -4))
    out = plfe.regrid(source, resolution=resolution, bounds=bounds)
    assert (out.lon.values.tolist(), out.lat.values.tolist()) == (lon, lat)
    assert worst(out) < 1e-8


def test_bounds_may_reach_past_the_source_but_warn_if_they_miss_it():
    out = plfe.regrid(pacific(), resolution="5deg", bounds=(-180, -90, 180, 90))
    assert out.shape == (37, 72) and out.sel(lon=-175, lat=5) == pytest.approx(g(-175, 5))
    with pytest.warns(plfe.PlfeWarning, match="bounds lie off the source"):
        assert plfe.regrid(pacific(), resolution="5deg", bounds=(0, 0, 20, 20)).isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": "25km"}, r"crs=.*0\.22deg"),
        ({"resolution": "1deg", "crs": 3413}, "crs is a projection"),
        ({"resolution": 1, "crs": "EPSG:0"}, "EPSG:0.*not known"),
        ({"resolution": 1, "crs": "EPSG:4978"}, "not a map's"),
        ({"crs": 3413}, "crs goes with resolution"),
        ({"refine": 2, "bounds": (0, 0, 1, 1)}, "bounds goes with resolution"),
        ({"resolution": 1, "bounds": (0, 0, 1)}, "four numbers"),
        ({"resolution": 1, "bounds": (0, 10, 5, 0)}, "empty"),
        ({"resolution": "1deg", "bounds": (10, 100, 20, 120)}, "not in degrees"),
        ({"resolution": "9km", "crs": 3413, "bounds": (-180, 60, 180, 90)}, "bounds.*in m"),
        ({"resolution": "1e-9deg"}, "limits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(plfe.InputError, match=message):
        plfe.regrid(on_globe(), **options)


@pytest.mark.parametrize(("source", "units"), [(arctic, "km"), (full_disc, "rad")])
def test_a_bare_number_that_looks_like_degrees_warns_before_any_work(source, units):
    with pytest.raises(plfe.PlfeWarning, match=rf"\({units}\).*'0\.25deg'"):
        plfe.regrid(source(), resolution=0.25)


def test_a_fine_step_that_is_meant_does_not_warn():
    assert plfe.regrid(arctic().chunk(), resolution="0.25km").shape == (16001, 16001)
    assert plfe.regrid(arctic().chunk(), resolution=10).shape == (401, 401)
    tank = on_plane(np.ones((5, 5)))
    tank.x.attrs["units"] = tank.y.attrs["units"] = "m"
    assert plfe.regrid(tank, resolution=0.05).shape == (81, 81)


def test_gradient_partition_and_approximations_take_the_same_targets():
    target = {"resolution": "2deg", "bounds": (10, 0, 20, 10)}
    slope = plfe.gradient(on_globe(), **target)
    assert slope.d_dx.shape == (6, 6)
    assert largest(6_371_000 * slope.d_dx + np.sin(np.radians(slope.lon - 40))) < 1e-7
    example = plfe.regrid(on_globe(), **target)
    tables = (
        plfe.partition(on_globe(), **how).to_dataframe() for how in (target, {"like": example})
    )
    assert next(tables).equals(next(tables))

    corners = [(-1e6, -1e6), (1e6, -1e6), (1e6, 1e6), (-1e6, 1e6)]
    cap = plfe.Domain.from_polygon(corners, crs="EPSG:3413")
    u = plfe.approximate(lambda x, y: x / 1e6, cap, cells=2)
    out = u.to_xarray(resolution="2deg").sel(lat=slice(82, 90))
    assert_allclose(out, pyproj.Proj(3413)(*np.meshgrid(out.lon, out.lat))[0] / 1e6, atol=1e-9)
    assert u.to_xarray(resolution="500km").x.values.tolist() == [-1e6, -5e5, 0, 5e5, 1e6]
    assert u.to_xarray(like="r8x5").shape == (5, 8)


def test_the_flags(tmp_path):
    source, out = tmp_path / "in.nc", tmp_path / "out.nc"
    on_globe().to_netcdf(source)
    box = ["--bounds", "-1e6,-1e6,1e6,5e5"]
    command("regrid", source, out, "--crs", "EPSG:3413", "--resolution", "500km", *box)
    result = xr.load_dataset(out)
    assert result.g.shape == (4, 5) and result.g.grid_mapping == "spatial_ref"
    assert largest(result.g - g(*degrees(3413, result.x, result.y))) < 1e-8
    command(
        "gradient", source, out, "--resolution", "10,5deg", "--bounds", "-20,0,20,10", "--overwrite"
    )
    assert xr.load_dataset(out).d_dx.shape == (3, 5)
    command("regrid", source, out, "--like", "global_30", "--overwrite")
    assert xr.load_dataset(out).g.shape == (6, 12)


def test_a_source_whose_mapping_is_wrong_is_placed_by_its_degrees():
    source = arctic()
    lon, lat = degrees(3413, 1000 * source.x, 1000 * source.y)
    source = source.assign_coords(lon=(source.dims, lon), lat=(source.dims, lat))
    source["crs"].attrs = pyproj.CRS(3995).to_cf()
    target = {"crs": 6931, "resolution": "200km", "bounds": (-1e6, -1e6, 1e6, 1e6)}
    example = plfe.regrid(on_globe(), **target)
    for options in (target, {"like": example}):
        with pytest.warns(plfe.PlfeWarning, match="grid mapping"):
            assert largest(plfe.regrid(source, **options).values - example.values) < 1e-7


def test_one_variable_of_a_file_whose_positions_have_a_time(real_file, tmp_path):
    target = ["--crs", "EPSG:3413", "--resolution", "200km"]
    source = real_file("models/wps_geo_em.nc")
    command("regrid", source, tmp_path / "out.nc", "--var", "HGT_M", *target)
    height = xr.load_dataset(tmp_path / "out.nc").HGT_M.squeeze()
    greenland = plfe.sample(height, {"lon": -38.5, "lat": 72.6})  # Summit is at 3,200 m.
    assert greenland.item() == pytest.approx(3200, abs=150)


def test_axes_in_radians_warn_without_a_mapping_too():
    axis = np.linspace(-0.1, 0.04, 50)
    coords = {name: (name, axis, {"units": "rad"}) for name in "yx"}
    with pytest.warns(plfe.PlfeWarning, match=r"\(rad\).*0.25deg"):
        plfe.regrid(xr.DataArray(np.ones((50, 50)), coords, ("y", "x")), resolution=0.25)
