"""What Python and a compiled kernel agree on: its arguments and results, as words of 64 bits."""

import struct
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from plfe._jit.compiler.values import BOOL, FLOAT, INT, ArrayForm, Fixed, Form, TupleForm

ENTRY = "kernel"
MOST_RESULTS = 8
#: Where a decorator notes a function's `Part`.
PART_ATTRIBUTE = "kernel_part"


class Part(NamedTuple):
    """How a function becomes part of a kernel, and the lines of its file when it was imported."""

    inlined: bool
    lines: list[str]


@lru_cache(maxsize=4096)  # A gridded kernel takes a hundred arrays, and mostly the same shapes.
def _layout(
    dtype: np.dtype, shape: tuple[int, ...], strides: tuple[int, ...]
) -> tuple[ArrayForm, tuple[int, ...]]:
    """An array's form, and its words after its address."""
    is_empty, size = 0 in shape, dtype.itemsize
    if not is_empty and any(n > 1 and step % size for n, step in zip(shape, strides, strict=True)):
        raise TypeError("A kernel cannot take an array whose strides split its elements.")
    steps = [stride // size for stride in strides]
    packed = steps[-1] == 1 or shape[-1] <= 1 or is_empty
    return ArrayForm(dtype, len(shape), packed), (*shape, *steps[: len(shape) - packed])


def flatten(value: Any, words: list[int]) -> Form:
    """Add an argument to `words`, in the order of `kinds_in`, and return its form."""
    if isinstance(value, np.ndarray) and value.ndim:
        form, sizes = _layout(value.dtype, value.shape, value.strides)
        words.append(value.ctypes.data)
        words += sizes
        return form
    if isinstance(value, tuple):
        return TupleForm(type(value), tuple([flatten(member, words) for member in value]))
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, int):
        words.append(value)
        return BOOL if isinstance(value, bool) else INT
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
        return FLOAT
    if value is None:
        return Fixed(None)
    raise TypeError(f"A kernel cannot take a {type(value).__name__}.")


def results(kinds: str | list[str] | None, words: Any) -> Any:
    """What a kernel has returned in `words`."""
    if kinds is None:
        return None
    listed = [kinds] if isinstance(kinds, str) else kinds
    numbers = struct.unpack_from("".join("d" if kind == FLOAT else "q" for kind in listed), words)
    found = tuple(bool(n) if kind == BOOL else n for kind, n in zip(listed, numbers, strict=True))
    return found[0] if isinstance(kinds, str) else found


def described(form: Form) -> Any:
    """A form as plain data, which names the fields of its tuples."""
    if isinstance(form, TupleForm):
        return getattr(form.cls, "_fields", ()), [described(member) for member in form.members]
    return repr(form)
