"""Huge runs: memory, scaling, the cost of writing, and an estimate for 1,000 workers.

    python benchmarks/scale.py [--points 2.05e9] [--folder DIR] [PART ...]

The job refines the invented ocean four times, in float32, from Zarr to Zarr. It needs about
2 bytes of disk for each output point. Each run has a client process and a cluster of its own.
"""

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, ZstdCodec

import plfe
from harness import (
    DATA,
    Targets,
    best_time,
    cpu_timed,
    in_new_process,
    parse_parts,
    peak_memory,
    table,
    use_one_core,
)
from plfe.synthetic import Ocean
from plfe_pipeline.engine.cluster.spec import ClusterSpec
from plfe_pipeline.engine.cluster.start import started
from plfe_pipeline.engine.memory.budget import planning_for
from plfe_pipeline.io.shards import sharding
from plfe_pipeline.io.shards.sharding import COMPRESSION

REFINE = 4
MEMORY = 10**9
FEEDING_SIDE = 64
PARTS = ("memory", "workers", "writing", "feeding", "dry-run")


@dataclass
class Run:
    points: int
    tasks: int
    seconds: float
    start_up: float
    client_seconds: float
    worker_seconds: float
    worker_peak: int
    client_peak: int
    predicted: int
    stored: int

    @property
    def per_point(self):
        return self.seconds / self.points


def make_source(folder, points):
    side = math.ceil((math.sqrt(points) - 1) / REFINE) + 1
    path = folder / f"source-{side}.zarr"
    if not path.exists():
        plfe.write(plfe.demo_ocean((side, side), chunks=1024, dtype="float32"), path)
    return path


def job(source):
    return plfe.regrid(plfe.open_dataset(source), refine=REFINE)


def warm_up():
    """Load the kernels, which a long job does once."""
    plfe.regrid(plfe.demo_ocean(dtype="float32"), refine=REFINE)


def cluster_run(source, out, workers):
    begun = time.perf_counter()
    with started(ClusterSpec(workers=(workers, workers), memory=MEMORY)) as client:
        client.run(warm_up)
        tasks = plfe.write(job(source), out, dry_run=True, overwrite=True).tasks
        shutil.rmtree(out, ignore_errors=True)
        before = sum(client.run(time.process_time).values())
        start, cpu = time.perf_counter(), time.process_time()
        report = plfe.write(job(source), out, progress=False)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        work = sum(client.run(time.process_time).values()) - before
        peaks = max(client.run(peak_memory).values()), peak_memory()
    times = seconds, start - begun, cpu, work
    return Run(report.points, tasks, *times, *peaks, report.peak_memory, report.stored_bytes)


def spot_check(source, out, windows=200, side=64):
    """The largest error in random windows, and the number of wet points that they hold."""
    coarse, fine = xr.open_zarr(source, chunks=None).ssh, xr.open_zarr(out, chunks=None).ssh
    ocean, worst, wet = Ocean(coarse.shape), 0.0, 0
    for y, x in np.random.default_rng(0).integers(0, len(coarse) - side, (windows, 2)):
        nodes = coarse[y : y + side, x : x + side].values
        window = fine[REFINE * y : REFINE * (y + side), REFINE * x : REFINE * (x + side)].load()
        np.testing.assert_allclose(window[::REFINE, ::REFINE], nodes, atol=1e-5)
        error = np.abs(window.values - ocean.height(window.lon.values, window.lat.values[:, None]))
        if np.isfinite(nodes).all():  # At a coast the fit extrapolates, and is tested elsewhere.
            inner = error[8 * REFINE : -8 * REFINE, 8 * REFINE : -8 * REFINE]
            worst, wet = max(worst, np.nan_to_num(inner, nan=np.inf).max()), wet + inner.size
    return worst, wet


def show(name, run):
    print(
        f"{name}: {run.points:.3g} points, {run.tasks} tasks, {run.stored / 1e9:.2f} GB stored\n"
        f"  {run.seconds:.1f} s ({1e9 * run.per_point:.2f} ns a point), "
        f"after {run.start_up:.1f} s of start-up\n"
        f"  CPU for a task: worker {1e3 * run.worker_seconds / run.tasks:.0f} ms, "
        f"client and scheduler {1e3 * run.client_seconds / run.tasks:.1f} ms\n"
        f"  peaks: worker {run.worker_peak / 1e6:.0f} MB (predicted {run.predicted / 1e6:.0f}), "
        f"client {run.client_peak / 1e6:.0f} MB"
    )


