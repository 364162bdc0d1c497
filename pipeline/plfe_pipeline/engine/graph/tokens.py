"""Tokens that are equal in two processes only if what they stand for is."""

import functools
import inspect
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from dask.tokenize import TokenizationError, tokenize

_INSTALLED = tuple({sysconfig.get_path(n) for n in ("stdlib", "platstdlib", "purelib", "platlib")})
_CONSTANTS = (int, float, complex, str, bytes, tuple, np.ndarray, np.generic)


def stable_token(*values: Any) -> str | None:
    """Dask's token for `values`, or None where it would be a random one."""
    try:
        return tokenize(*values, ensure_deterministic=True)
    except TokenizationError:
        return None


def function_token(function: Any, *, state: bool = True) -> str | None:
    """A token of a callable's code, of the values that it closes over and of what it calls.

    Dask tokenises an importable function by its name, which misses an edit. Installed libraries
    count by name and version. Without `state`, lists, dicts and other objects that change as a
    program runs do not count.
    """
    try:
        return stable_token(_Describer(state).describe(function))
    except RecursionError:
        return None


def is_users(thing: Any) -> bool:
    """Whether a function, class or module is the user's own code, not a library's."""
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    if str(name).partition(".")[0] in ("plfe", "plfe_pipeline"):
        return False
    if name == "__main__" or name not in sys.modules:
        return True
    file = getattr(sys.modules[name], "__file__", None)
    return bool(file) and not str(file).startswith(_INSTALLED) and "site-packages" not in str(file)


def _code(code: CodeType) -> tuple[Any, ...]:
    """What a function does, leaving out where it stands in its file."""
    constants = [
        _code(value) if isinstance(value, CodeType) else _constant(value)
        for value in code.co_consts
    ]
    return code.co_code, code.co_names, code.co_varnames, constants


def _constant(value: Any) -> str:
    # The order of a set of strings differs between processes.
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _names(value)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


class _Describer:
    """Replaces each of the user's functions, classes and modules by its contents.

    `names` are the attributes that the calling code mentions; only those of a module count.
    """

    def __init__(self, state: bool) -> None:
        self._state = state
        self._seen: set[int] = set()

    def describe(self, thing: Any, names: tuple[str, ...] = ()) -> Any:
        thing = _unwrapped(thing)
        if isinstance(thing, ModuleType):
            return self._module(thing, names)
        if not (self._state or callable(thing) or isinstance(thing, _CONSTANTS)):
            return None
        if (parts := _parts(thing)) is not None:
            return type(thing).__name__, [self.describe(part, names) for part in parts]
        if not is_users(thing if isinstance(thing, FunctionType | type) else type(thing)):
            return thing
        if id(thing) in self._seen:
            return getattr(thing, "__qualname__", type(thing).__qualname__)
        self._seen.add(id(thing))
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            members = [(name, value) for name, value in vars(thing).items() if _counts(name, value)]
            return self.describe((thing.__bases__, *members))
        return self.describe((type(thing), thing.__getstate__()), names)

    def _module(self, module: ModuleType, names: tuple[str, ...]) -> Any:
        if not is_users(module):
            return module.__name__, str(vars(module).get("__version__"))
        return [
            self.describe(vars(module)[name], tuple(other for other in names if other != name))
            for name in names
            if name in vars(module)
        ]

    def _function(self, function: FunctionType) -> Any:
        names = tuple(sorted(set(_names(function.__code__))))
        values = (
            *(function.__globals__[name] for name in names if name in function.__globals__),
            *map(_contents, function.__closure__ or ()),
            function.__defaults__,
            *(function.__kwdefaults__ or {}).items(),
        )
        return _code(function.__code__), self.describe(values, names)


def _unwrapped(thing: Any) -> Any:
    """The user's function inside `numba.njit`, `numpy.vectorize` or `functools.cache`."""
    if callable(thing) and not isinstance(thing, FunctionType | type):
        for attribute in ("py_func", "pyfunc", "__wrapped__"):
            if isinstance(inner := getattr(thing, attribute, None), FunctionType):
                return inner if is_users(inner) else thing
    return thing


def _parts(thing: Any) -> Any:
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, *thing.keywords.items()
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, dict):
        return thing.items()
    return thing if isinstance(thing, list | tuple) else None


def _counts(name: str, member: Any) -> bool:
    """Whether a member of a class is the user's, and not Python's bookkeeping."""
    hidden = name.startswith("__") or name == "_abc_impl"
    return isinstance(member, FunctionType) or not (hidden or inspect.ismemberdescriptor(member))
