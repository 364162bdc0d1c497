import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from distributed import Client
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from support.globe import g, on_globe, on_plane, solid_rotation, tripolar, wave, waves, winds
from support.laziness import computing_nothing, watched

RANDOM = np.random.default_rng(4)
DAYS = pd.date_range("2001-01-01", periods=6)


def anywhere(count, south=-90):
    rng = np.random.default_rng(count)
    return {"lon": rng.uniform(-360, 360, count), "lat": rng.uniform(south, 90, count)}


def ocean():
    """A field that is linear in time and depth, so that interpolating along them is exact."""
    day = xr.DataArray(np.arange(6.0), {"time": DAYS})
    depth = xr.DataArray(np.float32([0.494025, 10, 50, 300]), dims="depth")
    depth = depth.assign_coords(depth=depth).astype(float)
    return ((1 + day) * (2 - depth / 100) * on_globe()).rename("t").assign_attrs(units="K")


def track(count=200):
    rng = np.random.default_rng(1)
    points = pd.DataFrame(anywhere(count)).assign(depth=rng.uniform(1, 300, count))
    days = rng.integers(0, 5 * 86400, count) / 86400
    truth = (1 + days) * (2 - points.depth / 100) * g(points.lon, points.lat)
    return points.assign(time=DAYS[0] + pd.to_timedelta(np.round(days * 86400), "s")), truth


@pytest.mark.parametrize(
    "lat",
    [
        np.arange(-89.0, 90, 2),
        np.arange(90.0, -91, -2),
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(90)[0])),
    ],
    ids=["centred", "on the poles", "gaussian"],
)
def test_a_smooth_field_is_sampled_to_1e_8_everywhere(lat):
    points = anywhere(5000)
    points["lat"][:400] = np.repeat([-90, 90, -89.7, 89.99], 100)
    points["lon"][400:800] = np.repeat([180, -180, 359.3, -1e-13], 100)
    values = plfe.sample(on_globe(np.arange(0.0, 360, 2), lat), points)
    assert np.abs(values - g(**points)).max(skipna=False) < 1e-8
    assert np.ptp(values[:100].values) < 1e-15 and np.ptp(values[100:200].values) < 1e-15


def test_the_result_is_labelled_and_in_the_order_given():
    field = ocean().astype("f4").assign_coords(run="a")
    values = plfe.sample(field, pd.DataFrame({"LON": [9, 5, 9], "Latitude": [1, 2, 1], "id": 7}))
    assert values.dims == ("time", "depth", "point") and values.dtype == np.float32
    assert (values.name, values.units, values.run) == ("t", "K", "a")
    assert set(values.coords) == {"time", "depth", "run", "lon", "lat"}
    assert values.lon.values.tolist() == [9, 5, 9]
    assert_array_equal(values[..., 0], values[..., 2])
    assert plfe.sample(waves().rename(None).chunk(), {"x": 1, "y": 2}).name is None


def test_a_code_for_a_missing_longitude_is_no_place():
    lon = xr.DataArray([-999, -99, 400.0], dims="n", attrs={"missing_value": -99})
    values = plfe.sample(on_globe(), {"lon": lon, "lat": 0})
    assert_allclose(values, [np.nan, np.nan, 1])


def test_it_agrees_with_regrid_beside_a_coast():
    field = (waves() + RANDOM.normal(0, 0.1, (30, 40))).where(waves() < 0.5)
    fine = plfe.regrid(field, refine=3, error=True, extend=1).stack(point=["y", "x"])
    values = plfe.sample(field, {"x": fine.x.values, "y": fine.y.values}, error=True, extend=1)
    assert_allclose(values.to_array(), fine.to_array(), atol=1e-11)


def test_a_point_with_no_value_keeps_its_place():
    field = on_globe(np.arange(10.0, 60), np.arange(0.0, 40))
    field[20, 20] = np.nan
    points = {"lon": [30.4, 30.6, 100, 20, np.nan, np.inf, 9.6], "lat": [20, 20, 5, 999, 5, 5, 5]}
    values = plfe.sample(field, points)
    assert values.notnull().values.tolist() == [False, True, False, False, False, False, True]
    # An extended point takes the value at the edge of the nearest wet cell.
    assert_allclose(plfe.sample(field, points, extend=1)[0], g(30.5, 20), rtol=0, atol=1e-9)
    with pytest.warns(plfe.PlfeWarning, match="No point is on the grid"):
        assert plfe.sample(field, {"lon": [-20], "lat": [30]}).isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("columns", [["lon", "lat"], ["lon", "lat", "time"]])
def test_no_points(lazy, columns):
    values = plfe.sample(ocean().chunk() if lazy else ocean(), track(0)[0][columns])
    assert values.compute().sizes["point"] == 0


