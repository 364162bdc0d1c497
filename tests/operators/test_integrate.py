import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import i1

import plfe
from support.globe import on_globe, on_plane, tripolar, waves
from support.laziness import computing_nothing, watched

R = 6_371_000.0


def integral_of_g(west, south, east, north):
    (west, east), (south, north) = np.radians([west - 40, east - 40]), np.radians([south, north])
    zonal = (np.sin(north) ** 2 - np.sin(south) ** 2) / 2 * (east - west)
    squares = (north - south) / 2 + (np.sin(2 * north) - np.sin(2 * south)) / 4
    return R**2 * (zonal + squares * (np.sin(east) - np.sin(west)))


def integral_of_wave(west, south, east, north):
    along = np.cos(0.21 * west + 0.3) - np.cos(0.21 * east + 0.3)
    return along * (np.sin(0.17 * north) - np.sin(0.17 * south)) / (0.21 * 0.17)


@pytest.mark.parametrize(
    "lat",
    [
        np.arange(-88.0, 90, 4),
        np.arange(90.0, -91, -4),
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0])),
    ],
)
def test_the_whole_sphere(lat):
    field = on_globe(np.arange(0.0, 361, 4), lat)
    assert_allclose(plfe.integrate(1 + 0 * field), 4 * np.pi * R**2, rtol=1e-13)
    assert_allclose(plfe.integrate(field**2), 8 / 3 * np.pi * R**2, rtol=1e-10)


def test_the_region_reaches_half_a_cell_past_the_nodes_over_many_tiles():
    exact = integral_of_wave(-0.5, -0.5, 399.5, 209.5)
    assert_allclose(plfe.integrate(waves(210, 400)), exact, atol=1e-5)


def test_a_large_grid_in_tiles_of_several_parts():
    field = waves(1, 4000).isel(y=0, drop=True) + xr.DataArray(
        np.zeros(2400), {"y": np.arange(2400.0)}
    )
    total = plfe.integrate(field.chunk(), domain=plfe.Domain.box(150.2, 180, 420.7, 200))
    assert_allclose(total, 20 * (np.cos(0.21 * 150.2 + 0.3) - np.cos(0.21 * 420.7 + 0.3)) / 0.21)


def test_land_takes_its_own_cells_and_never_counts_as_zero():
    wet = np.random.default_rng(0).random((30, 40)) < 0.7
    field = on_plane(np.where(wet, 7.5, np.nan), np.arange(40) * 2.0, np.arange(30) * 0.25)
    assert_allclose(plfe.integrate(field), 7.5 * wet.sum() / 2, rtol=1e-13)
    assert_allclose(plfe.integrate(field.fillna(0), mask=wet, mean=True), 7.5, rtol=1e-13)
    coast = waves().where(waves().x < 25)
    assert_allclose(plfe.integrate(coast), integral_of_wave(-0.5, -0.5, 24.5, 29.5), atol=2e-7)


def test_a_curve_and_its_hole_are_followed_exactly():
    axis = np.linspace(-1.5, 1.5, 61)
    field = on_plane(np.exp(axis) + 0 * axis[:, None], axis, axis)
    ring = plfe.Domain.from_curve(
        lambda t: (np.cos(t), np.sin(t)), holes=[lambda t: (np.cos(t) / 2, np.sin(t) / 2)]
    )
    assert_allclose(plfe.integrate(field, domain=ring), 2 * np.pi * (i1(1) - i1(0.5) / 2), 1e-10)


@pytest.mark.parametrize(
    "box", [(3.3, 4.1, 30.7, 21.9), (3.5, 4.5, 30.5, 21.5), (7.1, 7.2, 7.3, 7.25), (4, 4, 20, 20)]
)
def test_boxes_across_along_and_within_cells(box):
    total = plfe.integrate(waves(), domain=plfe.Domain.box(*box))
    assert_allclose(total, integral_of_wave(*box), rtol=1e-8)


def test_parts_add_up_even_on_rough_data():
    noise = np.random.default_rng(1).normal(size=(30, 40))
    field = on_plane(5 + noise).where(noise < 1)
    part = shapely.Polygon([(-9, 3.2), (33.3, -5), (20.1, 14.4), (50, 28), (2.2, 25)])
    halves = (part, shapely.box(-99, -99, 99, 99) - part)
    totals = [plfe.integrate(field, domain=plfe.Domain.from_polygon(half)) for half in halves]
    assert_allclose(sum(totals), plfe.integrate(field), rtol=1e-13)


