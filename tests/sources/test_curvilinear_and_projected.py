"""Curvilinear, rotated and projected grids, and vectors between them."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import binary_fill_holes

import plfe
from support.errors import largest
from support.globe import g, on_globe, on_plane, solid_rotation, tripolar, winds, worst

ARCTIC = on_globe(np.arange(0.0, 360, 3), np.arange(0.0, 91, 2))
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_longitude": -162.0,
    "grid_north_pole_latitude": 39.25,
}


def mapped(crs, x, y, names=("x", "y"), units="m"):
    """g on a grid in a CRS, with its 2-D longitudes and latitudes."""
    scale = 1000 if units == "km" else 1
    to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(crs), 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(scale * x, scale * y))
    dims = names[::-1]
    coords = {
        name: (name, values, {"units": units}) for name, values in zip(names, (x, y), strict=True)
    }
    coords |= {"lon": (dims, lon), "lat": (dims, lat), "crs": ((), 0, crs)}
    return xr.DataArray(g(lon, lat), coords, dims, "g", {"grid_mapping": "crs"})


def polar(units="m"):
    axis = np.linspace(-3e6, 3e6, 61) / (1000 if units == "km" else 1)
    return mapped(pyproj.CRS(3413).to_cf(), axis, axis[::-1], units=units)


def rotated():
    return mapped(ROTATED, np.arange(-28.0, 18), np.arange(-23.0, 22), ("rlon", "rlat"), "degrees")


@pytest.mark.parametrize("halo", [False, True])
@pytest.mark.parametrize("pivot", ["F", "T"])
def test_a_tripolar_source_is_accurate_across_its_fold(pivot, halo):
    field = tripolar(pivot, halo)
    if halo:  # Models often leave the copies empty.
        field[:, [0, -1]] = field[-1] = np.nan
        if pivot == "T":
            field[-2, 62:] = np.nan
    assert worst(plfe.regrid(field, like=ARCTIC)) < 2e-7
    fine = plfe.regrid(field, refine=2)
    assert fine.shape == (99, 240) and worst(fine, g, "nav_lon", "nav_lat") < 2e-7
    assert_allclose(fine[::2, ::2], tripolar(pivot), rtol=0, atol=1e-14)


def test_a_curvilinear_source_on_its_own_grid_and_in_any_order():
    field = tripolar()
    noise = np.random.default_rng(0).normal(size=field.shape)
    field = (field + noise).where(noise < 1)
    assert_array_equal(plfe.regrid(field, like=field), field)
    expected = plfe.regrid(field, like=ARCTIC)
    unnamed = field.rename(x="a", y="b").T
    for source in (field[::-1], field[:, ::-1], unnamed, field.roll(x=17, roll_coords=True)):
        assert_allclose(
            plfe.regrid(source, like=ARCTIC).transpose("lat", "lon"), expected, atol=1e-10
        )


def test_a_curvilinear_target_has_exactly_its_coordinates():
    like = tripolar("T", halo=True)
    out = plfe.regrid(on_globe(), like=like)
    xr.testing.assert_identical(out.coords.to_dataset(), like.coords.to_dataset())
    assert worst(out, g, "nav_lon", "nav_lat") < 1e-8


def test_resolution_on_a_curvilinear_source_is_at_multiples():
    out = plfe.regrid(tripolar(), resolution=5)
    assert_array_equal(out.lon, np.arange(-180, 180, 5))
    assert_array_equal(out.lat, np.arange(5 * np.ceil(tripolar().nav_lat.min().item() / 5), 91, 5))
    j, i = np.mgrid[:30, :40]
    lon, lat = (160.3 + i + 0.2 * j + 180) % 360 - 180, 10.2 + j - 0.1 * i
    region = xr.DataArray(
        g(lon, lat), {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i")
    )
    out = plfe.regrid(region, resolution=2)
    assert_array_equal(out.lon, np.arange(162, 205, 2))
    assert largest(out - g(out.lon, out.lat), binary_fill_holes(out.notnull())) < 1e-4
    assert np.isnan(out[0, 0])
    assert out.count() == pytest.approx(30 * 40 * 1.02 / 4, rel=0.05)


def test_two_dimensional_copies_of_plain_axes():
    field = on_globe()
    lat, lon = (c.variable for c in xr.broadcast(field.lat, field.lon))
    meshed = (
        field.drop_vars(["lon", "lat"])
        .assign_coords(nav_lon=lon, nav_lat=lat)
        .rename(lon="x", lat="y")
    )
    assert_array_equal(plfe.regrid(meshed, like=ARCTIC), plfe.regrid(field, like=ARCTIC))
    assert worst(plfe.regrid(meshed, refine=2), g, "nav_lon", "nav_lat") < 1e-8


def test_nominal_axes_give_way_to_true_positions():
    field = tripolar().assign_coords(
        x=("x", np.arange(120) * 3.0, {"units": "degrees_east"}),
        y=("y", np.arange(50.0), {"units": "degrees_north"}),
    )
    assert worst(plfe.regrid(field, like=ARCTIC)) < 2e-7


def test_faulty_curvilinear_coordinates_are_named():
    with pytest.raises(plfe.InputError, match=r"repeat.*'y'"):
        plfe.regrid(tripolar().isel(y=[0, 1, 1, 2]), refine=2)
    field = tripolar()
    field.nav_lat.values *= 1000
    with pytest.raises(plfe.InputError, match=r"'nav_lat' reaches.*no latitude"):
        plfe.regrid(field, refine=2)


def test_land_without_real_positions_does_not_spoil_the_sea():
    field = tripolar()
    field[10:20, 30:50] = np.nan
    holed = field.copy(deep=True)
    holed.nav_lon[12:18, 32:48] = holed.nav_lat[12:18, 32:48] = -1
    out, expected = plfe.regrid(holed, like=ARCTIC), plfe.regrid(field, like=ARCTIC)
    assert_allclose(out, expected, atol=1e-3)


@pytest.mark.parametrize("grid", [polar, lambda: polar("km"), rotated])
def test_between_a_crs_and_degrees(grid):
    field = grid()
    there = plfe.regrid(on_globe(), like=field)
    assert worst(there) < 1e-8 and there.grid_mapping == "crs"
    xr.testing.assert_identical(there.coords.to_dataset(), field.coords.to_dataset())
    like = on_globe(np.arange(0.0, 30), np.arange(65.0, 69, 0.5))
    for source in (field.drop_vars(["lon", "lat"]), field.drop_vars("crs")):
        back = plfe.regrid(source, like=like)
        assert worst(back) < 1e-7
        assert set(back.coords) == {"lon", "lat"} and "grid_mapping" not in back.attrs
    assert worst(plfe.regrid(field, refine=2)) < 1e-7  # at its rebuilt longitudes and latitudes
    with pytest.raises(plfe.InputError, match="no CRS"):
        plfe.regrid(field.drop_vars(["lon", "lat", "crs"]), like=like)


def test_between_two_crss_and_two_units():
    out = plfe.regrid(rotated(), like=polar())
    covered = binary_fill_holes(out.notnull())
    assert 50 < covered.sum() < out.size / 2 and largest(out - polar(), covered) < 1e-4
    for source in (polar(), polar().drop_vars(["crs", "lon", "lat"])):
        assert_allclose(plfe.regrid(source, like=polar("km")), polar(), atol=1e-9)


def test_a_domain_in_degrees_on_a_projected_grid():
    cap = plfe.Domain.from_polygon([(-180, 75), (180, 75), (180, 90), (-180, 90)], crs="EPSG:4326")
    out = plfe.regrid(polar(), refine=1, domain=cap)
    assert_array_equal(out.notnull(), polar().lat >= 75)


def test_winds_turn_to_a_polar_grid_and_back():
    like = polar()
    out = plfe.regrid(winds(on_globe()), like=like)
    (east, north), turn = solid_rotation(like.lon, like.lat), np.radians(like.lon + 45)
    assert_allclose(out.u, east * np.cos(turn) - north * np.sin(turn), atol=1e-7)
    assert_allclose(out.v, east * np.sin(turn) + north * np.cos(turn), atol=1e-7)
    assert (out.u.standard_name, out.v.standard_name) == ("x_wind", "y_wind")
    cap = ARCTIC.sel(lat=slice(70, None))
    back = plfe.regrid(out.chunk(40), like=cap, error=True)
    xr.testing.assert_allclose(back[["u", "v"]], winds(cap), atol=1e-6)
    assert back.u.standard_name == "eastward_wind" and back.u_error.max(skipna=False) < 1e-5


@pytest.mark.parametrize("grid", [rotated, tripolar])
def test_winds_make_a_round_trip(grid):
    there = plfe.regrid(winds(on_globe()), like=grid())
    like = on_globe(np.arange(0.0, 30, 2), np.arange(58.0, 68))
    for source in (there, plfe.regrid(there, refine=2)):
        xr.testing.assert_allclose(plfe.regrid(source, like=like), winds(like), atol=1e-3)


def test_compass_winds_on_a_bent_grid_stay_compass_winds():
    for grid, names in ((tripolar(), ("nav_lon", "nav_lat")), (polar(), ("lon", "lat"))):
        fine = plfe.regrid(winds(grid, *names), refine=2)
        assert fine.u.standard_name == "eastward_wind"
        error = fine.v - solid_rotation(*(fine[name] for name in names))[1]
        assert largest(error, fine[names[1]] < 89.99) < 1e-5


def test_a_bent_plane():
    j, i = np.mgrid[:30, :40]
    x, y = (20 + j) * np.cos(i / 40), (20 + j) * np.sin(i / 40)
    field = xr.DataArray(x + 2 * y, {"x": (("j", "i"), x), "y": (("j", "i"), y)}, ("j", "i"))
    like = on_plane(np.zeros((5, 5)), x=np.arange(28.0, 33), y=np.arange(10.0, 15))
    assert worst(plfe.regrid(field, like=like), lambda x, y: x + 2 * y, "x", "y") < 1e-7


def test_a_lone_component_along_the_grid_cannot_be_turned():
    with pytest.warns(plfe.PlfeWarning, match="both components"):
        plfe.regrid(tripolar().assign_attrs(standard_name="sea_water_x_velocity"), resolution=10)


def test_positions_that_are_repeated_at_each_time():
    joined = xr.concat([tripolar()] * 2, "time", coords="all")
    assert joined.nav_lon.ndim == 3 and worst(plfe.regrid(joined, like=ARCTIC)) < 2e-7


def test_a_projection_does_not_follow_its_field_onto_degrees():
    out = plfe.regrid(polar().drop_vars(["x", "y"]).rename(x="i", y="j"), resolution=5)
    assert set(out.coords) == {"lon", "lat"} and "grid_mapping" not in out.attrs
