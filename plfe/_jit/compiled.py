"""A kernel as Python calls it: compiled, or read from the cache, once for each set of types."""

import ctypes
import functools
import json
import struct
import sys
import threading
from collections.abc import Callable
from typing import Any

from plfe._jit import machine
from plfe._jit.compiler.values import TupleForm
from plfe._jit.kernel_cache import KernelFiles
from plfe._jit.signatures import MOST_RESULTS, described, flatten, results

_Results = ctypes.c_int64 * MOST_RESULTS


class Kernel:
    """`compiles` counts the variants that this process could not find in the cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._files = function, KernelFiles(function)
        self._variants: dict[TupleForm, tuple[Callable[[bytes, Any], None], Any]] = {}
        self._lock = threading.Lock()
        self.compiles = 0

    def __call__(self, *arguments: Any) -> Any:
        words: list[int] = []
        form = flatten(arguments, words)
        entry, kinds = self._variants.get(form) or self._variant(form)
        entry(struct.pack(f"{len(words)}q", *words), returned := _Results())
        return results(kinds, returned)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _variant(self, form: TupleForm) -> tuple[Callable[[bytes, Any], None], Any]:
        with self._lock:
            if form not in self._variants:
                name = repr((described(form), machine.PLATFORM))
                content = self._files.read_or_make(name, lambda: self._compiled(form))
                kinds, _, code = content.partition(b"\n")
                self._variants[form] = machine.loaded(code), json.loads(kinds)
        return self._variants[form]

    def _compiled(self, form: TupleForm) -> bytes:
        from plfe._jit.compiler.program import translate
        from plfe._jit.compiler.values import VECTOR

        _tell_once()
        self.compiles += 1
        text, kinds = translate(self._function, form)
        # A kernel that uses lanes has chosen its own vectors.
        return json.dumps(kinds).encode() + b"\n" + machine.machine_code(text, VECTOR not in text)


@functools.cache
def _tell_once() -> None:
    """Tell someone at a terminal why the first run after installing is slower."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("plfe is compiling its kernels, once for this install.", file=sys.stderr)
