"""Values, derivatives and errors on meshes, against closed forms, and the rule for land."""

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CloughTocher2DInterpolator
from scipy.spatial import ConvexHull
from scipy.special import gamma, kv

import plfe
from support import meshes
from support.meshes import DEGREES, grid, lattice, on_earth, ugrid, waves, worst

INNER = grid(np.arange(7, 32, 0.37), np.arange(7, 32, 0.41))
WORLD = grid(np.arange(-180, 181, 5), np.arange(-90, 91, 5), ("lon", "lat"))


def bare(x, y, values, names=("x", "y")):
    return xr.DataArray(values, {names[0]: ("n", x), names[1]: ("n", y)}, "n")


@pytest.mark.parametrize("quads", [False, True])
def test_resolved_waves_on_nodes_faces_and_edges(quads):
    x, y, faces = lattice(40, 40, quads=quads)
    edges = meshes.edges_of(faces)
    fields = {
        "on_faces": ("face", waves(*meshes.centres(x, y, faces))),
        "on_edges": ("edge", waves(*meshes.centres(x, y, edges))),
    }
    out = plfe.regrid(ugrid(x, y, faces, edges=edges, on_nodes=waves(x, y), **fields), like=INNER)
    assert list(out) == ["on_nodes", "on_faces", "on_edges"]
    assert all(worst(out[name], waves) < 1e-5 for name in out)


def test_resolved_waves_on_bare_nodes():
    x, y, _ = lattice(40, 40, 0.45)
    assert worst(plfe.regrid(bare(x, y, waves(x, y)), like=INNER), waves) < 1e-5


@pytest.mark.parametrize("with_faces", [True, False])
def test_a_globe_has_no_hole_at_a_pole_or_the_date_line(with_faces):
    lon, lat, faces = meshes.globe(5000)
    source = ugrid(lon, lat, faces, DEGREES, f=on_earth(lon, lat))
    out = plfe.regrid(source if with_faces else source[["f"]], like=WORLD).f
    assert worst(out, on_earth) < 1e-6
    assert np.ptp(out.sel(lat=90).values) < 1e-12


@pytest.mark.parametrize("with_faces", [True, False])
def test_stretched_and_turned_elements(with_faces):
    """Each way has eight nodes to a wavelength, on elements 40 times as long as wide."""
    u, v, faces = lattice(40, 40, 0.25 * with_faces)
    at = np.random.default_rng(0).uniform(8, 31, (2, 500))

    def placed(u, v):
        return 40 * 0.8 * u - 0.6 * v, 40 * 0.6 * u + 0.8 * v

    source = ugrid(*placed(u, v), faces, f=waves(u, v))
    out = plfe.sample(
        source if with_faces else source[["f"]], dict(zip("xy", placed(*at), strict=True))
    )
    assert np.abs(out.f.values - waves(*at)).max() < 1e-4


def test_elements_that_grow_a_hundredfold():
    u, v, faces = lattice(60, 30)
    at = np.random.default_rng(0).uniform((6, 6), (53, 23), (500, 2)).T

    def placed(u, v):
        z = np.exp((u + 1j * v) * np.log(100) / 59)
        return z.real, z.imag

    source = ugrid(*placed(u, v), faces, f=waves(u, v, 12))
    out = plfe.sample(source, dict(zip("xy", placed(*at), strict=True)))
    cubic = CloughTocher2DInterpolator(np.c_[placed(u, v)], source.f.values)(*placed(*at))
    ours, theirs = (np.std(each - waves(*at, 12)) for each in (out.f.values, cubic))
    assert ours < theirs / 10


@pytest.mark.parametrize("quads", [False, True])
@pytest.mark.parametrize("stencil", [None, 4])
def test_two_seas_a_row_of_elements_apart_keep_their_values(quads, stencil):
    out = plfe.regrid(meshes.two_seas(quads), resolution=0.13, stencil=stencil)
    for name in ("level", "on_faces"):
        assert np.abs(out[name].sel(y=slice(8.75)).values - 1).max() < 1e-13
        assert np.abs(out[name].sel(y=slice(10.25, None)).values - 5).max() < 1e-13
        assert out[name].sel(y=slice(9.25, 9.75)).isnull().all()
        assert set(np.unique(out[name].fillna(1).round(13))) == {1, 5}


