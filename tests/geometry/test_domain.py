import pickle
import subprocess
import sys

import numpy as np
import pytest
import shapely

from plfe import Domain, InputError, paper
from plfe.geometry import polygons
from support.regions import L_VERTICES, circle, star

ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 2000)
X, Y = np.random.default_rng(1).uniform(-1.2, 1.2, (2, 30_000))


def squircle(t):
    """Its speed is unbounded at four points."""
    return tuple(np.sign(s) * np.sqrt(np.abs(s)) for s in (np.cos(t), np.sin(t)))


@pytest.mark.parametrize("turn", [1, -1])
def test_an_annulus_is_exact_either_way_round(turn):
    ring = Domain.from_curve(lambda t: circle()(turn * t), holes=[lambda t: circle(0.4)(turn * t)])
    radius = np.hypot(X, Y)
    assert np.array_equal(ring.contains(X, Y), (radius >= 0.4) & (radius <= 1))
    assert ring.bounds == pytest.approx((-1, -1, 1, 1), abs=2e-15)
    for size, inside in ((1, True), (1 + 1e-13, False), (0.4, True), (0.4 - 1e-13, False)):
        assert (ring.contains(*circle(size)(ANGLES)) == inside).all()


def test_crossings_are_solved_to_rounding():
    x = np.linspace(-0.99, 0.99, 501)
    found = Domain.from_curve(circle()).boundary.cast(0, x, 0.0)
    assert np.abs(np.hypot(x, found.above) - 1).max() < 2e-15
    assert np.abs(np.hypot(x, found.below) - 1).max() < 2e-15


@pytest.mark.parametrize(
    "curve", [paper.rough_curve, squircle, lambda t: (np.cos(t) ** 3, np.sin(t) ** 3)]
)
def test_an_awkward_curve_contains_its_own_points(curve):
    assert Domain.from_curve(curve).contains(*curve(ANGLES)).all()


def test_a_curve_is_only_called_within_its_range():
    seen = []
    Domain.from_curve(lambda t: (seen.append(t), circle()(t))[1])
    assert 0 <= np.concatenate(seen).min() < np.concatenate(seen).max() < 2 * np.pi


def test_a_curve_may_have_a_polygon_for_a_hole():
    domain = Domain.from_curve(circle(), holes=[shapely.box(-0.2, -0.2, 0.2, 0.2)])
    assert domain.contains([0, 0.2, 0.5], [0, 0.1, 0.5]).tolist() == [False, True, True]


@pytest.mark.parametrize("count", [500, len(X)])  # With and without the raster.
def test_contains_agrees_with_shapely(count):
    shape = star() - shapely.Point(0.5, 0.5).buffer(0.03) | shapely.box(-1, -1, -0.5, 0)
    x, y = X[:count], Y[:count]
    assert np.array_equal(
        Domain.from_polygon(shape).contains(x, y), shapely.intersects_xy(shape, x, y)
    )


@pytest.mark.parametrize("copies", [1, 10_000])
def test_contains_is_closed_and_false_for_non_numbers(copies):
    x = np.tile([0, 1, 1, 0.5, np.nan, np.inf, -np.inf, 1 + 1e-12], copies)
    y = np.tile([0, 1, 0.5, 1, 0.5, 0.5, 0.5, 0.5], copies)
    assert Domain.box(0, 0, 1, 1).contains(x, y).tolist() == ([True] * 4 + [False] * 4) * copies


def test_contains_broadcasts():
    box = Domain.box(0, 0, 1, 1)
    assert box.contains([[0.5], [2]], [0.1, 0.2, 3]).shape == (2, 3)
    assert box.contains(0.5, 0.5) and box.contains([], []).shape == (0,)


