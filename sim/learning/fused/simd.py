"""Explicit SIMD for Numba, so that the kernel decides what stays in registers.

The one type, `Vectors`, is a short row of hardware vectors of LANES numbers each. Operators and
functions act on every vector of a row; a scalar, or a row of one, is broadcast. LLVM lowers them
to AVX-512, AVX2, SSE or NEON, so users need no compiler.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from sim.jit.numba_private import LANES, cgutils

I32, I64 = ir.IntType(32), ir.IntType(64)
ELEMENTS = {types.float32: ir.FloatType(), types.int32: I32, types.boolean: ir.IntType(1)}
FLOATS = ir.VectorType(ir.FloatType(), LANES)


class Vectors(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vectors({dtype}, {count})")


@register_model(Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vectors) -> None:
        vector = ir.VectorType(ELEMENTS[kind.dtype], LANES)
        super().__init__(manager, kind, ir.ArrayType(vector, kind.count))


def emit_call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def emit_shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, I32(0))
    return emit_shuffle(builder, single, single, [0] * LANES)


def emit_spread(context: Any, builder: Any, kind: Any, value: Any, count: int) -> list[Any]:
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
        rows = [
            emit_spread(context, builder, *each, count) for each in zip(kinds, values, strict=True)
        ]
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


def emit_fma(builder: Any, *operands: Any) -> Any:
    return emit_call(builder, f"llvm.fmuladd.v{LANES}f32", FLOATS, *operands)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, rounded once where the processor can."""
    return _lanewise(emit_fma, types.float32, a, b, c)


@intrinsic
def dot(_: Any, left: Any, right: Any, start: Any) -> Any:
    """Return the one vector start + left[0] * right[0] + left[1] * right[1] + ..."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (total,) = emit_spread(context, builder, start, values[2], 1)
        for index in range(left.count):
            factors = [builder.extract_value(row, index) for row in values[:2]]
            total = emit_fma(builder, *factors, total)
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
        return cgutils.pack_array(builder, emit_spread(context, builder, scalar, values[1], size))

    return Vectors(_dtype(scalar), size)(count, scalar), generate


@intrinsic
def unpack(_: Any, row: Any) -> Any:
    """Split a row into a tuple of single vectors."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vectors = emit_spread(context, builder, row, values[0], row.count)
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, [v]) for v in vectors])

    return types.UniTuple(Vectors(row.dtype, 1), row.count)(row), generate


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Return an integer whose bit i is lane i of a single mask."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        packed = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(LANES))
        return builder.zext(packed, I64)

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
        a, b = (builder.extract_value(value, 0) for value in values)
        halves = [emit_shuffle(builder, a, b, half) for half in (lanes[:LANES], lanes[LANES:])]
        return cgutils.pack_array(builder, halves)

    return Vectors(even.dtype, 2)(even, odd), generate


@intrinsic
def pick(_: Any, quads: Any, choice: Any) -> Any:
    """Give each lane the number, of the four in `load_quad`'s result, that `choice` names."""

    def permute(builder: Any, quad: Any, index: Any) -> Any:
        width = "avx512.vpermilvar.ps.512" if LANES == 16 else "avx.vpermilvar.ps.256"
        return emit_call(builder, f"llvm.x86.{width}", FLOATS, quad, index)

    def gather(builder: Any, quad: Any, index: Any) -> Any:
        result = quad
        for lane in map(I32, range(LANES)):
            number = builder.extract_element(quad, builder.extract_element(index, lane))
            result = builder.insert_element(result, number, lane)
        return result

    return _lanewise(permute if LANES > 4 else gather, types.float32, quads, choice)
