"""Assimilation: OI and the ensemble methods beside gridpp and dense solves, and a large run.

    python benchmarks/assimilation.py [--side 2000] [PART ...]

The comparisons use one core. The large run has one observation for every twenty nodes.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cholesky, solve, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import plfe
from harness import Targets, cpu_timed, in_new_process, parse_parts, peak_memory
from plfe.assimilation.correlations import gaspari_cohn
from plfe.extras import require
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started

PARTS = ("oi", "matern", "letkf", "depth", "scale")
NODES_PER_OBSERVATION = 20
LENGTH = 10  # in nodes, as are all lengths here
ERROR = 0.5
MEMBERS = 20
SUPPORT = 40
MEMORY = 10**9


def random_fields(count, side, seed):
    """Fields (count, side, side) of unit variance, with a Gaussian correlation."""
    rng = np.random.default_rng(seed)
    k = 2 * np.pi * np.fft.fftfreq(side)
    spectrum = np.exp(-(LENGTH**2) / 4 * (k[:, None] ** 2 + k**2))
    fields = np.fft.ifft2(np.fft.fft2(rng.normal(size=(count, side, side))) * spectrum).real
    axis = np.arange(float(side))
    return xr.DataArray(fields / fields.std(), {"y": axis, "x": axis}, ("member", "y", "x"))


def observe(truth, on_nodes=False):
    rng, count = np.random.default_rng(1), truth.size // NODES_PER_OBSERVATION
    places = rng.uniform(0, len(truth) - 1, (count, 2))
    obs = pd.DataFrame(places.round() if on_nodes else places, columns=["x", "y"])
    value = plfe.sample(truth, obs).values + ERROR * rng.normal(size=count)
    return obs.assign(value=value, error=ERROR)


def node_positions(side):
    return np.indices((side, side))[::-1].reshape(2, -1).T.astype(float)


def relative_rms(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)


def dense_increment(nodes, obs):
    def covariance(a, b):
        return np.exp(-cdist(a, b, "sqeuclidean") / (2 * LENGTH**2))

    places = obs[["x", "y"]].to_numpy()
    system = covariance(places, places) + ERROR**2 * np.eye(len(obs))
    return covariance(nodes, places) @ solve(system, obs.value, assume_a="pos")


def gridpp_increment(side, obs):
    gridpp = require("gridpp", extra="bench", purpose="This benchmark")
    gridpp.set_omp_threads(1)
    y, x = np.indices((side, side), dtype=float)
    flat, zeros = np.zeros_like(x), np.zeros(len(obs))
    grid = gridpp.Grid(y, x, flat, flat, gridpp.Cartesian)
    points = gridpp.Points(obs.y.to_numpy(), obs.x.to_numpy(), zeros, zeros, gridpp.Cartesian)
    data = obs.value.to_numpy(), zeros + ERROR**2, zeros
    return gridpp.optimal_interpolation(
        grid, flat, points, *data, gridpp.BarnesStructure(LENGTH), 50
    )


def compare_oi(targets, side=250):
    truth = random_fields(1, side, 0)[0]
    obs, options = observe(truth), {"length_scale": LENGTH, "background_error": 1}
    plfe.assimilate(0 * truth[:30, :30], obs[obs.x + obs.y < 25], **options)  # imports
    ours, our_time = cpu_timed(lambda: plfe.assimilate(0 * truth, obs, **options).increment)
    theirs, their_time = cpu_timed(lambda: gridpp_increment(side, obs))
    exact = dense_increment(node_positions(side)[::7], obs)
    errors = [relative_rms(np.ravel(increment)[::7], exact) for increment in (ours, theirs)]
    print(f"Gaussian OI, {side}² nodes, {len(obs):,} observations; plfe also gives the error:")
    for name, seconds, error in zip(
        ("plfe", "gridpp"), (our_time, their_time), errors, strict=True
    ):
        print(
            f"  {name}: {1e6 * seconds / side**2:.1f} µs a node, {error:.2%} from the dense solve"
        )
    targets.check("speed, plfe / gridpp", their_time / our_time, low=5)
    targets.check("error, plfe / gridpp", errors[0] / errors[1], high=1)


def compare_matern(targets, side=150, count=8000):
    """Hundreds of observations to a length scale. The peer solves for all of them at once."""
    truth, rng = random_fields(1, side, 0)[0], np.random.default_rng(1)
    obs = pd.DataFrame(rng.uniform(0, side - 1, (count, 2)), columns=["x", "y"])
    obs = obs.assign(
        value=plfe.sample(truth, obs).values + ERROR * rng.normal(size=count), error=ERROR
    )
    options = {"length_scale": 30, "background_error": 1, "covariance": "matern32"}
    plfe.assimilate(0 * truth[:20, :20], obs[obs.x + obs.y < 15], **options)  # imports

    def dense():
        def covariance(a, b):
            scaled = 3**0.5 / 30 * cdist(a, b)
            return (1 + scaled) * np.exp(-scaled)

        places = obs[["x", "y"]].to_numpy()
        factor = cholesky(covariance(places, places) + ERROR**2 * np.eye(count), lower=True)
        gains = solve_triangular(factor, covariance(places, node_positions(side)[::7]), lower=True)
        return solve_triangular(factor, obs.value, lower=True) @ gains

    ours, our_time = cpu_timed(lambda: plfe.assimilate(0 * truth, obs, **options).increment)
    exact, their_time = cpu_timed(dense)
    print(
        f"Matérn OI, {side}² nodes, {count:,} observations: {1e3 * our_time / count:.2f} ms an "
        f"observation; a dense solve at a seventh of the nodes, {1e3 * their_time / count:.2f}"
    )
    targets.check(
        "difference from the dense solve, per cent",
        100 * relative_rms(np.ravel(ours)[::7], exact),
        high=1,
    )


def compare_in_depth(targets, side=30, count=5000):
    """White noise in three and four dimensions, and an ensemble with a vertical taper."""
    rng, axis, depths = np.random.default_rng(2), np.arange(float(side)), np.arange(0.0, 300, 40)
    obs = pd.DataFrame(
        rng.uniform(0, [side - 1, side - 1, 280], (count, 3)), columns=["x", "y", "depth"]
    )
    obs = obs.assign(time=rng.integers(0, 4, count), value=rng.normal(size=count), error=ERROR)
    coords = {"time": np.arange(4), "depth": depths, "y": axis, "x": axis}
    scales = {"time": 1.5, "depth": 50, "y": 5, "x": 5}
    for dims in (list(coords)[1:], list(coords)):
        background = xr.DataArray(0.0, {dim: coords[dim] for dim in dims}, dims)
        options = {"vertical_scale": 50, "time_scale": 1.5 if "time" in dims else None}
        out = plfe.assimilate(background, obs, length_scale=5, background_error=1, **options)
        nodes = background.to_dataframe("value").reset_index()[::5]
        at, to = (table[dims] / [scales[dim] for dim in dims] for table in (obs, nodes))
        system = np.exp(-cdist(at, at, "sqeuclidean") / 2) + ERROR**2 * np.eye(count)
        exact = np.exp(-cdist(to, at, "sqeuclidean") / 2) @ solve(system, obs.value, assume_a="pos")
        error = relative_rms(np.ravel(out.increment)[::5], exact)
        targets.check(f"{len(dims)}-D OI from a dense solve, per cent", 100 * error, high=2)

    fields = random_fields(3 * MEMBERS, 100, 0).values.reshape(MEMBERS, 3, 100, 100).cumsum(axis=1)
    axes = {"depth": depths[:3], "y": np.arange(100.0), "x": np.arange(100.0)}
    ensemble = xr.DataArray(fields, axes, ("member", *axes))
    obs = observe(ensemble[0, 0] - ensemble[1, 0], on_nodes=True).assign(depth=0.0)
    tapers = {"localization": SUPPORT, "vertical_localization": 100}
    filtered = plfe.assimilate(ensemble, obs, method="letkf", **tapers)
    corrected = plfe.assimilate(
        ensemble.mean("member"), obs, method="enoi", ensemble=ensemble, **tapers
    )
    error = ERROR / np.sqrt(gaspari_cohn(np.array([0.4])))
    exact = (per_node_letkf(fields[:, 1], obs, fields[:, 0], error) - fields[:, 1]).mean(axis=0)
    for name, out in (("LETKF", filtered), ("EnOI", corrected)):
        difference = 100 * relative_rms(out.increment[1], exact)
        targets.check(
            f"{name} with a vertical taper from one at every node, per cent", difference, high=2
        )


def per_node_letkf(members, obs, observed=None, error=ERROR, batch=256):
    """The analysis at every node, with batched linear algebra on each one's own observations."""
    k, side = members.shape[:2]
    seen = (members if observed is None else observed)[:, obs.y.astype(int), obs.x.astype(int)].T
    mean = seen.mean(axis=1, keepdims=True)
    scaled = np.column_stack([seen - mean, obs.value - mean[:, 0]]) / error
    scaled = np.vstack([scaled, np.zeros(k + 1)])  # stands for a missing neighbour
    nodes, tree = node_positions(side), KDTree(obs[["x", "y"]])
    state = members.reshape(k, -1).T.copy()
    for start in range(0, len(nodes), batch):
        near = tree.query_ball_point(nodes[start : start + batch], SUPPORT, return_length=True)
        distance, index = tree.query(
            nodes[start : start + batch], near.max(), distance_upper_bound=SUPPORT
        )
        local = scaled[index]
        moments = (local[..., :k] * gaspari_cohn(distance / SUPPORT)[..., None]).mT @ local
        values, vectors = np.linalg.eigh(moments[..., :k] + (k - 1) * np.eye(k))
        own = state[start : start + batch]
        centre = own.mean(axis=1, keepdims=True)
        rotated = (own - centre)[:, None] @ vectors
        shift = rotated / values[:, None] @ (vectors.mT @ moments[..., k:])
        own[:] = centre + (shift + rotated * np.sqrt((k - 1) / values)[:, None] @ vectors.mT)[:, 0]
    return state.T.reshape(members.shape)


