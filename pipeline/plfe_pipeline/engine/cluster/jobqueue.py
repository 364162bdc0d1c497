"""Workers as SLURM or PBS jobs, through dask-jobqueue."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from plfe.extras import require
from plfe_pipeline.engine.cluster.spec import LOOPBACK, ClusterSpec

_WATCH_SECONDS = 1.0
# Long enough for a nanny to restart its worker within the same job.
_LOST_SECONDS = 10.0


def batch_arguments(spec: ClusterSpec) -> dict[str, Any]:
    """The arguments of dask-jobqueue's cluster, where cores and memory are for a whole job."""
    scheduler: dict[str, Any] = {"dashboard": bool(spec.dashboard)}
    scheduler |= {"dashboard_address": spec.dashboard or f"{LOOPBACK}:0"}
    scheduler |= {"host": spec.host} if spec.host else {}
    extra = [*spec.options.get("worker_extra_args", ()), f"--dashboard-address {LOOPBACK}:0"]
    prologue = [
        "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
        *(f"export {name}={value}" for name, value in spec.worker.environment.items()),
        *spec.options.get("job_script_prologue", ()),
    ]
    return {
        "job_name": "plfe",
        "silence_logs": logging.CRITICAL,
        "cores": spec.threads * spec.workers_per_job,
        "processes": spec.workers_per_job,
        "memory": f"{spec.worker.memory_limit * spec.workers_per_job}B",
        "interface": spec.interface,
        "security": spec.security(),
        **spec.options,
        "scheduler_options": scheduler | spec.options.get("scheduler_options", {}),
        "worker_extra_args": extra,
        "job_script_prologue": prologue,
    }


@contextmanager
def batch_cluster(spec: ClusterSpec) -> Iterator[Any]:
    """A cluster whose jobs are replaced when they are pre-empted or reach their time limit."""
    jobqueue = require("dask_jobqueue", extra="cluster", purpose=f"A {spec.kind} cluster")
    kind = jobqueue.SLURMCluster if spec.kind == "slurm" else jobqueue.PBSCluster
    jobs = max(math.ceil(spec.workers[0] / spec.workers_per_job), 1)
    with kind(**batch_arguments(spec)) as cluster:
        # Even an adaptive cluster submits a job now, so that a refusal is seen at once.
        cluster.sync(_submit, cluster, jobs)
        closing = threading.Event()
        keeper = threading.Thread(target=_replace_lost_jobs, args=(cluster, closing), daemon=True)
        keeper.start()
        try:
            yield cluster
        finally:
            closing.set()
            keeper.join()
            # The files of a temporary certificate would otherwise wait for the garbage collector.
            for part in ("ca_file", "cert", "key"):
                if file := getattr(cluster, f"_job_{part}", None):
                    file.close()


async def _submit(cluster: Any, jobs: int) -> None:
    from distributed import Status

    while len(cluster.worker_spec) < jobs:
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster
    finally:
        for job in cluster.workers.values():
            if job.job_id is None:
                job.status = Status.failed  # Or else the cluster fails to close.


def _replace_lost_jobs(cluster: Any, closing: threading.Event) -> None:
    """dask-jobqueue goes on counting a job that has ended, and so never submits another."""
    last_seen: dict[str, float] = {}
    while not closing.wait(_WATCH_SECONDS):
        # A busy batch system can fail any request; the next round tries again.
        with suppress(RuntimeError, OSError):
            cluster.sync(_renew, cluster, last_seen)


async def _renew(cluster: Any, last_seen: dict[str, float]) -> None:
    now, jobs = time.monotonic(), set(cluster.worker_spec)
    for worker in cluster.scheduler.workers.values():
        name = str(worker.name)
        last_seen[name if name in jobs else name.rpartition("-")[0]] = now
    for name, job in cluster.workers.items():
        if job.job_id is None:  # Its submission was refused.
            last_seen.setdefault(name, now)
    lost = [job for job in jobs if now - last_seen.get(job, now) > _LOST_SECONDS]
    for job in lost:
        del cluster.worker_spec[job], last_seen[job]
    if lost:
        try:
            await cluster  # Closes them, before their names are given out again.
        finally:
            await _submit(cluster, len(jobs))
