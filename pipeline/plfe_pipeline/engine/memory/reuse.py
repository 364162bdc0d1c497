"""Keeps a process's latest costly geometry, which the next variable on that grid needs again."""

import hashlib
import pickle
import threading
from collections.abc import Callable
from typing import Any, TypeVar

Made = TypeVar("Made")

_MOST_BYTES = 48_000_000

_kept: dict[bytes, tuple[Any, int]] = {}
_lock = threading.Lock()


def reused(identity: Any, make: Callable[[], Made], size: Callable[[Made], int]) -> Made:
    """`make()`, or what it gave last time for an equal `identity`. It must not be changed."""
    key = hashlib.blake2b(pickle.dumps(identity)).digest()
    with _lock:
        found = _kept.get(key)
    if found:
        return found[0]
    made = make()
    with _lock:
        _kept[key] = made, size(made)
        total = sum(held for _, held in _kept.values())
        while total > _MOST_BYTES:
            total -= _kept.pop(next(iter(_kept)))[1]
    return made
