"""Dense layers. They skip the inputs that are zero throughout a group: half of MNIST's pixels."""

import functools
import itertools
import operator
from dataclasses import dataclass

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.emitter import INT, Index, Memory, Picks, Value, Variable
from sim.learning.compiled.layer import (
    ROWS,
    Frame,
    Layer,
    Rows,
    accumulators,
    add_outer_product,
    bias_places,
    padded,
    round_up,
)


@dataclass(frozen=True)
class Dense(Layer):
    """Outputs are cut into panels, each a few vectors wide.

    A panel has a row for each input, a row of zeros that fills up the last tile, and the biases.
    """

    features: tuple[int, ...]  # for each input in memory, its column in PyTorch's matrix
    size: int
    weight: int  # where they start in the model's vector
    bias: int | None

    @property
    def multiplications(self) -> int:
        return len(self.features) * self.size

    @property
    def weights_read(self) -> int:
        return self.multiplications

    def packing(self, lanes: int) -> Indices:
        inputs, width = len(self.features), self._width(lanes)
        room = round_up(self.size, width)
        places = self.weight + np.add.outer(self.features, inputs * np.arange(self.size))
        rows = np.vstack(
            [padded(places, inputs + 1, room), bias_places(self.bias, self.size, room)]
        )
        return rows.reshape(inputs + 2, -1, width).swapaxes(0, 1).ravel()

    def forward(self, frame: Frame) -> None:
        code, lanes, inputs = frame.code, frame.code.lanes, frame.x.size
        width = self._width(lanes)
        vectors = range(0, width, lanes)
        for example in code.loop(frame.count, ROWS):
            self._list_live(frame, example, (frame.count - example).at_most(ROWS))
        for first in code.loop(self.size, width):
            panel = frame.weights + first * (inputs + 2)
            for example in code.loop(frame.count, ROWS):
                biases = [panel[(inputs + 1) * width + at, lanes] for at in vectors]
                sums = [[Variable(each) for each in biases] for _ in range(ROWS)]
                x = Rows(frame.x[example], inputs)
                for place in self._live(frame, example):
                    weights = [(panel + place)[at, lanes] for at in vectors]
                    factors = (x[row][place // width] for row in range(ROWS))
                    add_outer_product(sums, factors, weights)
                for row, (index, at) in itertools.product(range(ROWS), enumerate(vectors)):
                    frame.y[example + row][first + at, lanes] = sums[row][index].value

    def backward(self, frame: Frame) -> None:
        # First, since the other may write straight into the weights.
        if frame.dx:
            self._input_gradient(frame, frame.dx)
        if frame.learns:
            self._weight_gradient(frame)

    def _input_gradient(self, frame: Frame, dx: Rows) -> None:
        code, lanes, inputs = frame.code, frame.code.lanes, frame.x.size
        width = self._width(lanes)
        # The last tile's spare rows hold what other layers left, which could grow without bound.
        for spare in code.loop((frame.count + (ROWS - 1)) // ROWS * ROWS - frame.count):
            code.clear(frame.dy[frame.count + spare], self.size)
        for feature in code.loop(inputs, 2):
            for example in code.loop(frame.count, ROWS):
                sums = _zeros(frame, ROWS, 2)
                for first in code.loop(self.size, width):
                    pair = frame.weights + first * (inputs + 2) + feature * width
                    dy = Rows(frame.dy[example] + first, self.size)
                    for at in range(0, width, lanes):
                        weights = [pair[at, lanes], pair[width + at, lanes]]
                        add_outer_product(
                            sums, (dy[row][at, lanes] for row in range(ROWS)), weights
                        )
                for row, (left, right) in enumerate(sums):
                    dx[example + row][feature, 2] = _totals(left.value, right.value)

    def _weight_gradient(self, frame: Frame) -> None:
        code, lanes, inputs = frame.code, frame.code.lanes, frame.x.size
        width, live = self._width(lanes), self._list_live(frame, 0, frame.count)
        vectors = range(0, width, lanes)
        live.memory[live.length + 1, ROWS] = code.narrow(inputs * width)

        def add(panel: Memory, place: Index, sums: list[Variable]) -> None:
            for at, each in zip(vectors, sums, strict=True):
                (panel + place)[at, lanes] += each.value

        for first in code.loop(self.size, width):
            panel = frame.gradient + first * (inputs + 2)
            dy = Rows(frame.dy.memory + first, self.size)
            for start in code.loop(live.length, ROWS):
                places = [live[start + row] for row in range(ROWS)]
                features = [place // width for place in places]
                sums = _zeros(frame, ROWS, len(vectors))
                for example in code.loop(frame.count):
                    factors = (frame.x[example][feature] for feature in features)
                    add_outer_product(sums, factors, [dy[example][at, lanes] for at in vectors])
                for place, row in zip(places, sums, strict=True):
                    add(panel, place, row)
            if self.bias is not None:
                (row,) = _zeros(frame, 1, len(vectors))
                for example in code.loop(frame.count):
                    for at, each in zip(vectors, row, strict=True):
                        each.value += dy[example][at, lanes]
                add(panel, (inputs + 1) * width, row)

    def _list_live(self, frame: Frame, first: Index, count: Value) -> Picks:
        """Where a panel has the inputs that are other than zero in any of those examples."""
        code, inputs, width = frame.code, frame.x.size, self._width(frame.code.lanes)
        seen = frame.scratch("seen", round_up(inputs, code.lanes)).of(INT)
        for at in code.loop(inputs, code.lanes):
            bits = Variable(code.number(0, code.lanes, INT))
            for example in code.loop(count):
                bits.value |= frame.x[example + first].of(INT)[at, code.lanes]
            seen[at, code.lanes] = bits.value
        live = self._live(frame, first)
        live.fill((at * width, seen[at]) for at in code.unrolled(inputs, 4))
        return live

    def _live(self, frame: Frame, first: Index) -> Picks:
        return Picks(frame.code, frame.kept("live", frame.x.size)[first // ROWS].of(INT))

    def _width(self, lanes: int) -> int:
        """The widest of those that waste the least. One vector alone would wait on its loads."""
        widths = range(accumulators(lanes) // ROWS * lanes, lanes, -lanes)
        return lanes if self.size <= lanes else min(widths, key=lambda w: round_up(self.size, w))


def _zeros(frame: Frame, rows: int, columns: int) -> list[list[Variable]]:
    zero = frame.code.number(0.0, frame.code.lanes)
    return [[Variable(zero) for _ in range(columns)] for _ in range(rows)]


def _totals(left: Value, right: Value) -> Value:
    """The sum of the lanes of each, as a vector of two."""
    width = left.width
    quads = ([x.lanes(range(at, at + 4)) for at in range(0, width, 4)] for x in (left, right))
    left, right = (functools.reduce(operator.add, each) for each in quads)
    mixed = left.lanes([0, 4, 1, 5], right) + left.lanes([2, 6, 3, 7], right)
    return mixed.lanes([0, 1]) + mixed.lanes([2, 3])
