"""Explicit SIMD for Numba, so that the kernel decides what stays in registers.

The one type, `Vectors`, is a short row of hardware vectors of LANES numbers each. Operators and
functions act on every vector of a row; a scalar, or a row of one, is broadcast. LLVM lowers them
to AVX-512, AVX2, SSE or NEON, so users need no compiler.

Memory is read from the array fields of records, whose strides are known when compiling. Nothing
here checks bounds.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from sim.jit import Function

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _I32, types.boolean: ir.IntType(1)}
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_ONE_255TH = float(np.float32(1 / 255)), 1 / 255 - float(np.float32(1 / 255))


def stage(function: Function) -> Function:
    """Mark a part of a kernel: only compiled code can call it, and it may not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return njit(error_model="numpy", **options)(function)


def block(*shape: int) -> tuple[tuple[int, ...], ...]:
    """List the index offsets of a block of vectors, for `load`, `splat` and `store`."""
    return tuple(itertools.product(*map(range, shape)))


class Vectors(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vectors({dtype}, {count})")


@register_model(Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vectors) -> None:
        vector = ir.VectorType(_ELEMENTS[kind.dtype], LANES)
        super().__init__(manager, kind, ir.ArrayType(vector, kind.count))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _I32(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _spread(context: Any, builder: Any, kind: Any, value: Any, count: int) -> list[Any]:
    """Turn a row or a scalar into `count` LLVM vectors."""
    if isinstance(kind, Vectors):
        return [builder.extract_value(value, index % kind.count) for index in range(count)]
    narrow = context.cast(builder, value, kind, _dtype(kind))
    return [_broadcast(builder, narrow)] * count


def _dtype(kind: Any) -> Any:
    if isinstance(kind, Vectors):
        return kind.dtype
    return types.float32 if isinstance(kind, types.Float) else types.int32


def _lanewise(emit: Callable[..., Any], dtype: Any, *kinds: Any) -> Any:
    """Type and generate an operation that `emit` defines on single vectors."""
    count = max((kind.count for kind in kinds if isinstance(kind, Vectors)), default=1)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = [_spread(context, builder, *each, count) for each in zip(kinds, values, strict=True)]
        return cgutils.pack_array(builder, [emit(builder, *ops) for ops in zip(*rows, strict=True)])

    return Vectors(dtype, count)(*kinds), generate


def _define(function: Any, emit: Callable[..., Any], dtype: Any = None) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lanewise(emit, dtype or left.dtype, left, right)

    @overload(function)
    def dispatch(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        return (lambda left, right: apply(left, right)) if isinstance(left, Vectors) else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.or_, ir.IRBuilder.or_)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), types.boolean)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), types.boolean)
_define(operator.ne, lambda builder, a, b: builder.fcmp_unordered("!=", a, b), types.boolean)
_define(operator.eq, lambda builder, a, b: builder.icmp_signed("==", a, b), types.boolean)


def _fma(builder: Any, *operands: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", _FLOATS, *operands)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, rounded once where the processor can."""
    return _lanewise(_fma, types.float32, a, b, c)


@intrinsic
def dot(_: Any, left: Any, right: Any, start: Any) -> Any:
    """Return the one vector start + left[0] * right[0] + left[1] * right[1] + ..."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (total,) = _spread(context, builder, start, values[2], 1)
        for index in range(left.count):
            factors = [builder.extract_value(row, index) for row in values[:2]]
            total = _fma(builder, *factors, total)
        return cgutils.pack_array(builder, [total])

    return Vectors(types.float32, 1)(left, right, start), generate


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, _dtype(chosen), mask, chosen, other)


@intrinsic(prefer_literal=True)
def full(_: Any, count: Any, scalar: Any) -> Any:
    """Return a row of `count` vectors, a constant number, with `scalar` in every lane."""
    size = count.literal_value

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _spread(context, builder, scalar, values[1], size))

    return Vectors(_dtype(scalar), size)(count, scalar), generate


@intrinsic
def unpack(_: Any, row: Any) -> Any:
    """Split a row into a tuple of single vectors."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vectors = _spread(context, builder, row, values[0], row.count)
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, [v]) for v in vectors])

    return types.UniTuple(Vectors(row.dtype, 1), row.count)(row), generate


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Return an integer whose bit i is lane i of a single mask."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        packed = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(LANES))
        return builder.zext(packed, _I64)

    return types.int64(mask), generate


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.int64), generate


