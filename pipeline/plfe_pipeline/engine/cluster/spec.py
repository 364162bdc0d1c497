"""The description of a cluster, from flags or from a YAML file."""

import difflib
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from plfe.errors import InputError
from plfe.extras import require
from plfe_pipeline.engine.memory.budget import Worker
from plfe_pipeline.engine.memory.machine import memory_limit

LOOPBACK = "127.0.0.1"
KINDS = ("local", "slurm", "pbs", "kubernetes")
_TLS_FILES = ("ca_file", "cert", "key")
_BATCH_ONLY = ("workers_per_job", "interface", "host")


@dataclass(frozen=True)
class ClusterSpec:
    """The keys of the file, which docs/how-to/clusters.md describes."""

    kind: str = "local"
    # The least and the most; the cluster adapts between them if they differ.
    workers: tuple[int, int] = (1, 1)
    memory: int | None = None
    threads: int = 1
    workers_per_job: int = 1
    interface: str | None = None
    host: str | None = None
    dashboard: str | None = None
    tls: bool | dict[str, str] = False
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def worker(self) -> Worker:
        most = self.workers[1]
        return Worker(self.memory or memory_limit() // most, self.threads, most * self.threads)

    @property
    def is_adaptive(self) -> bool:
        return self.workers[0] != self.workers[1]

    def security(self) -> Any:
        """One certificate for the client, the scheduler and the workers; None without TLS."""
        from distributed.security import Security

        if self.tls is True:
            require("cryptography", extra="cluster", purpose="Making a temporary certificate")
            return Security.temporary()
        if not self.tls:
            return None
        files = {
            f"tls_{role}_{part}": self.tls[part]
            for role in ("client", "scheduler", "worker")
            for part in ("cert", "key")
        }
        return Security(require_encryption=True, tls_ca_file=self.tls["ca_file"], **files)


def parse_memory(text: Any, what: str) -> int:
    """Bytes in a size such as `1GB` or `512MiB`."""
    from dask.utils import parse_bytes

    try:
        size = parse_bytes(str(text)) if any(c.isdigit() for c in str(text)) else 0
    except (ValueError, OverflowError):
        size = 0
    if size < 10**6:
        raise InputError(f"{what} must be a size with its unit, such as 4GB, not {text!r}.")
    return size


def read_cluster_file(path: str | os.PathLike[str]) -> ClusterSpec:
    """Read and check a cluster file. Paths in it are relative to the file."""
    import yaml

    try:
        data = Path(path).read_bytes()
        try:
            entries = yaml.safe_load(data)  # UTF-8, or UTF-16 with its mark.
        except yaml.reader.ReaderError:
            # Some code page, which does no harm in comments.
            entries = yaml.safe_load(data.decode(errors="replace"))
    except OSError as error:
        raise InputError(f"Cannot read the cluster file {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        # The library's message quotes the line, which may hold a secret.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path} is not valid YAML{where}: {problem or 'it is not text'}."
        ) from None
    if "\N{REPLACEMENT CHARACTER}" in repr(entries):
        raise InputError(f"{path} has a value in an unknown code page. Save the file as UTF-8.")
    if not isinstance(entries, dict):
        raise InputError(f"{path} must hold keys and values, starting with `kind: {KINDS[0]}`.")
    try:
        return _spec(entries, Path(path).parent)
    except InputError as error:
        raise InputError(f"In {path}, {error}") from None


def _spec(entries: dict[Any, Any], folder: Path) -> ClusterSpec:
    known = [field.name for field in fields(ClusterSpec)]
    entries = {str(k).lower().replace("-", "_"): v for k, v in entries.items() if v is not None}
    for key in entries.keys() - known:
        near = difflib.get_close_matches(key, known, 1)
        hint = f"Did you mean {near[0]}?" if near else "Dask's own settings go under `options`."
        raise InputError(f"{key} is not a key. The keys are {', '.join(known)}. {hint}")
    kind = str(entries.get("kind")).strip().lower()
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {entries.get('kind')!r}.")
    if not isinstance(entries.get("options", {}), dict):
        raise InputError("options must hold keys and values.")
    texts = {key: str(entries[key]) for key in ("interface", "host", "dashboard") if key in entries}
    spec = ClusterSpec(
        kind=kind,
        workers=_workers(entries.get("workers", 1)),
        memory=parse_memory(entries["memory"], "memory") if "memory" in entries else None,
        threads=_count(entries.get("threads", 1), "threads"),
        workers_per_job=_count(entries.get("workers_per_job", 1), "workers_per_job"),
        tls=_tls(entries.get("tls", False), folder),
        options=dict(entries.get("options", {})),
        **texts,
    )
    _check_kind(spec, entries)
    return spec


def _check_kind(spec: ClusterSpec, entries: dict[str, Any]) -> None:
    if spec.kind in ("slurm", "pbs"):
        if bool(spec.interface) == bool(spec.host):
            raise InputError(
                "say where the workers are to reach the scheduler, with either `interface` "
                "(such as ib0) or `host`."
            )
        if isinstance(seconds := spec.options.get("walltime"), int):
            # YAML reads 12:00:00 as a number in base 60, and 12:00 and 720 alike.
            raise InputError(f'put walltime in quotes, like "12:00:00"; YAML made it {seconds}.')
    else:
        for key in entries.keys() & _BATCH_ONLY:
            raise InputError(f"{key} is only for slurm and pbs.")
    if spec.kind == "kubernetes":
        if "image" not in spec.options and "custom_cluster_spec" not in spec.options:
            raise InputError("give an image that has plfe, as `image` under `options`.")
        if spec.tls:
            raise InputError(
                "tls cannot be set, since Dask's KubeCluster connects only without it. Apply a "
                "DaskCluster with TLS, as in deploy/kubernetes, and join it with --scheduler."
            )
    if spec.kind != "local" and spec.memory is None:
        raise InputError("give each worker's memory, like `memory: 4GB`.")


def _count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if type(value) is not int or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return value


def _workers(value: Any) -> tuple[int, int]:
    if not isinstance(value, dict):
        return (_count(value, "workers"),) * 2
    if "maximum" not in value or value.keys() - {"minimum", "maximum"}:
        raise InputError("workers must be a number, or have a `minimum` and a `maximum`.")
    least = _count(value.get("minimum", 0), "the minimum of workers", 0)
    return least, _count(value["maximum"], "the maximum of workers", max(least, 1))


def _tls(value: Any, folder: Path) -> bool | dict[str, str]:
    if isinstance(value, bool):
        return value
    if not isinstance(value, dict) or value.keys() != {*_TLS_FILES}:
        raise InputError(f"tls must be true, or name the files {', '.join(_TLS_FILES)}.")
    files = {
        key: str((folder / Path(str(value[key])).expanduser()).resolve()) for key in _TLS_FILES
    }
    for key, file in files.items():
        if not os.path.isfile(file):
            raise InputError(f"there is no file at the path that tls gives for {key}.")
    return files
