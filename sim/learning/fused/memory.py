"""Loads and stores of `Vectors`.

They address the array fields of records, whose strides are known when compiling, so a block of
vectors costs one address and some constant offsets. Nothing here checks bounds.
"""

import itertools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sim.jit.numba_private import cgutils
from sim.learning.fused.simd import (
    ELEMENTS,
    FLOATS,
    I32,
    I64,
    LANES,
    Vectors,
    emit_call,
    emit_fma,
    emit_shuffle,
    emit_spread,
)

_ONE_255TH = float(np.float32(1 / 255)), 1 / 255 - float(np.float32(1 / 255))


def block(*shape: int) -> tuple[tuple[int, ...], ...]:
    """List the index offsets of a block of vectors, for `load`, `splat` and `store`."""
    return tuple(itertools.product(*map(range, shape)))


def _addresses(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Point at array[index + offset] for each offset, given (array, index[, offsets])."""
    array = kinds[0]
    strides = [math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]

    def advance(pointer: Any, kind: Any, index: Any) -> Any:
        steps = cgutils.unpack_tuple(builder, index)
        for step_kind, step, stride in zip(kind, steps, strides, strict=True):
            wide = context.cast(builder, step, step_kind, types.int64)
            pointer = builder.gep(pointer, [builder.mul(wide, I64(stride))], inbounds=True)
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
            parts = [_read(builder, each, ELEMENTS[array.dtype], width) for each in pointers]
            lanes = [lane % width for lane in range(LANES)]
            return cgutils.pack_array(builder, [emit_shuffle(builder, p, p, lanes) for p in parts])

        return Vectors(array.dtype, count)(array, index, offsets or types.none), generate

    return read


load, load_quad, splat = _reader(LANES), _reader(4), _reader(1)


@intrinsic
def store(_: Any, row: Any, array: Any, index: Any, offsets: Any = None) -> Any:
    """Write a row, or one vector or scalar repeatedly, at array[index + offset] for each offset."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _addresses(context, builder, signature.args[1:], values[1:])
        vectors = emit_spread(context, builder, row, values[0], len(pointers))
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
            high, low = (FLOATS([part] * LANES) for part in _ONE_255TH)
            whole = builder.uitofp(pixels, FLOATS)
            pixels = emit_fma(builder, whole, high, builder.fmul(whole, low))
        return cgutils.pack_array(builder, [pixels])

    return Vectors(types.float32, 1)(images, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Start to bring array[position] of a flat array into the cache."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))

    return types.none(array, types.int64), generate