@intrinsic
def interleave(_: Any, even: Any, odd: Any) -> Any:
    """Merge two vectors into a row of two: even[0], odd[0], even[1], odd[1], ..."""
    lanes = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pair = [builder.extract_value(value, 0) for value in values]
        halves = [_shuffle(builder, *pair, half) for half in (lanes[:LANES], lanes[LANES:])]
        return cgutils.pack_array(builder, halves)

    return Vectors(even.dtype, 2)(even, odd), generate


@intrinsic
def pick(_: Any, quads: Any, choice: Any) -> Any:
    """Give each lane the number, of the four in `load_quad`'s result, that `choice` names."""

    def permute(builder: Any, quad: Any, index: Any) -> Any:
        width = "avx512.vpermilvar.ps.512" if LANES == 16 else "avx.vpermilvar.ps.256"
        return _call(builder, f"llvm.x86.{width}", _FLOATS, quad, index)

    def gather(builder: Any, quad: Any, index: Any) -> Any:
        result = quad
        for lane in map(_I32, range(LANES)):
            number = builder.extract_element(quad, builder.extract_element(index, lane))
            result = builder.insert_element(result, number, lane)
        return result

    return _lanewise(permute if LANES > 4 else gather, types.float32, quads, choice)


def _addresses(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Point at array[index + offset] for each offset, given (array, index[, offsets])."""
    array = kinds[0]
    strides = [math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]

    def advance(pointer: Any, kind: Any, index: Any) -> Any:
        steps = cgutils.unpack_tuple(builder, index)
        for step_kind, step, stride in zip(kind, steps, strides, strict=True):
            wide = context.cast(builder, step, step_kind, types.int64)
            pointer = builder.gep(pointer, [builder.mul(wide, _I64(stride))], inbounds=True)
        return pointer

    data = context.make_array(array)(context, builder, values[0]).data
    start = advance(data, kinds[1], values[1])
    if not isinstance(kinds[2], types.BaseTuple):
        return [start]
    offsets = cgutils.unpack_tuple(builder, values[2])
    return [advance(start, kind, offset) for kind, offset in zip(kinds[2], offsets, strict=True)]


def _read(builder: Any, pointer: Any, element: Any, width: int) -> Any:
    return builder.load(
        builder.bitcast(pointer, ir.VectorType(element, width).as_pointer()), align=1
    )


def _reader(width: int) -> Any:
    """Make a function that reads `width` adjacent numbers and repeats them across a vector."""

    @intrinsic
    def read(_: Any, array: Any, index: Any, offsets: Any = None) -> Any:
        count = len(offsets) if isinstance(offsets, types.BaseTuple) else 1

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = _addresses(context, builder, signature.args, values)
            parts = [_read(builder, each, _ELEMENTS[array.dtype], width) for each in pointers]
            lanes = [lane % width for lane in range(LANES)]
            return cgutils.pack_array(builder, [_shuffle(builder, p, p, lanes) for p in parts])

        return Vectors(array.dtype, count)(array, index, offsets or types.none), generate

    return read


load, load_quad, splat = _reader(LANES), _reader(4), _reader(1)


@intrinsic
def store(_: Any, row: Any, array: Any, index: Any, offsets: Any = None) -> Any:
    """Write a row, or one vector or scalar repeatedly, at array[index + offset] for each offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _addresses(context, builder, signature.args[1:], values[1:])
        vectors = _spread(context, builder, row, values[0], len(pointers))
        for vector, pointer in zip(vectors, pointers, strict=True):
            builder.store(vector, builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    return types.none(row, array, index, offsets or types.none), generate


@intrinsic
def load_pixels(_: Any, images: Any, position: Any) -> Any:
    """Read one vector of a flat array as floats: uint8 means value / 255."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(images)(context, builder, values[0]).data
        element = context.get_value_type(images.dtype)
        pixels = _read(builder, builder.gep(data, [values[1]]), element, LANES)
        if images.dtype == types.uint8:
            # With 1/255 in two parts, this rounds as the much slower division does.
            high, low = (_FLOATS([part] * LANES) for part in _ONE_255TH)
            whole = builder.uitofp(pixels, _FLOATS)
            pixels = _fma(builder, whole, high, builder.fmul(whole, low))
        return cgutils.pack_array(builder, [pixels])

    return Vectors(types.float32, 1)(images, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring array[position] of a flat array into the cache."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.none(array, types.int64), generate
