"""What a name stands for while a kernel is translated.

A number that is known by then is a Python number, and any other is a `Register`. Tuples, modules
and functions are themselves, and leave nothing in the machine code.
"""

import struct
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

LANES = 8
BOOL, INT, FLOAT, VECTOR, POINTER = "i1", "i64", "double", f"<{LANES} x double>", "ptr"
NUMBERS = (BOOL, INT, FLOAT)  # Each can hold those before it.

Value = Any
Form = Any  # A value's type: one of the kinds above, or one of the records below.


class KernelError(TypeError):
    """A kernel does something that cannot be compiled."""


@dataclass(frozen=True, slots=True)
class Register:
    kind: str
    name: str


@dataclass(frozen=True, slots=True)
class Array:
    dtype: np.dtype
    data: Register
    shape: tuple[Value, ...]
    strides: tuple[Value, ...]  # In elements.


class ArrayForm(NamedTuple):
    dtype: np.dtype
    ndim: int
    packed: bool  # Whether the last stride is 1.


class TupleForm(NamedTuple):
    cls: type
    members: tuple[Form, ...]


class StoredForm(NamedTuple):
    form: TupleForm


@dataclass(frozen=True, slots=True)
class Stored:
    """A tuple among the kernel's arguments. It stays in their words, and is passed by address."""

    form: TupleForm
    base: Register
    offset: int


@dataclass(frozen=True, slots=True)
class Fixed:
    """The form of a value that is not data, such as None."""

    value: Any


def form_of(value: Value) -> Form:
    if isinstance(value, Register):
        return value.kind
    if isinstance(value, int | float):
        return BOOL if isinstance(value, bool) else INT if isinstance(value, int) else FLOAT
    if isinstance(value, Array):
        return ArrayForm(value.dtype, len(value.shape), value.strides[-1:] == (1,))
    if isinstance(value, tuple):
        return TupleForm(type(value), tuple(map(form_of, value)))
    return StoredForm(value.form) if isinstance(value, Stored) else Fixed(value)


def common_form(a: Form, b: Form) -> Form:
    """The form that can hold values of both."""
    if a == b:
        return a
    if a in NUMBERS and b in NUMBERS:
        return max(a, b, key=NUMBERS.index)
    if isinstance(a, ArrayForm) and isinstance(b, ArrayForm) and a[:2] == b[:2]:
        return a._replace(packed=False)
    a, b = (each.form if isinstance(each, StoredForm) else each for each in (a, b))
    if isinstance(a, TupleForm) and isinstance(b, TupleForm) and len(a.members) == len(b.members):
        members = tuple(map(common_form, a.members, b.members))
        return TupleForm(a.cls if a.cls is b.cls else tuple, members)
    raise KernelError(f"one value would be both {a} and {b}")


@cache
def kinds_in(form: Form) -> tuple[str, ...]:
    """The registers that hold a value of this form, which are also its words as an argument."""
    if isinstance(form, ArrayForm):
        return (POINTER, *[INT] * (2 * form.ndim - form.packed))
    if isinstance(form, TupleForm):
        return tuple(kind for member in form.members for kind in kinds_in(member))
    if isinstance(form, Fixed):
        return ()
    return (POINTER,) if isinstance(form, StoredForm) else (form,)


def assemble(form: Form, parts: Any) -> Value:
    """A value from an iterator over its registers."""
    if isinstance(form, ArrayForm):
        data, *sizes = (next(parts) for _ in kinds_in(form))
        strides = (*sizes[form.ndim :], *[1] * form.packed)
        return Array(form.dtype, data, tuple(sizes[: form.ndim]), strides)
    if isinstance(form, TupleForm):
        return tuple.__new__(form.cls, [assemble(member, parts) for member in form.members])
    if isinstance(form, Fixed):
        return form.value
    return Stored(form.form, next(parts), 0) if isinstance(form, StoredForm) else next(parts)


def text(value: Value) -> str:
    """A number or a register as LLVM writes it."""
    if isinstance(value, Register):
        return value.name
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str((value + 2**63) % 2**64 - 2**63)
    return "0x" + struct.pack(">d", value).hex()


def typed(value: Value) -> str:
    return f"{form_of(value)} {text(value)}"
