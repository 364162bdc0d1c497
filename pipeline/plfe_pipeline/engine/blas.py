"""Holds BLAS to one thread inside tasks, so that Dask alone supplies the parallelism."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Pools:
    """The BLAS libraries of this process.

    Most have one limit for all threads, so the first task in sets it and the last out lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks = 0
        self._modules_seen = 0
        self._libraries: list[Any] = []
        self._before: dict[Any, int] = {}

    def enter(self) -> dict[Any, int]:
        """Set the limits, and return the old ones that belong to this thread alone."""
        with self._lock:
            # Finding the libraries takes milliseconds, and only an import can bring a new one.
            if self._modules_seen != len(sys.modules):
                self._modules_seen = len(sys.modules)
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            wide = {pool: n for pool in self._libraries if (n := pool.num_threads or 1) > 1}
            own = {pool: n for pool, n in wide.items() if _is_per_thread(pool)}
            common = {pool: n for pool, n in wide.items() if pool not in own}
            _set(dict.fromkeys(own, 1))
            _set_for_process(dict.fromkeys(common, 1))
            self._before |= common
            self._tasks += 1
            return own

    def leave(self, own: dict[Any, int]) -> None:
        with self._lock:
            _set(own)
            self._tasks -= 1
            if not self._tasks:
                _set_for_process(self._before)
                self._before = {}


def _is_per_thread(pool: Any) -> bool:
    return pool.internal_api == "mkl" or getattr(pool, "threading_layer", None) == "openmp"


def _set(limits: dict[Any, int]) -> None:
    for pool, threads in limits.items():
        pool.set_num_threads(threads)


def _set_for_process(limits: dict[Any, int]) -> None:
    # threadpoolctl lets only the first thread that sets such a limit change it, while it lives.
    if limits:
        setter = threading.Thread(target=_set, args=(limits,))
        setter.start()
        setter.join()


_POOLS = _Pools()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run the block with single-threaded BLAS, and restore the user's setting afterwards."""
    own = _POOLS.enter()
    try:
        yield
    finally:
        _POOLS.leave(own)
