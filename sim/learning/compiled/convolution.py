"""Convolution, with the max pooling after it.

Pooling and ReLU leave most of a convolution's outputs without a gradient, so the backward pass
visits only those that have one. Padding is a layer of its own.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.emitter import INDEX, INT, Code, Index, Memory, Picks, Value, Variable
from sim.learning.compiled.layer import (
    Frame,
    Layer,
    Rows,
    accumulators,
    add_outer_product,
    bias_places,
    padded,
    round_up,
    stride_of,
)
from sim.learning.compiled.pooling import MaxPool, Window

_WORD = 64  # bits


class _Piece(NamedTuple):
    """A part of a filter's line that fits in a vector."""

    in_window: int
    in_filter: int
    length: int

    @property
    def width(self) -> int:
        """A narrow vector crosses fewer cache lines."""
        return 1 << (self.length - 1).bit_length()


@dataclass(frozen=True)
class Convolution(Layer):
    """A line of a window is contiguous in the image, and a filter is kept as such lines."""

    window: Window
    channels: int
    pool: MaxPool  # of one pixel, if there is none
    weight: int  # where they start in the model's vector
    bias: int | None

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.pool.size

    @property
    def multiplications(self) -> int:
        return self.window.pixels * self._filters * self._lines * self._line

    def packing(self, lanes: int) -> Indices:
        places = self.weight + np.arange(self._filters * self._lines * self._line)
        filters = places.reshape(self._filters, self.channels, *self.window.extent)
        lines = filters.transpose(0, 2, 3, 1).reshape(-1, self._line)
        biases = bias_places(self.bias, self._filters, stride_of(self._filters))
        return np.append(padded(lines, len(lines), self._pitch(lanes)), biases)

    def prepare(self, frame: Frame) -> None:
        """The forward pass wants filters along the vectors."""
        code, (_, _, width) = frame.code, self._tile(frame.code.lanes)
        pitch, turned = self._pitch(code.lanes), self._turned(frame)
        for block, member in code.grid(-(-self._filters // width), width):
            source = (block * width + member).at_most(self._filters - 1) * self._lines
            for line, tap in code.grid(self._lines, self._line):
                at = ((block * self._lines + line) * self._line + tap) * width + member
                turned[at] = frame.weights[(source + line) * pitch + tap]

    def forward(self, frame: Frame) -> None:
        code, lanes = frame.code, frame.code.lanes
        (rows, columns), (down, across, width) = self.pool.window.covered, self._tile(lanes)
        depth, vectors = round_up(self._filters, width), range(0, width, lanes)
        tile = list(itertools.product(range(down), range(across)))
        output = frame.scratch("output", self.window.pixels * depth)
        biases = frame.weights + self._filters * self._room(lanes)
        for example in code.loop(frame.count):
            for first in code.loop(depth, width):
                filters = self._turned(frame) + first * (self._lines * self._line)
                for i, j in code.grid(-(-rows // down), -(-columns // across)):
                    # The last tile overlaps the one before, and so needs no code of its own.
                    row = (i * down).at_most(rows - down)
                    column = (j * across).at_most(columns - across)
                    corner = frame.x[example] + self._place(row, column)
                    sums = [[Variable(biases[first + at, lanes]) for at in vectors] for _ in tile]
                    for line, tap in self._taps(code):
                        x = corner + (line * self._image_line + tap)
                        weights = filters + (line * self._line + tap) * width
                        factors = (x[self._place(*pixel)] for pixel in tile)
                        add_outer_product(sums, factors, [weights[at, lanes] for at in vectors])
                    y = output + ((row * self.window.output[1] + column) * depth + first)
                    for (a, b), pixel in zip(tile, sums, strict=True):
                        for at, each in zip(vectors, pixel, strict=True):
                            y[(a * self.window.output[1] + b) * depth + at, lanes] = each.value
            self.pool.pool(frame, example, output, depth, self._place)

    def backward(self, frame: Frame) -> None:
        for example in frame.code.loop(frame.count):
            self._weight_gradient(frame, example)
            if frame.dx:
                self._input_gradient(frame, example, frame.dx)

    def _weight_gradient(self, frame: Frame, example: Value) -> None:
        """For each filter, a sum over the pixels where it has a gradient."""
        code, pixels, room = frame.code, self.pool.window.pixels, self._room(frame.code.lanes)
        x, dy, winners = frame.x[example], frame.dy[example], self.pool.winners(frame, example)
        live = Picks(code, frame.scratch("live", pixels + 2).of(INT))
        for each in code.loop(self._filters):
            outputs = (each + pixel * self._filters for pixel in code.unrolled(pixels, 4))
            live.fill((output, dy.of(INT)[output]) for output in outputs)
            gradient = frame.gradient + each * room
            for index, part in enumerate(self._parts(code.lanes)):
                sums = {piece: Variable(code.number(0.0, piece.width)) for piece in part}
                total = Variable(code.number(0.0))
                for output in live:
                    patch, slope = x + winners.index(output), dy[output]
                    for piece, found in sums.items():
                        found.add_product(slope, patch[piece.in_window, piece.width])
                    total.value += slope
                for piece, found in sums.items():
                    at = piece.in_filter
                    gradient[at, piece.length] = gradient[at, piece.width] + found.value
                if self.bias is not None and not index:
                    frame.gradient[each + self._filters * room] += total.value

    def _input_gradient(self, frame: Frame, example: Value, dx: Rows) -> None:
        """For each pixel, a sum over the filters that have a gradient there."""
        code, window = frame.code, self.pool.window
        code.clear(dx[example], dx.size)
        for row, column in code.grid(*window.output):
            pixel = (row * window.output[1] + column) * self._filters
            dy, winners = frame.dy[example] + pixel, self.pool.winners(frame, example) + pixel
            for down, across in code.grid(*window.extent):
                place = self._place(
                    row * window.stride[0] + down, column * window.stride[1] + across
                )
                for first in code.loop(self._filters, _WORD):
                    live = self._live_filters(code, dy, winners, place, first)
                    for part in self._parts(code.lanes):
                        sums = {piece: Variable(code.number(0.0, piece.width)) for piece in part}
                        for bit in code.set_bits(live):
                            weights = frame.weights + (first + bit) * self._room(code.lanes)
                            slope = dy[first + bit]
                            for piece, found in sums.items():
                                found.add_product(slope, weights[piece.in_filter, piece.width])
                        for piece, found in sums.items():
                            (dx[example] + place)[piece.in_window, piece.width] += found.value

    def _live_filters(
        self, code: Code, dy: Memory, winners: Memory, place: Index, first: Value
    ) -> Value:
        """A bit for each of a word of filters: whether it has a gradient at that place."""
        live = code.number(0, element=INDEX)
        for at in range(0, min(_WORD, self._filters), code.lanes):
            vector = first + at, code.lanes
            won = winners[vector].compare("==", code.narrow(place))
            live |= (won & dy[vector].compare("!=", 0.0, nan=True)).bits() << at
        past_the_last = (first + _WORD - self._filters).at_least(0)
        return (live << past_the_last) >> past_the_last

    def _parts(self, lanes: int) -> list[list[_Piece]]:
        """A filter's pieces, as many at a time as fit in the registers."""
        pieces = [
            _Piece(
                line * self._image_line + at,
                line * self._pitch(lanes) + at,
                min(lanes, self._line - at),
            )
            for line in range(self._lines)
            for at in range(0, self._line, lanes)
        ]
        count = -(-len(pieces) // accumulators(lanes))
        return [
            pieces[i * len(pieces) // count : (i + 1) * len(pieces) // count] for i in range(count)
        ]

    @property
    def _filters(self) -> int:
        return self.pool.channels

    @property
    def _lines(self) -> int:
        return self.window.extent[0]

    @property
    def _line(self) -> int:
        return self.window.extent[1] * self.channels

    @property
    def _image_line(self) -> int:
        return self.window.image[1] * self.channels

    def _taps(self, code: Code) -> Iterator[tuple[Value, Index]]:
        for line in code.loop(self._lines):
            # Unrolled past one pixel, LLVM would keep inputs for the next, and spill the sums.
            for tap in code.unrolled(self._line, min(4, self.channels)):
                yield line, tap

    def _place(self, row: Index, column: Index) -> Index:
        """Where the window of that output starts in the input."""
        return self.window.corner(row, column) * self.channels

    def _pitch(self, lanes: int) -> int:
        """A filter's line with the zeros after it."""
        return round_up(self._line, lanes)

    def _room(self, lanes: int) -> int:
        """That a filter takes. The biases follow the last."""
        return self._lines * self._pitch(lanes)

    def _turned(self, frame: Frame) -> Memory:
        depth = round_up(self._filters, self._tile(frame.code.lanes)[2])
        return frame.scratch("turned", depth * self._lines * self._line)

    def _tile(self, lanes: int) -> tuple[int, int, int]:
        """The rows, columns and filters whose sums are kept in registers together."""
        (rows, columns), room = self.pool.window.covered, accumulators(lanes)

        def slots(tile: tuple[int, int, int]) -> float:
            down, across, width = tile
            pixels, vectors = down * across, width // lanes
            tiles = -(-rows // down) * -(-columns // across) * -(-self._filters // width)
            # Two products or loads start in a cycle, and a product takes four.
            return tiles * (max(pixels * vectors, 8) + 0.3 * (pixels + vectors) + 0.01 * down)

        tiles = (
            (down, across, vectors * lanes)
            for vectors in range(1, room // 6 + 1)
            for down in range(1, min(rows, room) + 1)
            for across in range(1, min(columns, room // (vectors * down)) + 1)
        )
        return min(tiles, key=slots)
