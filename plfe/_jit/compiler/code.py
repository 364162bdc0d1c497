"""The LLVM text of one function as it is written, and how values pass between its blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from plfe._jit.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    NUMBERS,
    POINTER,
    ArrayForm,
    Fixed,
    Form,
    KernelError,
    Register,
    Stored,
    StoredForm,
    TupleForm,
    Value,
    assemble,
    common_form,
    form_of,
    kinds_in,
    text,
    typed,
)

_CONVERSIONS = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}


@dataclass(eq=False)
class BasicBlock:
    label: str
    lines: list[str] = field(default_factory=list)
    end: str = "unreachable"


class Code:
    """One function. `declarations` is shared by all those of a kernel."""

    def __init__(self, kinds: Sequence[str], declarations: dict[str, str]) -> None:
        self.parameters = [Register(kind, f"%p{index}") for index, kind in enumerate(kinds)]
        self.declarations = declarations
        self.blocks: list[BasicBlock] = []
        self._count = 0
        self._words: dict[tuple[Register, int], Register] = {}
        self.entry = self.new_block()
        self.block = self.new_block()
        self.entry.end = f"br label %{self.block.label}"

    def register(self, kind: str) -> Register:
        self._count += 1
        return Register(kind, f"%v{self._count}")

    def new_block(self) -> BasicBlock:
        self._count += 1
        self.blocks.append(BasicBlock(f"b{self._count}"))
        return self.blocks[-1]

    def emit(self, kind: str, instruction: str, block: BasicBlock | None = None) -> Register:
        result = self.register(kind)
        line = instruction if kind == "void" else f"{result.name} = {instruction}"
        (block or self.block).lines.append(line)
        return result

    def call(self, kind: str, name: str, *arguments: Value) -> Register:
        """Call one of LLVM's intrinsics, or a function of the C library."""
        kinds = ", ".join(map(form_of, arguments))
        self.declarations[name] = f"declare {kind} @{name}({kinds})"
        return self.emit(kind, f"call {kind} @{name}({', '.join(map(typed, arguments))})")

    def body(self) -> str:
        return "\n".join("\n".join([f"{b.label}:", *b.lines, b.end]) for b in self.blocks)

    def convert(self, value: Value, kind: str) -> Value:
        """A number as another kind. As in Python, all but zero is true, and `int` truncates."""
        if (own := form_of(value)) == kind:
            return value
        if own not in NUMBERS or kind not in NUMBERS:
            raise KernelError(f"{own} is not {kind}")
        if not isinstance(value, Register):
            return (bool, int, float)[NUMBERS.index(kind)](value)
        if kind == BOOL:
            test = "icmp ne {}, 0" if own == INT else "fcmp une {}, 0.0"
            return self.emit(BOOL, test.format(typed(value)))
        if own == FLOAT:  # NaN gives some integer, where LLVM would be free to do anything.
            whole = self.emit(INT, f"fptosi {typed(value)} to i64")
            return self.emit(INT, f"freeze {typed(whole)}")
        return self.emit(kind, f"{_CONVERSIONS[own, kind]} {typed(value)} to {kind}")

    def member(self, stored: Stored, index: int) -> Value:
        members = stored.form.members
        offset = stored.offset + sum(len(kinds_in(m)) for m in members[: index % len(members)])
        return self.read(members[index], stored.base, offset)

    def read(self, form: Form, base: Register, offset: Value) -> Value:
        """The argument that starts `offset` words from `base`."""
        if isinstance(offset, Register):
            base, offset = self._word_address(base, offset), 0
        if isinstance(form, TupleForm):
            return Stored(form, base, offset)
        words = (self._word(kind, base, offset + k) for k, kind in enumerate(kinds_in(form)))
        return assemble(form, words)

    def _word_address(self, base: Register, offset: Value, block: BasicBlock | None = None) -> Any:
        return self.emit(POINTER, f"getelementptr i64, {typed(base)}, {typed(offset)}", block)

    def _word(self, kind: str, base: Register, offset: int) -> Register:
        """Arguments never change, so those at a known place are read once, on entry."""
        if known := self._words.get((base, offset)):
            return known
        block = self.entry if base in self.parameters else self.block
        address, stored = self._word_address(base, offset, block), INT if kind == BOOL else kind
        word = self.emit(stored, f"load {stored}, {typed(address)}, !invariant.load !{{}}", block)
        if kind == BOOL:
            word = self.emit(BOOL, f"icmp ne {typed(word)}, 0", block)
        if block is self.entry:
            self._words[base, offset] = word
        return word

    def items(self, value: Value) -> tuple[Value, ...]:
        if isinstance(value, Stored):
            return tuple(self.member(value, k) for k in range(len(value.form.members)))
        if not isinstance(value, tuple):
            raise KernelError(f"{form_of(value)} is not a tuple")
        return value

    def parts(self, value: Value, form: Form) -> list[Value]:
        """The registers of a value in some form that can hold it. `assemble` is the inverse."""
        if isinstance(form, ArrayForm):
            return [value.data, *value.shape, *value.strides[: form.ndim - form.packed]]
        if isinstance(form, TupleForm):
            pairs = zip(self.items(value), form.members, strict=True)
            return [part for pair in pairs for part in self.parts(*pair)]
        if isinstance(form, StoredForm):
            return [self._word_address(value.base, value.offset)]
        return [] if isinstance(form, Fixed) else [self.convert(value, form)]

    def parts_in(self, block: BasicBlock, value: Value, form: Form) -> list[Value]:
        current, self.block = self.block, block
        parts, self.block = self.parts(value, form), current
        return parts

    def select(self, condition: Value, chosen: Value, other: Value) -> Value:
        if not isinstance(condition, Register):
            return chosen if condition else other
        form = common_form(form_of(chosen), form_of(other))
        parts = [
            self.emit(form_of(a), f"select {typed(condition)}, {typed(a)}, {typed(b)}")
            for a, b in zip(self.parts(chosen, form), self.parts(other, form), strict=True)
        ]
        return assemble(form, iter(parts))

    def fork(self, condition: Register) -> tuple[BasicBlock, BasicBlock]:
        yes, no = self.new_block(), self.new_block()
        self.block.end = f"br {typed(condition)}, label %{yes.label}, label %{no.label}"
        return yes, no

    def meet(self, blocks: Sequence[BasicBlock]) -> None:
        """Go on in a new block, to which all of `blocks` lead."""
        self.block = self.new_block()
        for block in blocks:
            block.end = f"br label %{self.block.label}"

    def merge(self, blocks: Sequence[BasicBlock], values: Sequence[Value]) -> Value:
        """Just after `meet`: the value that came from whichever block was left."""
        if all(value is values[0] for value in values):
            return values[0]
        form = reduce(common_form, map(form_of, values))
        rows = [self.parts_in(*pair, form) for pair in zip(blocks, values, strict=True)]
        merged = [
            column[0]
            if len({*map(text, column)}) == 1
            else self.emit(form_of(column[0]), phi(blocks, column))
            for column in zip(*rows, strict=True)
        ]
        return assemble(form, iter(merged))

    def either(self, test: Value, chosen: Callable[[], Value], other: Callable[[], Value]) -> Value:
        """Evaluate only one of two expressions."""
        if not isinstance(condition := self.convert(test, BOOL), Register):
            return chosen() if condition else other()
        ends, values = [], []
        for self.block, evaluate in zip(self.fork(condition), (chosen, other), strict=True):  # noqa: B020
            values.append(evaluate())
            ends.append(self.block)
        self.meet(ends)
        return self.merge(ends, values)

    def repeat(self, count: Value, body: Callable[[Register], None]) -> None:
        """A loop that carries nothing but its counter."""
        before, counter = self.block, self.register(INT)
        self.meet([before])
        head = self.block
        self.block, after = self.fork(self.emit(BOOL, f"icmp slt {typed(counter)}, {text(count)}"))
        body(counter)
        following = self.emit(INT, f"add {typed(counter)}, 1")
        head.lines.insert(0, f"{counter.name} = {phi([before, self.block], [0, following])}")
        self.block.end, self.block = f"br label %{head.label}", after


def phi(blocks: Sequence[BasicBlock], values: Sequence[Value]) -> str:
    pairs = (f"[{text(v)}, %{block.label}]" for block, v in zip(blocks, values, strict=True))
    return f"phi {form_of(values[0])} {', '.join(pairs)}"