def measure_memory(folder, points, large, targets):
    source, out = make_source(folder, points), folder / "out.zarr"
    worst, wet = spot_check(source, out)
    targets.check(f"largest error in metres at {wet:,} points of open water", worst, high=1e-3)
    targets.check("damaged files", len(plfe.verify(out).problems), high=0)
    small = in_new_process(cluster_run, make_source(folder, points / 10), out, 2)
    show("a tenth, 2 workers", small)
    targets.check("worker's peak, large / small", large.worker_peak / small.worker_peak, high=1.3)
    targets.check("client's peak, large / small", large.client_peak / small.client_peak, high=1.3)
    targets.check("time per point, large / small", large.per_point / small.per_point, high=1.2)
    for name, run in (("large", large), ("small", small)):
        targets.check(f"predicted / measured peak, {name}", run.predicted / run.worker_peak, 1, 2)


def measure_workers(folder, points, large, targets):
    single = in_new_process(cluster_run, make_source(folder, points), folder / "out.zarr", 1)
    show("the same, 1 worker", single)
    targets.check("speed, 2 workers / 1 worker", single.seconds / large.seconds, low=1.7)


def time_writers(source, folder):
    """Seconds and bytes of the whole job, and of writing its result from memory, on one core."""
    use_one_core()
    dask.config.set(num_workers=1)  # Dask counted the cores when it was imported.
    warnings.filterwarnings("ignore", "Consolidated metadata")
    out = folder / "written.zarr"
    writers = {"the whole job": lambda: plfe.write(job(source), out, progress=False)}
    writers["the whole job"]()
    layout, values = zarr.open_array(out / "ssh"), xr.open_zarr(out).drop_encoding().load()
    lz4 = BloscCodec(**COMPRESSION)
    shards = {"shards": layout.shards, "chunks": layout.chunks, "compressors": layout.compressors}
    for name, encoding in (
        ("the same codec", {"chunks": layout.shards, "compressors": [lz4]}),
        ("the same shards and checksums too", shards),
        ("zarr's default codec", {"chunks": layout.shards, "compressors": [ZstdCodec()]}),
    ):
        writers[f"only to_zarr, {name}"] = partial(values.to_zarr, out, encoding={"ssh": encoding})
    writers["only plfe.write"] = partial(plfe.write, values, out)

    def timed(write):
        shutil.rmtree(out)
        seconds = best_time(write, repeats=1)
        return seconds, sum(path.stat().st_size for path in out.glob("ssh/c/*/*"))

    # In turns, so that a busy host or a slow disk hits all alike.
    turns = [{name: timed(write) for name, write in writers.items()} for _ in range(3)]
    return {name: min(turn[name] for turn in turns) for name in writers}, values.ssh.nbytes


def measure_writing(folder, points, targets):
    results, size = in_new_process(time_writers, make_source(folder, points / 5), folder)
    whole = results["the whole job"][0]
    rows = [
        (name, f"{size / seconds / 1e6:.0f}", f"{size / stored:.2f}", f"{whole / seconds:.2f}")
        for name, (seconds, stored) in results.items()
    ]
    header = ("work", "MB/s", "compression", "the whole job's time / this")
    table(f"One core, {size / 1e9:.2f} GB of output", header, rows)
    peer = results["only to_zarr, the same codec"][0]
    targets.check("whole job / only to_zarr with the same codec", whole / peer, high=2)


