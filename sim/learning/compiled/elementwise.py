"""Layers that treat each number alone, or only move it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sim.arrays import Real
from sim.learning.compiled.emitter import FLOAT, INT, Memory, Value
from sim.learning.compiled.layer import NOTHING, Frame, Layer, Rows

# e⁻⁴⁰ is nothing beside 1, and leaves room below it before the slow denormal numbers.
_LARGEST_EXPONENT = 40.0
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in a float's lowest bits


def exponential(x: Value) -> tuple[Value, Value]:
    """Two numbers whose sum is eˣ. The first is a power of 2, which is exactly 1 near x = 0."""
    x = x.at_least(-_LARGEST_EXPONENT).at_most(_LARGEST_EXPONENT)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = ((shifted.cast("bitcast", INT) + 127) * 2**23).cast("bitcast", FLOAT)
    rest = x.plus_product(shifted - _ROUNDER, -math.log(2))
    series = rest * (1 / math.factorial(7)) + 1 / math.factorial(6)
    for order in range(5, 0, -1):
        series = series * rest + 1 / math.factorial(order)
    return power, power * (series * rest)


@dataclass(frozen=True)
class Elementwise(Layer):
    """Zero must stay zero, since whole vectors run past an example's end."""

    size: int
    elementwise = overwrites_dy = True

    def _each(self, frame: Frame, *rows: Rows) -> Iterator[list[Memory]]:
        for example in frame.code.loop(frame.count):
            for at in frame.code.loop(self.size, frame.code.lanes):
                yield [each[example] + at for each in rows]


class Activation(Elementwise):
    """A rising function, which may therefore wait until after max pooling."""

    keeps_its_output = True  # from which it finds its slope

    @staticmethod
    def value(x: Value) -> Value:
        raise NotImplementedError

    @staticmethod
    def slope(y: Value, dy: Value) -> Value:
        raise NotImplementedError

    def forward(self, frame: Frame) -> None:
        vector = 0, frame.code.lanes
        for x, y in self._each(frame, frame.x, frame.y):
            y[vector] = self.value(x[vector])

    def backward(self, frame: Frame) -> None:
        vector = 0, frame.code.lanes
        for y, dy in self._each(frame, frame.y, frame.dy):
            dy[vector] = self.slope(y[vector], dy[vector])


class Relu(Activation):
    """LLVM would turn a plain choice of zero into a masked store, which AMD makes very slow."""

    @staticmethod
    def value(x: Value) -> Value:
        return x - x.at_most(0.0)

    @staticmethod
    def slope(y: Value, dy: Value) -> Value:
        return dy - y.compare(">", 0.0).choose(0.0, dy)


class Tanh(Activation):
    @staticmethod
    def value(x: Value) -> Value:
        power, rest = exponential(x + x)
        less_one = (power - 1.0) + rest
        return less_one / (less_one + 2.0)

    @staticmethod
    def slope(y: Value, dy: Value) -> Value:
        return dy * (1.0 - y * y)


class Sum(Elementwise):
    """Of two inputs, as where a shortcut joins its residual block."""

    def forward(self, frame: Frame) -> None:
        vector = 0, frame.code.lanes
        for x, other, y in self._each(frame, frame.x, frame.other, frame.y):
            y[vector] = x[vector] + other[vector]

    def backward(self, frame: Frame) -> None:
        vector = 0, frame.code.lanes
        for dy, copy in self._each(frame, frame.dy, frame.d_other) if frame.d_other else ():
            copy[vector] = dy[vector]


@dataclass(frozen=True)
class Dropout(Elementwise):
    """Multiplies by the `mask` that the engine has written."""

    probability: float
    shape: tuple[int, ...]  # of one example's draws, with 1 along the axes that share a draw
    draws: tuple[int, ...]  # for each number in memory, which of those it follows

    def draw(self, rng: np.random.Generator, count: int) -> Real:
        kept = rng.random((count, *self.shape), np.float32) >= self.probability
        return kept * np.float32(1 / (1 - self.probability) if self.probability < 1 else 0)

    def forward(self, frame: Frame) -> None:
        self._multiply(frame, frame.x, frame.y)

    def backward(self, frame: Frame) -> None:
        self._multiply(frame, frame.dy, frame.dy)

    def _multiply(self, frame: Frame, source: Rows, target: Rows) -> None:
        vector = 0, frame.code.lanes
        for x, y, mask in self._each(frame, source, target, frame.kept("mask", self.size)):
            y[vector] = x[vector] * mask[vector]


@dataclass(frozen=True)
class Move(Layer):
    """Any transposing, padding or cropping."""

    sources: tuple[int, ...]  # for each output, its input or NOTHING
    keeps_its_output = True  # since it never writes the zeros

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.sources)

    def forward(self, frame: Frame) -> None:
        for example in frame.code.loop(frame.count):
            for target, source in self._pairs(frame):
                frame.y[example][target] = frame.x[example][source]

    def backward(self, frame: Frame) -> None:
        assert frame.dx
        for example in frame.code.loop(frame.count):
            frame.code.clear(frame.dx[example], frame.dx.size)
            for target, source in self._pairs(frame):
                frame.dx[example][source] += frame.dy[example][target]

    def _pairs(self, frame: Frame) -> Iterator[list[tuple[Value, int]]]:
        """Vectors, as wide as divides every stretch of numbers that stay together."""
        targets = np.flatnonzero(np.array(self.sources) != NOTHING)
        pairs = np.stack([targets, np.take(self.sources, targets)], axis=1)
        breaks = 1 + np.flatnonzero((np.diff(pairs, axis=0) != 1).any(axis=1))
        common = math.gcd(len(pairs), *breaks.tolist())
        width = max(each for each in range(1, frame.code.lanes + 1) if common % each == 0)
        table = frame.code.table(pairs[::width])
        for at in frame.code.loop(2 * len(pairs) // width, 2):
            yield [(table.index(at + side), width) for side in range(2)]