@pytest.mark.parametrize("arrange", [lambda f: f, lambda f: f[::-1, ::-1].T, lambda f: f.chunk(3)])
def test_a_track_is_interpolated_in_time_and_depth(arrange):
    field = ocean()
    points, truth = track(40)
    field = arrange(field)
    values = plfe.sample(field.chunk(lat=20, lon=50) if field.chunks else field, points)
    assert values.dims == ("point",)
    assert_allclose(values, truth, atol=1e-8)
    assert_array_equal(values.time, points.time)


def test_a_dimension_that_no_column_names_stays():
    points, _ = track(20)
    profiles = plfe.sample(ocean(), points, columns={"depth": None})
    assert profiles.dims == ("depth", "point")
    renamed = plfe.sample(ocean(), points.rename(columns={"time": "t"}), columns={"time": "t"})
    assert_allclose(renamed, plfe.sample(ocean(), points))
    with pytest.raises(plfe.InputError, match="columns names 'level'"):
        plfe.sample(ocean(), points, columns={"level": "depth"})


def test_the_ends_of_a_consumed_dimension():
    field = ocean().isel(time=0)
    field[-1] = np.nan
    depths = [0.494025, 0.4, 50, 51, 301, np.nan]
    values = plfe.sample(field, {"lon": 3, "lat": 4, "depth": depths})
    assert values.notnull().values.tolist() == [True, False, True, False, False, False]
    with pytest.warns(plfe.PlfeWarning, match="within the source's time"):
        plfe.sample(ocean()[:1], {"lon": 3, "lat": 4, "time": "2001-01-01T12:00"})
    with pytest.raises(plfe.InputError, match="along 'depth'"):
        plfe.sample(field[[0, 2, 1]], {"lon": 3, "lat": 4, "depth": 5})


def test_only_the_slices_that_are_needed_are_read():
    field, read = watched(ocean(), {"time": 1, "depth": 1})
    with computing_nothing():
        values = plfe.sample(field, {"lon": 3, "lat": 4, "time": DAYS[[1, 4]], "depth": [10, 30]})
    assert_allclose(values, np.array([2 * 1.9, 5 * 1.7]) * g(3, 4), atol=1e-8)
    assert {block[:2] for block in read} == {(1, 1), (4, 1), (4, 2)}


def test_a_360_day_calendar(real_file):
    model = plfe.open_dataset(real_file("tos_O1_2001-2002.nc"))
    node = model.tos.sel(lon=201, lat=0.5).values
    for time in ("2001-02-30", cftime.Datetime360Day(2001, 2, 30)):
        values = plfe.sample(model, {"lon": [-159], "lat": [0.5], "time": [time]})
        assert_allclose(values.tos, node[1] + (node[2] - node[1]) * 14 / 30, rtol=2e-7)
        assert values.time == cftime.Datetime360Day(2001, 2, 30)
        assert set(values.data_vars) == {"tos"}


def test_each_variable_of_a_dataset_is_treated_by_its_kind():
    t = ocean().isel(depth=0, drop=True)
    ice = (t > 1).astype("i1").assign_attrs(flag_values=[0, 1])
    data = xr.Dataset({"t": t, "floor": on_globe(), "ice": ice, "co2": ("time", np.arange(6.0))})
    points = {"lon": [40.0, 40], "lat": [-24.0, -24], "time": ["2001-01-01T06", "2001-01-03T18"]}
    values = plfe.sample(data.assign(version=3), points, error=True)
    assert_allclose(values.floor, g(40, -24))
    assert values.ice.dtype == np.int8 and values.ice.values.tolist() == [1, 1]
    assert values.co2.values.tolist() == [0.25, 2.75] and values.version == 3
    assert values.t_error.max(skipna=False) < 1e-6


def test_a_pole_has_one_value_at_each_time():
    field = ocean().isel(depth=0) + RANDOM.normal(0, 0.1, (6, 45, 90))
    points = {"lon": [0, 100, 200], "lat": 90, "time": "2001-01-02T12"}
    pole = plfe.sample(field, {"lon": 7, "lat": 90})
    for source in (field, field.chunk(time=1)):
        assert_allclose(plfe.sample(source, points), pole[1:3].mean(), atol=1e-12)


def test_a_fixed_prior_is_linear():
    a, b = (on_plane(RANDOM.normal(size=(30, 40))).where(waves() < 0.6) for _ in range(2))
    points = {"x": RANDOM.uniform(0, 39, 300), "y": RANDOM.uniform(0, 29, 300)}
    fa, fb, both = (plfe.sample(f, points, prior=plfe.Matern(2.5, 0.4)) for f in (a, b, a - 3 * b))
    assert_allclose(both, fa - 3 * fb, atol=1e-10)


def test_mask_domain_and_limits():
    field, points = waves(), {"x": [5.2, 20.3, 35.1], "y": 3.3}
    zeros = field.where(field.x < 30, 0)
    assert_array_equal(
        plfe.sample(zeros, points, mask=field.x + 0 * field.y < 30),
        plfe.sample(field.where(field.x < 30), points),
    )
    inside = plfe.sample(field, points, domain=plfe.Domain.box(0, 0, 20.2, 29))
    assert inside.notnull().values.tolist() == [True, False, False]
    assert plfe.sample(field, points, limits=(0, None))[1] == 0 > wave(20.3, 3.3)


