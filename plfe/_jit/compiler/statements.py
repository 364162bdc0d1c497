"""The translation of a function's body.

Each name stands for a value, and never for a place in memory. Where paths meet, a name that they
set differently gets a phi node. One that some path leaves unset, or of another type, is forgotten.
"""

import ast
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from plfe._jit.compiler import arithmetic, indexing
from plfe._jit.compiler.code import BasicBlock, Code, phi
from plfe._jit.compiler.expressions import OPERATORS, Caller, Expressions
from plfe._jit.compiler.library import Counted, iterable
from plfe._jit.compiler.values import (
    BOOL,
    Form,
    KernelError,
    Register,
    Value,
    assemble,
    common_form,
    form_of,
    kinds_in,
)


class _Path(NamedTuple):
    """The end of a block that has yet to be led somewhere, and the names as they are there."""

    block: BasicBlock
    names: dict[str, Value]


class Statements(Expressions):
    """Writes one call of a function into `code`, at its current block."""

    def __init__(self, function: Any, names: dict[str, Value], code: Code, caller: Caller) -> None:
        super().__init__(function, names, code, caller)
        self._reached = True
        self._returns: list[tuple[BasicBlock, Value]] = []
        self._breaks: list[_Path] = []
        self._continues: list[_Path] = []

    def result(self, definition: ast.FunctionDef) -> Value:
        self._run(definition.body)
        if self._reached:
            self._returns.append((self.code.block, None))
        blocks, values = zip(*self._returns, strict=True)
        if blocks != (self.code.block,):
            self.code.meet(blocks)
        return self.code.merge(blocks, values)

    def _run(self, body: Sequence[ast.stmt]) -> None:
        for node in body:
            if not self._reached:
                break
            try:
                self.translation(node)(node)
            except KernelError as error:
                place = f"in {self.function.__code__.co_filename}, line {node.lineno}"
                if not hasattr(error, "__notes__"):
                    error.add_note(place)
                raise

    def _leave(self) -> list[_Path]:
        """End the current path, if there is one."""
        paths = [_Path(self.code.block, self.names)] if self._reached else []
        self._reached = False
        return paths

    def _enter(self, block: BasicBlock, names: dict[str, Value]) -> None:
        self.code.block, self.names, self._reached = block, dict(names), True

    def _join(self, paths: Sequence[_Path]) -> None:
        if len(paths) == 1:
            self._enter(*paths[0])
        elif paths:
            blocks = [path.block for path in paths]
            self.code.meet(blocks)
            self._enter(self.code.block, {})
            for name in paths[0].names:
                with suppress(KeyError, KernelError):
                    self.names[name] = self.code.merge(blocks, [p.names[name] for p in paths])

    def _pass(self, node: ast.Pass) -> None:
        pass

    def _expr(self, node: ast.Expr) -> None:
        self.value(node.value)

    def _return(self, node: ast.Return) -> None:
        value = node.value and self.value(node.value)
        self._returns.append((self._leave()[0].block, value))

    def _break(self, node: ast.Break) -> None:
        self._breaks += self._leave()

    def _continue(self, node: ast.Continue) -> None:
        self._continues += self._leave()

    def _assign(self, node: ast.Assign) -> None:
        value = self.value(node.value)
        for target in node.targets:
            self._bind(target, value)

    def _annassign(self, node: ast.AnnAssign) -> None:
        if node.value:
            self._bind(node.target, self.value(node.value))

    def _augassign(self, node: ast.AugAssign) -> None:
        code, op, target = self.code, OPERATORS[type(node.op)], node.target
        if isinstance(target, ast.Subscript):
            part = indexing.view(code, self.value(target.value), self.value(target.slice))
            before = indexing.contents(code, part)
            indexing.fill(code, part, arithmetic.binary(code, op, before, self.value(node.value)))
        else:
            before = self.value(target)
            self._bind(target, arithmetic.binary(code, op, before, self.value(node.value)))

    def _bind(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self.names[target.id] = value
        elif isinstance(target, ast.Subscript):
            part = indexing.view(self.code, self.value(target.value), self.value(target.slice))
            indexing.fill(self.code, part, value)
        elif isinstance(target, ast.Tuple):
            count = indexing.length(self.code, value)
            if not isinstance(count, Register) and count != len(target.elts):
                raise KernelError(f"{count} values cannot be unpacked into {len(target.elts)}")
            members = [indexing.item(self.code, value, k) for k in range(len(target.elts))]
            for each, member in zip(target.elts, members, strict=True):
                self._bind(each, member)
        else:
            raise KernelError(f"a kernel cannot assign to a {type(target).__name__}")

    def _if(self, node: ast.If) -> None:
        condition = self.code.convert(self.value(node.test), BOOL)
        if not isinstance(condition, Register):
            self._run(node.body if condition else node.orelse)
            return
        names, ends = self.names, []
        for block, body in zip(self.code.fork(condition), (node.body, node.orelse), strict=True):
            self._enter(block, names)
            self._run(body)
            ends += self._leave()
        self._join(ends)

    def _while(self, node: ast.While) -> None:
        self._loop(node, _assigned(node), lambda: self.value(node.test), lambda: None)

    def _for(self, node: ast.For) -> None:
        run, code = iterable(self.code, self.value(node.iter)), self.code
        if not isinstance(run, Counted):
            self._unrolled(node, run)
            return
        counter = f"the counter on line {node.lineno}"

        def goes_on() -> Value:
            at, rises = self.names[counter], arithmetic.compare(code, operator.gt, run.step, 0)
            tests = (
                arithmetic.compare(code, op, at, run.stop) for op in (operator.lt, operator.gt)
            )
            return code.select(rises, *tests)

        def begin() -> None:
            self._bind(node.target, run.item(self.names[counter]))
            self.names[counter] = arithmetic.add(code, self.names[counter], run.step)

        self.names[counter] = run.start
        self._loop(node, (counter, *_assigned(node)), goes_on, begin)
        self.names.pop(counter, None)

    def _unrolled(self, node: ast.For, items: Sequence[Value]) -> None:
        outer, self._breaks = (self._breaks, self._continues), []
        for item in items:
            if self._reached:
                self._continues = []
                self._bind(node.target, item)
                self._run(node.body)
                self._join([*self._leave(), *self._continues])
        breaks, (self._breaks, self._continues) = self._breaks, outer
        self._run(node.orelse)
        self._join([*self._leave(), *breaks])

    def _loop(
        self,
        node: ast.For | ast.While,
        assigned: Sequence[str],
        test: Callable[[], Value],
        begin: Callable[[], None],
    ) -> None:
        """A turn may widen a name's type, as from 0 to a float. The loop is then written again."""
        code, (start,), outer = self.code, self._leave(), (self._breaks, self._continues)
        steady = {name: value for name, value in start.names.items() if name not in assigned}
        forms = {name: form_of(start.names[name]) for name in assigned if name in start.names}
        blocks, returns = len(code.blocks), len(self._returns)
        while True:
            code.meet([start.block])
            head, self._breaks, self._continues = code.block, [], []
            phis = {name: [*map(code.register, kinds_in(form))] for name, form in forms.items()}
            self._enter(head, steady | {n: assemble(forms[n], iter(phis[n])) for n in forms})
            condition = code.convert(test(), BOOL)
            body, after = code.fork(condition)
            ended = [] if condition is True else [_Path(after, self.names)]
            self._enter(body, self.names)
            begin()
            self._run(node.body)
            self._join([*self._leave(), *self._continues])
            paths = [start, *self._leave()]
            if (wider := _widened(forms, paths[-1].names)) == forms:
                break
            forms = wider
            del code.blocks[blocks:], self._returns[returns:]
        for name, registers in phis.items():
            rows = [code.parts_in(path.block, path.names[name], forms[name]) for path in paths]
            for register, *column in zip(registers, *rows, strict=True):
                head.lines.insert(0, f"{register.name} = {phi([p.block for p in paths], column)}")
        paths[-1].block.end = f"br label %{head.label}"
        breaks, (self._breaks, self._continues) = self._breaks, outer
        self._join(ended)
        self._run(node.orelse)
        self._join([*self._leave(), *breaks])


def _widened(forms: dict[str, Form], names: dict[str, Value]) -> dict[str, Form]:
    wider = {}
    for name, form in forms.items():
        with suppress(KeyError, KernelError):
            wider[name] = common_form(form, form_of(names[name]))
    return wider


@cache
def _assigned(loop: ast.AST) -> tuple[str, ...]:
    names = (node for node in ast.walk(loop) if isinstance(node, ast.Name))
    return tuple(dict.fromkeys(node.id for node in names if isinstance(node.ctx, ast.Store)))
