"""The one way in which plfe compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-add only. Reordered sums would make a result depend on an array's alignment.
_OPTIONS = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