def compare_letkf(targets, side=250):
    fields = random_fields(MEMBERS + 1, side, 0)
    ensemble, obs = fields[1:], observe(fields[0], on_nodes=True)
    options = {"method": "letkf", "localization": SUPPORT}
    plfe.assimilate(ensemble[:, :30, :30], obs[obs.x + obs.y < 25], **options)  # imports
    ours, our_time = cpu_timed(lambda: plfe.assimilate(ensemble, obs, **options))
    theirs, their_time = cpu_timed(lambda: per_node_letkf(ensemble.values, obs))
    print(f"LETKF, {side}² nodes, {MEMBERS} members, {len(obs):,} observations:")
    for name, seconds in (("plfe", our_time), ("per node", their_time)):
        print(f"  {name}: {1e6 * seconds / side**2:.1f} µs a node")
    error = relative_rms(ours.increment, (theirs - ensemble.values).mean(axis=0))
    targets.check("speed, plfe / per node", their_time / our_time, low=10)
    targets.check("difference of the increments, per cent", 100 * error, high=2)


def warm_up():
    """Load the kernels, which a long job does once."""
    truth = random_fields(1, 60, 0)[0]
    plfe.assimilate(truth, observe(truth), length_scale=LENGTH, background_error=1)


def cluster_run(folder, side):
    """Seconds, the workers' peak memory, its prediction, and the error over the estimated one."""
    truth = random_fields(1, side, 0)[0]
    source, table, out = (folder / f"{side}-{name}" for name in ("in.zarr", "obs.csv", "out.zarr"))
    plfe.write((0 * truth).astype("f4").to_dataset(name="field"), source, progress=False)
    observe(truth).to_csv(table, index=False)
    with started(ClusterSpec(workers=(2, 2), memory=MEMORY)) as client:
        client.run(warm_up)
        start = time.perf_counter()
        background = plfe.open_dataset(source).field
        result = plfe.assimilate(background, table, length_scale=LENGTH, background_error=1)
        report = plfe.write(result, out, progress=False)
        seconds, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
    stored = xr.open_zarr(out, chunks=None)
    honesty = np.linalg.norm(stored.analysis - truth) / np.linalg.norm(stored.analysis_error)
    return seconds, peak, report.peak_memory, honesty


