"""This machine's memory, found without the cost of importing `distributed`."""

from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """Physical memory, or the lower limit of the container or batch job around this process."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> list[Path]:
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    files = []
    for _, controllers, name in groups:
        for group in (own := Path(name.lstrip("/")), *own.parents):
            if not controllers:
                files.append(_CGROUPS / group / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_CGROUPS / "memory" / group / "memory.limit_in_bytes")
    return files