def test_a_spit_keeps_its_sides_apart_up_to_a_few_elements_from_its_tip():
    out = plfe.regrid(meshes.two_seas(gap=25), resolution=0.13).level.sel(x=slice(15.5))
    assert set(np.unique(out.fillna(1).round(13))) == {1, 5}


def test_a_line_of_dry_nodes_that_comes_and_goes():
    x, y, faces = lattice(25, 25)
    column = np.round(x)
    flooded, apart = (
        waves(x, y, 16),
        np.where(column == 12, np.nan, np.where(column < 12, 1.0, 5.0)),
    )
    steps = np.array([flooded, apart, 2 * flooded, np.full_like(x, np.nan), -apart])
    source = ugrid(x, y, faces, f=(("time", "node"), steps))
    out = plfe.regrid(source, resolution=0.21).f
    assert (
        worst(out[2].sel(x=slice(5, 19), y=slice(5, 19)) / 2, lambda x, y: waves(x, y, 16)) < 1e-6
    )
    assert set(np.unique(out[1].fillna(1))) == {1, 5}
    assert out[3].isnull().all()
    for step in range(5):
        alone = plfe.regrid(source.isel(time=step), resolution=0.21).f
        np.testing.assert_array_equal(out[step], alone)


@given(st.integers(0, 1000), st.booleans())
def test_a_target_has_a_value_in_a_wet_face_whose_nearest_node_is_wet(seed, quads):
    random, (x, y, faces) = np.random.default_rng(seed), lattice(9, 8, 0.25, quads, seed)
    faces = faces[random.random(len(faces)) < 0.8]
    nodes, cells = (np.where(random.random(n) < 0.7, 1.0, np.nan) for n in (len(x), len(faces)))
    px, py = random.uniform(-1, 9, (2, 400))
    out = plfe.sample(ugrid(x, y, faces, a=nodes, b=("face", cells)), {"x": px, "y": py})
    polygons = shapely.polygons(np.stack([x[faces], y[faces]], -1))
    point, face = np.nonzero(shapely.contains_xy(polygons, px[:, None], py[:, None]))
    corners = faces[face]
    nearest = np.hypot(x[corners] - px[point, None], y[corners] - py[point, None]).argmin(1)
    expected = np.full((2, len(px)), np.nan)
    expected[:, point] = nodes[corners[np.arange(len(face)), nearest]], cells[face]
    np.testing.assert_array_equal([out.a, out.b], expected)


def test_a_target_on_the_side_of_a_wet_face_has_a_value():
    x, y, faces = lattice(3, 2, 0, quads=True)
    for cells in ([2.0, np.nan], [np.nan, 2.0]):
        out = plfe.sample(ugrid(x, y, faces, f=("face", cells)), {"x": [1, 1], "y": [0.5, 1]})
        assert out.f.values.tolist() == [2, 2]


def test_a_small_face_among_large_ones_and_a_concave_one_are_found():
    x = np.array([0, 100, 100, 0, 50, 100.1, 100, 100.1, 200])
    y = np.array([0, 0, 100, 100, 20, 0, 0.1, 0.1, 50])
    faces = np.array([[0, 1, 2, 4, 3], [1, 5, 7, 6, -1]])
    source = ugrid(x, y, faces, f=("face", [1.0, 2.0]))
    out = plfe.sample(source, {"x": [100.05, 50, 50, 5, 150], "y": [0.05, 10, 60, 80, 50]})
    np.testing.assert_array_equal(out.f, [2, 1, np.nan, 1, np.nan])


def test_bare_nodes_reach_as_far_as_they_are_apart():
    x, y, _ = lattice(12, 12, 0)
    source = bare(x, y, np.where((x == 5) & (y == 5), np.nan, 3.0))
    out = plfe.sample(source, {"x": [-0.9, -1.1, 5.4, 5.6, 30], "y": [4, 4, 5, 5, 5]})
    np.testing.assert_array_equal(out, [3, np.nan, np.nan, 3, np.nan])


def test_repeated_nodes_give_their_mean_and_unplaced_ones_nothing():
    x, y, _ = lattice(30, 30)
    values = np.r_[waves(x, y, 16) + 0.5, waves(x, y, 16) - 0.5, np.full(900, np.nan), 99]
    source = bare(np.r_[x, x, x, np.nan], np.r_[y, y, y, 3], values)
    inner = grid(np.arange(6, 23, 0.7), np.arange(6, 23, 0.7))
    assert worst(plfe.regrid(source, like=inner), lambda x, y: waves(x, y, 16)) < 1e-6
    assert worst(plfe.regrid(source, like=inner, stencil=8), lambda x, y: waves(x, y, 16)) < 1e-4


