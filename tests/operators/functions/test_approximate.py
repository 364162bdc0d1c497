import json
import shutil

import numpy as np
import pytest
import shapely
import xarray as xr
import zarr
from dask.callbacks import Callback
from scipy import integrate, special

import plfe
from plfe import Domain, InputError, paper
from support.regions import L_VERTICES, UNIT, circle, probe_points, star

L_SHAPE = Domain.from_polygon(L_VERTICES)
DOMAINS = {
    "smooth": Domain.from_curve(paper.smooth_curve),
    "rough": Domain.from_curve(paper.rough_curve),
    "L": L_SHAPE,
    "star": Domain.from_polygon(star(4)),
    "box": Domain.box(*UNIT),
}


def swirl(x, y):
    return np.exp(3j * x - 2 * y)


@pytest.fixture(scope="module")
def u():
    return plfe.approximate(paper.gentle, DOMAINS["rough"], cells=6, bounds=UNIT)


def expected_on(array, domain, f=paper.gentle):
    x, y = array.x.values, array.y.values[:, None]
    return np.where(domain.contains(x, y), f(x, y), np.nan)


def test_points_broadcast_and_give_nan_outside(u):
    values = u([[0.5], [0.6]], [0.5, 5, np.nan])
    assert values[:, 0] == pytest.approx(paper.gentle(np.array([0.5, 0.6]), 0.5), abs=1e-13)
    assert values.shape == (2, 3) and np.isnan(values[:, 1:]).all()
    assert isinstance(u(0.5, 0.5), float) and u([], []).shape == (0,)


def test_labelled_points_broadcast_by_dimension(u):
    x, y = xr.DataArray([0.4, 0.5], dims="i"), xr.DataArray([0.3, 0.6], dims="j")
    values = u(x.chunk(), y)
    assert values.chunks
    xr.testing.assert_allclose(values, paper.gentle(x, y), rtol=1e-12)


@pytest.mark.parametrize("name", DOMAINS)
def test_first_derivatives_hold_up_to_the_boundary(name):
    u = plfe.approximate(paper.gentle, DOMAINS[name], cells=20, bounds=UNIT)
    x, y = probe_points(u.domain)
    d_dx = y * np.cos(x * y) / (1 + y**2)
    d_dy = (x * np.cos(x * y) - 2 * y * paper.gentle(x, y)) / (1 + y**2)
    assert np.abs(u.derivative(dx=1)(x, y) - d_dx).max() < 1e-9
    assert np.abs(u.derivative(dy=1)(x, y) - d_dy).max() < 1e-9


def test_higher_derivatives_of_a_complex_function():
    u = plfe.approximate(swirl, DOMAINS["smooth"], cells=5)
    x, y = probe_points(u.domain)
    mixed = u.derivative(dx=1).derivative(dx=1, dy=1)
    error = np.abs(mixed(x, y) - 18 * swirl(x, y)).max()
    assert error < 1e-3 and error < 3 * mixed.error_estimate
    assert np.abs(u(x, y) - swirl(x, y)).max() < 1e-12


@pytest.mark.parametrize("options", [{"cells": 7}, {"tol": 1e-10}])
def test_integrals_match_closed_forms(options):
    disc = Domain.from_curve(circle(1, 0.3))
    wave = plfe.approximate(lambda x, y: np.exp(1j * (3 * x + 4 * y)), disc, **options)
    assert wave.integral() == pytest.approx(np.exp(0.9j) * 2 * np.pi * special.j1(5) / 5, abs=1e-12)

    def strip(width, low, high):  # The x integral of the paper's function has a closed form.
        return integrate.quad(lambda y: (1 - np.cos(width * y)) / (y + y**3), low, high)[0]

    u = plfe.approximate(paper.gentle, L_SHAPE, **options)
    assert u.integral() == pytest.approx(strip(1, 0, 0.43) + strip(0.47, 0.43, 1), abs=1e-13)


def test_the_integral_of_a_derivative_is_a_flux():
    u = plfe.approximate(lambda x, y: x**3, Domain.from_curve(circle()), cells=6)
    assert u.derivative(dx=1).integral() == pytest.approx(3 * np.pi / 4, abs=1e-11)


