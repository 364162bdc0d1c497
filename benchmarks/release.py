"""This checkout's times over those of another revision, on the jobs of the other benchmarks.

    python benchmarks/release.py [--against REVISION_OR_FOLDER] [--rounds 3] [PART ...]

Each side has a process of its own, and they take turns, so that a slow spell hits both. Times are
the best of the rounds, after a first run that loads or compiles the kernels. Calls in memory use
one core. Exits with 1 if a job is more than 10% slower.
"""

import argparse
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np

import assimilation
import plfe
import speed
from harness import DATA, Targets, parse_parts, table
from plfe import paper

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "7279bc8"
SLOWEST = 1.1
SECONDS_A_JOB = 3  # A quick job gets more rounds, since its times scatter more.

# Jobs reach this by value, so they may use only plfe's public names.
SERVER = """
import os, pickle, sys, time, warnings
requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb", buffering=0)
os.dup2(2, 1)
warnings.simplefilter("ignore")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
import plfe
pickle.dump(plfe.__file__, answers)
while requests.peek(1):
    job = pickle.load(requests) or job
    start = time.perf_counter()
    job()
    pickle.dump(time.perf_counter() - start, answers)
"""


class Checkout:
    """Runs jobs with the code in one folder."""

    def __init__(self, folder, stack):
        self.environment = {**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{folder}/pipeline"}
        if folder != ROOT:
            self.environment.pop("NUMBA_CACHE_DIR", None)  # Its kernels stay beside its source.
        if "pint" not in (folder / "pyproject.toml").read_text():
            # xarray loads Pint wherever it is installed, which that revision's users did not pay.
            hidden = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (hidden / "pint.py").write_text("raise ImportError")
            self.environment["PYTHONPATH"] += f"{os.pathsep}{hidden}"
        compile_all = [sys.executable, "-m", "compileall", "-q", "plfe", "pipeline"]
        subprocess.run(compile_all, cwd=folder, check=True)
        self.server = stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", "-c", SERVER],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**self.environment, "OPENBLAS_NUM_THREADS": "1"},
            )
        )
        if not Path(loaded := pickle.load(self.server.stdout)).is_relative_to(folder):
            sys.exit(f"plfe was to come from {folder}, but came from {loaded}.")

    def seconds(self, job, again):
        """A job is a call, or the words of a command line."""
        if callable(job):
            self.server.stdin.write(cloudpickle.dumps(None if again else job))
            self.server.stdin.flush()
            return pickle.load(self.server.stdout)
        command = [Path(sys.executable).with_name("plfe"), *map(str, job)]
        start = time.perf_counter()
        subprocess.run(command, env=self.environment, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def gridded(_):
    def regrid(field, target):
        how = {"refine": target.refine} if "refine" in target.attrs else {"like": target}
        return lambda: plfe.regrid(field, **how)

    for work in ("unmasked", "like", "ssh", "months", "slices"):
        if DATA.exists() or work in ("unmasked", "like"):
            yield f"regrid, {work}", regrid(*speed.load_work(work)[:2])
    field = speed.square()
    lat, lon = speed.STEP * np.random.default_rng(0).uniform(0, speed.SIDE - 1, (2, 10**6))
    yield "sample, a million points", lambda: plfe.sample(field, {"lat": lat, "lon": lon})


def assimilating(_):
    fields = assimilation.random_fields(assimilation.MEMBERS + 1, 250, 0)
    truth, ensemble, obs = fields[0], fields[1:], assimilation.observe(fields[0])
    oi = {"length_scale": assimilation.LENGTH, "background_error": 1}
    letkf = {"method": "letkf", "localization": assimilation.SUPPORT}
    yield "OI, 250² nodes", lambda: plfe.assimilate(0 * truth, obs, **oi)
    yield "LETKF, 250² nodes", lambda: plfe.assimilate(ensemble, obs, **letkf)


def functions(_):
    def approximate(cells):
        domain = plfe.Domain.from_curve(paper.rough_curve)
        return plfe.approximate(paper.gentle, domain, cells=cells, bounds=(0, 0, 1, 1))

    def evaluate(kept):
        if not kept:
            kept.append(approximate(20))
        kept[0](x, y)

    x, y = np.random.default_rng(1).random((2, 10**6))
    for cells in (20, 160):
        yield f"approximate, K = {cells}", partial(approximate, cells)
    yield "an approximation at a million points", partial(evaluate, [])


def commands(folder):
    small, large, out = folder / "small.nc", folder / "large.zarr", folder / "out.zarr"
    plfe.demo_ocean().to_netcdf(small)
    plfe.write(plfe.demo_ocean((2000, 2000), chunks=1024, dtype="float32"), large, progress=False)
    flags = ["--refine", 4, "--overwrite", "--quiet"]
    yield "plfe --help", ["--help"]
    yield "plfe regrid, a small file", ["regrid", small, out, *flags]
    yield "plfe regrid, Zarr to Zarr, 64 million points", ["regrid", large, out, *flags]
    yield "the same on 2 workers", ["regrid", large, out, *flags, "--workers", 2]


def race(sides, job, rounds):
    """The best time of each side."""
    first = min(side.seconds(job, again=False) for side in sides)
    times = np.empty((max(rounds, min(30, int(SECONDS_A_JOB / first))), 2))
    for turn, row in enumerate(times):
        for index in (0, 1) if turn % 2 else (1, 0):
            row[index] = sides[index].seconds(job, again=True)
    return times.min(axis=0)


def checked_out(revision):
    """The folder itself, or the revision unpacked in build/, where its kernels stay cached."""
    if Path(revision, "plfe").is_dir():
        return Path(revision).resolve()
    git = partial(subprocess.check_output, cwd=ROOT)
    commit = git(["git", "rev-parse", "--verify", f"{revision}^{{commit}}"], text=True).strip()
    folder = ROOT / "build" / commit[:12]
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git(["git", "archive", commit]))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def main():
    parts = {part.__name__: part for part in (gridded, assimilating, functions, commands)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", default=RELEASE, help="a git revision, or a checkout")
    parser.add_argument("--rounds", type=int, default=3, help="the least number of timed runs")
    options, targets, ratios = parse_parts(parser, parts), Targets(), {}

    def rows(sides, folder):
        for name, job in (pair for part in options.parts for pair in parts[part](folder)):
            theirs, ours = race(sides, job, options.rounds)
            ratios[name] = ours / theirs
            yield name, f"{theirs:.3f}", f"{ours:.3f}", f"{ours / theirs:.2f}"

    with ExitStack() as stack:
        sides = [Checkout(folder, stack) for folder in (checked_out(options.against), ROOT)]
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        header = ["job", f"{options.against}, s", "this checkout, s", "ratio"]
        table("Times beside another revision's", header, rows(sides, folder))
    print()
    for name, ratio in ratios.items():
        targets.check(name, ratio, high=SLOWEST)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
