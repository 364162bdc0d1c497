"""All that plfe uses of dask-jobqueue beyond its documented interface, which a test holds."""

from collections.abc import Collection
from typing import Any


def job_ids(cluster: Any) -> dict[str, str | None]:
    """The batch system's id for each submitted job, by its name; None if it was refused."""
    return {name: job.job_id for name, job in list(cluster.workers.items())}


def wanted_jobs(cluster: Any) -> set[str]:
    """The names of the jobs that the cluster counts as its own."""
    return set(cluster.worker_spec)


async def submit_jobs(cluster: Any, jobs: int) -> None:
    """Bring the cluster up to so many jobs. Unlike `scale`, this raises if one is refused."""
    from distributed import Status

    while len(cluster.worker_spec) < jobs:
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster
    finally:
        for job in cluster.workers.values():
            if job.job_id is None:
                job.status = Status.failed  # Or else the cluster fails to close.


async def forget_jobs(cluster: Any, names: Collection[str]) -> None:
    """Cancel jobs and stop counting them, which frees their names."""
    for name in names:
        del cluster.worker_spec[name]
    await cluster


def delete_certificates(cluster: Any) -> None:
    """The files of a temporary certificate would otherwise wait for the garbage collector."""
    for part in ("ca_file", "cert", "key"):
        if file := getattr(cluster, f"_job_{part}", None):
            file.close()
