"""Compiled kernels on disk. Whatever goes wrong here costs one more compile, and nothing else.

Each entry is one file, named for its source and its variant, so there is no index for processes to
fight over. It appears whole or not at all, and starts with a checksum. Of the processes that miss
an entry together, one compiles it and the others wait.
"""

import hashlib
import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from plfe._jit.fingerprint import fingerprint

#: Several installs may share a folder, so it keeps this many versions of each kernel's source.
KEPT_VERSIONS = 6
#: An entry that nothing has read for this long goes when another is written.
KEPT_SECONDS = 30 * 86_400
#: A process that has held an entry's lock for this long is taken to be stuck.
MOST_WAIT_SECONDS = 60.0

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelFiles:
    """The cache entries of one kernel. A variant names its argument types and its processor."""

    def __init__(self, function: Callable[..., Any], chosen_folder: str | None = None) -> None:
        self._function = function
        self._chosen_folder = chosen_folder or os.environ.get("NUMBA_CACHE_DIR")
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")

    def read_or_make(self, variant: str, make: Callable[[], bytes]) -> bytes:
        if content := self.read(variant):
            return content
        with self._alone(variant):
            if not (content := self.read(variant)):
                self.write(variant, content := make())
        return content

    def read(self, variant: str) -> bytes | None:
        for folder in self._folders():
            with suppress(OSError):
                path = folder / self._file_name(variant)
                stored = path.read_bytes()
                content = stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
                    with suppress(OSError):  # A read-only cache still serves.
                        os.utime(path)
                    return content
        return None

    def write(self, variant: str, content: bytes) -> None:
        for folder in self._folders():
            draft = folder / f"{uuid.uuid4().hex}.draft.nbc"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                self._prune(folder)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(folder / self._file_name(variant))
                return
            except OSError:
                _remove(draft)

    @contextmanager
    def _alone(self, variant: str) -> Iterator[None]:
        """Wait for any process that is making an entry. The system frees a dead one's lock."""
        with ExitStack() as held:
            for folder in self._folders():
                with suppress(OSError):
                    folder.mkdir(parents=True, exist_ok=True)
                    path = folder / f"{self._file_name(variant)}.lock"
                    file = held.enter_context(path.open("ab"))
                    held.callback(_remove, path)
                    _lock(file.fileno())
                    break
            yield

    @cached_property
    def _version(self) -> str:
        # Not before the first call, since a kernel may name what is defined below it.
        return fingerprint(self._function)[:20]

    def _file_name(self, variant: str) -> str:
        digest = hashlib.sha256(variant.encode()).hexdigest()[:20]
        return f"{self._name}-{self._version}-{digest}.nbc"

    def _folders(self) -> list[Path]:
        source = Path(self._function.__code__.co_filename)
        if self._chosen_folder:
            return [Path(self._chosen_folder, "plfe")]
        beside = [source.parent / "__pycache__"] if os.path.isfile(source) else []
        return [*beside, _user_cache() / "plfe" / "kernels"]

    def _prune(self, folder: Path) -> None:
        last_used = {}
        for path in folder.glob("*.nb[ic]"):
            with suppress(OSError):  # Another process may be pruning too.
                last_used[path] = path.stat().st_mtime
        versions = [self._version]
        for path in sorted(last_used, key=last_used.__getitem__, reverse=True):
            name, _, rest = path.name.partition("-")
            version = rest.partition("-")[0]
            if name == self._name and version not in versions:
                versions.append(version)
            surplus = name == self._name and version not in versions[:KEPT_VERSIONS]
            if surplus or last_used[path] < time.time() - KEPT_SECONDS:
                _remove(path)


def _lock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        deadline = time.monotonic() + MOST_WAIT_SECONDS
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(0.02)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~"))
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual))
