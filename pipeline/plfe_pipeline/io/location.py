"""Where a file or store is, on disk or behind a URL."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, TypeAlias

import fsspec

from plfe.errors import InputError, MissingExtraError

PathLike: TypeAlias = str | os.PathLike[str]

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?\S*")


def redact(text: str) -> str:
    """Remove the passwords and signed query strings of any URLs in `text`."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path or a URL. It prints without credentials."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: PathLike, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, not a {type(path).__name__}.")
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            url = os.path.abspath(os.path.expanduser(url))
        return cls(url, dict(storage_options or {}))

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def fs(self) -> Any:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        """The path within `fs`."""
        return self._resolve()[1]

    def _resolve(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            _offer_obstore(self.url.partition("://")[0])
            fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        except ImportError as error:
            raise MissingExtraError(
                f"Cannot reach {self}: {error}. The 'remote' extra covers S3 and the web."
            ) from error
        except ValueError as error:
            raise InputError(f"Cannot reach {self}: {redact(str(error))}") from None
        return fs, path


def first_overlapping(places: Iterable[Location], others: Iterable[Location]) -> Location | None:
    """The first of `places` that is one of `others`, or lies inside one, or holds one."""
    known = list(map(_identity, others))
    for place in places:
        path, file = _identity(place)
        for other_path, other_file in known:
            if path.startswith(other_path) or other_path.startswith(path):
                return place
            if file and file == other_file:
                return place
    return None


def _identity(place: Location) -> tuple[str, tuple[int, int] | None]:
    """Its true path as that of a folder, and what it shares with a hard link to it."""
    if not place.is_local:
        return str(place).rstrip("/") + "/", None
    path = os.path.normcase(os.path.join(os.path.realpath(place.url), ""))
    try:
        status = os.stat(place.url)
    except OSError:
        return path, None
    return path, (status.st_dev, status.st_ino)


def _offer_obstore(protocol: str) -> None:
    """Let obstore, if it is installed, serve a protocol whose usual package is not."""
    try:
        fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError):
        with suppress(ImportError):
            adapter = import_module("obstore.fsspec")
            if protocol in adapter.SUPPORTED_PROTOCOLS:
                adapter.register(protocol)


def locate(
    paths: PathLike | Iterable[PathLike], storage_options: Mapping[str, Any] | None = None
) -> list[Location]:
    """The locations that a path, a glob or a list of them names."""
    if isinstance(paths, list | tuple | set | Iterator):
        found = [place for path in paths for place in locate(path, storage_options)]
        if not found:
            raise InputError("The list of files to open is empty.")
        return list(dict.fromkeys(found))
    place = Location.of(paths, storage_options)  # type: ignore[arg-type]
    if not glob.has_magic(str(place)) or (place.is_local and os.path.exists(place.url)):
        return [place]
    with reading(place):
        if place.is_local:
            urls = glob.glob(place.url, recursive=True)
        else:
            urls = [place.fs.unstrip_protocol(path) for path in place.fs.glob(place.path)]
    if not urls:
        raise InputError(f"No file matches {place}. Check the folder and the pattern.")
    return [Location(url, place.options) for url in sorted(urls)]


@contextmanager
def reading(place: Location, format: str = "", part: str = "") -> Iterator[None]:
    """Turn whatever a library raises on a missing or damaged file into one clear message."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except FileNotFoundError:
        raise InputError(f"{place} does not exist. Check the path.") from None
    except Exception as error:
        reason = redact(str(error)).strip().partition("\n")[0] or type(error).__name__
        what = f"{part and f'{part} in '}{place}{format and f' as {format}'}"
        reason = f"{reason.rstrip('.')}. The file may be damaged." if part else reason
        # The cause of a remote failure may hold a signed URL.
        raise InputError(f"Cannot read {what}: {reason}") from (error if place.is_local else None)
