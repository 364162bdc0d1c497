"""Maps with fitted statistics: real data beside PyKrige and scikit-learn, and a million rows.

    python benchmarks/gridding.py [--rows 1000000] [PART ...]

Every call of plfe has its default options. All but the large run use one core.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import plfe
from harness import DATA, Targets, cpu_timed, in_new_process, parse_parts, peak_memory
from plfe.extras import require
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started

PARTS = ("satellite", "rain", "stations", "known", "scale")
MEMORY = 10**9
CORRELATIONS = {
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
}


def peer(module):
    return require(module, extra="bench", purpose="This benchmark")


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def scores(predicted, error, truth):
    """The RMS error, and the percentage of the truth within the 95% intervals."""
    miss = np.asarray(predicted) - np.asarray(truth)
    return rms(miss), 100 * np.mean(np.abs(miss) <= 1.96 * np.asarray(error))


def new_measurements(out):
    return out.analysis.values, np.hypot(out.analysis_error.values, out.attrs["error"])


def report(name, figures, seconds):
    print(f"  {name}: RMSE {figures[0]:.3f}, {figures[1]:.1f}% covered, {seconds:.1f} s")


def warm_up():
    """Load the kernels, which a long job does once."""
    x, y, value = np.random.default_rng(0).random((3, 1000))
    plfe.grid(
        {"x": x, "y": y, "value": value},
        resolution=0.1,
        error=1,
        length_scale=1,
        background_error=1,
    )


def tiled_pykrige(field, wanted, side=25, neighbours=400):
    """Ordinary kriging of each tile from its nearest values, with one exponential variogram."""
    kriging = peer("pykrige.ok").OrdinaryKriging
    nodes, values = np.indices(field.shape).astype(float), field.values.astype(float)
    known = np.isfinite(values)
    places, values = nodes[:, known].T, values[known]
    some = np.random.default_rng(0).choice(len(values), 3000, replace=False)
    sill, reach, nugget = kriging(
        *places[some].T, values[some], "exponential", nlags=40, weight=True
    ).variogram_model_parameters
    model = {"psill": sill, "range": reach, "nugget": nugget}
    tree, out = KDTree(places), np.full((2, *field.shape), np.nan)
    tiles = (nodes[0] // side) * field.shape[1] + nodes[1] // side
    for tile in np.unique(tiles[wanted]):
        here = wanted & (tiles == tile)
        near = tree.query(nodes[:, here].mean(axis=1), neighbours)[1]
        solver = kriging(*places[near].T, values[near], "exponential", model)
        out[:, here] = solver.execute("points", *nodes[:, here])
    return out[0], np.sqrt(out[1])


def satellite(targets):
    data = xr.open_dataset(DATA / "observations/heaton_satellite.nc").load()
    elsewhere = data.train.where(np.isfinite(data.train.values[::-1, ::-1]))
    cases = [("its gaps", data.train, data.truth), ("the gaps turned round", elsewhere, data.train)]
    for title, known, truth in cases:
        print(f"Heaton's satellite data, {title}:")
        wanted = (known.isnull() & truth.notnull()).values
        ours, seconds = cpu_timed(lambda known=known: new_measurements(plfe.grid(known)))
        theirs, their_seconds = cpu_timed(lambda known=known, at=wanted: tiled_pykrige(known, at))
        figures = [scores(*(a[wanted] for a in (*each, truth.values))) for each in (ours, theirs)]
        report("plfe, every node", figures[0], seconds)
        report("PyKrige in tiles, the gaps alone", figures[1], their_seconds)
        if known is not elsewhere:
            targets.check("RMSE", figures[0][0], high=1.55)
            targets.check("seconds, with the fit", seconds, high=30)
        targets.check("per cent covered", figures[0][1], 93, 97)


def gaussian_process(places, values, wanted):
    """scikit-learn's exponential process, fitted by likelihood."""
    module = peer("sklearn.gaussian_process")
    kernels, size = module.kernels, np.ptp(places)
    kernel = kernels.ConstantKernel() * kernels.Matern(0.2, nu=0.5) + kernels.WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore"):  # The noise may end at its bound.
        fitted = module.GaussianProcessRegressor(kernel, normalize_y=True).fit(
            places / size, values
        )
    return fitted.predict(wanted / size, return_std=True)


def rain(targets):
    gauges = pd.read_csv(DATA / "observations/sic97_rain.csv")
    known, wanted = gauges[gauges.set == "train"], gauges[gauges.set == "test"]
    ours, seconds = cpu_timed(lambda: plfe.grid(known, at=wanted, value="rain", limits=(0, None)))
    places = [table[["x", "y"]].to_numpy() for table in (known, wanted)]
    theirs, their_seconds = cpu_timed(lambda: gaussian_process(places[0], known.rain, places[1]))
    figures = scores(*new_measurements(ours), wanted.rain), scores(*theirs, wanted.rain)
    print("SIC97 rainfall:")
    report("plfe", figures[0], seconds)
    report("scikit-learn", figures[1], their_seconds)
    targets.check("RMSE, plfe / scikit-learn", figures[0][0] / figures[1][0], high=1.02)
    targets.check("per cent covered", figures[0][1], 92, 98)


