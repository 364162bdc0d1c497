import numpy as np
import pytest
import shapely

import plfe
from plfe import Domain, InputError, paper
from support.regions import UNIT, assert_meets, assert_tiles_domain, circle, fenced, inside_polygon


def square_curve(t):
    reach = 0.25 / np.maximum(np.abs(np.cos(t)), np.abs(np.sin(t)))
    return circle(reach, 0.5, 0.5)(t)


AWKWARD_POLYGONS = {
    "along grid lines": shapely.box(0.25, 0.25, 0.75, 0.75) - shapely.box(0.5, 0.5, 1, 1),
    "through nodes": shapely.Polygon([(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]),
    "touching at a node": shapely.box(0, 0, 0.5, 0.5) | shapely.box(0.5, 0.5, 1, 1),
    "hole touching the shore": shapely.Polygon(
        shapely.box(*UNIT).exterior, [[(0, 0.4), (0.3, 0.3), (0.3, 0.6)]]
    ),
    "pinhole": shapely.box(*UNIT) - shapely.box(0.3, 0.3, 0.3 + 1e-9, 0.3 + 1e-9),
    "slit on a grid line": shapely.box(*UNIT) - shapely.box(0.5, 0.3, 0.5 + 1e-8, 1),
    "needle": shapely.Polygon([(0, 0), (1, 0.9), (0, 1e-7)]),
    "shore on a side, beside another piece": shapely.box(0, 0, 0.5, 1)
    | shapely.Polygon([(0.5, 0.3), (0.7, 0.26), (0.7, 0.49), (0.69, 0.3)]),
    **{
        f"shore {width:g} past a grid line": shapely.box(0, 0.4, 1, 1)
        | shapely.box(0.5 - width, 0, 1, 1)
        for width in (1e-16, 3e-14, 1e-13, 1e-12)
    },
    "hair": shapely.box(0, 0, 1, 0.3) | shapely.box(0.4, 0, 0.4 + 1e-15, 0.49),
    **{
        f"sliver of {width:g}": shapely.Polygon(
            [(0.25 - width, 0.1), (0.75 + width, 0.25 - width), (0.75, 0.75 + width), (0.25, 0.75)]
        )
        for width in (1e-16, 1e-14, 2e-13, 1e-12, 1e-9, 1e-4)
    },
}
AWKWARD_CURVES = {
    "tangent at nodes": (circle(0.25, 0.5, 0.5), 0.25),
    "through nodes": (circle(np.sqrt(2) / 4, 0.5, 0.5), np.sqrt(2) / 4),
    "touching the bounds": (circle(0.5, 0.5, 0.5), 0.5),
    **{f"bulge of {d:g}": (circle(0.25 + d, 0.5, 0.5), 0.25 + d) for d in (1e-14, 1e-12, 1e-7)},
}


@pytest.mark.parametrize("name", AWKWARD_POLYGONS)
def test_awkward_polygons(name):
    shape = AWKWARD_POLYGONS[name]
    graph = plfe.partition(Domain.from_polygon(shape), cells=4, bounds=UNIT)
    assert_tiles_domain(graph)
    assert_meets(paper.gentle, graph, inside_polygon(shape), tol=1e-12)


@pytest.mark.parametrize("cells", [4, (3, 4)])
@pytest.mark.parametrize("name", AWKWARD_CURVES)
def test_awkward_circles(name, cells):
    curve, radius = AWKWARD_CURVES[name]
    graph = plfe.partition(Domain.from_curve(curve), cells=cells, bounds=UNIT)
    assert_tiles_domain(graph)
    inside = fenced(paper.gentle, lambda x, y: np.hypot(x - 0.5, y - 0.5) <= radius)
    x, y = curve(np.linspace(0, 2 * np.pi, 721))
    assert np.abs(plfe.approximate(inside, graph)(x, y) - paper.gentle(x, y)).max() < 1e-12
    assert plfe.approximate(lambda x, y: 1, graph).integral() == pytest.approx(
        np.pi * radius**2, abs=1e-13
    )


def test_a_curve_that_runs_along_grid_lines():
    graph = plfe.partition(Domain.from_curve(square_curve), cells=4, bounds=UNIT)
    assert_tiles_domain(graph)
    assert len(graph) == graph.counts()["rect"] == 4


def test_the_kinds_say_which_side_is_curved():
    graph = plfe.partition(Domain.from_curve(circle()), cells=9)
    kinds = graph.to_dataframe().kind.to_numpy()
    owners = graph.owner([-1, 1, 0, 0, 0], [0, 0, 1, -1, 0])
    assert kinds[owners].tolist() == ["left", "right", "top", "bottom", "rect"]
    assert list(graph.counts()) == ["rect", "left", "right", "top", "bottom", "cut"]
    assert (graph.window[:, :2] <= graph.core[:, :2]).all()
    assert (graph.window[:, 2:] >= graph.core[:, 2:]).all()


def test_a_thin_sliver_joins_its_inward_neighbour():
    roof = Domain.from_polygon([(0, 0), (1, 0), (1, 0.52), (0, 0.51)])
    graph = plfe.partition(roof, cells=4, bounds=UNIT)
    assert (len(graph), graph.counts()["top"]) == (8, 4)


def test_corner_covers_take_a_curve_that_turns_within_a_cell():
    graph = plfe.partition(Domain.from_curve(circle()), cells=2)
    assert graph.counts()["cut"] == 0
    assert_tiles_domain(graph)


def test_separate_waters_in_one_cell_get_separate_patches():
    waters = shapely.box(*UNIT) - shapely.LineString([(-1, 0), (2, 1)]).buffer(1e-6)
    graph = plfe.partition(Domain.from_polygon(waters), cells=1)
    u = plfe.approximate(lambda x, y: np.where(3 * y > x + 1, 10 + x, y), graph)
    assert len(graph) == 2
    assert u([0.5, 0.5], [0.50001, 0.49999]) == pytest.approx([10.5, 0.49999], abs=1e-12)


def test_a_domain_thinner_than_rounding_is_refused():
    with pytest.raises(InputError, match="too thin"):
        plfe.partition(Domain.box(0.2, 0.5, 0.4, 0.5 + 1e-15), bounds=UNIT)


def test_the_ocean(real_file):
    ocean = Domain.from_file(real_file("ne_50m_ocean.geojson"))
    graph = plfe.partition(ocean, cells=(360, 180))
    outlines = graph.outlines()
    assert shapely.area(outlines).sum() == pytest.approx(ocean.geometry.area, rel=1e-12)
    x, y = np.random.default_rng(0).uniform((-180, -90), (180, 90), (5000, 2)).T
    owner = graph.owner(x, y)
    assert np.array_equal(owner >= 0, shapely.intersects_xy(ocean.geometry, x, y))
    assert shapely.intersects_xy(outlines[owner], x, y)[owner >= 0].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 0, 2, 0.5)}, r"do not contain the domain, which reaches \([01], 1\)"),
        ({"bounds": (0, 0, 1)}, "xmin, ymin, xmax, ymax"),
        ({"cells": 0}, "positive integer"),
        ({"cells": 2.5}, "positive integer"),
        ({"cells": (2, 3, 4)}, "pair"),
        ({"cells": 5000}, "limit of 4,000,000"),
        ({"cells": (10**13, 1)}, "too small"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        plfe.partition(Domain.box(*UNIT), **options)
