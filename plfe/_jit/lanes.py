"""Eight float64 values as one type, so that kernels choose their own vectorisation.

LLVM maps the type onto whatever the processor has. The order of every sum is fixed by the source,
which is what makes a patch's result independent of the block that it was cut from.
Arrays are addressed by flat offset and must be C-contiguous. Nothing checks bounds.

Each intrinsic emits its own code. Kernels call it without the first argument.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from plfe._jit.compiler import indexing
from plfe._jit.compiler.arithmetic import add
from plfe._jit.compiler.code import Code
from plfe._jit.compiler.library import intrinsic
from plfe._jit.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    LANES,
    VECTOR,
    Array,
    KernelError,
    Register,
    Value,
    typed,
)
from plfe._jit.machine import PROCESSOR
from plfe.arrays import Floats

Lanes = Any  # How annotations name the type; it exists only inside kernels.
# AVX-512 has masks, and can hold many vectors at once. Neither ever changes a result.
AVX512 = PROCESSOR[0] == "x86-64-v4"

_MASK, _WORDS = f"<{LANES} x i1>", f"<{LANES} x i32>"
_ZEROS = Register(VECTOR, "zeroinitializer")


def aligned_empty(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.empty(size + LANES)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)


def aligned_zeros(*shape: int) -> Floats:
    zeros = aligned_empty(*shape)
    zeros.fill(0)
    return zeros


def _word(number: int) -> Register:
    return Register("i32", str(number))


def _words(numbers: Iterable[int]) -> str:
    return f"<{', '.join(f'i32 {number}' for number in numbers)}>"


def _stored_kind(array: Array) -> str:
    if array.dtype.kind != "f":
        raise KernelError(f"lanes hold floats, and the array is {array.dtype}")
    return f"<{LANES} x {indexing.element_type(array.dtype)}>"


def _shuffle(code: Code, vector: Lanes, order: Iterable[int], second: Lanes = None) -> Lanes:
    both = f"{typed(vector)}, {typed(second or vector)}"
    return code.emit(vector.kind, f"shufflevector {both}, {_WORDS} {_words(order)}")


def _spread(code: Code, kind: str, value: Value) -> Lanes:
    first = code.emit(kind, f"insertelement {kind} poison, {typed(value)}, i32 0")
    return _shuffle(code, first, [0] * LANES)


def _mask(code: Code, bits: Value) -> Register:
    if AVX512:
        low = code.emit("i8", f"trunc {typed(code.convert(bits, INT))} to i8")
        return code.emit(_MASK, f"bitcast {typed(low)} to {_MASK}")
    # Other processors read a mask from the lanes' signs, and LLVM would set those one at a time.
    word = code.emit("i32", f"trunc {typed(code.convert(bits, INT))} to i32")
    shifts = _words(31 - lane for lane in range(LANES))
    signs = code.emit(_WORDS, f"shl {typed(_spread(code, _WORDS, word))}, {shifts}")
    return code.emit(_MASK, f"icmp slt {typed(signs)}, zeroinitializer")


def _exchange(code: Code, first: Lanes, second: Lanes, bit: int, which: int) -> Lanes:
    """One of two vectors, once `which` of the two is swapped with a `bit` of the lane's index."""
    order = [(lane & ~bit | which * bit) + LANES * bool(lane & bit) for lane in range(LANES)]
    return _shuffle(code, first, order, second)


def _of_doubles(array: Array) -> Array:
    if array.dtype != np.float64:
        raise KernelError(f"lanes are float64, and the array is {array.dtype}")
    return array


@intrinsic
def unrolled(code: Code, count: int) -> tuple[int, ...]:
    """`range` of a constant, for a loop whose body is to be compiled once for each number."""
    return tuple(range(count))


@intrinsic
def splat(code: Code, value: Value) -> Lanes:
    """One number in every lane."""
    return _spread(code, VECTOR, code.convert(value, FLOAT))


@intrinsic
def peek(code: Code, array: Array, offset: Value) -> Value:
    """The one element at a flat offset."""
    return indexing.load_element(code, array, offset)


@intrinsic
def poke(code: Code, array: Array, offset: Value, value: Value) -> None:
    """Set the one element at a flat offset."""
    indexing.store_element(code, array, offset, value)


@intrinsic
def load(code: Code, array: Array, offset: Value) -> Lanes:
    return code.emit(VECTOR, f"load {VECTOR}, {indexing.access(code, _of_doubles(array), offset)}")


@intrinsic
def store(code: Code, array: Array, offset: Value, vector: Lanes) -> None:
    code.emit("void", f"store {typed(vector)}, {indexing.access(code, _of_doubles(array), offset)}")


