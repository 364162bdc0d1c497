"""Textbook analyses to check plfe's against, and observing networks. Nothing here uses plfe."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def plane(ny=48, nx=60):
    coords = {"y": np.arange(ny, dtype=float), "x": np.arange(nx, dtype=float)}
    return xr.DataArray(np.zeros((ny, nx)), coords, ("y", "x"))


def globe(step=5.0):
    coords = {"lat": np.arange(90, -90.1, -step), "lon": np.arange(-180, 180, step)}
    return xr.DataArray(0.0, coords, ("lat", "lon")).copy()


def in_space(source):
    """The positions of a table's rows or a field's nodes: (n, 2), or (n, 3) in km on the Earth."""
    on_earth = "lon" in (source if isinstance(source, pd.DataFrame) else source.coords)
    a, b = (source[name] for name in (("lon", "lat") if on_earth else ("x", "y")))
    if not isinstance(source, pd.DataFrame):
        b, a = xr.broadcast(b, a)
    a, b = np.ravel(a).astype(float), np.ravel(b).astype(float)
    if not on_earth:
        return np.column_stack([a, b])
    a, b = np.radians(a), np.radians(b)
    return 6371 * np.column_stack([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)])


def network(field, count, error=0.5, clustered=False, seed=0):
    """Observations of white noise, which is harder to localise than a smooth signal."""
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(size=(2, count))
    if clustered:
        centre = rng.integers(0, 5, count)
        spread = np.where(np.arange(count) < count // 20, 1, 0.03)
        u, v = ((t[centre] + spread * rng.normal(size=count)) % 1 for t in (u, v))
    if "lon" in field.coords:
        places = {"lon": 360 * u, "lat": np.degrees(np.arcsin(2 * v - 1))}
    else:
        places = {"x": u * float(field.x.max()), "y": v * float(field.y.max())}
    errors = error * rng.uniform(0.7, 1.4, count)
    return pd.DataFrame({**places, "value": rng.normal(size=count), "error": errors})


def dense_oi(nodes, places, innovation, error, length, covariance="gaussian", sigma=(1.0, 1.0)):
    """The increment and error at `nodes`; `sigma` is the prior's error there and at `places`."""
    at_nodes, at_places = (
        np.broadcast_to(sigma[0], len(nodes)),
        np.broadcast_to(sigma[1], len(places)),
    )
    correlation = CORRELATIONS[covariance]
    among = np.outer(at_places, at_places) * correlation(cdist(places, places) / length)
    across = np.outer(at_places, at_nodes) * correlation(cdist(places, nodes) / length)
    factor = cholesky(among + np.diag(np.broadcast_to(error, len(places)) ** 2), lower=True)
    gain = solve_triangular(factor, across, lower=True)
    increment = solve_triangular(factor, np.asarray(innovation), lower=True) @ gain
    return increment, np.sqrt(at_nodes**2 - (gain**2).sum(axis=0))


def taper(distance, support):
    z = 2 * distance / support
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z.clip(1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def plain_letkf(members, nodes, seen, places, value, error, support, inflation=1.0):
    """Hunt et al. (2007), node by node: `members` is (k, nodes), `seen` (k, observations)."""
    k = len(members)
    departures, innovation = seen - seen.mean(axis=0), np.asarray(value) - seen.mean(axis=0)
    analysis = np.empty_like(members)
    for index, node in enumerate(nodes):
        distance = np.linalg.norm(places - node, axis=1)
        near = distance < support
        c = departures[:, near] * taper(distance[near], support) / np.asarray(error)[near] ** 2
        values, vectors = np.linalg.eigh(
            (k - 1) / inflation * np.eye(k) + c @ departures[:, near].T
        )
        mean = (vectors / values) @ vectors.T @ c @ innovation[near]
        weights = (vectors * np.sqrt((k - 1) / values)) @ vectors.T + mean[:, None]
        own = members[:, index]
        analysis[:, index] = own.mean() + (own - own.mean()) @ weights
    return analysis


def random_members(field, count, length, seed=0):
    """An ensemble on a field's grid, with about unit variance and the correlation length given."""
    rng, points = np.random.default_rng(seed), in_space(field)
    phases = points @ rng.normal(size=(points.shape[1], 120)) / length + rng.uniform(0, 7, 120)
    values = rng.normal(size=(count, 120)) @ np.cos(phases).T / 60**0.5
    return field.expand_dims(member=count).copy(data=values.reshape(count, *field.shape))


def at_nodes(ensemble, count, error, seed=0):
    """Observations at random nodes, where any operator is exact, and the members there."""
    rng = np.random.default_rng(seed)
    picks = {
        dim: xr.DataArray(rng.integers(0, ensemble.sizes[dim], count), dims="n")
        for dim in ensemble.dims[-2:]
    }
    seen = ensemble.isel(picks)
    places = {name: coord.values for name, coord in seen.coords.items() if coord.dims == ("n",)}
    value = seen.values[0] - seen.values[1] + error * rng.normal(size=count)
    return pd.DataFrame({**places, "value": value, "error": error}), seen.values


def relative_rms(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)


def drawn(count, scales, error, side=100.0, anisotropy=1.0, angle=0.0, seed=0):
    """Noisy values of a field with a known covariance. Each scale is (family, length, size)."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, side, (2, count))
    turned = (x + 1j * y) * np.exp(-1j * np.radians(angle))
    places = np.column_stack([turned.real / anisotropy**0.5, turned.imag * anisotropy**0.5])
    distance = cdist(places, places)
    covariance = sum(size**2 * CORRELATIONS[f](distance / length) for f, length, size in scales)
    factor = cholesky(covariance + error**2 * np.eye(count), lower=True)
    return pd.DataFrame({"x": x, "y": y, "value": factor @ rng.normal(size=count)})


def ordinary_kriging(targets, obs, length, covariance, error):
    """The values and errors of a unit-variance field with an unknown mean, by Lagrange."""
    places, count = in_space(obs), len(obs)
    system, sides = np.ones((count + 1, count + 1)), np.ones((count + 1, len(targets)))
    system[:-1, :-1] = CORRELATIONS[covariance](cdist(places, places) / length)
    system += np.diag([*np.full(count, error**2), -1])
    sides[:-1] = CORRELATIONS[covariance](cdist(places, targets) / length)
    weights = np.linalg.solve(system, sides)
    return obs.value.to_numpy() @ weights[:-1], np.sqrt(1 - (weights * sides).sum(axis=0))
