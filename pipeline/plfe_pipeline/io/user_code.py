"""The function that MODULE:FUNCTION names, in a form that can travel to workers."""

import importlib
import os
import sys
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import cloudpickle

from plfe.errors import InputError
from plfe_pipeline.engine.graph.tokens import function_token, is_users


@dataclass(frozen=True)
class NamedFunction:
    """A user's function. Its code goes with it, so workers need no copy of the user's files.

    One that holds something which cannot travel, such as a lock, is imported by name instead.
    """

    name: str
    folder: str
    token: str | None
    code: bytes | None

    @classmethod
    def named(cls, name: str) -> "NamedFunction":
        function = _imported(name, os.getcwd())
        return cls(name, os.getcwd(), function_token(function), _by_value(function))

    def __call__(self, x: Any, y: Any) -> Any:
        try:
            return self._function(x, y)
        except (TypeError, ValueError):
            raise  # The sampler explains these.
        except Exception as error:
            raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.folder, self.token, self.code)

    @cached_property
    def _function(self) -> Any:
        return cloudpickle.loads(self.code) if self.code else _imported(self.name, self.folder)


def _imported(name: str, folder: str) -> Any:
    module, _, attribute = name.rpartition(":")
    if not (module and attribute):
        raise InputError(
            f"Name the function as MODULE:FUNCTION, such as model:depth, not {name!r}."
        )
    if module.endswith(".py"):
        file = Path(folder, module).resolve()
        folder, module = str(file.parent), file.stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        found = importlib.import_module(module)
    except Exception as error:
        raise InputError(
            f"Cannot import {module} from {folder}: {type(error).__name__}: {error}"
        ) from error
    try:
        function = reduce(getattr, attribute.split("."), found)
    except AttributeError:
        origin = getattr(found, "__file__", None) or module
        raise InputError(f"{origin} has no {attribute!r}. Check the function's name.") from None
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}, not a function of (x, y).")
    return function


def _by_value(function: Any) -> bytes | None:
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == name
        and name not in (*registered, "__main__")
        and is_users(module)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(function)
    except Exception:
        return None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