def cost_of_tasks(out, threads):
    """The tasks, the shards, and the seconds of the client and scheduler, on many small shards.

    Two workers with many `threads` between them stand in for a large cluster. They are slow, so
    what the scheduler would have spent meanwhile without any task is taken off.
    """
    sharding._MOST_JOINED = 1  # Small shards stand in for large ones, which cost a client no more.
    ocean = plfe.demo_ocean((36 * FEEDING_SIDE // REFINE,) * 2, dtype="float32").ssh
    with started(ClusterSpec(workers=(2, 2), memory=10 * MEMORY, threads=threads // 2)) as client:
        client.run(warm_up)
        result = plfe.regrid(ocean, refine=REFINE, chunks=FEEDING_SIDE)
        tasks = plfe.write(result, out, dry_run=True, overwrite=True).tasks
        shutil.rmtree(out, ignore_errors=True)
        report, seconds = cpu_timed(lambda: plfe.write(result, out, progress=False))
        idle = cpu_timed(lambda: time.sleep(5))[1] / 5
    return tasks, report.chunks, seconds - idle * report.seconds


def cost_of_locating(source, out):
    """The seconds of the client and scheduler, and of the workers, for a million askew targets."""
    with started(ClusterSpec(workers=(2, 2), memory=MEMORY)) as client:
        client.run(warm_up)
        bounds = (-4e6, -4e6, 4e6, 4e6)
        result = plfe.regrid(
            plfe.open_dataset(source).tos, resolution="4km", crs="EPSG:3413", bounds=bounds
        )
        before = sum(client.run(time.process_time).values())
        _, seconds = cpu_timed(lambda: plfe.write(result, out, overwrite=True, progress=False))
        work = sum(client.run(time.process_time).values()) - before
    return 1e6 * seconds / result.size, 1e6 * work / result.size


def measure_feeding(folder, targets):
    """Returns the client's and the scheduler's seconds for a shard on a large cluster."""
    out, rows = folder / "out.zarr", []
    for threads in (32, 96):
        tasks, shards, seconds = in_new_process(cost_of_tasks, out, threads)
        rows.append(
            (threads, tasks, shards, *(f"{1e3 * seconds / n:.2f}" for n in (tasks, shards)))
        )
    header = ("threads", "tasks", "shards", "ms for a task", "ms for a shard")
    table("The client's and the scheduler's processor time", header, rows)
    own, work = in_new_process(cost_of_locating, DATA / "nemo_curvilinear_tos.nc", out)
    print(f"a million projected targets: client and scheduler {own:.2f} s, workers {work:.1f} s")
    targets.check("the client's share of a job with projected targets", own / work, high=0.1)
    return seconds / shards


def measure_dry_run(folder, large, overhead, targets):
    """The source has only its metadata, since a dry run reads no values."""
    source, side = folder / "planet.zarr", 10**6 // REFINE + 1
    ocean = plfe.demo_ocean((side, side), chunks=-1, dtype="float32")
    encoding = {"ssh": {"chunks": (512, 512)}}
    ocean.to_zarr(source, compute=False, encoding=encoding, safe_chunks=False, zarr_format=2)
    command = [Path(sys.executable).with_name("plfe"), "regrid", source, folder / "huge.zarr"]
    flags = f"--refine {REFINE} --workers 1000 --memory-limit 2GB --dry-run".split()
    start = time.perf_counter()
    subprocess.run([*command, *flags], check=True)
    targets.check("seconds for a dry run of 1e12 points", time.perf_counter() - start, high=10)
    if large and overhead:
        with planning_for(ClusterSpec(workers=(1000, 1000), memory=2 * MEMORY).worker):
            report = plfe.write(job(source), folder / "huge.zarr", dry_run=True)
        work, feeding = large.worker_seconds / large.points * 1e12, report.chunks * overhead
        print(
            f"estimate for 1e12 points: {work / 3600:.1f} worker-hours, or {work / 1000:.0f} s on "
            f"1,000 workers; {report.chunks:,} shards in {report.tasks:,} tasks, for "
            f"{feeding:.0f} s of client and scheduler; {large.stored / large.points:.1f} TB stored"
        )
        targets.check("workers that one client and scheduler keep busy", work / feeding, low=1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--points", type=float, default=2.05e9, help="size of the large run")
    parser.add_argument("--folder", help="where to write; by default a temporary folder")
    options = parse_parts(parser, PARTS)
    parts, points, targets, large = options.parts, options.points, Targets(), None
    sys.stdout.reconfigure(line_buffering=True)
    warm_up()  # Compiles the kernels if need be, which would count as a worker's memory.
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        if {"memory", "workers"} & {*parts}:
            large = in_new_process(cluster_run, make_source(folder, points), folder / "out.zarr", 2)
            show("2 workers of 1 GB", large)
        if "memory" in parts:
            measure_memory(folder, points, large, targets)
        if "workers" in parts:
            measure_workers(folder, points, large, targets)
        if "writing" in parts:
            measure_writing(folder, points, targets)
        overhead = measure_feeding(folder, targets) if "feeding" in parts else None
        if "dry-run" in parts:
            measure_dry_run(folder, large, overhead, targets)
    return bool(targets.missed)


if __name__ == "__main__":
    sys.exit(main())
