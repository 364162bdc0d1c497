"""Lets a chunk take the memory of the one before, which the system would have to clear again."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

# The allocator itself reuses smaller blocks.
_LEAST_BYTES = 2**20


class _Buffer:
    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._lent: weakref.ref | None = None

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        count = math.prod(shape)
        size = count * dtype.itemsize
        if size < _LEAST_BYTES or dtype.hasobject or (self._lent and self._lent() is not None):
            return np.empty(shape, dtype)
        if len(self._memory) < size:
            self._memory = np.empty(size, np.uint8)
        # Its base is no array, so every view keeps this very array alive, and not `_memory` alone.
        flat = np.frombuffer(self._memory.data, dtype, count)
        self._lent = weakref.ref(flat)
        return flat.reshape(shape)


_BUFFER: ContextVar[_Buffer | None] = ContextVar("buffer", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Within the block, `empty` hands out the same memory whenever nothing still refers to it."""
    token = _BUFFER.set(_BUFFER.get() or _Buffer())
    try:
        yield
    finally:
        _BUFFER.reset(token)


def reuse_memory_in_thread() -> None:
    """The same, for as long as this thread lives."""
    _BUFFER.set(_Buffer())


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As `np.empty`."""
    buffer = _BUFFER.get()
    return buffer.empty(shape, dtype) if buffer else np.empty(shape, dtype)
