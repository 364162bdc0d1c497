"""Domains and checks for the tests of exact geometry."""

import numpy as np
import shapely

import plfe

UNIT = (0, 0, 1, 1)
L_VERTICES = [(0, 0), (1, 0), (1, 0.43), (0.47, 0.43), (0.47, 1), (0, 1)]


def circle(radius=1.0, x=0.0, y=0.0):
    return lambda t: (x + radius * np.cos(t), y + radius * np.sin(t))


def star(tips=7, waist=0.06):
    angle = np.arange(2 * tips) * np.pi / tips
    radius = np.where(np.arange(2 * tips) % 2, waist, 0.5)
    return shapely.Polygon(0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


def two_islands():
    return shapely.Point(0, 0).buffer(0.5) | shapely.box(0.51, -0.2, 1, 0.3)


def random_polygon(seed):
    """Blobs and boxes, joined and cut away. Some seeds put every vertex on a coarse lattice."""
    random = np.random.default_rng(seed)

    def blob(size):
        angle = np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 14)))
        radius = size * random.uniform(0.15, 1, len(angle))
        points = random.uniform(size, 1 - size, 2) + (radius * [np.cos(angle), np.sin(angle)]).T
        points = np.round(points * 20) / 20 if seed % 3 == 0 else points
        made = shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)
        return made.envelope if random.random() < 0.25 and made.area else made

    while True:
        shape = (blob(0.45) | blob(0.3)) - blob(0.15) - blob(0.08)
        if shape.area > 0.02:
            return shape


def random_curve(seed):
    """A star-shaped curve, wound either way, and its radius as a function of the angle."""
    random = np.random.default_rng(seed)
    waves = np.arange(1, random.integers(3, 10))[:, None]
    sizes, phases = random.random(waves.shape), random.uniform(0, 7, waves.shape)
    sizes *= random.uniform(0.02, 0.17) / sizes.sum()
    turn = random.choice([-1, 1])

    def radius(angle):
        return 0.3 + (sizes * np.cos(waves * angle + phases)).sum(axis=0)

    return lambda t: circle(radius(turn * t), 0.5, 0.5)(turn * t), radius


def probe_points(domain, count=3000, seed=0):
    """Random points inside, every vertex of the outline, and points along straight edges."""
    xmin, ymin, xmax, ymax = domain.bounds
    points = np.random.default_rng(seed).uniform((xmin, ymin), (xmax, ymax), (count, 2))
    outline = domain.geometry
    if not domain.boundary.curved:
        outline = shapely.segmentize(outline, outline.length / count)
    return np.vstack([points[domain.contains(*points.T)], shapely.get_coordinates(outline)]).T


def fenced(f, inside):
    """f, failing the test if it is called where `inside` is false."""

    def checked(x, y):
        assert inside(x, y).all(), "f was called outside the domain"
        return f(x, y)

    return checked


def inside_polygon(shape):
    return lambda x, y: shapely.intersects_xy(shape, x, y)


def assert_tiles_domain(graph):
    """The patches cover the domain once, and each point goes to a patch that holds it."""
    outlines, domain = graph.outlines(), graph.domain
    slack = 3 * domain.boundary.sag + 100 * domain.boundary.tolerance
    assert (
        abs(shapely.area(outlines).sum() - domain.geometry.area) <= slack * domain.geometry.length
    )
    first, second = graph.links.T
    shared = shapely.area(shapely.intersection(outlines[first], outlines[second]))
    assert shared.max(initial=0) <= 100 * domain.boundary.tolerance * domain.geometry.length

    xmin, ymin, xmax, ymax = graph.bounds
    across, up = graph.cells
    nodes = np.meshgrid(
        np.linspace(xmin, xmax, 4 * across + 1), np.linspace(ymin, ymax, 4 * up + 1)
    )
    x, y = np.hstack([probe_points(domain, 1000), np.reshape(nodes, (2, -1))])
    owner, inside = graph.owner(x, y), domain.contains(x, y)
    assert np.array_equal(owner >= 0, inside)
    assert shapely.distance(outlines[owner], shapely.points(x, y))[inside].max() <= slack


def assert_meets(f, domain, inside, tol=1e-10, **options):
    """The tolerance is met, the estimate is near the truth, and f is only called `inside`."""
    u = plfe.approximate(fenced(f, inside), domain, tol=tol, **options)
    x, y = probe_points(u.domain)
    truth = f(x, y)
    error, scale = np.abs(u(x, y) - truth).max(), np.abs(truth).max()
    assert error <= tol * scale
    assert error / 10 <= u.error_estimate <= 10 * error or max(error, u.error_estimate) < 1e-12
    return u