def test_a_tripolar_grid_and_its_winds():
    points = anywhere(2000, south=20)
    assert np.abs(plfe.sample(tripolar(), points) - g(**points)).max(skipna=False) < 2e-7
    for source in (winds(tripolar(), "nav_lon", "nav_lat"), winds(on_globe())):
        wind = plfe.sample(source, points)
        assert_allclose([wind.u, wind.v], solid_rotation(**points), atol=1e-5)


def test_degrees_or_metres_on_a_projected_grid():
    axis = np.linspace(-2e6, 2e6, 41)
    to_degrees = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform
    field = on_plane(g(*to_degrees(*np.meshgrid(axis, axis))), axis, axis, grid_mapping="crs")
    field = field.assign_coords(crs=((), 0, pyproj.CRS(3413).to_cf()))
    x, y = RANDOM.uniform(-1e6, 1e6, (2, 50))
    lon, lat = to_degrees(x, y)
    assert_allclose(plfe.sample(field, {"x": x, "y": y}), g(lon, lat), atol=1e-8)
    by_degrees = plfe.sample(field, {"Longitude": lon, "Latitude": lat})
    assert_allclose(by_degrees, g(lon, lat), atol=1e-8)
    assert_array_equal(by_degrees.lon, lon)
    with pytest.raises(plfe.InputError, match="no CRS"):
        plfe.sample(waves(), {"lon": lon, "lat": lat})


@settings(max_examples=6, phases=[Phase.generate])
@given(st.booleans(), st.booleans(), st.booleans(), st.integers(0, 89), st.integers(11, 90))
def test_no_operation_depends_on_how_the_field_is_stored(flip_x, flip_y, turn, roll, chunk):
    noise = np.random.default_rng(0).normal(size=(45, 90))
    field = (on_globe() + noise / 10).where(on_globe() < 1)
    stored = field.roll(lon=roll, roll_coords=True)[:: 1 - 2 * flip_y, :: 1 - 2 * flip_x]
    stored = (stored.T if turn else stored).chunk(chunk)
    points, coarse = anywhere(50), on_globe(np.arange(5.0, 360, 10), np.arange(-85.0, 90, 10))
    assert_allclose(plfe.sample(stored, points), plfe.sample(field, points), atol=1e-12)
    assert_allclose(plfe.integrate(stored), plfe.integrate(field), rtol=1e-12)
    xr.testing.assert_allclose(
        plfe.gradient(stored).sortby(["lat", "lon"]).transpose("lat", "lon") * 1e5,
        plfe.gradient(field) * 1e5,
        atol=1e-12,
    )
    xr.testing.assert_allclose(
        plfe.regrid(stored, like=coarse, cell_mean=True).transpose("lat", "lon"),
        plfe.regrid(field, like=coarse, cell_mean=True),
        atol=1e-12,
    )


def test_points_spread_over_a_large_lazy_field():
    axis = np.arange(1500.0)
    field = on_plane(wave(axis, axis[:, None])) * xr.DataArray([1.0, 3.0], {"z": [0, 1]})
    x, y, z = np.random.default_rng(2).uniform(0, [[1499], [1499], [1]], (3, 60))
    values = plfe.sample(field.chunk(400), {"x": x, "y": y, "z": z})
    assert_allclose(values, wave(x, y) * (1 + 2 * z), atol=1e-6)


def test_every_operation_runs_on_a_cluster(tmp_path):
    ocean().to_netcdf(tmp_path / "ocean.nc")
    box, bent = plfe.Domain.box(-30, 0, 50, 60), tripolar(rows=20, columns=40)

    def results(field, bent):
        return [
            plfe.sample(field, track(20)[0]),
            plfe.gradient(bent).d_dx,
            plfe.integrate(field[0], domain=box),
            plfe.regrid(bent, resolution=10, cell_mean=True).g,
        ]

    with Client(
        n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0", host="127.0.0.1"
    ):
        lazy = results(plfe.open_dataset(tmp_path / "ocean.nc").t, bent.chunk())
        for result, expected in zip(lazy, results(ocean(), bent), strict=True):
            assert_allclose(result.compute(), expected, rtol=1e-10)


def test_a_lazy_result_does_not_follow_later_changes_to_the_table():
    field = on_globe().expand_dims(depth=[0.0, 10.0]).chunk()
    points = {"lon": np.array([20.0]), "lat": np.array([30.0]), "depth": np.array([5.0])}
    values = plfe.sample(field, points, domain=plfe.Domain.box(-60, -20, 100, 80))
    for column in points.values():
        column[:] = -70
    assert [values[name].item() for name in points] == [20, 30, 5]
    assert_allclose(values, g(20, 30), atol=1e-8)