def test_extend_fills_dry_nodes_and_places_just_off_the_mesh():
    x, y, faces = lattice(12, 12, 0)
    source = ugrid(x, y, faces, f=np.where(x > 7.5, np.nan, 2.0))
    at = {"x": [-0.9, -2.5, 8.1, 9.1, 11], "y": [4.0] * 5}
    filled = [plfe.sample(source, at, extend=n).f.notnull().values.tolist() for n in (0, 1, 2)]
    assert filled == [[False] * 5, [True, False, True, False, False], [True] * 4 + [False]]


def test_nodes_keep_their_values_however_they_are_numbered():
    random, (x, y, faces) = np.random.default_rng(1), lattice(25, 25)
    noise, order = random.normal(size=len(x)), random.permutation(len(x))
    source = ugrid(x, y, faces, f=noise)
    shuffled = ugrid(
        x[order], y[order], random.permutation(np.argsort(order)[faces]), f=noise[order]
    )
    np.testing.assert_array_equal(plfe.sample(shuffled, {"x": x, "y": y}).f, noise)
    a, b = (plfe.regrid(each, resolution=0.3).f for each in (source, shuffled))
    np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_values_lose_nothing(scale):
    x, y, faces = lattice(40, 40)
    assert (
        worst(plfe.regrid(ugrid(x, y, faces, f=scale * waves(x, y)), like=INNER).f / scale, waves)
        < 1e-5
    )


def test_a_front_rings_little_and_only_nearby():
    x, y, faces = lattice(40, 40)
    out = plfe.regrid(ugrid(x, y, faces, f=1.0 * (x + 0.3 * y > 25)), like=INNER).f
    away = np.abs(out.x + 0.3 * out.y - 25) > 9
    assert -0.25 < out.min() < out.max() < 1.25
    assert set(np.unique(out.where(away, 0))) == {0, 1}


def test_gradients_in_a_plane_and_on_a_sphere():
    x, y, faces = lattice(30, 30)
    slopes = plfe.gradient(ugrid(x, y, faces, f=np.sin(x / 3) * y))
    inner = (np.abs(x - 14.5) < 10) & (np.abs(y - 14.5) < 10)
    assert slopes.f_d_dx.dims == ("node",)
    np.testing.assert_allclose(slopes.f_d_dx[inner], (np.cos(x / 3) * y / 3)[inner], atol=1e-4)
    np.testing.assert_allclose(slopes.f_d_dy[inner], np.sin(x / 3)[inner], atol=1e-4)
    lon, lat, faces = meshes.globe(2000)
    height = np.cos(np.radians(lat)) * np.sin(np.radians(lon))
    slopes = plfe.gradient(
        ugrid(lon, lat, faces, DEGREES, f=6_371_000 * height), like=WORLD.isel(lat=slice(1, -1))
    )
    assert worst(slopes.f_d_dx, lambda lon, lat: np.cos(np.radians(lon))) < 1e-5
    assert (
        worst(slopes.f_d_dy, lambda lon, lat: -np.sin(np.radians(lon)) * np.sin(np.radians(lat)))
        < 1e-5
    )


def test_the_error_covers_a_random_field():
    random, (x, y, _) = np.random.default_rng(2), lattice(45, 45, 0.4)
    distance = np.hypot(x - x[:, None], y - y[:, None]) / 3
    field = np.linalg.cholesky((1 + distance) * np.exp(-distance)) @ random.normal(size=len(x))
    held = random.random(len(x)) < 0.25
    source = bare(x[~held], y[~held], field[~held]).rename("f")
    out = plfe.sample(source, {"x": x[held], "y": y[held]}, error=True).dropna("point")
    misses = (out.f - field[held][np.isin(x[held], out.x)]) / out.f_error
    assert 0.8 < float(misses.std()) < 1.25


