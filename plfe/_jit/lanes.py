"""Eight float64 values as one Numba type, so that kernels choose their own vectorisation.

LLVM maps the type onto whatever the processor has. The order of every sum is fixed by the source,
which is what makes a patch's result independent of the block that it was cut from.
Arrays are addressed by flat offset and must be C-contiguous. Nothing checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from plfe._jit.numba_internals import cgutils, processor_features
from plfe.arrays import Floats

# Callers do not pass the typing context that each definition below takes first.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

LANES = 8
Lanes = Any  # How annotations name the type; it exists only inside kernels.
# AVX-512 has masks, and can hold many vectors at once. Neither ever changes a result.
AVX512 = "+avx512f" in processor_features()

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="plfe_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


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


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _declared(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    return _declared(builder, f"{name}.v8f64", _VECTOR, list(arguments))


def _mask(builder: Any, bits: Any) -> Any:
    if AVX512:
        low = builder.trunc(bits, ir.IntType(LANES))
        return builder.bitcast(low, ir.VectorType(ir.IntType(1), LANES))
    # Other processors read a mask from the lanes' signs, and LLVM would set those one at a time.
    words = ir.VectorType(_INT32, LANES)
    spread = builder.insert_element(words(None), builder.trunc(bits, _INT32), _INT32(0))
    signs = builder.shl(
        _shuffle(builder, spread, [0] * LANES), words([31 - k for k in range(LANES)])
    )
    return builder.icmp_signed("<", signs, words(None))


def _exchange(builder: Any, first: Any, second: Any, bit: int, which: int) -> Any:
    """One of two vectors, once `which` of the two is swapped with a `bit` of the lane's index."""
    order = [(lane & ~bit | which * bit) + LANES * bool(lane & bit) for lane in range(LANES)]
    return _shuffle(builder, first, order, second)


def _shuffle(builder: Any, vector: Any, order: list[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, LANES), order)
    return builder.shuffle_vector(vector, second or vector, mask)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT32(0))
    return _shuffle(builder, first, [0] * LANES)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _splat(builder, args[0])


@intrinsic
def peek(typing: Any, array: Any, offset: Any) -> Any:
    """The one element at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return array.dtype(array, types.intp), emit


@intrinsic
def poke(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Set the one element at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]))

    return types.void(array, types.intp, array.dtype), emit


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def load_where(typing: Any, array: Any, offset: Any, bits: Any) -> Any:
    """Load the lanes whose bit is set, and read no others. Those are zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, array, *args[:2]), _VECTOR.as_pointer()
        )
        arguments = [address, _INT32(8), _mask(builder, args[2]), _VECTOR(None)]
        return _declared(builder, "masked.load.v8f64.p0", _VECTOR, arguments)

    return _lanes(array, types.intp, types.int64), emit


@intrinsic
def store_where(typing: Any, array: Any, offset: Any, vector: Any, bits: Any) -> Any:
    """Store the lanes whose bit is set, in the array's own precision, and touch no others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = ir.VectorType(context.get_data_type(array.dtype), LANES)
        value = args[2] if stored == _VECTOR else builder.fptrunc(args[2], stored)
        address = builder.bitcast(_address(context, builder, array, *args[:2]), stored.as_pointer())
        low = builder.trunc(args[3], ir.IntType(LANES))
        # Without AVX-512, a masked store can cost as much as ten plain ones.
        plain = cgutils.false_bit if AVX512 else builder.icmp_signed("==", low, low.type(-1))
        with builder.if_else(plain, likely=True) as (whole, part):
            with whole:
                builder.store(value, address, align=4)
            with part:
                name = f"masked.store.v8f{array.dtype.bitwidth}.p0"
                arguments = [value, address, _INT32(4), _mask(builder, args[3])]
                _declared(builder, name, ir.VoidType(), arguments)

    return types.void(array, types.intp, _lanes, types.int64), emit


@intrinsic
def only(typing: Any, vector: Any, bits: Any) -> Any:
    """Zero the lanes whose bit is not set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_mask(builder, args[1]), args[0], _VECTOR(None))

    return _lanes(_lanes, types.int64), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", *args)

    return _lanes(_lanes, _lanes, _lanes), emit


@intrinsic
def root(typing: Any, vector: Any, least: Any) -> Any:
    """√max(vector, least)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "sqrt", _call(builder, "maxnum", args[0], _splat(builder, args[1])))

    return _lanes(_lanes, types.float64), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in (4, 2, 1):
            partner = _shuffle(builder, value, [lane ^ step for lane in range(LANES)])
            value = builder.fadd(value, partner)
        return builder.extract_element(value, _INT32(0))

    return types.float64(_lanes), emit


@intrinsic
def totals(typing: Any, vectors: Any) -> Any:
    """The sums of a tuple of LANES vectors, one in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0])
        for bit in (1, 2, 4):
            rows = [
                builder.fadd(*(_exchange(builder, *pair, bit, which) for which in (0, 1)))
                for pair in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return _lanes(types.UniTuple(_lanes, LANES)), emit


@intrinsic
def transpose(typing: Any, source: Any, source_layout: Any, target: Any, target_layout: Any) -> Any:
    """Copy a square of LANES × LANES, turning rows into columns. A layout is (offset, pitch)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(array_type: Any, array: Any, layout: Any, index: int) -> Any:
            at, pitch = cgutils.unpack_tuple(builder, layout)
            offset = builder.add(at, builder.mul(pitch, pitch.type(index)))
            address = _address(context, builder, array_type, array, offset)
            return builder.bitcast(address, _VECTOR.as_pointer())

        rows = [builder.load(row(source, args[0], args[1], k), align=8) for k in range(LANES)]
        for bit in (1, 2, 4):
            rows = [
                _exchange(builder, rows[index & ~bit], rows[index | bit], bit, bool(index & bit))
                for index in range(LANES)
            ]
        for index, vector in enumerate(rows):
            builder.store(vector, row(target, args[2], args[3], index), align=8)

    layout = types.UniTuple(types.intp, 2)
    return types.void(source, layout, target, layout), emit


@intrinsic
def backwards(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(reversed(range(LANES))))

    return _lanes(_lanes), emit


@intrinsic
def every_other(typing: Any, low: Any, high: Any) -> Any:
    """The even lanes of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(range(0, 2 * LANES, 2)), args[1])

    return _lanes(_lanes, _lanes), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring in the cache line that is about to be used. Any offset is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        _declared(builder, "prefetch.p0", ir.VoidType(), [address, *map(_INT32, (1, 3, 1))])

    return types.void(array, types.intp), emit


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _lanes(_lanes, _lanes), emit

    @overload(function, jit_options={"forceinline": True})
    def on_lanes(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == _lanes and b == _lanes else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
