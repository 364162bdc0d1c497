"""The one way in which plfe compiles a kernel.

A kernel is Python on numbers, tuples, arrays and lanes. It allocates nothing but small arrays of a
constant shape, returns nothing but numbers, and checks no bounds. `compiler/library.py` lists the
functions that it may call, besides steps and stages.
"""

import linecache
from collections.abc import Callable
from typing import Any

from plfe._jit.compiled import Kernel
from plfe._jit.signatures import PART_ATTRIBUTE, Part


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and cache on disk wherever that is possible."""
    return Kernel(stage(function))


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that is inlined, and so compiled for the constants that it is given."""
    return _part(function, inlined=True)


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel that works long enough to be worth a call, and is compiled only once."""
    return _part(function, inlined=False)


def _part(function: Callable[..., Any], inlined: bool) -> Callable[..., Any]:
    # The source is read now, since an upgrade may replace the file before the first call.
    lines = linecache.getlines(function.__code__.co_filename, function.__globals__)
    setattr(function, PART_ATTRIBUTE, Part(inlined, lines))
    return function
