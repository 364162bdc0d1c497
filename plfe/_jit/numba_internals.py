"""All that plfe uses of Numba's private API. `tests/jit/test_numba_internals.py` holds it."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import cgutils, codegen, config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from plfe._jit.kernel_cache import KernelFiles

__all__ = ["NO_REFERENCE_COUNTS", "attach_cache", "cgutils", "processor_features"]

#: Up to this release, machine code is known to load without the compiler being set up.
NEWEST_TESTED = (0, 68)
NO_REFERENCE_COUNTS = {"_nrt": False, "no_cfunc_wrapper": True}

_config: Any = config  # Its settings are made at run time.


def processor_features() -> str:
    """The instruction sets that kernels are compiled for, as in "+avx2,-avx512f"."""
    chosen = _config.CPU_FEATURES
    return codegen.get_host_cpu_features() if chosen is None else chosen


def attach_cache(compiled: Any, on_miss: Callable[[Callable[..., Any]], None]) -> None:
    """Give a kernel plfe's cache. `on_miss` is told of the function before each compile."""
    if not _config.DISABLE_JIT:
        compiled._cache = _Cache(compiled.py_func, on_miss)


class _Cache(NullCache):
    def __init__(self, function: Callable[..., Any], on_miss: Callable[..., None]) -> None:
        self._files = KernelFiles(function, _config.CACHE_DIR)
        self._function, self._on_miss = function, on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # An entry that cannot be used is a miss, whatever the reason.
            if content := self._files.read(_variant(signature, context.codegen())):
                _prepare(context)
                return CompileResult._rebuild(context, *pickle.loads(content))
        self._on_miss(self._function)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # Addresses mean nothing to another process.
            with suppress(Exception):
                content = serialize.dumps(result._reduce())
                self._files.write(_variant(signature, result.codegen), content)


def _prepare(context: Any) -> None:
    """Setting the compiler up imports `scipy.linalg` and more, which outlasts a small job."""
    if numba.version_info.short > NEWEST_TESTED:
        context.refresh()
    else:
        rtsys.initialize(context)


def _variant(signature: Any, generator: Any) -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = _config.BOUNDSCHECK, int(_config.OPT), _config.DEBUGINFO_DEFAULT
    return repr((list(map(_type_name, signature)), generator.magic_tuple(), versions, settings))


def _type_name(kind: Any) -> Any:
    """Numba's own name for a named tuple leaves out its module and its fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    home = getattr(kind, "instance_class", tuple)
    fields, members = getattr(kind, "fields", ()), getattr(kind, "types", ())
    return home.__module__, home.__qualname__, fields, [_type_name(each) for each in members]
