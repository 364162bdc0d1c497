import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import maximum_filter

import plfe
from support.globe import on_globe, on_plane, tripolar, waves, winds
from support.laziness import computing_nothing

R = 6_371_000


def slopes_of_g(lon, lat):
    lon, lat = np.radians(lon - 40), np.radians(lat)
    return -np.sin(lon) + 0 * lat, np.cos(lat) - np.sin(lat) * np.cos(lon)


def worst(slope, lon="lon", lat="lat"):
    east, north = slopes_of_g(slope[lon], slope[lat])
    return float(np.hypot(R * slope.d_dx - east, R * slope.d_dy - north).max(skipna=False))


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        (np.arange(0.0, 360, 4), np.arange(-88.0, 90, 4)),
        (np.arange(180.0, -181, -4), np.arange(90.0, -91, -4)),
        (np.arange(0.0, 360, 4), np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))),
        ((np.arange(150.0, 230, 2) + 180) % 360 - 180, np.arange(30.0, 91, 2)),
    ],
    ids=["centred", "poles and a repeated column", "gaussian", "a sector to the pole"],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_per_metre_at_every_node_of_the_globe(lon, lat, lazy):
    field = on_globe(lon, lat)
    with computing_nothing():
        slope = plfe.gradient(field.chunk(30) if lazy else field)
    assert bool(slope.chunks) == lazy
    assert slope.lon.identical(field.lon) and slope.lat.identical(field.lat)
    assert worst(slope) < 1e-6


def test_on_another_grid_with_targets_on_the_poles():
    like = on_globe(np.arange(-179.5, 180, 7), np.linspace(-90, 90, 25))
    assert worst(plfe.gradient(on_globe(), like=like)) < 1e-6
    assert worst(plfe.gradient(on_globe(), refine=2)) < 1e-6
    assert worst(plfe.gradient(on_globe(), like=tripolar()), "nav_lon", "nav_lat") < 1e-6


@pytest.mark.parametrize("pivot", ["F", "T"])
def test_eastward_and_northward_on_a_tripolar_grid(pivot):
    field = tripolar(pivot, halo=True)
    slope = plfe.gradient(field)
    # Models put the grid's two poles, where its cells collapse, on land.
    clear = (field.y < 48) | (np.abs((field.x + 29) % 60 - 30) > 2)
    assert (
        worst(slope.where(clear, drop=False).stack(n=["y", "x"]).dropna("n"), "nav_lon", "nav_lat")
        < 1e-4
    )
    assert np.isfinite(slope.to_array()).all()


def test_a_winds_components_are_smooth_across_the_poles():
    slope = plfe.gradient(winds(on_globe()))
    lon, lat = np.radians(slope.lon), np.radians(slope.lat)
    assert abs(R * slope.u_d_dy + np.cos(lat) * np.cos(lon)).max(skipna=False) < 1e-6
    assert abs(R * slope.v_d_dx * np.cos(lat) - np.cos(lon)).max(skipna=False) < 1e-6


def test_per_coordinate_unit_on_uneven_descending_axes():
    x, y = np.r_[np.arange(0.0, 20), np.arange(20.0, 60, 2)], np.arange(300.0, 0, -10)
    field = on_plane(3 * x - 0.5 * y[:, None], x, y, units="K")
    field.x.attrs["units"] = "km"
    slope = plfe.gradient(field)
    assert_allclose(slope.d_dx, 3, rtol=1e-6)
    assert_allclose(slope.d_dy, -0.5, rtol=1e-6)
    assert slope.d_dx.units == "K km-1" and "units" not in slope.d_dy.attrs


def test_a_wall_a_lake_and_a_channel():
    values = np.where(np.arange(40) < 20, 0.0, 10.0) * np.ones((30, 1))
    values[:, 20] = values[4:7, 4:7] = values[20:, 30:] = np.nan
    values[5, 5], values[20:, 35] = 4, 10
    slope = plfe.gradient(on_plane(values))
    for part in slope.values():
        assert_allclose(part, 0 * values, atol=1e-10)


