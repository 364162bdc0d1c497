"""Rectilinear coordinates: longitudes, poles, spacing and names."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from support.globe import g, on_globe, on_plane, solid_rotation, winds, worst

EVERYWHERE = on_globe(np.linspace(-180, 180, 97), np.r_[-90, np.linspace(-89.7, 89.7, 41), 90])
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
GLOBES = {
    "centred": (np.arange(1.0, 360, 2), np.arange(-89.0, 90, 2)),
    "nodes on the poles": (np.arange(0.0, 360, 2), np.arange(90.0, -91, -2)),
    "a whole step short": (np.arange(-180.0, 180, 2), np.arange(-88.0, 89, 2)),
    "uneven gaps": (np.arange(0.0, 360, 2), np.arange(-89.6, 90, 2)),
    "odd columns": (np.arange(181) * 360 / 181, np.arange(-89.0, 90, 2)),
    "gaussian": (np.arange(128) * 360 / 128, GAUSSIAN),
    "stretched longitudes": (
        np.arange(0, 360, 2) + 9 * np.sin(np.radians(range(0, 360, 2))),
        GAUSSIAN,
    ),
}


def rough(field, seed=0):
    noise = np.random.default_rng(seed).normal(size=field.shape)
    return (field + 0.1 * noise).where(noise < 1.5)


@pytest.mark.parametrize("name", GLOBES)
def test_the_whole_globe_is_accurate(name):
    assert worst(plfe.regrid(on_globe(*GLOBES[name]), like=EVERYWHERE)) < 1e-8


def test_a_globe_smaller_than_a_patch():
    assert (
        worst(plfe.regrid(on_globe(range(0, 360, 30), range(-75, 90, 30)), like=EVERYWHERE)) < 1e-4
    )


@pytest.mark.parametrize("name", ["centred", "odd columns", "gaussian"])
def test_a_rough_scalar_has_one_value_at_each_pole(name):
    field = on_globe(*GLOBES[name])
    field += np.random.default_rng(0).normal(size=field.shape)
    poles = plfe.regrid(field, like=EVERYWHERE.isel(lat=[0, -1]))
    assert_array_equal(np.ptp(poles.values, axis=1), 0)
    assert_allclose(plfe.regrid(field.chunk(50), like=poles, chunks=30), poles, atol=1e-12)


def test_a_pole_of_nodes_keeps_its_one_value():
    field = on_globe(lat=np.arange(-90.0, 91, 4))
    field[1:-1] += np.random.default_rng(0).normal(size=field[1:-1].shape)
    assert_allclose(plfe.regrid(field, refine=3)[[0, -1]].T - [-1, 1], 0, atol=1e-11)


@pytest.mark.parametrize("name", ["centred", "nodes on the poles", "odd columns", "gaussian"])
def test_a_wind_keeps_its_direction_over_the_poles(name):
    wind = winds(on_globe(*GLOBES[name]))
    for out in (
        plfe.regrid(wind, like=EVERYWHERE),
        plfe.regrid(wind.drop_attrs(), like=EVERYWHERE, vectors=[("u", "v")]),
    ):
        assert worst(out.u, lambda *at: solid_rotation(*at)[0]) < 1e-8
        assert worst(out.v, lambda *at: solid_rotation(*at)[1]) < 1e-8


def test_each_pole_closes_on_its_own():
    out = plfe.regrid(on_globe(lat=np.arange(62.0, 90, 2)), like=EVERYWHERE)
    assert worst(out.sel(lat=slice(64, None))) < 1e-6
    assert out.sel(lat=slice(None, 60.9)).isnull().all()
    short = plfe.regrid(on_globe(lat=np.arange(-87.0, 88, 2)), like=EVERYWHERE)
    assert short.sel(lat=[-90, 90]).isnull().all()


def test_longitude_conventions_give_the_same_values():
    east = rough(on_globe())
    centred = east.assign_coords(lon=(east.lon + 180) % 360 - 180)
    expected = plfe.regrid(east, like=EVERYWHERE)
    for source in (centred, centred.sortby("lon"), east.assign_coords(lon=east.lon - 360)):
        assert_allclose(plfe.regrid(source, like=EVERYWHERE), expected, atol=1e-12)
    shifted = EVERYWHERE.assign_coords(lon=EVERYWHERE.lon % 360)
    assert_allclose(plfe.regrid(centred, like=shifted), expected, atol=1e-12)


@pytest.mark.parametrize(
    "lon", [np.arange(0.0, 361, 4), np.arange(-4.0, 361, 4), np.r_[0:360:4, 0]]
)
def test_repeated_columns_count_once(lon):
    fine = plfe.regrid(on_globe(lon), refine=2)
    assert_array_equal(fine.lon, np.arange(0, 360, 2))
    assert worst(fine) < 1e-8


@pytest.mark.parametrize(
    "lon",
    [
        np.r_[170:180, -180:-169],
        np.r_[350:360, 0:11],
        np.r_[-180:-169, 170:180],
        np.r_[10:-1:-1, 359:349:-1],
    ],
)
def test_a_region_across_the_seam_is_one_region(lon):
    field = on_globe(lon, np.arange(30.0))
    fine = plfe.regrid(field, refine=2)
    assert fine.sizes["lon"] == 41 and worst(fine) < 1e-7
    assert set(fine.lon.values[::2]) == set(lon)
    xr.testing.assert_allclose(plfe.regrid(field, resolution=0.5), fine)
    ring = plfe.regrid(field, like=on_globe(np.arange(-180, 180), [15.0]))
    assert ring.count() == 21


def test_descending_axes_keep_their_order():
    field = rough(on_globe(np.arange(10.0, 50), np.arange(30.0)))
    flip = {"lat": slice(None, None, -1), "lon": slice(None, None, -1)}
    for target in ({"refine": 4}, {"resolution": 0.25}):
        expected = plfe.regrid(field, **target).isel(flip)
        xr.testing.assert_allclose(plfe.regrid(field.isel(flip), **target), expected, atol=1e-12)


def test_resolution_starts_at_the_first_node():
    out = plfe.regrid(on_globe(np.arange(2.0, 360, 4), np.arange(88.0, -89, -4)), resolution=(7, 3))
    assert_allclose(out.lon, np.arange(2, 362, 7))
    assert_allclose(out.lat, np.arange(88, -89, -3))
    assert worst(out) < 1e-8


@pytest.mark.parametrize("stored", [np.float32, lambda v: v.astype("f4").astype("f8")])
def test_float32_axes_are_uniform(stored):
    lon, lat = 300.1 + 0.1 * np.arange(60), -60.3 + 0.1 * np.arange(40)
    exact = rough(on_globe(lon, lat))
    field = exact.assign_coords(lon=stored(lon), lat=stored(lat))
    xr.testing.assert_allclose(
        plfe.regrid(field, refine=2), plfe.regrid(exact, refine=2), atol=1e-11
    )
    assert_array_equal(plfe.regrid(field, like=field), field)
    assert plfe.regrid(field, resolution=0.05).shape == (79, 119)


def test_rounded_global_axes_still_close():
    lon, lat = np.arange(0, 360, 5 / 6), np.arange(-90 + 5 / 12, 90, 5 / 6)
    for stored in (np.float32, lambda v: v.round(3)):
        field = on_globe(lon, lat).assign_coords(lon=stored(lon), lat=stored(lat))
        assert worst(plfe.regrid(field, like=EVERYWHERE)) < 2e-5


@pytest.mark.parametrize(
    "x",
    [np.r_[0:20, 20:61:2], np.cumsum(1.04 ** np.arange(50)), np.cumsum(1 + np.arange(40) % 3 / 4)],
)
def test_uneven_axes_reproduce_a_plane(x):
    def plane(x, y):
        return 2 * x - 3 * y + 1

    field = on_plane(plane(x, x[:, None]), x, x)
    for out in (plfe.regrid(field, refine=3), plfe.regrid(field, resolution=0.7)):
        assert worst(out, plane, "x", "y") < 1e-6
    assert_array_equal(plfe.regrid(field, refine=3).x[::3], x)


@pytest.mark.parametrize(
    ("x", "y"),
    [("LONGITUDE", "Lat"), ("nav_lon", "nav_lat"), ("rlon", "rlat"), ("long", "latitude")],
)
def test_names_and_the_order_of_dimensions(x, y):
    field = xr.concat([rough(on_globe(), seed) for seed in (0, 1)], "time")
    fine = plfe.regrid(field.rename(lon=x, lat=y).transpose(x, "time", y), refine=2)
    assert fine.dims == (x, "time", y)
    assert_array_equal(fine.transpose("time", y, x), plfe.regrid(field, refine=2))


def test_attributes_and_options_name_the_axes():
    field = on_globe().rename(lon="a", lat="b")
    assert plfe.regrid(field, refine=2, x="a", y="b").shape == (89, 179)
    field.a.attrs["units"], field.b.attrs["standard_name"] = "degrees_E", "latitude"
    assert worst(plfe.regrid(field, like=EVERYWHERE)) < 1e-8


@pytest.mark.parametrize(("rows", "tolerance"), [(2, 1e-4), (3, 1e-4), (18, 1e-8)])
def test_short_axes(rows, tolerance):
    assert worst(plfe.regrid(on_globe(lat=10.0 + np.arange(rows)), refine=4)) < tolerance


@pytest.mark.parametrize("name", ["lon", "lat"])
@pytest.mark.parametrize(
    ("values", "message"),
    [([0, 1, 1, 2], "repeats"), ([0, 2, 1, 3], "out of order"), ([0, np.nan, 2, 3], "NaN")],
)
def test_faulty_axes_are_named(name, values, message):
    good = on_globe(np.arange(4), np.arange(4))
    bad = good.assign_coords({name: values})
    with pytest.raises(plfe.InputError, match=f"'{name}'.*{message}"):
        plfe.regrid(bad, refine=2)
    with pytest.raises(plfe.InputError, match=f"'{name}'.*{message}"):
        plfe.regrid(good, like=bad)


def test_a_list_of_nodes_is_a_target_however_short():
    track = xr.DataArray([1.0, 2], {"lon": ("n", [1, 2]), "lat": ("n", [1, 2])}, "n")
    values = plfe.regrid(on_globe(), like=track)
    assert values.dims == ("n",)
    assert_allclose(values, g([1, 2], [1, 2]), atol=1e-9)


def test_no_horizontal_grid():
    with pytest.raises(plfe.InputError, match=r"no horizontal axes.*depth, time"):
        plfe.regrid(xr.DataArray(np.zeros((3, 3)), dims=("time", "depth")), refine=2)
    with pytest.raises(plfe.InputError, match="'lat' has one node"):
        plfe.regrid(on_globe(lat=[0.0]), refine=2)
    with pytest.raises(plfe.InputError, match="no latitude"):
        plfe.regrid(on_globe(lat=[0.0, 100], f=g), refine=2)


def test_a_lone_component_changes_sign_across_a_pole():
    u = winds(on_globe()).u
    assert worst(plfe.regrid(u, like=EVERYWHERE), lambda *at: solid_rotation(*at)[0]) < 1e-8
    square = (u**2).assign_attrs(standard_name="square_of_eastward_wind")
    out = plfe.regrid(square, like=EVERYWHERE[1:-1])
    assert worst(out, lambda *at: solid_rotation(*at)[0] ** 2) < 1e-8


@pytest.mark.parametrize("order", [[89, *range(1, 89), 0], [*range(70), 3], [0, 50, 25, 75]])
def test_disorder_is_not_taken_for_the_seam(order):
    with pytest.raises(plfe.InputError, match="'lon' is out of order"):
        plfe.regrid(on_globe().isel(lon=order), refine=2)


def test_a_rounded_step_still_closes_and_a_wrong_one_does_not():
    lon, lat = np.arange(-180, 180, 0.3, dtype="f4"), np.arange(4.0)
    assert plfe.regrid(on_globe(lon, lat), refine=2).sizes["lon"] == 2 * len(lon)
    assert_array_equal(
        plfe.regrid(on_globe(range(0, 360, 7), lat), refine=2).lon, np.arange(103) * 3.5
    )
