"""Workers as SLURM or PBS jobs, through dask-jobqueue."""

import getpass
import logging
import math
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from plfe.extras import require
from plfe_pipeline.engine.cluster.jobqueue_internals import (
    delete_certificates,
    forget_jobs,
    job_ids,
    submit_jobs,
    wanted_jobs,
)
from plfe_pipeline.engine.cluster.spec import LOOPBACK, ClusterSpec
from plfe_pipeline.engine.cluster_error import ClusterError

_WATCH_SECONDS = 1.0
# Long enough for a nanny to restart its worker within the same job.
_LOST_SECONDS = 10.0
# The batch system is asked only this often, and only about jobs that no worker has come from.
_ASK_SECONDS = 10.0
# Each lists the jobs of a user that are queued or running.
_QUEUE = {"slurm": ("squeue", "-h", "-o", "%i", "-u"), "pbs": ("qselect", "-s", "EHQRSTW", "-u")}
_REPLACEMENTS = 3
_LOG_LINES = 20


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
    """A cluster whose first jobs have been submitted."""
    jobqueue = require("dask_jobqueue", extra="cluster", purpose=f"A {spec.kind} cluster")
    kind = jobqueue.SLURMCluster if spec.kind == "slurm" else jobqueue.PBSCluster
    jobs = max(math.ceil(spec.workers[0] / spec.workers_per_job), 1)
    with kind(**batch_arguments(spec)) as cluster:
        # Even an adaptive cluster submits a job now, so that a refusal is seen at once.
        try:
            cluster.sync(submit_jobs, cluster, jobs)
            yield cluster
        finally:
            delete_certificates(cluster)


@contextmanager
def jobs_kept(spec: ClusterSpec, client: Any) -> Iterator[None]:
    """Replace the jobs that end, and stop the run with a job's log if they never give a worker.

    dask-jobqueue goes on counting a job that has ended, and so never submits another.
    """
    keeper = _JobKeeper(spec, client)
    thread = threading.Thread(target=keeper.run, name="plfe-jobs", daemon=True)
    thread.start()
    try:
        yield
    except Exception as error:
        if keeper.failure is None:
            raise
        for note in getattr(error, "__notes__", ()):
            keeper.failure.add_note(note)
        raise keeper.failure from None
    finally:
        keeper.closing.set()
        thread.join()


class _JobKeeper:
    def __init__(self, spec: ClusterSpec, client: Any) -> None:
        self.closing = threading.Event()
        self.failure: ClusterError | None = None
        self._spec, self._client, self._cluster = spec, client, client.cluster
        self._last_seen: dict[str, float] = {}
        self._asked = time.monotonic()
        self._unlisted: set[str] = set()
        # The ids of the jobs that have ended with no worker, since a job last gave one.
        self._failed: list[str] = []

    def run(self) -> None:
        while not (self.failure or self.closing.wait(_WATCH_SECONDS)):
            # A busy batch system can fail any request; the next round tries again.
            with suppress(RuntimeError, OSError, subprocess.SubprocessError):
                self._cluster.sync(self._replace, self._ended_unseen())
        if self.failure:
            self._client.close()  # This ends whatever waits for the workers.

    def _ended_unseen(self) -> dict[str, str]:
        """The ids, by name, of the jobs that have left the queue without giving a worker."""
        unseen = {n: i for n, i in job_ids(self._cluster).items() if i and n not in self._last_seen}
        if not unseen or time.monotonic() - self._asked < _ASK_SECONDS:
            return {}
        self._asked = time.monotonic()
        command = [*_QUEUE[self._spec.kind], getpass.getuser()]
        queue = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
        # A job that was just submitted may not be listed yet, so it must be absent twice.
        before, self._unlisted = (
            self._unlisted,
            {*unseen.values()} - {*re.findall(r"\d+", queue.stdout)},
        )
        return {name: job for name, job in unseen.items() if job in before & self._unlisted}

    async def _replace(self, ended: dict[str, str]) -> None:
        now, jobs = time.monotonic(), wanted_jobs(self._cluster)
        for worker in self._cluster.scheduler.workers.values():
            name = str(worker.name)
            name = name if name in jobs else name.rpartition("-")[0]
            if name not in self._last_seen:
                self._failed.clear()
            self._last_seen[name] = now
        for name, job in job_ids(self._cluster).items():
            if job is None:  # Its submission was refused.
                self._last_seen.setdefault(name, now)
        lost = {name for name in jobs if now - self._last_seen.get(name, now) > _LOST_SECONDS}
        failed = jobs & ended.keys() - self._last_seen.keys()
        self._failed += [ended[name] for name in sorted(failed)]
        if len(self._failed) > _REPLACEMENTS * len(jobs) and not self._cluster.scheduler.workers:
            self.failure = ClusterError(self._report())
        elif lost or failed:
            for name in lost:
                del self._last_seen[name]
            try:
                await forget_jobs(self._cluster, lost | failed)
            finally:
                await submit_jobs(self._cluster, len(jobs))

    def _report(self) -> str:
        job, folder = self._failed[-1], Path(self._spec.options.get("log_directory") or ".")
        cause = (
            f"{len(self._failed)} {self._spec.kind} jobs in a row ended before a worker connected."
        )
        logs = [log for log in sorted(folder.glob(f"*{job}*")) if _is_log_of(job, log)]
        for log in logs:
            if lines := log.read_text(errors="replace").strip().splitlines():
                return "\n".join([f"{cause} The log {log} ends:", *lines[-_LOG_LINES:]])
        return (
            f"{cause} The last, {job}, left no log in {folder.resolve()}. Check that the nodes "
            "have this environment and can reach the scheduler, and set log_directory in options."
        )


def _is_log_of(job: str, file: Path) -> bool:
    """SLURM and PBS write names such as slurm-12.out, plfe-12.err, plfe.e12 and 12.server.ER."""
    ending = rf"(.*-{job}\.(out|err)|.*\.[eo]{job}|{job}\..*(ER|OU))"
    return file.is_file() and bool(re.fullmatch(ending, file.name))
