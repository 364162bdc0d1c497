"""Lets a chunk take the memory of the one before, which the system would have to clear again."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import numpy as np

# The allocator itself reuses smaller blocks.
_LEAST_BYTES = 2**20
_BLOCKS = 3  # A chunk, the block that it reads, and a copy of that with its ghost nodes.


class _Block:
    def __init__(self) -> None:
        self.memory = np.empty(0, np.uint8)
        self.lent: weakref.ref | None = None


class _Buffer:
    def __init__(self) -> None:
        self._blocks = [_Block() for _ in range(_BLOCKS)]

    @cached_property
    def aside(self) -> "_Buffer":
        return _Buffer()

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        count = math.prod(shape)
        size = count * dtype.itemsize
        # Each task asks in the same order, so the first free block has had the same use before.
        block = next((b for b in self._blocks if b.lent is None or b.lent() is None), None)
        if size < _LEAST_BYTES or dtype.hasobject or block is None:
            return np.empty(shape, dtype)
        if len(block.memory) < size:
            block.memory = np.empty(size, np.uint8)
        # Its base is no array, so every view keeps this very array alive, and not `memory` alone.
        flat = np.frombuffer(block.memory.data, dtype, count)
        block.lent = weakref.ref(flat)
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


@contextmanager
def small_parts() -> Iterator[None]:
    """Within the block, `empty` keeps to other memory than that of whole chunks and blocks."""
    token = _BUFFER.set((_BUFFER.get() or _Buffer()).aside)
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


def concatenate(parts: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """As `np.concatenate`."""
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    return np.concatenate(parts, axis, empty(tuple(shape), np.result_type(*parts)))
