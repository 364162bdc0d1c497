"""The one way in which plfe compiles a kernel."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from plfe._jit import numba_internals
from plfe._jit.fingerprint import OPTIONS_ATTRIBUTE

# Fused multiply-add only. Reordered sums would make a result depend on an array's alignment.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
_BORROWING = {**_OPTIONS, **numba_internals.NO_REFERENCE_COUNTS}


class _FirstUseNotice:
    """Tells someone at a terminal why the first run after installing seems to hang."""

    told = False

    def __call__(self, function: Callable[..., Any]) -> None:
        ours = str(function.__module__).startswith("plfe")
        if ours and not self.told and sys.stderr is not None and sys.stderr.isatty():
            self.told = True
            print("plfe is compiling its kernels, once for this install.", file=sys.stderr)


_notice = _FirstUseNotice()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    return _compile(function, _OPTIONS)


def borrowing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _BORROWING)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of any kernel. It is inlined, since a call would copy every array's header.

    It counts no references, so only a borrowing kernel may take an array from it.
    """
    return _part(function, {**_BORROWING, "forceinline": True})


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a borrowing kernel that works long enough to be worth a call."""
    return _part(function, _BORROWING)


def _compile(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    setattr(function, OPTIONS_ATTRIBUTE, options)
    compiled = numba.njit(**options)(function)
    numba_internals.attach_cache(compiled, on_miss=_notice)
    return compiled


def _part(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    setattr(function, OPTIONS_ATTRIBUTE, options)
    return register_jitable(**options)(function)
