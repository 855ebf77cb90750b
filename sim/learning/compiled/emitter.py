"""Writing LLVM code with Python's own operators and `for` loops.

Python's control flow runs while the code is generated, and so unrolls. A loop over `Code.loop` runs
once, and leaves a loop in the code. Numba would take many times as long to compile the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

BYTE, INT, INDEX, FLOAT = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.FloatType()


def _operator(on_floats: str, on_integers: str, swap: bool = False) -> Any:
    def apply(self: Value, other: Value | float) -> Value:
        left, right = self.matched(other)[:: -1 if swap else 1]
        name = on_floats if self.element == FLOAT else on_integers
        return Value(self.builder, getattr(self.builder, name)(left, right))

    return apply


class Value:
    """A number, or a vector of any width. A number is broadcast where it meets a vector."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        self.width = raw.type.count if isinstance(raw.type, ir.VectorType) else 0
        self.element = raw.type.element if self.width else raw.type

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __floordiv__ = _operator("fdiv", ""), _operator("", "udiv")
    __and__, __or__ = _operator("", "and_"), _operator("", "or_")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")

    def compare(self, relation: str, other: Value | float, nan: bool = False) -> Value:
        """`nan` is the outcome if either side is not a number."""
        floats = self.builder.fcmp_unordered if nan else self.builder.fcmp_ordered
        emit = floats if self.element == FLOAT else self.builder.icmp_signed
        return Value(self.builder, emit(relation, *self.matched(other)))

    def choose(self, chosen: Value | float, other: Value) -> Value:
        """Of a comparison: `chosen` where it holds, and else `other`."""
        otherwise, then = other.spread(self.width).matched(chosen)
        return Value(self.builder, self.builder.select(self.raw, then, otherwise))

    def at_least(self, limit: Value | float) -> Value:
        """A NaN stays, here and in `at_most`."""
        return self.compare("<", limit).choose(limit, self)

    def at_most(self, limit: Value | float) -> Value:
        return self.compare(">", limit).choose(limit, self)

    def plus_product(self, left: Value, right: Value | float) -> Value:
        """Rounded once, where the processor can."""
        return self._intrinsic("fmuladd", *left.spread(self.width).matched(right), self.raw)

    def root(self) -> Value:
        return self._intrinsic("sqrt", self.raw)

    def zero(self) -> Value:
        return Value(self.builder, self.raw.type(None))

    def cast(self, how: str, element: Any) -> Value:
        """`how` is an LLVM conversion, such as zext or bitcast."""
        kind = ir.VectorType(element, self.width) if self.width else element
        return Value(self.builder, getattr(self.builder, how)(self.raw, kind))

    def bits(self) -> Value:
        """Of a comparison: a number whose bit i is lane i."""
        packed = Value(self.builder, self.builder.bitcast(self.raw, ir.IntType(self.width)))
        return packed.cast("zext", INDEX)

    def lanes(self, chosen: Sequence[int], then: Value | None = None) -> Value:
        """A vector of those lanes, of which `then` has the ones after our last."""
        mask = ir.VectorType(INT, len(chosen))(list(chosen))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, (then or self).raw, mask))

    def spread(self, width: int) -> Value:
        if self.width or not width:
            return self
        empty = ir.VectorType(self.element, 1)(None)
        single = Value(self.builder, self.builder.insert_element(empty, self.raw, INT(0)))
        return single.lanes([0] * width)

    def matched(self, other: Value | float) -> tuple[Any, Any]:
        if not isinstance(other, Value):
            other = Value(
                self.builder, self.element(float(other) if self.element == FLOAT else other)
            )
        width = max(self.width, other.width)
        return self.spread(width).raw, other.spread(width).raw

    def _intrinsic(self, operation: str, *arguments: Any) -> Value:
        name = f"llvm.{operation}.{f'v{self.width}' * bool(self.width)}f32"
        module, kind = self.builder.module, self.raw.type
        function = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(kind, [kind] * len(arguments)), name
        )
        return Value(self.builder, self.builder.call(function, arguments))


Index = Value | int


class Memory:
    """An array. Nothing checks its bounds."""

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder, self.element = builder, element
        self.pointer = builder.bitcast(pointer, element.as_pointer())
        self._alignment = 1 if element == BYTE else 4

    def __add__(self, at: Index) -> Memory:
        offset = at.raw if isinstance(at, Value) else INDEX(at)
        moved = self.builder.gep(self.pointer, [offset], inbounds=True)
        return Memory(self.builder, moved, self.element)

    def __getitem__(self, at: Index | tuple[Index, int]) -> Value:
        """`[at]` is a number, and `[at, width]` the vector that starts there."""
        start, width = at if isinstance(at, tuple) else (at, 0)
        kind = ir.VectorType(self.element, width) if width else self.element
        pointer = self.builder.bitcast((self + start).pointer, kind.as_pointer())
        return Value(self.builder, self.builder.load(pointer, align=self._alignment))

    def __setitem__(self, at: Index | tuple[Index, int], value: Value) -> None:
        """`[at, width]` takes the first lanes of a wider vector."""
        start, width = at if isinstance(at, tuple) else (at, 0)
        raw = (value.lanes(range(width)) if value.width > width else value.spread(width)).raw
        pointer = self.builder.bitcast((self + start).pointer, raw.type.as_pointer())
        self.builder.store(raw, pointer, align=self._alignment)

    def index(self, at: Index) -> Value:
        return self[at].cast("zext", INDEX)

    def of(self, element: Any) -> Memory:
        return Memory(self.builder, self.pointer, element)

    def unless(self, condition: Value, other: Memory) -> Memory:
        chosen = self.builder.select(condition.raw, other.pointer, self.pointer)
        return Memory(self.builder, chosen, self.element)

    def prefetch(self) -> None:
        pointer = self.of(BYTE).pointer
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, INT, INT, INT])
        function = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        self.builder.call(function, [pointer, INT(0), INT(2), INT(1)])