def test_a_large_mean_costs_no_digits():
    u = plfe.approximate(lambda x, y: 1e6 + 1e-3 * paper.gentle(x, y), L_SHAPE, cells=4)
    x, y = probe_points(L_SHAPE)
    assert np.abs(u(x, y) - 1e6 - 1e-3 * paper.gentle(x, y)).max() < 20 * np.spacing(1e6)


def test_a_graph_is_reused_as_it_is():
    graph = plfe.partition(L_SHAPE, cells=(3, 5))
    assert plfe.approximate(swirl, graph).graph is graph


def test_the_error_falls_with_the_order_and_its_estimate_follows():
    x, y = probe_points(DOMAINS["smooth"])
    errors = []
    for order in (3, 5, 7):
        method = plfe.Parameters(T=4, gamma=1.5, N=order)
        u = plfe.approximate(paper.gentle, DOMAINS["smooth"], cells=6, parameters=method)
        errors.append(np.abs(u(x, y) - paper.gentle(x, y)).max())
        assert errors[-1] / 3 < u.error_estimate < 3 * errors[-1]
    assert errors[0] > 100 * errors[1] > 1e4 * errors[2]


def test_f_may_change_its_arguments():
    def careless(x, y):
        x *= 2
        return x

    assert plfe.approximate(careless, L_SHAPE, cells=2)(0.47, 0.43) == pytest.approx(0.94)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, y: np.where(x > 0.9, np.nan, x), r"NaN at \(x, y\) = \((0\.9|1)"),
        (lambda x, y: np.ma.masked_greater(y, 0.9), r"NaN at \(x, y\) = \(\S+ (0\.9|1)"),
        (lambda x, y: np.where(y < 0.1, np.inf, x), "infinite"),
        (lambda x, y: x[:-1], "shape"),
        (lambda x, y: (x, y), "shape"),
        (lambda x, y: x.sum(), "shape"),
        (lambda x, y: None, "must return numbers"),
        (lambda x, y: 1 if x > y else 0, "vectorize"),
        (np.zeros(3), "must be a function"),
    ],
)
def test_a_bad_function_is_refused_with_the_place(f, message):
    with pytest.raises(InputError, match=message):
        plfe.approximate(f, L_SHAPE, cells=2)


