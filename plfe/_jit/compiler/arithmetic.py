"""Python's operators on numbers and on lanes.

Integers have 64 bits and wrap, and floats are float64. Dividing by zero gives what NumPy gives.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from plfe._jit.compiler.code import Code
from plfe._jit.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    VECTOR,
    KernelError,
    Register,
    Stored,
    Value,
    common_form,
    form_of,
    text,
    typed,
)

Operator = Callable[[Any, Any], Any]

# Fused multiply-add only. Reordered sums would make a result depend on an array's alignment.
_ON_FLOATS: dict[Operator, str] = {
    operator.add: "fadd contract",
    operator.sub: "fsub contract",
    operator.mul: "fmul contract",
    operator.truediv: "fdiv",
}
_ON_BITS: dict[Operator, str] = {operator.and_: "and", operator.or_: "or", operator.xor: "xor"}
_ON_INTEGERS: dict[Operator, str] = _ON_BITS | {
    operator.add: "add",
    operator.sub: "sub",
    operator.mul: "mul",
    operator.lshift: "shl",
    operator.rshift: "ashr",
}
_NEUTRAL: dict[Operator, int] = {operator.add: 0, operator.sub: 0, operator.mul: 1}
_COMPARISONS: dict[Operator, tuple[str, str]] = {
    operator.eq: ("eq", "oeq"),
    operator.ne: ("ne", "une"),
    operator.lt: ("slt", "olt"),
    operator.le: ("sle", "ole"),
    operator.gt: ("sgt", "ogt"),
    operator.ge: ("sge", "oge"),
}


def binary(code: Code, op: Operator, a: Value, b: Value) -> Value:
    if isinstance(a, int | float) and isinstance(b, int | float):
        with suppress(ZeroDivisionError):
            return op(a, b)
    if op is operator.add and isinstance(a, tuple | Stored):
        return (*code.items(a), *code.items(b))
    if op is operator.pow:
        return _power(code, a, b)
    kind = common_form(form_of(a), form_of(b))
    if kind == BOOL and op not in _ON_BITS:
        kind = INT
    if kind == INT and op is operator.truediv:
        kind = FLOAT
    a, b = code.convert(a, kind), code.convert(b, kind)
    if op in (operator.floordiv, operator.mod) and kind in (INT, FLOAT):
        return (_divide_integers if kind == INT else _divide_floats)(code, a, b)[op is operator.mod]
    if kind == INT and op in _NEUTRAL and _NEUTRAL[op] in (b, a if op is not operator.sub else b):
        return a if b == _NEUTRAL[op] else b
    names = _ON_FLOATS if kind in (FLOAT, VECTOR) else _ON_INTEGERS if kind in (BOOL, INT) else {}
    if op not in names:
        raise KernelError(f"there is no {op.__name__} of {kind}")
    return code.emit(kind, f"{names[op]} {typed(a)}, {text(b)}")


def add(code: Code, a: Value, b: Value) -> Value:
    return binary(code, operator.add, a, b)


def subtract(code: Code, a: Value, b: Value) -> Value:
    return binary(code, operator.sub, a, b)


def multiply(code: Code, a: Value, b: Value) -> Value:
    return binary(code, operator.mul, a, b)


def negative(code: Code, value: Value) -> Value:
    if isinstance(value, Register) and value.kind in (FLOAT, VECTOR):
        return code.emit(value.kind, f"fneg contract {typed(value)}")
    return -value if isinstance(value, float) else subtract(code, 0, value)


def logical_not(code: Code, value: Value) -> Value:
    return binary(code, operator.xor, code.convert(value, BOOL), True)


def invert(code: Code, value: Value) -> Value:
    return binary(code, operator.xor, value, True if form_of(value) == BOOL else -1)


def compare(code: Code, op: Operator, a: Value, b: Value) -> Value:
    if isinstance(a, tuple | Stored):
        return _compare_tuples(code, op, code.items(a), code.items(b))
    if isinstance(a, int | float) and isinstance(b, int | float):
        return op(a, b)
    kind = FLOAT if FLOAT in (form_of(a), form_of(b)) else INT
    test = f"fcmp {_COMPARISONS[op][1]}" if kind == FLOAT else f"icmp {_COMPARISONS[op][0]}"
    return code.emit(BOOL, f"{test} {typed(code.convert(a, kind))}, {text(code.convert(b, kind))}")


def extreme(code: Code, op: Operator, *values: Value) -> Value:
    """Python's `min` or `max`, which keep a NaN only if it comes first."""
    best, *others = code.items(values[0]) if len(values) == 1 else values
    for value in others:
        kind = common_form(form_of(best), form_of(value))
        best, value = code.convert(best, kind), code.convert(value, kind)
        best = code.select(compare(code, op, value, best), value, best)
    return best


def _compare_tuples(code: Code, op: Operator, a: tuple, b: tuple) -> Value:
    result = op(len(a), len(b))
    for first, second in reversed(list(zip(a, b, strict=False))):
        same = compare(code, operator.eq, first, second)
        result = code.select(same, result, compare(code, op, first, second))
    return result


def _power(code: Code, base: Value, exponent: Value) -> Value:
    if isinstance(exponent, int) and exponent >= 0:
        if exponent < 2:
            return base if exponent else 1
        half = _power(code, base, exponent // 2)
        square = multiply(code, half, half)
        return multiply(code, square, base) if exponent % 2 else square
    if FLOAT not in (form_of(base), form_of(exponent)):
        raise KernelError("the power of an integer must be a constant")
    operands = (code.convert(each, FLOAT) for each in (base, exponent))
    return code.call(FLOAT, "llvm.pow.f64", *operands)


def _divide_integers(code: Code, a: Value, b: Value) -> tuple[Value, Value]:
    if isinstance(b, int) and b > 0 and b.bit_count() == 1:
        shift = b.bit_length() - 1
        return binary(code, operator.rshift, a, shift), binary(code, operator.and_, a, b - 1)
    by_zero = compare(code, operator.eq, b, 0)
    a, b = code.select(by_zero, 0, a), code.select(by_zero, 1, b)
    quotient, rest = (code.emit(INT, f"{name} {typed(a)}, {text(b)}") for name in ("sdiv", "srem"))
    back = _overshoots(code, rest, b)
    return subtract(code, quotient, back), code.select(back, add(code, rest, b), rest)


def _divide_floats(code: Code, a: Value, b: Value) -> tuple[Value, Value]:
    rest = code.emit(FLOAT, f"frem {typed(a)}, {text(b)}")
    rest = code.select(_overshoots(code, rest, b), add(code, rest, b), rest)
    quotient = binary(code, operator.truediv, subtract(code, a, rest), b)
    return code.call(FLOAT, "llvm.rint.f64", quotient), rest


def _overshoots(code: Code, rest: Value, divisor: Value) -> Value:
    """Whether a division that rounds towards zero has rounded up."""
    below = (compare(code, operator.lt, each, 0) for each in (rest, divisor))
    return binary(code, operator.and_, binary(code, operator.xor, *below), code.convert(rest, BOOL))