def test_a_dataset_keeps_its_dimensions_and_types():
    field = (waves() * xr.DataArray([1, 2], dims="time")).transpose("x", "time", "y").astype("f4")
    slope = plfe.gradient(xr.Dataset({"a": field, "wet": field > 0, "run": 3}))
    assert list(slope.data_vars) == ["run", "a_d_dx", "a_d_dy"]
    assert slope.a_d_dx.dims == field.dims and slope.a_d_dx.dtype == np.float32
    truth = 0.21 * np.cos(0.21 * field.x + 0.3) * np.cos(0.17 * field.y)
    assert abs(slope.a_d_dx[:, 1] - 2 * truth).max(skipna=False) < 1e-4


def test_patches_per_task_and_domain():
    field, box = waves().where(waves() < 0.7), plfe.Domain.box(0, 0, 20, 29)
    xr.testing.assert_allclose(
        plfe.gradient(field, patches_per_task=1, chunks=16, domain=box),
        plfe.gradient(field.where(field.x <= 20)),
        atol=1e-12,
    )


def test_geostrophic_currents_match_the_producers(real_file):
    sea = plfe.open_dataset(real_file("ssh_global_20190223.nc")).isel(time=0).load()
    slope = plfe.gradient(sea.adt)
    assert_array_equal(np.isfinite(slope.d_dx + slope.d_dy), sea.adt.notnull())
    g_over_f = 9.81 / (2 * 7.2921e-5 * np.sin(np.radians(sea.latitude)))
    near_land = maximum_filter(sea.adt.isnull().values, 9, mode=("nearest", "wrap"))
    scored = (abs(sea.latitude) > 10) & sea.ugos.notnull() & ~near_land
    for ours, theirs in ((-g_over_f * slope.d_dy, sea.ugos), (g_over_f * slope.d_dx, sea.vgos)):
        misfit = ((ours - theirs) ** 2).where(scored).sum() / (theirs**2).where(scored).sum()
        assert np.sqrt(misfit) < 0.07


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("nemo_curvilinear_tos.nc", "tos"),
        ("eraint_uvz.nc", "z"),
        ("toa_brightness_stereographic.nc", "data"),
        ("ssh_blacksea_20160707.nc", "adt"),
    ],
)
def test_finite_at_every_wet_node_of_real_files(real_file, name, variable):
    data = plfe.open_dataset(real_file(name))
    data = data.isel(dict.fromkeys(data[variable].dims[:-2], 0))
    slope = plfe.gradient(
        data.drop_vars([v for v in data if data[v].ndim == 2 and v != variable and "bnds" not in v])
    ).compute()
    for part in ("d_dx", "d_dy"):
        assert_array_equal(np.isfinite(slope[f"{variable}_{part}"]), data[variable].notnull())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("lat", [np.arange(-88.0, 90, 4), np.arange(-90.0, 91, 4)])
def test_a_bent_target_has_both_slopes_on_the_poles(lat, lazy):
    field = on_globe(np.arange(0.0, 360, 4), lat)
    places = {"lon": [[0.0, 70], [5, 200]], "lat": [[90.0, 88], [80, -90]]}
    like = xr.Dataset(coords={name: (("j", "i"), values) for name, values in places.items()})
    slope = plfe.gradient(field.chunk(20) if lazy else field, like=like)
    east, north = slopes_of_g(like.lon, like.lat)
    assert_allclose(slope.d_dx * R, east, atol=1e-8)
    assert_allclose(slope.d_dy * R, north, atol=1e-8)


def test_a_projected_target_has_a_whole_gradient_on_the_pole():
    import pyproj

    axis = np.arange(-2, 3) * 1e5
    like = xr.Dataset(coords={"x": axis, "y": axis, "crs": ((), 0, pyproj.CRS(3413).to_cf())})
    pole = plfe.gradient(on_globe(), like=like).sel(x=0, y=0)
    assert_allclose(np.hypot(pole.d_dx, pole.d_dy) * R, 1, atol=1e-8)
