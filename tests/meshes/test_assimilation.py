"""Analyses on a mesh, against dense solves."""

import numpy as np
import pytest
import xarray as xr

import plfe
from plfe_pipeline.cf.frames import unit_vectors
from support import meshes
from support.meshes import DEGREES, lattice, ugrid

X, Y, FACES = lattice(40, 30)
RANDOM = np.random.default_rng(0)
AT = RANDOM.choice(len(X), 60, replace=False)  # On nodes, so that the samples are exact.
OBS = {"x": X[AT], "y": Y[AT], "value": RANDOM.normal(size=60)}
SHAPES = {"gaussian": lambda s: np.exp(-(s**2) / 2), "matern12": lambda s: np.exp(-s)}


def dense(between, among, innovations, noise):
    gain = between @ np.linalg.inv(among + noise**2 * np.eye(len(among)))
    return gain @ innovations, np.sqrt(1 - (gain * between).sum(1))


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("chunks", [None, {"node": 500}])
def test_optimal_interpolation_is_the_dense_solve(family, chunks):
    background = ugrid(X, Y, FACES, f=0.02 * X)
    options = {"length_scale": 3, "background_error": 1, "covariance": family, "chunks": chunks}
    out = plfe.assimilate(background, OBS, error=0.3, **options)
    between = SHAPES[family](np.hypot(X[:, None] - X[AT], Y[:, None] - Y[AT]) / 3)
    increment, error = dense(between, between[AT], OBS["value"] - 0.02 * X[AT], 0.3)
    np.testing.assert_allclose(out.f_increment, increment, atol=0.01)
    np.testing.assert_allclose(out.f_analysis_error, error, atol=0.01)
    assert out.f_analysis.attrs["mesh"] == "topology" and out.face_nodes.shape == FACES.shape


def test_a_globe_with_values_on_its_faces_and_a_field_of_errors():
    lon, lat, faces = meshes.globe(600)
    points = 6371 * unit_vectors(*meshes.centres(lon, lat, faces, True))
    obs = {"lon": [179.9, -179.0, 10.0], "lat": [0.0, 5.0, 89.0], "value": [1.0, 0.5, -1.0]}
    places = 6371 * unit_vectors(np.array(obs["lon"]), np.array(obs["lat"]))
    between, among = (
        SHAPES["gaussian"](np.linalg.norm(p[:, None] - places, axis=2) / 1500)
        for p in (points, places)
    )
    zeros = xr.DataArray(np.zeros(len(faces)), dims="face")
    options = {"length_scale": 1500, "background_error": zeros.values + 1, "error": 0.2}
    out = plfe.assimilate(zeros, obs, mesh=ugrid(lon, lat, faces, DEGREES), **options)
    np.testing.assert_allclose(out.analysis, dense(between, among, obs["value"], 0.2)[0], atol=0.01)


@pytest.mark.parametrize("method", ["letkf", "enoi"])
def test_an_ensemble_with_no_taper_is_the_kalman_update(method):
    members = np.array([meshes.waves(X + a, Y + b, 25) for a, b in RANDOM.uniform(0, 25, (8, 2))])
    source = ugrid(X, Y, FACES, f=(("member", "node"), members))
    given = {"ensemble": source} if method == "enoi" else {}
    background = source.assign(f=source.f.mean("member")) if given else source
    out = plfe.assimilate(background, OBS, method=method, error=0.5, **given)
    covariance, mean = np.cov(members.T), members.mean(0)
    expected = covariance[:, AT] @ np.linalg.solve(
        covariance[np.ix_(AT, AT)] + 0.25 * np.eye(60), OBS["value"] - mean[AT]
    )
    np.testing.assert_allclose(out.f_increment, expected, atol=1e-9)


def test_a_taper_weighs_one_observation_by_gaspari_and_cohn():
    members = RANDOM.normal(size=(6, len(X)))
    one = {name: column[:1] for name, column in OBS.items()}
    source = ugrid(X, Y, FACES, f=(("member", "node"), members))
    out = plfe.assimilate(source, one, method="letkf", error=0.5, localization=8)
    s = np.maximum(np.hypot(X - one["x"], Y - one["y"]) / 4, 1e-9)
    near = 1 - 5 * s**2 / 3 + 5 * s**3 / 8 + s**4 / 2 - s**5 / 4
    far = 4 - 5 * s + 5 * s**2 / 3 + 5 * s**3 / 8 - s**4 / 2 + s**5 / 12 - 2 / (3 * s)
    taper, covariance = np.select([s <= 1, s < 2], [near, far]), np.cov(members.T)[AT[0]]
    gain = covariance * taper / (covariance[AT[0]] * taper + 0.25)
    np.testing.assert_allclose(
        out.f_increment, gain * (one["value"] - members[:, AT[0]].mean()), atol=1e-9
    )


@pytest.mark.parametrize("name", ["level", "on_faces"])
def test_barriers_keep_a_correction_on_its_side_of_a_dyke(name):
    seas = meshes.two_seas()
    obs = {"x": [15.0, 15.0], "y": [8.5, 10.5], "value": [2.0, 5.0]}
    options = {
        "length_scale": 3,
        "background_error": 1,
        "error": 0.1,
        "observed": name,
        "cross_validate": True,
    }
    across, within = (
        plfe.assimilate(seas, obs, barriers=barriers, **options) for barriers in (False, True)
    )
    north = seas[name].values == 5
    assert np.abs(across[f"{name}_increment"][north]).max() > 0.1
    assert not within[f"{name}_increment"][north].any()
    assert 0.9 < within[f"{name}_increment"].max() < 1
    np.testing.assert_allclose(within.held_out, [1, 0], atol=1e-9)


def test_statistics_are_fitted_and_observations_map_onto_a_mesh():
    x, y = RANDOM.uniform((0, 0), (39, 29), (400, 2)).T
    obs = {
        "x": np.r_[x, 80],
        "y": np.r_[y, 5],
        "value": np.r_[meshes.waves(x, y, 20), 0] + 0.02 * RANDOM.normal(size=401),
    }
    out = plfe.assimilate(ugrid(X, Y, FACES, f=0 * X), obs)
    mapped = plfe.grid(obs, like=ugrid(X, Y, FACES))
    assert out.status.values[-1] == "off the grid"
    for analysis in (out.f_analysis, mapped.analysis):
        assert analysis.dims == ("node",) and analysis.attrs["location"] == "node"
        assert float((analysis - meshes.waves(X, Y, 20)).std()) < 0.03