@pytest.mark.parametrize(
    "form",
    [
        L_VERTICES[::-1],
        np.repeat(L_VERTICES, 3, axis=0),
        [*L_VERTICES[2:], *L_VERTICES[:3]],
        shapely.force_3d(shapely.Polygon(L_VERTICES), 7),
        shapely.Polygon(L_VERTICES).__geo_interface__,
        [shapely.box(0, 0, 1, 0.43), shapely.box(0, 0, 0.47, 1)],
        shapely.MultiPolygon([shapely.box(0, 0, 1, 0.43), shapely.box(0, 0.43, 0.47, 1)]),
        [(0, 0), (1, 0), (1.5, 0), (1, 0), *L_VERTICES[2:]],
    ],
    ids=["wound", "repeats", "closed", "z", "mapping", "overlap", "shared edge", "doubles back"],
)
def test_every_form_of_a_polygon_is_one_region(form):
    assert Domain.from_polygon(form).geometry.equals(shapely.Polygon(L_VERTICES))


def test_a_polygon_split_at_180_degrees_is_one_region():
    split = Domain.from_polygon([shapely.box(170, 0, 180, 10), shapely.box(-180, 0, -170, 10)])
    whole = Domain.box(170, 0, 190, 10)
    lon = np.arange(-540, 540, 2.5)
    expected = np.abs(lon % 360 - 180) <= 10
    assert np.array_equal(split.contains(lon, 5, period=360), expected)
    assert np.array_equal(whole.contains(lon, 5, period=360), expected)
    assert split.wrapped(0).geometry.equals(whole.geometry)
    assert whole.wrapped(-180).geometry.equals(split.geometry)


def test_identity_survives_pickling_and_another_process_but_not_a_change():
    disc = Domain.from_curve(circle())
    copy = pickle.loads(pickle.dumps(disc))
    assert copy.identity == disc.identity != Domain.from_curve(circle(1 + 1e-9)).identity
    assert np.array_equal(copy.contains(X, Y), disc.contains(X, Y))
    code = "import plfe; print(plfe.Domain.box(0, 0, 1, 2).identity)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == Domain.box(0, 0, 1, 2).identity


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([(0, 0), (2, 2), (2, 0), (0, 2)], r"crosses itself at \(1, 1\)"),
        ([(0, 0), (1, 1), (3, 3), (3, -1), (1, 1), (0, 2)], r"crosses itself at \(1, 1\)"),
        ([(0, 0), (1, 1), (2, 2)], r"empty.*\(0, 0\)"),
        ([(0, 0), (1, np.nan), (2, 0)], "Vertex 1"),
        ([(0, 0), (1, 1)], r"\(n, 2\)"),
        (shapely.Polygon(), "empty"),
        ([], "empty"),
        (shapely.LineString([(0, 0), (1, 1)]), "only LineString"),
        (shapely.Polygon(L_VERTICES, [[(5, 5), (6, 5), (6, 6)]]), r"\(5, 5\).*hole"),
        ("lake.geojson", "from_file"),
        ({"type": "Polygon"}, "GeoJSON"),
    ],
)
def test_a_bad_polygon_is_refused_with_its_place(shape, message):
    with pytest.raises(InputError, match=message):
        Domain.from_polygon(shape)


@pytest.mark.parametrize(
    ("curve", "holes", "message"),
    [
        (lambda t: (2 + np.sin(t + 1), 3 + np.sin(2 * t + 2)), (), r"crosses itself at \(2, 3\)"),
        (lambda t: circle()(t / 2), (), "not closed"),
        (lambda t: circle(1 + (np.abs(t - 3) < 1))(t), (), "at t = 2 it jumps"),
        (lambda t: (np.where(t > 3, np.nan, t), t), (), "not finite at t = 3"),
        (lambda t: (float(t), float(t)), (), "must take an array"),
        (circle(0, 1, 1), (), "empty"),
        (circle(0), (), "empty"),
        (circle(), [circle(0.5, 0.8)], "crosses itself"),
        (circle(), [circle(0.5, 3)], "hole"),
    ],
)
def test_a_bad_curve_is_refused_with_its_place(curve, holes, message):
    with pytest.raises(InputError, match=message):
        Domain.from_curve(curve, holes=holes)


def test_an_inverted_box_is_refused():
    with pytest.raises(InputError, match="xmin < xmax"):
        Domain.box(1, 0, 0, 1)


def test_a_polygon_past_the_limit_is_refused_before_it_is_examined():
    tangle = np.random.default_rng(0).random((polygons.MOST_VERTICES + 1, 2))
    with pytest.raises(InputError, match="limit of 2,000,000"):
        Domain.from_polygon(tangle)
