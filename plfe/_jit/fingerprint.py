"""A digest of all the source from which a kernel is compiled.

This follows the kernel's names to every function that it calls and every constant that it freezes,
in whichever file. It reads the code that is loaded, so an upgrade under a running process cannot
file old machine code as new. No path, date or line number takes part.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from plfe._jit.compiler.library import TRANSLATIONS
from plfe._jit.signatures import PART_ATTRIBUTE

_LIBRARIES = {"numpy", *sys.stdlib_module_names}
# The compiler shapes a kernel without being named in it.
_COMPILER = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()


def fingerprint(function: Callable[..., Any]) -> str:
    text = "\n".join([_COMPILER, *_describe(function, set())])
    return hashlib.sha256(text.encode()).hexdigest()


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if value is None or isinstance(value, int | float | str | bytes | np.generic | np.dtype):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)} in {getattr(value, '_fields', '')}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield from _describe_named(inspect.unwrap(value), seen)


def _describe_named(value: Any, seen: set[int]) -> Iterator[str]:
    """A function or a class. Of any other object, only the class counts."""
    named = value if hasattr(value, "__qualname__") else type(value)
    module = str(getattr(named, "__module__", ""))
    yield f"{module}.{named.__qualname__}"
    if id(value) in seen or _is_library(module):
        return
    seen.add(id(value))
    if isinstance(value, FunctionType) and value not in TRANSLATIONS:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        inlined = getattr(value, PART_ATTRIBUTE, [None])[0]
        used = list(_globals_used(value.__code__, value.__globals__))
        yield from _describe([value.__code__, value.__defaults__, cells, inlined, used], seen)
    elif hasattr(value, "_fields"):
        yield from _describe([value._fields, value._field_defaults], seen)


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """What each name may stand for, also as an attribute of a module, as in `frames.RECT`.

    Telling globals from attributes would take a disassembly, which costs a command 0.1 s.
    """
    scopes = [namespace]
    for scope in scopes:
        for value in (scope[name] for name in code.co_names if name in scope):
            yield value
            inner = isinstance(value, ModuleType) and not _is_library(value.__name__)
            if inner and not any(vars(value) is seen for seen in scopes):
                scopes.append(vars(value))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
