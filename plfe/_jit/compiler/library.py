"""The functions of Python, `math` and NumPy that a kernel may call, each on single numbers."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from plfe._jit.compiler import arithmetic, indexing
from plfe._jit.compiler.code import Code
from plfe._jit.compiler.values import BOOL, FLOAT, INT, Array, Value, form_of

#: What each function is translated by. That takes the `Code`, and then the call's arguments.
TRANSLATIONS: dict[Any, Callable[..., Value]] = {}


def intrinsic(translation: Callable[..., Value]) -> Callable[..., Any]:
    """Define a function for kernels by the code that it emits."""
    TRANSLATIONS[translation] = translation
    return translation


@dataclass(frozen=True)
class Counted:
    """What a `for` loop runs over: a range, and the item for each number in it."""

    start: Value
    stop: Value
    step: Value
    item: Callable[[Value], Value]


def iterable(code: Code, value: Value) -> Counted | tuple[Value, ...]:
    """A loop over a tuple is unrolled."""
    if isinstance(value, Array):
        return Counted(0, value.shape[0], 1, partial(indexing.item, code, value))
    return value if isinstance(value, Counted) else code.items(value)


def _range(code: Code, *limits: Value) -> Counted:
    start, stop, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
    start, stop, step = (code.convert(each, INT) for each in (start, stop, step))
    return Counted(start, stop, step, lambda number: number)


def _enumerate(code: Code, value: Value) -> Counted | tuple[Value, ...]:
    if isinstance(run := iterable(code, value), tuple):
        return tuple(enumerate(run))

    def item(number: Value) -> Value:
        passed = arithmetic.subtract(code, number, run.start)
        return arithmetic.binary(code, operator.floordiv, passed, run.step), run.item(number)

    return Counted(run.start, run.stop, run.step, item)


def _on_floats(name: str, kind: str = FLOAT) -> Callable[..., Value]:
    def translate(code: Code, *values: Value) -> Value:
        return code.convert(code.call(FLOAT, name, *(code.convert(v, FLOAT) for v in values)), kind)

    return translate


def _absolute(code: Code, value: Value) -> Value:
    if form_of(value) == FLOAT:
        return code.call(FLOAT, "llvm.fabs.f64", value)
    return arithmetic.extreme(code, operator.gt, value, arithmetic.negative(code, value))


def _sign(code: Code, value: Value) -> Value:
    above, below = (arithmetic.compare(code, op, value, 0) for op in (operator.gt, operator.lt))
    signed = code.select(below, -1, value)  # Zero and NaN are their own signs.
    return code.convert(code.select(above, 1, signed), form_of(value))


def _size_is(op: arithmetic.Operator) -> Callable[..., Value]:
    return lambda code, value: arithmetic.compare(code, op, _absolute(code, value), math.inf)


def _define(translation: Callable[..., Value], *functions: Any) -> None:
    TRANSLATIONS.update(dict.fromkeys(functions, translation))


_define(_range, range)
_define(_enumerate, enumerate)
_define(indexing.length, len)
_define(indexing.local_array, np.empty)
_define(partial(indexing.local_array, zeroed=True), np.zeros)
_define(lambda code, value: code.convert(value, BOOL), bool)
_define(lambda code, value: code.convert(value, INT), int, np.int64)
_define(lambda code, value: code.convert(value, FLOAT), float, np.float64)
_define(lambda code, *values: arithmetic.extreme(code, operator.lt, *values), min)
_define(lambda code, *values: arithmetic.extreme(code, operator.gt, *values), max)
_define(_absolute, abs, np.abs, math.fabs)
_define(_sign, np.sign)
_define(_size_is(operator.lt), math.isfinite, np.isfinite)
_define(_size_is(operator.eq), math.isinf, np.isinf)
_define(lambda code, x: arithmetic.compare(code, operator.ne, x, x), math.isnan, np.isnan)
_define(_on_floats("llvm.rint.f64", INT), round)
_define(_on_floats("llvm.rint.f64"), np.rint)
for _name in ("floor", "ceil"):
    _define(_on_floats(f"llvm.{_name}.f64", INT), getattr(math, _name))
    _define(_on_floats(f"llvm.{_name}.f64"), getattr(np, _name))
for _name in ("sqrt", "exp", "log", "log2", "log10", "sin", "cos", "copysign"):
    _define(_on_floats(f"llvm.{_name}.f64"), getattr(math, _name), getattr(np, _name))
for _name in ("tan", "tanh", "hypot", "expm1", "log1p"):
    _define(_on_floats(_name), getattr(math, _name), getattr(np, _name))
for _name in ("sin", "cos", "tan", "tan2"):
    _define(_on_floats(f"a{_name}"), getattr(math, f"a{_name}"), getattr(np, f"arc{_name}"))
