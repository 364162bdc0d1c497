"""The LLVM text of a whole kernel: its entry, with every step inlined, and its stages."""

import ast
import inspect
from collections.abc import Sequence
from functools import cache
from typing import Any

from plfe._jit.compiler.code import Code
from plfe._jit.compiler.indexing import ALIAS_RULES
from plfe._jit.compiler.statements import Statements
from plfe._jit.compiler.values import (
    BOOL,
    INT,
    NUMBERS,
    POINTER,
    Fixed,
    Form,
    KernelError,
    Stored,
    TupleForm,
    Value,
    assemble,
    form_of,
    kinds_in,
    typed,
)
from plfe._jit.signatures import ENTRY, MOST_RESULTS, PART_ATTRIBUTE


def translate(function: Any, arguments: TupleForm) -> tuple[str, str | list[str] | None]:
    """A kernel's text, and the kinds of what it returns: None, a number or a tuple of them.

    The entry takes the address of the arguments' words, and that of the words for its results.
    """
    program = _Program()
    code = Code([POINTER, POINTER], program.declarations)
    result = program.inline(
        code, function, code.items(Stored(arguments, code.parameters[0], 0)), {}
    )
    form = form_of(result)
    members = form.members if isinstance(form, TupleForm) else () if result is None else (form,)
    if len(members) > MOST_RESULTS or not all(kind in NUMBERS for kind in members):
        raise KernelError(f"{function.__name__} may return only numbers; pass its output in")
    for index, part in enumerate(code.parts(result, form)):
        word = code.convert(part, INT) if form_of(part) == BOOL else part
        at = code.emit(POINTER, f"getelementptr i64, {typed(code.parameters[1])}, i64 {index}")
        code.emit("void", f"store {typed(word)}, {typed(at)}")
    code.block.end = "ret void"
    program.define(f"void @{ENTRY}", code)
    whole = "\n".join([*program.functions, *program.declarations.values(), ALIAS_RULES])
    return whole, list(members) if isinstance(form, TupleForm) else form if members else None


class _Program:
    def __init__(self) -> None:
        self.functions: list[str] = []
        self.declarations: dict[str, str] = {}
        self._stages: dict[tuple[Any, Form], tuple[str, Form]] = {}

    def define(self, heading: str, code: Code) -> None:
        parameters = ", ".join(map(typed, code.parameters))
        self.functions.append(
            f"define {heading}({parameters}) noinline nounwind {{\n{code.body()}\n}}"
        )

    def inline(self, code: Code, function: Any, values: Sequence[Value], named: Any) -> Value:
        names = _bound(function, values, named)
        return Statements(function, names, code, self._call).result(_definition(function))

    def _call(self, code: Code, function: Any, values: Sequence[Value], named: Any) -> Value:
        if not hasattr(function, PART_ATTRIBUTE):
            name = getattr(function, "__name__", function)
            raise KernelError(f"{name} is neither a step, a stage nor a function for kernels")
        function = inspect.unwrap(function)
        if getattr(function, PART_ATTRIBUTE).inlined:
            return self.inline(code, function, values, named)
        arguments = tuple(_bound(function, values, named).values())
        form = form_of(arguments)
        if (function, form) not in self._stages:
            self._stages[function, form] = self._stage(function, form)
        heading, returned = self._stages[function, form]
        passed = ", ".join(map(typed, code.parts(arguments, form)))
        record = code.emit(_record(returned), f"call {heading}({passed})")
        kinds = enumerate(kinds_in(returned))
        return assemble(
            returned, (code.emit(kind, f"extractvalue {typed(record)}, {k}") for k, kind in kinds)
        )

    def _stage(self, function: Any, form: TupleForm) -> tuple[str, Form]:
        code = Code(kinds_in(form), self.declarations)
        result = self.inline(code, function, assemble(form, iter(code.parameters)), {})
        returned = form_of(result)
        if POINTER in kinds_in(returned):
            raise KernelError(f"{function.__name__} returns an array, which only a step may do")
        kind = _record(returned)
        record = "void" if kind == "void" else f"{kind} undef"
        for index, part in enumerate(code.parts(result, returned)):
            record = typed(code.emit(kind, f"insertvalue {record}, {typed(part)}, {index}"))
        code.block.end = f"ret {record}"
        heading = f"{kind} @{function.__name__}.{len(self.functions)}"
        self.define(f"internal {heading}", code)
        return heading, returned


def _record(form: Form) -> str:
    return "void" if isinstance(form, Fixed) else f"{{{', '.join(kinds_in(form))}}}"


def _bound(function: Any, values: Sequence[Value], named: dict[str, Value]) -> dict[str, Value]:
    try:
        bound = _signature(function).bind(*values, **named)
    except TypeError as error:
        raise KernelError(f"{function.__name__}: {error}") from None
    bound.apply_defaults()
    return dict(bound.arguments)


_signature = cache(inspect.signature)


@cache
def _definition(function: Any) -> ast.FunctionDef:
    source = "".join(getattr(function, PART_ATTRIBUTE).lines)
    found = _definitions(source).get(function.__code__.co_firstlineno)
    if found is None or found.name != function.__name__:
        raise KernelError(f"{function.__name__} is compiled from its source, which is missing")
    return found


@cache
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """The functions of a file, by their first lines."""
    found = (each for each in ast.walk(ast.parse(source)) if isinstance(each, ast.FunctionDef))
    return {(f.decorator_list[0].lineno if f.decorator_list else f.lineno): f for f in found}
