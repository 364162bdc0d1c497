"""Keeps tables that are slow to build on disk, in the folder of the compiled kernels."""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

from plfe.lanes import aligned_zeros

T = TypeVar("T")


def kept_on_disk(build: Callable[[], T]) -> Callable[[], T]:
    """Run `build` once for an install. It may depend only on code in its folder and in this one."""
    stamp = _stamp(build)  # Now, since an upgrade could replace the sources before the call.
    return functools.wraps(build)(lambda: _read_or_built(build, stamp))


def _read_or_built(build: Callable[[], T], stamp: bytes) -> T:
    try:
        folder = Path(numba.njit(cache=True)(build).stats.cache_path)  # type: ignore[attr-defined]
    except (RuntimeError, AttributeError):  # Nowhere is writable, or Numba is switched off.
        return build()
    file = folder / f"{build.__name__}.{sys.implementation.cache_tag}.tables"
    with suppress(OSError):
        stored = memoryview(file.read_bytes())
        if stored[: len(stamp) + 4] == _seal(stamp, contents := stored[len(stamp) + 4 :]):
            return _unpacked(contents)
    tables = build()
    packed = _packed(tables)
    _replace(file, _seal(stamp, packed) + packed)
    return tables


def _stamp(build: Callable[[], Any]) -> bytes:
    digest = hashlib.sha256(np.__version__.encode())
    for folder in (Path(__file__).parent, Path(inspect.getfile(build)).parent):
        for source in sorted(folder.glob("*.py")):
            digest.update(source.read_bytes())
    return digest.digest()


def _seal(stamp: bytes, contents: bytes | memoryview) -> bytes:
    """The start of a file that is neither stale nor damaged."""
    return stamp + zlib.crc32(contents).to_bytes(4)


def _packed(tables: Any) -> bytes:
    """The arrays' bytes are kept apart, so that each can be read back onto a cache line."""
    arrays: list[pickle.PickleBuffer] = []
    frame = pickle.dumps(tables, protocol=5, buffer_callback=arrays.append)
    return pickle.dumps((frame, [bytes(array.raw()) for array in arrays]))


def _unpacked(contents: memoryview) -> Any:
    frame, arrays = pickle.loads(contents)
    return pickle.loads(frame, buffers=[_aligned(array) for array in arrays])


def _aligned(data: bytes) -> Any:
    copy = aligned_zeros(len(data) // 8 + 1).view(np.uint8)[: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy


def _replace(file: Path, data: bytes) -> None:
    """Other processes may be reading or writing the same file, and the disk may be full."""
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(data)
        os.replace(draft, file)
    except OSError:
        with suppress(OSError):
            draft.unlink()