@pytest.mark.parametrize(
    "options",
    [{"tol": 0}, {"tol": np.nan}, {"boundary": "cut"}, {"parameters": 4}, {"max_patches": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        plfe.approximate(swirl, L_SHAPE, **options)


def test_other_misuses(u):
    with pytest.raises(InputError, match="from_polygon"):
        plfe.approximate(swirl, shapely.box(*UNIT))
    with pytest.raises(InputError, match="already"):
        plfe.approximate(swirl, u.graph, cells=3)
    with pytest.raises(InputError, match="whole numbers"):
        u.derivative(dx=-1)
    with pytest.raises(InputError, match="only one"):
        u.to_xarray(refine=2, resolution=0.1)
    with pytest.raises(InputError, match="limits"):
        u.to_xarray(resolution=1e-12)


@pytest.mark.parametrize("chunks", [None, 100, {"x": 1, "y": -1}])
def test_to_xarray_is_lazy_and_right_in_any_chunks(u, chunks):
    started = []
    with Callback(start=started.append):
        array = u.to_xarray(refine=2, chunks=chunks)
    assert not started and array.chunks and array.dims == ("y", "x")
    assert array.shape == (289, 289) and array.x[[0, -1]].values.tolist() == [0, 1]
    array = array[:, 100:110] if isinstance(chunks, dict) else array
    np.testing.assert_allclose(array, expected_on(array, u.domain), atol=1e-13)


def test_a_refined_complex_function_on_a_grid_of_a_given_step():
    def peak(x, y):
        return 1 / (x - 0.3 + 0.02j + 1j * y)

    array = plfe.approximate(peak, L_SHAPE, tol=1e-12).to_xarray(resolution=(0.002, 0.003))
    assert array.shape == (334, 501)
    np.testing.assert_allclose(array, expected_on(array, L_SHAPE, peak), atol=1e-10)


def test_like_takes_exactly_the_targets_coordinates(u):
    like = xr.Dataset(coords={"lat": [0.6, 0.5, 5], "lon": [360.4, 0.5], "time": [1, 2]})
    array = u.to_xarray(like=like)
    assert array.dims == ("lat", "lon") and array.lon.equals(like.lon)
    expected = paper.gentle(np.array([0.4, 0.5]), np.array([[0.6], [0.5], [np.nan]]))
    np.testing.assert_allclose(array, expected, atol=1e-12)

    j, i = np.mgrid[0.4:0.6:3j, 0.4:0.6:4j]
    skewed = xr.Dataset(coords={"lon": (("j", "i"), i + j / 10), "lat": (("j", "i"), j)})
    np.testing.assert_allclose(u.to_xarray(like=skewed), paper.gentle(i + j / 10, j), atol=1e-13)


def test_a_domains_crs_reaches_the_grid():
    utm = Domain.from_polygon(shapely.box(4e5, 0, 6e5, 2e5), crs="EPSG:32631")
    u = plfe.approximate(lambda x, y: x, utm, cells=1)
    own = u.to_xarray(refine=1)
    assert "UTM zone 31N" in own.spatial_ref.crs_wkt
    assert own.spatial_ref.grid_mapping_name == "transverse_mercator"
    assert (own.x.standard_name, own.x.units) == ("projection_x_coordinate", "m")
    central_meridian = u.to_xarray(like=xr.Dataset(coords={"lon": [3.0, 9], "lat": [0.5, 1]}))
    np.testing.assert_allclose(central_meridian, [[5e5, np.nan]] * 2, atol=1e-6)


@pytest.mark.parametrize(("name", "f"), [("rough", paper.gentle), ("star", swirl), ("box", swirl)])
def test_a_loaded_approximation_is_the_same_to_the_bit(tmp_path, name, f):
    u = plfe.approximate(f, DOMAINS[name], cells=4, tol=1e-12)
    u.save(tmp_path / "u.zarr")
    loaded = plfe.load(tmp_path / "u.zarr")
    x, y = np.hstack([probe_points(u.domain), np.random.default_rng(0).uniform(-1, 2, (2, 500))])
    assert np.array_equal(loaded(x, y), u(x, y), equal_nan=True) and np.isnan(u(x, y)).any()
    assert (loaded.integral(), loaded.error_estimate) == (u.integral(), u.error_estimate)
    assert loaded.graph.to_dataframe().equals(u.graph.to_dataframe())
    assert loaded.domain.identity == u.domain.identity


@pytest.fixture(scope="module")
def saved(u, tmp_path_factory):
    u.derivative(dy=1).save(path := tmp_path_factory.mktemp("saved") / "u.zarr")
    return path


def test_a_store_is_plain_numbers_with_its_own_factors(u, saved):
    group = zarr.open_group(saved, mode="r")
    assert {array.dtype.kind for _, array in group.arrays()} == {"f", "i"}
    assert np.array_equal(group["even_left"][...], u.piecewise.references.even.left)
    assert plfe.load(saved)(0.5, 0.5) == u.derivative(dy=1)(0.5, 0.5)
    with pytest.raises(InputError, match="overwrite"):
        u.save(saved)


def test_a_damaged_newer_or_foreign_store_is_refused(u, saved, tmp_path):
    damaged = shutil.copytree(saved, tmp_path / "damaged.zarr")
    shutil.rmtree(damaged / "patch_kind" / "c")
    with pytest.raises(InputError, match="damaged"):
        plfe.load(damaged)

    newer = shutil.copytree(saved, tmp_path / "newer.zarr") / "zarr.json"
    metadata = json.loads(newer.read_text())
    metadata["attributes"]["plfe_approximation"]["format"] = 2
    newer.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade"):
        plfe.load(newer.parent)

    plfe.write(u.to_xarray(resolution=0.1), tmp_path / "grid.zarr")
    with pytest.raises(InputError, match="open_dataset"):
        plfe.load(tmp_path / "grid.zarr")
    with pytest.raises(InputError, match="does not exist"):
        plfe.load(tmp_path / "missing.zarr")
    (tmp_path / "notes.txt").write_text("text")
    with pytest.raises(InputError, match="is not an approximation"):
        plfe.load(tmp_path / "notes.txt")


@pytest.mark.filterwarnings("error")
def test_a_number_broadcasts_against_a_single_point_without_a_warning(u):
    assert u([0.5], 0.5) == u(0.5, [[0.5]]) == u(0.5, 0.5)
