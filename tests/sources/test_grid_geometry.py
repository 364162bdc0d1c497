"""Locating points, and the lengths and areas of cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plfe
from plfe_pipeline.sources.detection import source_grid
from support.globe import on_globe, on_plane, tripolar

RADIUS = 6_371_000.0
GRIDS = {
    "even": on_globe(np.arange(-180.0, 181, 4), np.arange(90.0, -91, -4)),
    "uneven": on_globe(lat=np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))),
    "fold between rows": tripolar("F", halo=True),
    "fold on a row": tripolar("T", halo=True),
}


def area(field):
    return plfe.integrate(1 + 0 * field)


@pytest.mark.parametrize("name", GRIDS)
def test_a_located_point_is_where_it_was(name):
    grid = source_grid(GRIDS[name])
    lon, lat = np.random.default_rng(0).uniform([[-400], [0]], [[400], [90]], (2, 2000))
    x, y = grid.position(*grid.locate(lon, lat))
    assert_allclose((x - lon + 180) % 360, 180, atol=1e-6)
    assert_allclose(y, lat, atol=1e-8)
    assert not grid.covers(*grid.locate([0, np.nan, np.inf], [999, 0, 0])).any()


@pytest.mark.parametrize("name", GRIDS)
def test_every_stored_node_is_a_canonical_one(name):
    field = GRIDS[name]
    grid = source_grid(field)
    ty, tx = grid.node_indices().locate(slice(None), slice(None))
    assert_allclose(
        field.values[grid.rows[ty.astype(int)], grid.columns[tx.astype(int)]], field, atol=1e-12
    )


@pytest.mark.parametrize("name", ["even", "uneven"])
def test_cells_cover_the_sphere_once(name):
    assert_allclose(area(GRIDS[name]), 4 * np.pi * RADIUS**2, rtol=1e-13)


@pytest.mark.parametrize(("pivot", "rim"), [("F", 50), ("T", 49.5)])
def test_a_tripolar_grid_covers_its_cap_once(pivot, rim):
    # In the stereographic plane the cap is an ellipse, out to whose rim the area has a closed form.
    a, b = 0.45 * np.cosh(0.035 * rim), 0.45 * np.sinh(0.035 * rim)
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    squared = 1 / ((np.cos(angle) / a) ** 2 + (np.sin(angle) / b) ** 2)
    expected = 4 * np.pi * RADIUS**2 * np.mean(squared / (1 + squared))
    assert_allclose(area(tripolar(pivot, True)), expected, rtol=5e-4)


def test_slopes_on_a_curvilinear_grid_are_per_metre_east_and_north():
    grid, ty, tx, h = source_grid(tripolar()), np.array([10.3, 40.6]), np.array([7.7, 90.2]), 1e-4

    def latitude(ty, tx):
        return np.radians(grid.position(ty, tx)[1])

    per_column = (latitude(ty, tx + h) - latitude(ty, tx - h)) / (2 * h)
    per_row = (latitude(ty + h, tx) - latitude(ty - h, tx)) / (2 * h)
    east, north = grid.slopes(per_column, per_row, ty, tx)
    assert_allclose([east * RADIUS, north * RADIUS], [[0, 0], [1, 1]], atol=1e-7)


def test_areas_on_a_plane_are_in_coordinate_units():
    grid = source_grid(on_plane(np.zeros((2, 3)), x=[0.0, 1, 3], y=[5.0, 0]))
    assert_array_equal(
        np.outer(np.diff(grid.y.edges()), np.diff(grid.x.edges())), [[5, 7.5, 10]] * 2
    )
