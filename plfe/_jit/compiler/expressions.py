"""The translation of expressions. Whatever is known already is worked out here, and not emitted."""

import ast
import builtins
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from plfe._jit.compiler import arithmetic, indexing
from plfe._jit.compiler.code import Code
from plfe._jit.compiler.library import TRANSLATIONS
from plfe._jit.compiler.values import KernelError, Value

OPERATORS: dict[type, arithmetic.Operator] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.MatMult: operator.matmul,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_UNARY: dict[type, Callable[[Code, Value], Value]] = {
    ast.USub: arithmetic.negative,
    ast.UAdd: lambda _, value: value,
    ast.Not: arithmetic.logical_not,
    ast.Invert: arithmetic.invert,
}

#: Translates a call of another Python function, given the code, that function and its arguments.
Caller = Callable[[Code, Any, Sequence[Value], dict[str, Value]], Value]


class Expressions:
    """Evaluates the expressions of one call of a function, whose local names are `names`."""

    def __init__(self, function: Any, names: dict[str, Value], code: Code, caller: Caller) -> None:
        self.function, self.names, self.code, self._caller = function, names, code, caller

    def value(self, node: ast.expr) -> Value:
        return self.translation(node)(node)

    def translation(self, node: ast.AST) -> Callable[[Any], Any]:
        if (method := getattr(self, f"_{type(node).__name__.lower()}", None)) is None:
            raise KernelError(f"a kernel cannot hold a {type(node).__name__}")
        return method

    def _constant(self, node: ast.Constant) -> Value:
        return node.value

    def _name(self, node: ast.Name) -> Value:
        if node.id in self.names:
            return self.names[node.id]
        own = self.function.__code__
        if node.id in own.co_varnames:
            raise KernelError(f"{node.id} is not set, to one type, on every path to here")
        if node.id in own.co_freevars:
            return _frozen(self.function.__closure__[own.co_freevars.index(node.id)].cell_contents)
        for scope in (self.function.__globals__, vars(builtins)):
            if node.id in scope:
                return _frozen(scope[node.id])
        raise KernelError(f"{node.id} is not defined")

    def _attribute(self, node: ast.Attribute) -> Value:
        return _frozen(indexing.attribute(self.code, self.value(node.value), node.attr))

    def _subscript(self, node: ast.Subscript) -> Value:
        return indexing.item(self.code, self.value(node.value), self.value(node.slice))

    def _slice(self, node: ast.Slice) -> slice:
        return slice(*(end and self.value(end) for end in (node.lower, node.upper, node.step)))

    def _tuple(self, node: ast.Tuple) -> tuple[Value, ...]:
        return self._values(node.elts)

    def _values(self, nodes: Sequence[ast.expr]) -> tuple[Value, ...]:
        values: list[Value] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values += self.code.items(self.value(node.value))
            else:
                values.append(self.value(node))
        return tuple(values)

    def _binop(self, node: ast.BinOp) -> Value:
        left, right = self.value(node.left), self.value(node.right)
        return arithmetic.binary(self.code, OPERATORS[type(node.op)], left, right)

    def _unaryop(self, node: ast.UnaryOp) -> Value:
        return _UNARY[type(node.op)](self.code, self.value(node.operand))

    def _ifexp(self, node: ast.IfExp) -> Value:
        test = self.value(node.test)
        return self.code.either(
            test, lambda: self.value(node.body), lambda: self.value(node.orelse)
        )

    def _boolop(self, node: ast.BoolOp, start: int = 0) -> Value:
        first = self.value(node.values[start])
        if start == len(node.values) - 1:
            return first
        ways = [lambda: first, lambda: self._boolop(node, start + 1)]
        return self.code.either(first, *(ways if isinstance(node.op, ast.Or) else ways[::-1]))

    def _compare(self, node: ast.Compare) -> Value:
        def chain(left: Value, link: int) -> Value:
            right = self.value(node.comparators[link])
            holds = self._holds(node.ops[link], left, right)
            if link == len(node.ops) - 1:
                return holds
            return self.code.either(holds, lambda: chain(right, link + 1), lambda: False)

        return chain(self.value(node.left), 0)

    def _holds(self, op: ast.cmpop, left: Value, right: Value) -> Value:
        if isinstance(op, ast.Is | ast.IsNot):
            return (left is right) == isinstance(op, ast.Is)
        if not isinstance(op, ast.In | ast.NotIn):
            return arithmetic.compare(self.code, OPERATORS[type(op)], left, right)
        found = False
        for member in self.code.items(right):
            same = arithmetic.compare(self.code, operator.eq, left, member)
            found = arithmetic.binary(self.code, operator.or_, found, same)
        return found if isinstance(op, ast.In) else arithmetic.logical_not(self.code, found)

    def _call(self, node: ast.Call) -> Value:
        function, values = self.value(node.func), self._values(node.args)
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if function in TRANSLATIONS:
            return TRANSLATIONS[function](self.code, *values, **named)
        if isinstance(function, type) and hasattr(function, "_fields"):
            return function(*values, **named)
        return self._caller(self.code, function, values, named)


def _frozen(value: Any) -> Value:
    if isinstance(value, np.ndarray):
        raise KernelError("an array must be an argument, and not a global")
    return value.item() if isinstance(value, np.generic) else value