def stations(targets, folds=5):
    reports = xr.open_dataset(DATA / "stations_sao_1995031812.nc")
    obs = reports[["lon", "lat", "elev", "T"]].to_dataframe().dropna().astype(float)
    obs = obs[obs.lon.between(-125, -66) & obs.lat.between(24, 50)].drop_duplicates(["lon", "lat"])
    fold, misses = np.random.default_rng(0).permutation(len(obs)) % folds, {}
    for known, wanted in ((obs[fold != n], obs[fold == n]) for n in range(folds)):
        places = [
            t[["lon", "lat"]].to_numpy() * [np.cos(np.radians(38)), 1] for t in (known, wanted)
        ]
        predicted = {
            "plfe": plfe.grid(known, at=wanted, value="T").analysis.values,
            "with elevation": plfe.grid(
                known, at=wanted, value="T", covariates=["elev"]
            ).analysis.values,
            "scikit-learn": gaussian_process(places[0], known["T"], places[1])[0],
        }
        for name, values in predicted.items():
            misses.setdefault(name, []).extend(values - wanted["T"])
    errors = {name: rms(miss) for name, miss in misses.items()}
    print(
        f"{len(obs)} US stations, {folds} folds:",
        ", ".join(f"{n} {e:.3f} K" for n, e in errors.items()),
    )
    targets.check(
        "per cent gained by elevation",
        100 * (1 - errors["with elevation"] / errors["plfe"]),
        low=10,
    )
    for seed in range(5):
        rng, values = np.random.default_rng(seed), obs["T"].to_numpy().copy()
        spoiled = rng.choice(len(obs), 24, replace=False)
        values[spoiled] += rng.choice([-12, 12], 24)
        out = plfe.grid(
            obs.assign(T=values), at=obs[:1], value="T", covariates=["elev"], buddy_check=4
        )
        caught = out.status.values == "failed buddy check"
        found, lost = caught[spoiled].sum(), caught.sum() - caught[spoiled].sum()
        targets.expect(
            f"{found} of 24 gross errors caught, {lost} good reports lost",
            found >= 21 and lost <= 5,
        )


def known(targets, count=4000, length=5.0, size=2.0, error=0.7):
    print(f"Fields drawn from known covariances, {count:,} observations over 20 length scales:")
    for seed, (family, correlation) in enumerate(CORRELATIONS.items()):
        rng = np.random.default_rng(seed)
        places = rng.uniform(0, 20 * length, (count + 1000, 2))
        covariance = size**2 * correlation(cdist(places, places) / length) + error**2 * np.eye(
            len(places)
        )
        obs = pd.DataFrame(places, columns=["x", "y"])
        obs["value"] = np.linalg.cholesky(covariance) @ rng.normal(size=len(obs))
        out = plfe.grid(obs[:count], at=obs[count:])
        found = [out.attrs[name] for name in ("length_scale", "background_error", "error")]
        worst = 100 * np.abs(np.divide(found, [length, size, error]) - 1).max()
        targets.check(
            f"{family}, taken for {out.attrs['covariance']}: worst parameter, per cent",
            worst,
            high=20,
        )
        value, spread = new_measurements(out)
        targets.check(
            "held-out spread / predicted", rms((value - obs.value[count:]) / spread), 0.9, 1.1
        )


def cluster_run(folder, rows):
    """Seconds from a table to a store, the workers' peak memory, and true over estimated error."""
    rng, side = np.random.default_rng(0), 2 * round(rows**0.5)
    # A Matérn 3/2 field with a length scale of 30 nodes, observed at a quarter of them.
    k = 2 * np.pi * np.fft.fftfreq(side)
    spectrum = (3 / 30**2 + k[:, None] ** 2 + k**2) ** -1.25
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(side, side))) * spectrum).real
    field /= field.std()
    x, y = rng.integers(0, side, (2, rows))
    obs = {"x": x, "y": y, "value": field[y, x] + 0.3 * rng.normal(size=rows)}
    out = folder / f"{rows}.zarr"
    with started(ClusterSpec(workers=(2, 2), memory=MEMORY)) as client:
        client.run(warm_up)
        start = time.perf_counter()
        plfe.write(plfe.grid(obs, resolution=4), out, progress=False)
        seconds, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
    stored = xr.open_zarr(out, chunks=None).sel(x=slice(side - 1), y=slice(side - 1))
    honesty = rms(stored.analysis - field[::4, ::4]) / rms(stored.analysis_error)
    return seconds, peak, honesty


def scale(targets, rows):
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (rows // 10, rows):
            seconds, peak, honesty = in_new_process(cluster_run, Path(folder), count)
            print(f"{count:,} rows on 2 workers of 1 GB: {seconds:.0f} s, {peak / 1e6:.0f} MB each")
            targets.check("peak / limit", peak / MEMORY, high=1)
            targets.check("true error / estimated error", honesty, 0.9, 1.1)
            times.append(seconds)
    targets.check("time at ten times the size", times[1] / times[0], high=12)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=10**6, help="observations in the large run")
    options, targets = parse_parts(parser, PARTS), Targets()
    sys.stdout.reconfigure(line_buffering=True)
    warm_up()
    for part in (satellite, rain, stations, known):
        if part.__name__ in options.parts:
            part(targets)
    if "scale" in options.parts:
        scale(targets, options.rows)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
