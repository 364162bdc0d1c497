import json
import re

import numpy as np
import pytest
import shapely
from hypothesis import given, strategies

import plfe
from plfe import Domain, PlfeWarning, paper
from support import regions
from support.regions import L_VERTICES, UNIT, assert_meets, assert_tiles_domain, inside_polygon

L_SHAPE = Domain.from_polygon(L_VERTICES)
POLYGONS = {"L": L_SHAPE.geometry, "star": regions.star(), "islands": regions.two_islands()}
SEEDS, CELLS = strategies.integers(0, 10**6), strategies.tuples(*[strategies.integers(1, 10)] * 2)


def waves(x, y):
    return 1e3 * np.sin(9 * x + 1) * np.cos(7 * y)


def place_in(warning):
    return [float(v) for v in re.search(r"= \((\S+), (\S+)\)", str(warning.message)).groups()]


@pytest.mark.parametrize("f", [paper.gentle, paper.front])
@pytest.mark.parametrize("name", POLYGONS)
def test_the_tolerance_is_met_on_polygons(name, f):
    assert_meets(f, Domain.from_polygon(POLYGONS[name]), inside_polygon(POLYGONS[name]))


@pytest.mark.parametrize("f", [paper.gentle, paper.chirp])
def test_the_tolerance_is_met_on_an_annulus(f):
    annulus = Domain.from_curve(regions.circle(), holes=[regions.circle(0.4)])
    assert_meets(f, annulus, lambda x, y: np.abs(np.hypot(x, y) - 0.7) <= 0.3)


def test_the_tolerance_is_met_on_real_lakes(real_file):
    features = json.loads(real_file("ne_50m_lakes.geojson").read_text())["features"]
    lakes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    lakes.sort(key=shapely.get_num_coordinates, reverse=True)
    for lake in lakes[:3] + lakes[3::80]:
        west, south, east, north = lake.bounds

        def f(x, y, box=(west, south, east - west, north - south)):
            return waves((x - box[0]) / box[2], (y - box[1]) / box[3])

        assert_meets(f, Domain.from_polygon(lake), inside_polygon(lake))


@given(SEEDS, CELLS)
def test_random_polygons_are_covered_once_and_accurately(seed, cells):
    shape = regions.random_polygon(seed)
    graph = plfe.partition(Domain.from_polygon(shape), cells=cells, bounds=UNIT)
    assert_tiles_domain(graph)
    u = assert_meets(waves, graph, inside_polygon(shape))
    assert_tiles_domain(u.graph)


@given(SEEDS, CELLS)
def test_random_curves_are_covered_once_and_accurately(seed, cells):
    curve, radius = regions.random_curve(seed)
    graph = plfe.partition(Domain.from_curve(curve), cells=cells, bounds=UNIT)
    assert_tiles_domain(graph)
    u = assert_meets(
        waves,
        graph,
        lambda x, y: np.hypot(x - 0.5, y - 0.5) <= radius(np.arctan2(y - 0.5, x - 0.5)),
    )
    assert_tiles_domain(u.graph)


@pytest.mark.parametrize(("origin", "size"), [(5e6, 2e4), (0, 1e-9), (0, 1e12)])
def test_the_place_and_size_of_a_domain_do_not_matter(origin, size):
    shape = shapely.Polygon(origin + size * np.array(L_VERTICES))

    def f(x, y):
        return waves((x - origin) / size, (y - origin) / size)

    assert_meets(f, Domain.from_polygon(shape), inside_polygon(shape))


def test_only_the_patches_that_need_it_are_split():
    def peak(x, y):
        return 1 / (1e-5 + (x - 0.2) ** 2 + (y - 0.2) ** 2)

    u = plfe.approximate(peak, L_SHAPE, tol=1e-10)
    widths = u.graph.core[:, 2] - u.graph.core[:, 0]
    near, far = widths[u.graph.owner([0.2, 0.9], [0.2, 0.1])]
    assert far == pytest.approx(1 / 8) and near < far / 10 and len(u.graph) < 200
    x, y = np.random.default_rng(0).normal(0.2, 0.01, (2, 2000))
    assert np.abs(u(x, y) - peak(x, y)).max() < 1e-10 * peak(0.2, 0.2)


def test_a_singularity_stops_refinement_with_its_place():
    def f(x, y):
        return np.hypot(x - 0.47, y - 0.43) ** (2 / 3)

    with pytest.warns(PlfeWarning, match="singularity") as caught:
        u = plfe.approximate(f, L_SHAPE, tol=1e-10)
    assert place_in(caught[0]) == pytest.approx([0.47, 0.43], abs=1e-5)
    assert u.error_estimate > 1e-10 and abs(u(0.46, 0.42) - f(0.46, 0.42)) < 1e-10


def test_a_jump_stops_at_the_limit_of_patches():
    with pytest.warns(PlfeWarning, match="limit of 500") as caught:
        u = plfe.approximate(lambda x, y: x > 0.3, L_SHAPE, tol=1e-10, max_patches=500)
    assert place_in(caught[0])[0] == pytest.approx(0.3, abs=0.01)
    assert len(u.graph) < 600 and u.error_estimate > 0.1


@pytest.mark.parametrize(("dtype", "tol", "most"), [("f4", 1e-10, 3000), ("f8", 1e-17, 100)])
def test_noise_and_rounding_stop_refinement_early(dtype, tol, most):
    with pytest.warns(PlfeWarning, match="rounding or noise"):
        u = plfe.approximate(lambda x, y: paper.gentle(x, y).astype(dtype), L_SHAPE, tol=tol)
    assert len(u.graph) < most and u.error_estimate < 30 * np.finfo(dtype).eps
