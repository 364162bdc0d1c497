"""Starts a Dask cluster, or joins one, and makes it the active scheduler."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from multiprocessing import resource_tracker
from typing import Any

import dask

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.engine.cluster.jobqueue import batch_cluster, jobs_kept
from plfe_pipeline.engine.cluster.spec import LOOPBACK, ClusterSpec
from plfe_pipeline.engine.dask_internals import logs_silenced
from plfe_pipeline.engine.versions import versions_watched

_CONNECT_SECONDS = 10
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_SETTINGS = {
    # A worker keeps almost nothing between tasks, so pausing it would free nothing and never end.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.monitor-interval": "250ms",
    # It would take the reference operators from each idle worker, which then fetches them again.
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # The histories that the dashboard shows would otherwise grow with the job.
    "distributed.admin.low-level-log-length": 100,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
}
# The scheduler sees only a few waves of a job. Told to finish those quickly, it keeps growing.
_ADAPTIVE = {"target_duration": "200ms", "wait_count": 30}


@contextmanager
def joined(address: str) -> Iterator[Any]:
    """A client of a running scheduler. TLS settings come from Dask's own configuration."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address, such as "
            "tcp://host:8786, and that the scheduler is running."
        ) from None
    # The loss of the scheduler reaches the user as one message, without Dask's traceback.
    with logs_silenced(), client, dask.config.set(scheduler=client), versions_watched(client):
        yield client


@contextmanager
def started(spec: ClusterSpec) -> Iterator[Any]:
    """A client of a new cluster, which is shut down afterwards."""
    from distributed import Client

    start = {"local": _local, "kubernetes": _kubernetes}.get(spec.kind, batch_cluster)
    environment = {f"{_ENVIRONMENT}.{name}": v for name, v in spec.worker.environment.items()}
    with dask.config.set(_SETTINGS | environment), ExitStack() as stack:
        try:
            cluster = stack.enter_context(start(spec))
        except InputError:
            raise
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            lines = str(error.__cause__ or error).strip().splitlines() or [type(error).__name__]
            raise InputError(f"Cannot start the {spec.kind} cluster: {lines[-1]}") from None
        if spec.is_adaptive and spec.kind != "kubernetes":
            cluster.adapt(minimum=spec.workers[0], maximum=spec.workers[1], **_ADAPTIVE)
        client = stack.enter_context(Client(cluster))
        with jobs_kept(spec, client) if start is batch_cluster else nullcontext():
            yield client


@contextmanager
def _local(spec: ClusterSpec) -> Iterator[Any]:
    from distributed import LocalCluster

    arguments = {
        "n_workers": spec.workers[0],
        "threads_per_worker": spec.threads,
        "memory_limit": spec.worker.memory_limit,
        "host": LOOPBACK,
        "dashboard_address": spec.dashboard or f"{LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": bool(spec.dashboard)},
        "security": spec.security(),
        # A task's failure reaches the user as one message, without each worker's account of it.
        "silence_logs": logging.CRITICAL + 1,
    }
    with ExitStack() as stack:
        with _ctrl_c_withheld():
            cluster = stack.enter_context(LocalCluster(**(arguments | spec.options)))
        yield cluster


@contextmanager
def _ctrl_c_withheld() -> Iterator[None]:
    """Workers started meanwhile never see Ctrl-C, and leave it to the client to stop them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    _start_resource_tracker()  # Starting it later would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_resource_tracker() -> None:
    """It frees the locks of killed workers, which is no news for the user."""
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        del os.environ["PYTHONWARNINGS"]
        os.environ.update({"PYTHONWARNINGS": before} if before else {})


def kubernetes_arguments(spec: ClusterSpec) -> dict[str, Any]:
    """The arguments of the Dask operator's `KubeCluster`."""
    size = {"cpu": str(spec.threads), "memory": str(spec.memory)}
    command = f"dask worker --nthreads {spec.threads} --memory-limit {spec.memory}"
    return {
        "name": "plfe-{uuid}",
        "n_workers": spec.workers[0],
        "resources": {"requests": size, "limits": size},
        "worker_command": command,
        "shutdown_on_close": True,
        "quiet": True,
        **spec.options,
    }


@contextmanager
def _kubernetes(spec: ClusterSpec) -> Iterator[Any]:
    operator = require("dask_kubernetes.operator", extra="kubernetes", purpose="Kubernetes")
    with operator.KubeCluster(**kubernetes_arguments(spec)) as cluster:
        if spec.is_adaptive:
            cluster.adapt(*spec.workers)
        yield cluster
