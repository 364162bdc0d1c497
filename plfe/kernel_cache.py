"""Loads cached kernels without first setting up Numba's compiler.

Before it reads its cache, Numba imports every function that it can compile, and `scipy.linalg` with
them. That takes longer than a small job, and machine code needs only Numba's runtime.
"""

from typing import Any

import numba

# This leans on Numba's internals, so a release that the tests have not seen loads in its own way.
NEWEST_TESTED = (0, 68)


def load_quickly(dispatcher: Any) -> None:
    """Change how one cached kernel is read. Compiling it sets the compiler up as usual."""
    if numba.version_info.short > NEWEST_TESTED or numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return
    from numba.core.runtime import rtsys

    cache = dispatcher._cache

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
