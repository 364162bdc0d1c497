"""A folder on disk or in an object store, in which a file appears whole or not at all."""

import errno
import glob
import os
import random
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from plfe.errors import InputError
from plfe_pipeline.io.location import Location, redact

DRAFT = ".draft"
PARALLEL_REQUESTS = 16
# The most objects that S3 deletes in one request.
_MOST_DELETED = 1000
_ATTEMPTS = 5
_FIRST_PAUSE = 0.25
_PERMANENT = {errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENOSPC, errno.EDQUOT}


@dataclass(frozen=True, repr=False)
class Folder:
    """Names are relative, with forward slashes. Requests to an object store are retried."""

    place: Location

    def __repr__(self) -> str:
        return repr(self.place)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(Location(f"{self.place.url.rstrip('/')}/{name}", self.place.options))

    def put(self, name: str, parts: Iterable[Any], sync: bool = False) -> None:
        """Write the concatenation of `parts`; with `sync`, through to the disk."""
        path = self._path(name)
        if not self.place.is_local:
            self._request(self.place.fs.pipe_file, path, b"".join(parts))
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        draft = f"{path}.{uuid.uuid4().hex}{DRAFT}"
        try:
            with open(draft, "wb") as file:
                file.writelines(parts)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, path)
        except BaseException:
            with suppress(OSError):
                os.unlink(draft)
            raise

    def get(self, name: str) -> bytes | None:
        """A file's contents, or None if there is no such file."""
        try:
            if not self.place.is_local:
                return bytes(self._request(self.place.fs.cat_file, self._path(name)))
            with open(self._path(name), "rb") as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def has(self, name: str = "") -> bool:
        """Whether there is a file or a folder of this name; by default, this folder itself."""
        if self.place.is_local:
            return os.path.lexists(self._path(name))
        try:
            return bool(self._request(self.place.fs.info, self._path(name)))
        except FileNotFoundError:
            return False

    def names(self) -> list[str]:
        """The files and folders directly inside."""
        try:
            if self.place.is_local:
                return os.listdir(self._path(""))
            root = self._path("")
            paths = self._request(self.place.fs.ls, root, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [p.rstrip("/").rpartition("/")[2] for p in paths if p.rstrip("/") != root]

    def files(self) -> Iterator[tuple[str, int, float]]:
        """The name, size and local time of change (0 elsewhere) of every file, at any depth."""
        root = self._path("")
        if not self.place.is_local:
            with suppress(FileNotFoundError):
                for path, info in self._request(self.place.fs.find, root, detail=True).items():
                    if path.startswith(f"{root}/") and not path.endswith("/"):
                        yield path[len(root) + 1 :], info["size"], 0.0
            return
        for parent, _, names in os.walk(root):
            for path in (os.path.join(parent, name) for name in names):
                with suppress(FileNotFoundError):
                    status = os.stat(path)
                    yield (
                        path[len(root) + 1 :].replace(os.sep, "/"),
                        status.st_size,
                        status.st_mtime,
                    )

    def remove_file(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if self.place.is_local:
                os.unlink(self._path(name))
            else:
                self._request(self.place.fs.rm_file, self._path(name))

    def remove(self, name: str = "") -> None:
        """Delete a file, or a folder with all that is in it."""
        path = self._path(name)
        with suppress(FileNotFoundError):
            if not self.place.is_local:
                self._remove_objects([f"{path}/{inner}" for inner, _, _ in (self / name).files()])
                self.remove_file(name)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)

    def copy(self, name: str, target: "Folder") -> None:
        """Copy a file within one object store, without downloading it."""
        self._request(self.place.fs.cp_file, self._path(name), target._path(name))

    def upload(self, file: str) -> None:
        """Make this location a copy of a local file."""
        self._request(self.place.fs.put_file, file, self._path(""))

    def stream(self, parts: Iterable[bytes]) -> None:
        """Make this location a file of `parts`, which need not fit in memory together."""
        if self.place.is_local:
            self.put("", parts, sync=True)
            return
        with tempfile.TemporaryDirectory() as folder:
            with open(file := os.path.join(folder, "upload"), "wb") as copy:
                copy.writelines(parts)
            self.upload(file)

    def _remove_objects(self, paths: list[str]) -> None:
        fs = self.place.fs
        # `rm` deletes in batches, but would read brackets and stars in a name as a pattern.
        plain = [path for path in paths if not glob.has_magic(path)]
        for start in range(0, len(plain), _MOST_DELETED):
            self._request(fs.rm, plain[start : start + _MOST_DELETED])
        for path in filter(glob.has_magic, paths):
            self._request(fs.rm_file, path)

    def _path(self, name: str) -> str:
        root = self.place.url if self.place.is_local else self.place.path
        return f"{root.rstrip('/')}/{name}".rstrip("/")

    def _request(self, call: Callable[..., Any], *args: Any, **options: Any) -> Any:
        for attempt in range(_ATTEMPTS):
            self.place.fs.invalidate_cache()  # Other processes write here too.
            try:
                return call(*args, **options)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError, InputError):
                raise
            except Exception as error:
                reason = redact(str(error)).strip().partition("\n")[0] or type(error).__name__
                if _is_permanent(error) or attempt == _ATTEMPTS - 1:
                    break
            time.sleep(_FIRST_PAUSE * 2**attempt * random.uniform(0.5, 1.5))
        # Raised outside the handler: the library's own error may hold a signed URL.
        raise OSError(f"A request to {self} failed: {reason}")


def _is_permanent(error: Exception) -> bool:
    return (
        isinstance(error, PermissionError | NotImplementedError)
        or getattr(error, "errno", None) in _PERMANENT
        or "Credential" in type(error).__name__
    )
