"""The one way in which plfe compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

# Fused multiply-add only. Reordered sums would make a result depend on an array's alignment.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    return _compile(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def borrowing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a borrowing kernel. It is inlined, since a call would copy every array's header."""
    return _part(function, forceinline=True)


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a borrowing kernel that works long enough to be worth a call."""
    return _part(function)


def _part(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