@pytest.mark.parametrize("first", [0.0, -178.0])
@pytest.mark.parametrize(
    "boxes",
    [
        [(170.3, -20.5, 215.1, 90)],
        [(-189.7, -20.5, -144.9, 90)],
        [(170.3, -20.5, 180, 90), (-180, -20.5, -144.9, 90)],
    ],
)
def test_any_longitude_convention(first, boxes):
    domain = plfe.Domain.from_polygon([shapely.box(*box) for box in boxes])
    total = plfe.integrate(on_globe(first + np.arange(0, 360, 4)), domain=domain)
    assert_allclose(total, integral_of_g(170.3, -20.5, 215.1, 90), rtol=1e-9)


def test_a_domain_that_goes_round_twice_counts_once():
    total = plfe.integrate(on_globe(), domain=plfe.Domain.box(-200, 10, 400, 50))
    assert_allclose(total, integral_of_g(0, 10, 360, 50), rtol=1e-9)


@pytest.mark.parametrize("pivot", ["F", "T"])
@pytest.mark.parametrize("box", [(-180, 30, 180, 90), (100, 40.5, 250, 80), (-90, 85, 20, 90)])
def test_a_tripolar_grid_across_its_fold_and_pole(pivot, box):
    total = plfe.integrate(tripolar(pivot, halo=True), domain=plfe.Domain.box(*box))
    assert_allclose(total, integral_of_g(*box), rtol=1e-4)


def test_a_domain_in_degrees_on_a_projected_grid():
    axis, crs = np.linspace(-2e6, 2e6, 41), pyproj.CRS(6931)  # An equal-area projection.
    field = on_plane(np.ones((41, 41)), axis, axis[::-1], grid_mapping="crs")
    field = field.assign_coords(crs=((), 0, crs.to_cf()))
    sector = plfe.Domain.from_polygon(shapely.box(10, 75, 100, 90), crs="OGC:CRS84")
    radius = np.hypot(*pyproj.Proj(crs)(0, 75))
    assert_allclose(plfe.integrate(field, domain=sector), np.pi * radius**2 / 4, rtol=1e-5)


def test_slices_labels_and_laziness():
    scale = xr.DataArray([1, np.nan, 3], {"time": [5, 6, 7]})
    field = (scale * (1 + 0 * on_globe())).astype("f4").assign_attrs(units="m").rename("h")
    with computing_nothing():
        totals = plfe.integrate(xr.Dataset({"h": field.chunk(lon=7), "run": 3}))
    assert totals.h.dims == ("time",) and totals.h.dtype == np.float32 and totals.run == 3
    assert totals.h.units == "m m2"
    assert_allclose(totals.h, np.array([1, 0, 3]) * 4 * np.pi * R**2, rtol=1e-7)
    assert_allclose(plfe.integrate(field, mean=True), scale)


def test_tiles_outside_the_domain_are_not_read():
    field, read = watched(waves(30, 900), {"x": 300})
    plfe.integrate(field, domain=plfe.Domain.box(5, 5, 20, 20)).compute()
    assert read == {(0, 0)}
    with pytest.warns(plfe.PlfeWarning, match="off the grid"):
        assert plfe.integrate(field, domain=plfe.Domain.box(-9, -9, -5, -5)) == 0
    with pytest.raises(plfe.InputError, match=r"must be a plfe\.Domain"):
        plfe.integrate(field, domain=shapely.box(0, 0, 1, 1))


def test_the_area_of_a_real_ocean(real_file):
    ocean = plfe.Domain.from_file(real_file("ne_50m_ocean.geojson"))
    dense = shapely.segmentize(ocean.geometry, 0.02)
    equal_area = shapely.transform(
        dense, lambda x, y: (np.radians(x), np.sin(np.radians(y))), interleaved=False
    )
    area = plfe.integrate(1 + 0 * on_globe(), domain=ocean)
    assert_allclose(area, R**2 * equal_area.area, rtol=1e-8)
