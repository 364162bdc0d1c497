"""Keeps what a process made last and may need again, such as the geometry of a grid."""

import hashlib
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Made = TypeVar("Made")


class Recent:
    """The latest values that were made, up to so many bytes of them."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._total = most_bytes, 0
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Made], size: Callable[[Made], int]) -> Made:
        """`make()`, or what it gave last time for this key. It must not be changed."""
        if found := self._kept.get(key):
            return found[0]
        made = make()
        with self._lock:
            if key not in self._kept:
                self._kept[key] = made, size(made)
                self._total += self._kept[key][1]
            while self._total > self._most_bytes:
                self._total -= self._kept.pop(next(iter(self._kept)))[1]
        return made


_geometry = Recent(48_000_000)


def reused(identity: Any, make: Callable[[], Made], size: Callable[[Made], int]) -> Made:
    """Costly geometry, which the next variable on its grid asks for with an equal `identity`."""
    return _geometry.get(hashlib.blake2b(pickle.dumps(identity)).digest(), make, size)
