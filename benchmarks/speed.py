"""Time, peak memory and error of plfe and its peers on the same work, in memory and on one core.

    python benchmarks/speed.py [PART ...] [--scipy-only]

Each tool runs in a new process. "First" is its first call on that field, after a small unrelated
one whose time, with the loading of code, is "warm-up". Repeated calls are also timed in turns in
one process, for the ratios. Exits with 1 if a target is missed.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from scipy.ndimage import binary_dilation, map_coordinates
from threadpoolctl import threadpool_limits

import plfe
from harness import (
    DATA,
    Targets,
    best_time,
    child_time,
    in_new_process,
    parse_parts,
    peak_memory,
    table,
    use_one_core,
)
from peers import FULL, PLFE, PYINTERP, REMAPBIC, SPLINE, TOOLS, is_installed, wraps
from plfe.synthetic import plane_waves

SIDE, STEP = 1000, 0.01
LIKE_SHAPE = (4871, 5113)
WAVE = plane_waves(10)


@dataclass
class Result:
    warm_up: float
    first: float
    repeated: float
    memory: float
    error: float
    lost: float  # The share of the scored targets that came out as NaN.


def grid(lat, lon, **attrs):
    units = {"lat": "degrees_north", "lon": "degrees_east"}
    coords = {name: (name, at, {"units": units[name]}) for name, at in (("lat", lat), ("lon", lon))}
    return xr.Dataset(coords=coords, attrs=attrs)


def finer(field, refine):
    def axis(nodes, closed):
        count = len(nodes) * refine if closed else (len(nodes) - 1) * refine + 1
        return nodes[0] + np.arange(count) * (nodes[1] - nodes[0]) / refine

    return grid(axis(field.lat.values, False), axis(field.lon.values, wraps(field)), refine=refine)


def wave_field(on):
    values = WAVE(on.lon.values / STEP, on.lat.values[:, None] / STEP)
    return xr.DataArray(values, on.coords, ("lat", "lon"), "field")


def square(side=SIDE):
    return wave_field(grid(np.arange(side) * STEP, np.arange(side) * STEP))


def real_field(file, name):
    field = plfe.open_dataset(DATA / file)[name].squeeze(drop=True).load()
    coords = grid(*(field[dim].values.astype(float) for dim in field.dims[-2:])).coords
    return xr.DataArray(field.values, coords, (*field.dims[:-2], "lat", "lon"), "field")


def load_work(name):
    """The field, its target, and whether its truth is the waves."""
    if name == "unmasked":
        return (field := square()), finer(field, 5), True
    if name == "like":
        axes = (np.linspace(0.013, 9.981, count) for count in LIKE_SHAPE)
        return square(), grid(*axes), True
    if name == "months":
        return (field := real_field("tos_O1_2001-2002.nc", "tos")), finer(field, 4), False
    field = real_field("ssh_global_20190223.nc", "adt")
    if name == "slices":
        # Each slice mixes the height with a current, so that no two choose the same spectra.
        current = real_field("ssh_global_20190223.nc", "ugos").fillna(0)
        field = field + current * xr.DataArray(np.linspace(0, 0.5, 24), dims="time")
        field = field.transpose("time", ...).astype("float32").copy().rename("field")
        field.data = np.ascontiguousarray(field.data)
    return field, finer(field, 4), False


def kept(shape):
    """Every second node of every second row."""
    return ~(np.indices(shape) % 2).any(axis=0)


def score(tool, field, target, has_truth):
    """The RMS error: against the truth, or else at every second node, held out."""
    if has_truth:
        inside = np.s_[80:900]  # Clear of the edges, where the peers' end conditions would count.
        field, target = (
            field[:200, :200],
            grid(target.lat.values[inside], target.lon.values[inside]),
        )
        error = np.asarray(tool(field, target)) - wave_field(target).values
    else:
        fine = field[:-1]
        coarse, target = fine[::2, ::2], grid(fine.lat.values, fine.lon.values)
        # Where a nearest node is wet, so that plfe is scored on what it should give too.
        reached = binary_dilation(np.isfinite(fine.values) & kept(fine.shape), np.ones((3, 3)))
        scored = np.isfinite(fine.values) & reached
        scored[::2, ::2] = False
        error = (np.asarray(tool(coarse, target)) - fine.values)[scored]
    return math.sqrt(np.nanmean(error**2)), np.isnan(error).mean()


def measure(name, work):
    use_one_core()
    warnings.simplefilter("ignore")
    tool, (field, target, has_truth) = TOOLS[name][0], load_work(work)

    def timed(*job):
        start = time.perf_counter()
        return getattr(tool(*job), "seconds", None) or time.perf_counter() - start

    with threadpool_limits(1):
        small = square(60).astype(field.dtype)
        warm_up = timed(small.where(small.lon < 0.5), finer(small, 2))
        before = psutil.Process().memory_info().rss
        first = timed(field, target)
        memory = math.nan if "CDO" in name else max(peak_memory() - before, 0)
        repeats = 7 if first < 1 else 2 if first < 20 else 0
        repeated = min((timed(field, target) for _ in range(repeats)), default=first)
        error, lost = (math.nan, 0) if name == FULL else score(tool, field, target, has_truth)
    return Result(warm_up, first, repeated, memory, error, lost)


def compare(title, work, tools):
    results = {}

    def rows():
        for name in tools:
            if not is_installed(name):
                yield [name, "not installed", *[""] * 5]
                continue
            run = results[name] = in_new_process(measure, name, work)
            cells = [f"{seconds:.3f}" for seconds in (run.warm_up, run.first, run.repeated)]
            cells += [f"{run.memory / 1e6:.0f}", f"{run.error:.3g}", f"{run.lost:.1%}"]
            yield [name, *(cell.replace("nan", "–") for cell in cells)]

    header = ["tool", "warm-up, s", "first, s", "repeated, s", "MB", "RMS error", "wet but NaN"]
    table(title, header, rows())
    print()
    return results


def race(jobs, rounds):
    """The best time of each (tool, work), taken in turns, so that a slow spell hits them all."""
    use_one_core()
    works = {work: load_work(work)[:2] for _, work in jobs}
    calls = [partial(TOOLS[tool][0], *works[work]) for tool, work in jobs]
    with threadpool_limits(1):
        return np.min([[best_time(call, 1) for call in calls] for _ in range(rounds)], axis=0)


def in_turns(jobs, rounds):
    seconds = in_new_process(race, jobs, rounds)
    for (tool, work), best in zip(jobs, seconds, strict=True):
        print(f"in turns: {tool}, {work}: {best:.3f} s")
    return seconds


def unmasked(targets, tools):
    compare("An unmasked 1000² field, refined 5 times", "unmasked", tools)
    jobs = [(PLFE, "unmasked"), (SPLINE, "unmasked"), (FULL, "unmasked"), (PLFE, "like")]
    ours, spline, full, like = in_turns(jobs, 15)
    targets.check("the spline's time over plfe's", spline / ours, low=5)
    targets.check("plfe's time over np.full's", ours / full, high=4)
    per_point = like / math.prod(LIKE_SHAPE) / (ours / (5 * SIDE - 4) ** 2)
    targets.check("time per point, like= over refine=", per_point, high=2)


def ssh(targets, tools):
    runs = compare("Global SSH, refined 4 times", "ssh", tools)
    ours = runs[PLFE].first
    targets.check("plfe's first call over the spline's", ours / runs[SPLINE].first, high=2)
    for name in runs.keys() & {PYINTERP, REMAPBIC}:
        targets.check(f"the first call of {name} over plfe's", runs[name].first / ours, low=10)


def slices(targets, _):
    print("\n### 24 slices on the global SSH mask, and 24 months of CMIP3 tos, refined 4 times\n")
    for work, rounds in (("slices", 3), ("months", 9)):
        ours, spline = in_turns([(PLFE, work), (SPLINE, work)], rounds)
        targets.check("the spline's time over plfe's", spline / ours, low=3)


def time_points():
    use_one_core()
    field = square()
    y, x = np.random.default_rng(0).uniform(0, SIDE - 1, (2, 10**6))
    points, places = {"lat": y * STEP, "lon": x * STEP}, np.stack([y, x])
    calls = {
        PLFE: lambda: plfe.sample(field, points).values,
        "map_coordinates": lambda: map_coordinates(field.values, places, order=3, mode="mirror"),
    }
    with threadpool_limits(1):
        inside = (np.minimum(x, y) > 16) & (np.maximum(x, y) < SIDE - 17)
        errors = {name: np.std((call() - WAVE(x, y))[inside]) for name, call in calls.items()}
        turns = [[best_time(call, 1) for call in calls.values()] for _ in range(15)]
    return {
        name: (best, errors[name]) for name, best in zip(calls, np.min(turns, axis=0), strict=True)
    }


def points(targets, _):
    runs = in_new_process(time_points)
    rows = ([name, f"{seconds:.3f}", f"{error:.3g}"] for name, (seconds, error) in runs.items())
    table("A million scattered points, fit included", ["tool", "repeated, s", "RMS error"], rows)
    print()
    targets.check("map_coordinates over plfe", runs["map_coordinates"][0] / runs[PLFE][0], low=2)


def commands(targets, _):
    def seconds(*words):
        command = [Path(sys.executable).with_name("plfe"), *words]
        return best_time(lambda: subprocess.run(command, check=True, capture_output=True))

    print()
    targets.check("seconds for plfe --help", seconds("--help"), high=0.5)
    with tempfile.TemporaryDirectory() as folder:
        files = (DATA / "ssh_blacksea_20160707.nc", Path(folder) / "out.zarr")
        small = seconds("regrid", *files, "--refine", "4", "--overwrite")
    targets.check("seconds for plfe regrid on a small file", small, high=3)


def first_use(targets, _):
    """Whole commands on small files, with an empty cache of kernels and then with a full one."""
    jobs = (
        ("eraint_uvz.nc", "--var z --like r192x144"),
        ("ssh_blacksea_20160707.nc", "--refine 4"),
        ("oisst_global_2deg.nc", "--like r96x72"),
        ("nemo_curvilinear_tos.nc", "--refine 2"),
        ("nemo_curvilinear_tos.nc", "--like r192x144"),
        ("nemo_curvilinear_tos.nc", "--like r192x144 --stencil 4"),
        ("nemo_curvilinear_tos.nc", "--like r96x72 --cell-mean"),
    )
    rows = []
    for file, flags in jobs:
        with tempfile.TemporaryDirectory() as folder:
            words = ("regrid", DATA / file, Path(folder, "out.nc"), "--overwrite", *flags.split())
            command = [Path(sys.executable).with_name("plfe"), *words]
            cold, *warm = (child_time(*command, NUMBA_CACHE_DIR=folder) for _ in range(3))
        rows.append((f"{file} {flags}", cold, min(warm)))
    header = ["job", "first, s", "later, s"]
    table("A first command", header, ([n, f"{a:.1f}", f"{b:.1f}"] for n, a, b in rows))
    for name, cold, warm in rows:
        targets.check(f"{name}, first over later", cold / warm, high=5)


def main():
    works = {work.__name__: work for work in (unmasked, ssh, slices, points, commands, first_use)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scipy-only", action="store_true", help="leave out the slow peers")
    options, targets = parse_parts(parser, works), Targets()
    plfe.regrid(plfe.demo_ocean(), refine=2)  # Compiles the kernels, once for an install.
    for name in options.parts:
        works[name](targets, [PLFE, FULL, SPLINE] if options.scipy_only else list(TOOLS))
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
