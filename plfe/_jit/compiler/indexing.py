"""Subscripts of arrays and tuples, as in NumPy and Python. No index is checked against a bound."""

import math
import operator
from dataclasses import replace

import numpy as np

from plfe._jit.compiler.arithmetic import add, binary, compare, extreme, multiply, subtract
from plfe._jit.compiler.code import Code
from plfe._jit.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    POINTER,
    Array,
    KernelError,
    Register,
    Stored,
    Value,
    form_of,
    kinds_in,
    text,
    typed,
)

_ELEMENTS = ("i8", "i16", "i32", "i64", "float", "double")
_MOST_LOCAL_BYTES = 2**15  # A thread's stack may be small.

# Arrays of different types never overlap, so a store of floats leaves integers in their registers.
ALIAS_RULES = "\n".join(
    f'!{2 * k} = !{{!"{name}", !{{!"elements"}}}}\n!{2 * k + 1} = !{{!{2 * k}, !{2 * k}, i64 0}}'
    for k, name in enumerate(_ELEMENTS)
)


def element_type(dtype: np.dtype) -> str:
    if dtype.kind not in "biuf" or not dtype.isnative or dtype.name in ("uint64", "float16"):
        raise KernelError(f"an array of {dtype} cannot be used")
    floats = {4: "float", 8: "double"}
    return floats[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"


def address(code: Code, array: Array, offset: Value) -> Register:
    if (offset := code.convert(offset, INT)) == 0:
        return array.data
    element = element_type(array.dtype)
    return code.emit(POINTER, f"getelementptr {element}, {typed(array.data)}, {typed(offset)}")


def access(code: Code, array: Array, offset: Value) -> str:
    """The end of an instruction that loads or stores at a flat offset.

    An array that has come over a network may start at any byte.
    """
    rule = 2 * _ELEMENTS.index(element_type(array.dtype)) + 1
    return f"{typed(address(code, array, offset))}, align 1, !tbaa !{rule}"


def load_element(code: Code, array: Array, offset: Value) -> Value:
    element = element_type(array.dtype)
    value = code.emit(element, f"load {element}, {access(code, array, offset)}")
    if element in (INT, FLOAT):
        return value
    if array.dtype.kind == "b":
        return code.emit(BOOL, f"icmp ne {typed(value)}, 0")
    widen, kind = {"f": ("fpext", FLOAT), "i": ("sext", INT), "u": ("zext", INT)}[array.dtype.kind]
    return code.emit(kind, f"{widen} {typed(value)} to {kind}")


def store_element(code: Code, array: Array, offset: Value, value: Value) -> None:
    element, kind = element_type(array.dtype), {"b": BOOL, "f": FLOAT}.get(array.dtype.kind, INT)
    value = code.convert(value, kind)
    if element != kind:
        narrow = {BOOL: "zext", INT: "trunc", FLOAT: "fptrunc"}[kind]
        value = code.emit(element, f"{narrow} {typed(value)} to {element}")
    code.emit("void", f"store {typed(value)}, {access(code, array, offset)}")


def view(code: Code, array: Array, index: Value) -> Array:
    """The part of an array at an index. One element is an array with no dimensions."""
    keys = code.items(index) if isinstance(index, tuple | Stored) else (index,)
    if not isinstance(array, Array) or len(keys) > len(array.shape):
        raise KernelError(f"{form_of(array)} does not take {len(keys)} indices")
    offset, shape, strides = 0, [], []
    for key, size, stride in zip(keys, array.shape, array.strides, strict=False):
        if isinstance(key, slice):
            if key.step is not None:
                raise KernelError("a slice cannot have a step")
            first = 0 if key.start is None else _bound(code, key.start, size)
            stop = size if key.stop is None else _bound(code, key.stop, size)
            shape.append(extreme(code, operator.gt, subtract(code, stop, first), 0))
            strides.append(stride)
        else:
            first = _from_start(code, key, size)
        offset = add(code, offset, multiply(code, first, stride))
    shape, strides = [*shape, *array.shape[len(keys) :]], [*strides, *array.strides[len(keys) :]]
    return Array(array.dtype, address(code, array, offset), tuple(shape), tuple(strides))


def _from_start(code: Code, index: Value, size: Value) -> Value:
    if form_of(index) not in (BOOL, INT):
        raise KernelError(f"{form_of(index)} is not an index")
    index = code.convert(index, INT)
    if isinstance(index, int) and index >= 0:
        return index
    return code.select(compare(code, operator.lt, index, 0), add(code, index, size), index)


def _bound(code: Code, index: Value, size: Value) -> Value:
    inside = extreme(code, operator.gt, _from_start(code, index, size), 0)
    return extreme(code, operator.lt, inside, size)


def item(code: Code, value: Value, index: Value) -> Value:
    if isinstance(value, Array):
        return contents(code, view(code, value, index))
    if not isinstance(index, Register):
        if isinstance(value, Stored) and isinstance(index, int):
            return code.member(value, index)
        return code.items(value)[index]
    index = _from_start(code, index, length(code, value))
    if isinstance(value, Stored) and len({*value.form.members}) == 1:
        form = value.form.members[0]
        offset = add(code, value.offset, multiply(code, index, len(kinds_in(form))))
        return code.read(form, value.base, offset)
    chosen, *others = code.items(value)
    for place, other in enumerate(others, 1):
        chosen = code.select(compare(code, operator.eq, index, place), other, chosen)
    return chosen


def contents(code: Code, part: Array) -> Value:
    return part if part.shape else load_element(code, part, 0)


def length(code: Code, value: Value) -> Value:
    if isinstance(value, Array):
        return value.shape[0]
    return len(value.form.members if isinstance(value, Stored) else code.items(value))


def fill(code: Code, part: Array, value: Value) -> None:
    """Set a view to a number, or to an array of its own shape that does not overlap it."""
    if not part.shape:
        store_element(code, part, 0, value)
        return
    if isinstance(value, Array) and len(value.shape) != len(part.shape):
        raise KernelError("only a number can be broadcast")

    def fill_row(index: Register) -> None:
        own = item(code, value, index) if isinstance(value, Array) else value
        fill(code, view(code, part, index), own)

    code.repeat(part.shape[0], fill_row)


def local_array(code: Code, shape: Value, dtype: Value = float, zeroed: bool = False) -> Array:
    """A small array on the stack. Each call in the source has one, which lasts for the kernel."""
    shape, dtype = shape if isinstance(shape, tuple) else (shape,), np.dtype(dtype)
    known = all(isinstance(size, int) for size in shape)
    if not known or math.prod(shape) * dtype.itemsize > _MOST_LOCAL_BYTES:
        raise KernelError("only small arrays of a constant shape can be made; pass this one in")
    room = f"alloca [{text(math.prod(shape))} x {element_type(dtype)}]"
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    array = Array(dtype, code.emit(POINTER, room, code.entry), shape, strides)
    if zeroed:
        fill(code, replace(array, shape=(math.prod(shape),), strides=(1,)), 0)
    return array


def attribute(code: Code, value: Value, name: str) -> Value:
    if isinstance(value, Stored) and name in getattr(value.form.cls, "_fields", ()):
        return code.member(value, value.form.cls._fields.index(name))  # type: ignore[attr-defined]
    if isinstance(value, Array) and name in ("shape", "size"):
        size = 1
        for along in value.shape if name == "size" else ():
            size = binary(code, operator.mul, size, along)
        return size if name == "size" else value.shape
    if isinstance(value, Array | Stored | Register) or not hasattr(value, name):
        raise KernelError(f"{name} is not an attribute that a kernel can use")
    return getattr(value, name)
