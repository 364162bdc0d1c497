"""Compiled kernels on disk. Whatever goes wrong here costs one more compile, and nothing else.

Each entry is one file, named for its source and its variant, so there is no index for processes to
fight over. It appears whole or not at all, and starts with a checksum.
"""

import hashlib
import os
import re
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from plfe._jit.fingerprint import fingerprint

#: Several installs may share a folder, so it keeps this many versions of each kernel's source.
KEPT_VERSIONS = 6
#: An entry that nothing has read for this long goes when another is written.
KEPT_SECONDS = 30 * 86_400

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelFiles:
    """The cache entries of one kernel. A variant names its argument types and its processor."""

    def __init__(self, function: Callable[..., Any], chosen_folder: str) -> None:
        self._function, self._chosen_folder = function, chosen_folder
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")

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
                with suppress(OSError):
                    draft.unlink()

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
                with suppress(OSError):
                    path.unlink()


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~"))
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual))