@intrinsic
def load_where(code: Code, array: Array, offset: Value, bits: Value) -> Lanes:
    """Load the lanes whose bit is set, in either precision, and read no others. Those are zero."""
    kind, at = _stored_kind(array), indexing.address(code, array, offset)
    name, zeros = f"llvm.masked.load.v8f{8 * array.dtype.itemsize}.p0", Register(kind, _ZEROS.name)
    vector = code.call(kind, name, at, _word(1), _mask(code, bits), zeros)
    return vector if kind == VECTOR else code.emit(VECTOR, f"fpext {typed(vector)} to {VECTOR}")


@intrinsic
def finite_bits(code: Code, array: Array, offset: Value) -> Value:
    """A bit for each of the LANES elements from an offset on, set if it is finite."""
    kind = _stored_kind(array)
    vector = code.emit(kind, f"load {kind}, {indexing.access(code, array, offset)}")
    gaps = code.emit(kind, f"fsub {typed(vector)}, {vector.name}")
    finite = code.emit(_MASK, f"fcmp ord {typed(gaps)}, zeroinitializer")
    return code.emit(INT, f"zext {typed(code.emit('i8', f'bitcast {typed(finite)} to i8'))} to i64")


@intrinsic
def store_where(code: Code, array: Array, offset: Value, vector: Lanes, bits: Value) -> None:
    """Store the lanes whose bit is set, in the array's own precision, and touch no others."""
    if (kind := _stored_kind(array)) != VECTOR:
        vector = code.emit(kind, f"fptrunc {typed(vector)} to {kind}")

    def whole() -> None:
        code.emit("void", f"store {typed(vector)}, {indexing.access(code, array, offset)}")

    def part() -> None:
        name = f"llvm.masked.store.v8f{8 * array.dtype.itemsize}.p0"
        at = indexing.address(code, array, offset)
        code.call("void", name, vector, at, _word(1), _mask(code, bits))

    # Without AVX-512, a masked store can cost as much as ten plain ones.
    low = code.emit("i8", f"trunc {typed(code.convert(bits, INT))} to i8")
    full = code.call(BOOL, "llvm.expect.i1", code.emit(BOOL, f"icmp eq {typed(low)}, -1"), True)
    code.either(not AVX512 and full, whole, part)


@intrinsic
def only(code: Code, vector: Lanes, bits: Value) -> Lanes:
    """Zero the lanes whose bit is not set."""
    return code.select(_mask(code, bits), vector, _ZEROS)


@intrinsic
def where_below(code: Code, a: Lanes, b: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    """`chosen` in the lanes where a < b, and `other` in the rest."""
    return code.select(code.emit(_MASK, f"fcmp olt {typed(a)}, {b.name}"), chosen, other)


@intrinsic
def fma(code: Code, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a·b + c."""
    return code.call(VECTOR, "llvm.fmuladd.v8f64", a, b, c)


@intrinsic
def root(code: Code, vector: Lanes, least: Value) -> Lanes:
    """√max(vector, least)."""
    limited = code.call(VECTOR, "llvm.maxnum.v8f64", vector, splat(code, least))
    return code.call(VECTOR, "llvm.sqrt.v8f64", limited)


@intrinsic
def total(code: Code, vector: Lanes) -> Value:
    """The sum of the lanes."""
    for bit in (4, 2, 1):
        vector = add(code, vector, _shuffle(code, vector, [lane ^ bit for lane in range(LANES)]))
    return code.emit(FLOAT, f"extractelement {typed(vector)}, i32 0")


@intrinsic
def totals(code: Code, vectors: tuple[Lanes, ...]) -> Lanes:
    """The sums of a tuple of LANES vectors, one in each lane."""
    for bit in (1, 2, 4):
        vectors = tuple(
            add(code, *(_exchange(code, *pair, bit, which) for which in (0, 1)))
            for pair in zip(vectors[::2], vectors[1::2], strict=True)
        )
    return vectors[0]


@intrinsic
def transposed(code: Code, rows: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """The columns of a tuple of LANES rows."""
    for bit in (1, 2, 4):
        rows = tuple(
            _exchange(code, rows[index & ~bit], rows[index | bit], bit, bool(index & bit))
            for index in range(LANES)
        )
    return rows


@intrinsic
def prefetch(code: Code, array: Array, offset: Value) -> None:
    """Start to bring in the cache line that is about to be used. Any offset is safe."""
    at = indexing.address(code, array, offset)
    code.call("void", "llvm.prefetch.p0", at, *map(_word, (1, 3, 1)))