def measure_scale(targets, side):
    per_node = []
    with tempfile.TemporaryDirectory() as folder:
        for size in (side // 2, side):
            seconds, peak, predicted, honesty = in_new_process(cluster_run, Path(folder), size)
            per_node.append(seconds / size**2)
            print(
                f"{size}² nodes, {size**2 // NODES_PER_OBSERVATION:,} observations, 2 workers of "
                f"1 GB, Zarr to Zarr: {seconds:.1f} s; a worker's peak is {peak / 1e6:.0f} MB "
                f"(predicted {predicted / 1e6:.0f})"
            )
            targets.check("peak / limit", peak / MEMORY, high=1)
            targets.check("true error / estimated error", honesty, 0.9, 1.1)
    targets.check("time per node, at four times the size", per_node[1] / per_node[0], high=1.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=2000, help="nodes a side in the large run")
    options = parse_parts(parser, PARTS)
    parts, targets = options.parts, Targets()
    sys.stdout.reconfigure(line_buffering=True)
    if "oi" in parts:
        compare_oi(targets)
    if "matern" in parts:
        compare_matern(targets)
    if "depth" in parts:
        compare_in_depth(targets)
    if "letkf" in parts:
        compare_letkf(targets)
    if "scale" in parts:
        measure_scale(targets, options.side)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