def test_a_fixed_prior_is_ordinary_kriging():
    """A mesh this small is one window, so one dense solve with the true Matérn is the reference."""
    x, y, faces = lattice(4, 4, 0, quads=True)
    values, (px, py) = (
        np.random.default_rng(3).normal(size=16),
        np.random.default_rng(4).uniform(0, 3, (2, 20)),
    )

    def matern(distance):
        s = np.maximum(0.7 * distance, 1e-12)
        return s**1.5 * kv(1.5, s) / (2**0.5 * gamma(1.5))

    system = np.pad(matern(np.hypot(x - x[:, None], y - y[:, None])), (0, 1), constant_values=1)
    system[-1, -1] = 0
    wanted = np.pad(
        matern(np.hypot(x - px[:, None], y - py[:, None])), ((0, 0), (0, 1)), constant_values=1
    )
    expected = wanted @ np.linalg.solve(system, np.r_[values, 0])
    out = plfe.sample(ugrid(x, y, faces, f=values), {"x": px, "y": py}, prior=plfe.Matern(1.5, 0.7))
    np.testing.assert_allclose(out.f, expected, atol=0.01)


def test_the_papers_prior_and_refine_are_refused():
    source = meshes.two_seas()
    with pytest.raises(plfe.InputError, match="a mesh has none"):
        plfe.regrid(source, resolution=1, prior="paper")
    with pytest.raises(plfe.InputError, match="Give resolution or like"):
        plfe.regrid(source, refine=2)


def test_vectors_cross_a_pole():
    lon, lat, faces = meshes.globe(2000)

    def flow(lon, lat):  # A rotation about the axis through 0°N, 0°E.
        lon, lat = np.radians(lon), np.radians(lat)
        return -np.cos(lon) * np.sin(lat), np.sin(lon) + 0 * lat

    names = ({"standard_name": f"{way}ward_wind"} for way in ("east", "north"))
    fields = {k: ("node", v, a) for k, v, a in zip("uv", flow(lon, lat), names, strict=True)}
    out = plfe.regrid(ugrid(lon, lat, faces, DEGREES, **fields), like=WORLD)
    assert worst(out.u, lambda *at: flow(*at)[0]) < 1e-6
    assert worst(out.v, lambda *at: flow(*at)[1]) < 1e-6


def test_labels_masks_domains_limits_and_times():
    x, y, faces = lattice(12, 12, 0)
    steps = np.array([x, x + 10])
    source = ugrid(x, y, faces, f=(("time", "node"), steps), kind=np.where(x < 5.5, "mud", "sand"))
    source = source.assign_coords(time=[0.0, 1.0])
    at = {"x": [2.2, 5.4, 5.6, 9.0], "y": [3.0, 3.0, 3.0, 9.0], "time": [0, 0.5, 1, 1]}
    out = plfe.sample(source, at, limits=(None, 15))
    np.testing.assert_allclose(out.f, [2.2, 10.2, 15, 15], atol=1e-5)
    assert out.kind.values.tolist() == ["mud", "mud", "sand", "sand"]
    for option in (
        {"mask": y < 6},
        {"mask": source.node_y < 6},
        {"domain": plfe.Domain.box(-1, -1, 12, 5.5)},
    ):
        assert plfe.sample(source, at, **option).f.notnull().values.tolist() == [True] * 3 + [False]


@pytest.mark.parametrize("with_faces", [True, False])
def test_a_regular_grid_as_a_mesh_whose_poles_have_many_links(with_faces):
    lon, lat = (
        each.ravel() for each in np.meshgrid(np.arange(0, 360, 1.5), np.arange(-87, 88, 3.0))
    )
    lon, lat = np.r_[lon, 0, 0], np.r_[lat, -90, 90]
    source = ugrid(
        lon, lat, ConvexHull(meshes.unit_vectors(lon, lat)).simplices, DEGREES, f=on_earth(lon, lat)
    )
    caps = grid(np.arange(0.5, 360, 7), np.r_[-90:-80:0.7, 80:90:0.7], ("lon", "lat"))
    assert worst(plfe.regrid(source if with_faces else source[["f"]], like=caps).f, on_earth) < 1e-6


def test_no_targets_no_steps_and_one_node():
    x, y, faces = lattice(5, 5)
    source = ugrid(x, y, faces, f=(("time", "node"), [x, y]))
    assert plfe.sample(source, {"x": [], "y": []}).f.shape == (2, 0)
    assert plfe.regrid(source.isel(time=slice(0)), resolution=1).f.shape == (0, 5, 5)
    np.testing.assert_array_equal(
        plfe.sample(bare([1.0], [2.0], [7.0]), {"x": [1, 3], "y": [2, 2]}), [7, np.nan]
    )