class Variable:
    """What changes from one pass of a loop to the next. LLVM keeps it in a register."""

    def __init__(self, start: Value) -> None:
        self._builder = start.builder
        with self._builder.goto_entry_block():
            self._place = self._builder.alloca(start.raw.type)
        self.value = start

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._place))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.raw, self._place)

    def add_product(self, left: Value, right: Value) -> None:
        self.value = self.value.plus_product(left, right)


class Code:
    """One function. Each argument is an INDEX, a FLOAT, or a list of one type for an array."""

    def __init__(self, module: Any, name: str, arguments: Sequence[Any], lanes: int) -> None:
        self.lanes = lanes
        kinds = [each[0].as_pointer() if isinstance(each, list) else each for each in arguments]
        self.function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
        # In one long function, the loops of different layers would compete for registers.
        self.function.attributes.add("noinline")
        entry, body = (self.function.append_basic_block() for _ in range(2))
        ir.IRBuilder(entry).branch(body)
        builder = self._builder = ir.IRBuilder(body)
        self.arguments: list[Any] = [
            Memory(builder, raw, kind[0]) if isinstance(kind, list) else Value(builder, raw)
            for raw, kind in zip(self.function.args, arguments, strict=True)
        ]

    def end(self) -> None:
        self._builder.ret_void()

    def call(self, other: Code, arguments: Iterable[Memory | Value]) -> None:
        raw = [each.pointer if isinstance(each, Memory) else each.raw for each in arguments]
        self._builder.call(other.function, raw)

    def number(self, value: float, width: int = 0, element: Any = FLOAT) -> Value:
        return Value(self._builder, element(value)).spread(width)

    def narrow(self, index: Index) -> Value:
        return index.cast("trunc", INT) if isinstance(index, Value) else self.number(index, 0, INT)

    def table(self, numbers: NDArray[Any]) -> Memory:
        content = bytearray(numbers.astype(np.int32).tobytes())
        kind, module = ir.ArrayType(BYTE, len(content)), self._builder.module
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.initializer, table.global_constant = kind(content), True
        table.linkage, table.align = "internal", 4
        return Memory(self._builder, table, INT)

    def loop(self, stop: Index, step: int = 1) -> Iterator[Value]:
        """As `range(0, stop, step)`."""
        counter = Variable(self.number(0, element=INDEX))
        for at in self._while(counter, "<", stop):
            yield at
            counter.value = at + step

    def only_if(self, condition: Value) -> Iterator[None]:
        with self._builder.if_then(condition.raw):
            yield

    def set_bits(self, bits: Value) -> Iterator[Value]:
        """Their positions, from the lowest."""
        left = Variable(bits)
        for rest in self._while(left, "!=", 0):
            yield Value(self._builder, self._builder.cttz(rest.raw, ir.IntType(1)(1)))
            left.value = rest & (rest - 1)

    def unrolled(self, stop: int, times: int) -> Iterator[Index]:
        """As `range(stop)`, with up to `times` copies of the body in each pass."""
        whole = stop - stop % times
        for start in self.loop(whole, times) if stop >= 2 * times else range(0, whole, times):
            yield from (start + copy for copy in range(times))
        yield from range(whole, stop)

    def vectors(self, length: int, width: int = 0) -> Iterator[tuple[Index, int]]:
        """The start and width of vectors that cover exactly `length` numbers."""
        width = width or self.lanes
        rest = length % width
        for at in (
            self.loop(length - rest, width) if length >= 2 * width else range(length // width)
        ):
            yield at, width
        if rest:
            yield length - rest, rest

    def clear(self, memory: Memory, length: int) -> None:
        for vector in self.vectors(length):
            memory[vector] = self.number(0.0)

    def grid(self, rows: int, columns: int) -> Iterator[tuple[Value, Value]]:
        for row in self.loop(rows):
            for column in self.loop(columns):
                yield row, column

    def _while(self, variable: Variable, relation: str, limit: Index) -> Iterator[Value]:
        test, body, after = (self.function.append_basic_block() for _ in range(3))
        self._builder.branch(test)
        self._builder.position_at_end(test)
        value = variable.value
        self._builder.cbranch(value.compare(relation, limit).raw, body, after)
        self._builder.position_at_end(body)
        yield value
        self._builder.branch(test)
        self._builder.position_at_end(after)


@dataclass(frozen=True)
class Picks:
    """A list in memory, after its length."""

    code: Code
    memory: Memory

    def fill(self, candidates: Iterable[tuple[Index, Value]]) -> None:
        """With the entries whose number has any bit but the sign set.

        There is no branch, which would be mispredicted half of the time.
        """
        length = Variable(self.code.number(0, element=INDEX))
        for entry, bits in candidates:
            (self.memory + 1)[length.value] = self.code.narrow(entry)
            length.value += (bits * 2).compare("!=", 0).cast("zext", INDEX)
        self.memory[0] = self.code.narrow(length.value)

    def __iter__(self) -> Iterator[Value]:
        for at in self.code.loop(self.length):
            yield self[at]

    def __getitem__(self, at: Index) -> Value:
        return (self.memory + 1).index(at)

    @property
    def length(self) -> Value:
        return self.memory.index(0)
