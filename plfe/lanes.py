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
from numba.core import cgutils
from numba.extending import models, overload, register_model

from plfe.arrays import Floats

# Callers do not pass the typing context that each definition below takes first.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

LANES = 8
Lanes = Any  # How annotations name the type; it exists only inside kernels.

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


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64")
    return builder.call(function, arguments)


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
def store_where(typing: Any, array: Any, offset: Any, vector: Any, bits: Any) -> Any:
    """Store the lanes whose bit is set, in the array's own precision, and touch no others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = ir.VectorType(context.get_data_type(array.dtype), LANES)
        value = args[2] if stored == _VECTOR else builder.fptrunc(args[2], stored)
        address = _address(context, builder, array, *args[:2])
        low = builder.trunc(args[3], ir.IntType(LANES))
        with builder.if_else(builder.icmp_unsigned("==", low, low.type(255))) as (whole, part):
            with whole:
                builder.store(value, builder.bitcast(address, stored.as_pointer()), align=4)
            with part:
                for lane in range(LANES):
                    wanted = builder.trunc(builder.lshr(low, low.type(lane)), ir.IntType(1))
                    # A lane that is not wanted goes to a spare slot, which avoids a branch.
                    spare = cgutils.alloca_once(builder, stored.element)
                    target = builder.select(wanted, builder.gep(address, [_INT32(lane)]), spare)
                    builder.store(builder.extract_element(value, _INT32(lane)), target)

    return types.void(array, types.intp, _lanes, types.int64), emit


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
def transpose(
    typing: Any, source: Any, source_at: Any, target: Any, target_at: Any, pitch: Any
) -> Any:
    """Copy a square of LANES × LANES, turning rows into columns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(array_type: Any, array: Any, at: Any, index: int) -> Any:
            offset = builder.add(at, builder.mul(args[4], args[4].type(index)))
            address = _address(context, builder, array_type, array, offset)
            return builder.bitcast(address, _VECTOR.as_pointer())

        rows = [
            builder.load(row(source, args[0], args[1], index), align=8) for index in range(LANES)
        ]
        for bit in (1, 2, 4):
            # Swap this bit of the row's index with the same bit of the lane's.
            rows = [
                _shuffle(
                    builder,
                    rows[index & ~bit],
                    [
                        (lane & ~bit | index & bit) + LANES * bool(lane & bit)
                        for lane in range(LANES)
                    ],
                    rows[index | bit],
                )
                for index in range(LANES)
            ]
        for index, vector in enumerate(rows):
            builder.store(vector, row(target, args[2], args[3], index), align=8)

    return types.void(source, types.intp, target, types.intp, types.intp), emit


@intrinsic
def every_other(typing: Any, low: Any, high: Any) -> Any:
    """The even lanes of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(range(0, 2 * LANES, 2)), args[1])

    return _lanes(_lanes, _lanes), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to bring in the cache line that is about to be written. Any offset is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(1), _INT32(3), _INT32(1)])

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
