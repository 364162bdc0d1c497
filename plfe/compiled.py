"""The one way in which plfe compiles a kernel."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from plfe.kernel_cache import load_quickly

# Fused multiply-add only. Reordered sums would make a result depend on an array's alignment.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


class _FirstUseNotice(event.Listener):
    """Tells someone at a terminal why the first run after installing seems to hang."""

    told = False

    def on_start(self, started: Any) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith("plfe")
        if ours and not self.told and sys.stderr is not None and sys.stderr.isatty():
            self.told = True
            print("plfe is compiling its kernels, once for this install.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _FirstUseNotice())


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        cached = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS, **options)(function)
    load_quickly(cached)
    return cached


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    return _compile(function)


def borrowing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of any kernel. It is inlined, since a call would copy every array's header.

    It counts no references, so only a borrowing kernel may take an array from it.
    """
    return _part(function, forceinline=True)


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a borrowing kernel that works long enough to be worth a call."""
    return _part(function)


def _part(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
