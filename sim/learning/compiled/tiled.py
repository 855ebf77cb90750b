"""Convolution by Winograd's tiles, for networks in which every output has a gradient.

Inputs and filters are transformed, multiplied as matrices, and transformed back. The backward pass
takes the same steps with each transform transposed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.emitter import Code, Index, Memory, Value, Variable
from sim.learning.compiled.layer import NOTHING, Frame, Layer, Rows, bias_places, round_up
from sim.learning.compiled.panels import ROW_UNIT, WIDTH, Panels, add_transposed, multiply
from sim.learning.compiled.pooling import Window
from sim.learning.compiled.winograd import Algorithm, Matrix, fewest_products, times


class _Grid(NamedTuple):
    """A small image. `pixel(row, column)(channel)` is where that number lies."""

    pixel: Callable[[Index, Index], Callable[[Index], Memory]]
    channels: int
    is_padded: bool = False  # a whole vector may be stored past its last channel


@dataclass(frozen=True)
class TiledConvolution(Layer):
    """Its weights lie as (height, width, channels, filters), and the biases follow."""

    window: Window
    channels: int
    filters: int
    weight: int  # where they start in the model's vector
    bias: int | None
    pixels: tuple[int, ...]  # for each of the padded image, its start in the input or NOTHING

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.window.pixels * self.filters

    @property
    def multiplications(self) -> int:
        return self._tiles * self._products * self.channels * self.filters

    @property
    def weights_read(self) -> int:
        return self._products * self.channels * self.filters

    def packing(self, lanes: int) -> Indices:
        places = self.weight + np.arange(self._weights)
        filters = places.reshape(self.filters, self.channels, -1).T
        return np.append(filters, bias_places(self.bias, self.filters, self.filters))

    def forward(self, frame: Frame) -> None:
        code, shape = frame.code, (self.channels, self.filters)
        filters = self._transformed_filters(frame, frame.weights, *shape)
        inputs, outputs = (self._stack(frame, self._block, each) for each in shape)
        zeros, waste = self._outside(frame)
        biases = None if self.bias is None else frame.weights + self._weights
        for first, count in self._blocks(frame):
            for tile in code.loop(count):
                x = self._input(code, frame.x, first + tile, zeros)
                _transform(frame, self._of("data"), x, self._row(inputs, tile))
            for product in code.loop(self._products):
                multiply(code, inputs[product], filters[product], outputs[product], count)
            for tile in code.loop(count):
                y = self._output(code, frame.y, first + tile, waste)
                _transform(frame, self._of("results"), self._row(outputs, tile), y, plus=biases)

    def backward(self, frame: Frame) -> None:
        code, shape = frame.code, (self.channels, self.filters)
        inputs, slopes = (self._stack(frame, self._block, each) for each in shape)
        zeros, waste = self._outside(frame)
        if frame.dx:
            turned = self._transformed_filters(frame, self._turned(frame), *shape[::-1])
        if frame.learns:
            gradient = self._stack(frame, *shape)
            code.clear(gradient.memory, self._products * Panels.room(*shape))
        for first, count in self._blocks(frame):
            for tile in code.loop(count):
                dy = self._output(code, frame.dy, first + tile, zeros)
                _transform(frame, self._of("results", back=True), dy, self._row(slopes, tile))
                if frame.learns:
                    x = self._input(code, frame.x, first + tile, zeros)
                    _transform(frame, self._of("data"), x, self._row(inputs, tile))
            for at in code.loop(self._products):
                if frame.learns:
                    add_transposed(code, inputs[at], slopes[at], gradient[at], count)
                if frame.dx:  # it takes the place of the inputs, which are used up
                    multiply(code, slopes[at], turned[at], inputs[at], count)
            if frame.learns and self.bias is not None:
                self._add_bias_gradient(frame, slopes, count)
            if frame.dx:
                for tile in code.loop(count):
                    self._add_input_gradient(frame, self._row(inputs, tile), first + tile, waste)
        if frame.learns:
            for channel in code.loop(self.channels):
                taps = self._taps(frame.gradient, channel, *shape)
                back = self._of("taps", back=True)
                _transform(frame, back, self._row(gradient, channel), taps, adds=True)

    def _add_input_gradient(self, frame: Frame, found: _Grid, tile: Value, waste: Memory) -> None:
        assert frame.dx
        code, example = frame.code, tile // self._tiles
        for _ in code.only_if(tile.compare("==", example * self._tiles)):
            code.clear(frame.dx[example], frame.dx.size)  # only now, so that it stays in the cache
        dx = self._input(code, frame.dx, tile, waste)
        _transform(frame, self._of("data", back=True), found, dx, adds=True)

    def _add_bias_gradient(self, frame: Frame, slopes: Panels, count: Value) -> None:
        code, (down, across) = frame.code, self._axes
        for at, width in code.vectors(self.filters):
            total = Variable(code.number(0.0, width))
            for tile in code.loop(count):
                for row, column in itertools.product(down.totals, across.totals):
                    total.value += self._row(slopes, tile).pixel(row, column)(at)[0, width]
            (frame.gradient + self._weights)[at, width] += total.value

    def _transformed_filters(self, frame: Frame, taps: Memory, rows: int, columns: int) -> Panels:
        stack = self._stack(frame, rows, columns)
        for row in frame.code.loop(rows):
            source = self._taps(taps, row, rows, columns)
            _transform(frame, self._of("taps"), source, self._row(stack, row))
        return stack

    def _turned(self, frame: Frame) -> Memory:
        """The weights as (height, width, filters, channels)."""
        code, turned = frame.code, frame.temporary(self._weights)
        for tap in code.loop(self._weights, self.channels * self.filters):
            for first, length in code.vectors(self.channels, WIDTH):
                for each in code.loop(self.filters):
                    source = frame.weights + (tap + first * self.filters + each)
                    target = turned + (tap + each * self.channels + first)
                    for channel in range(length):
                        target[channel] = source[channel * self.filters]
        return turned

    def _blocks(self, frame: Frame) -> Iterator[tuple[Value, Value]]:
        """The first tile of each and their number. Tiles are counted through all examples."""
        total = frame.count * self._tiles
        for first in frame.code.loop(total, self._block):
            yield first, (total - first).at_most(self._block)

    def _stack(self, frame: Frame, rows: int, columns: int) -> Panels:
        return Panels(frame.temporary(self._products * Panels.room(rows, columns)), rows, columns)

    def _row(self, stack: Panels, row: Value) -> _Grid:
        across = self._axes[1].products
        return _Grid(
            lambda i, j: functools.partial(stack[i * across + j].at, row), stack.columns, True
        )

    def _taps(self, weights: Memory, row: Value, rows: int, columns: int) -> _Grid:
        across = self.window.extent[1]
        return _Grid(
            lambda i, j: (weights + ((i * across + j) * rows + row) * columns).__add__, columns
        )

    def _input(self, code: Code, rows: Rows, tile: Value, outside: Memory) -> _Grid:
        image = np.reshape(self.pixels, self.window.image)
        read = [each.inputs for each in self._axes]
        places = self._in_tiles(image, read, self.window.stride)
        return _tile_of(code, places, rows, tile, outside, self.channels)

    def _output(self, code: Code, rows: Rows, tile: Value, outside: Memory) -> _Grid:
        image = np.arange(0, self.size, self.filters).reshape(self.window.output)
        places = self._in_tiles(image, [list(range(each.outputs)) for each in self._axes], (1, 1))
        return _tile_of(code, places, rows, tile, outside, self.filters)

    def _in_tiles(self, image: Indices, read: list[list[int]], stride: tuple[int, int]) -> Indices:
        """(tiles, rows, columns). The last tiles may run past the image."""
        rows, columns = (
            np.add.outer(step * np.arange(0, outputs, axis.outputs), offsets)
            for axis, outputs, offsets, step in zip(
                self._axes, self.window.output, read, stride, strict=True
            )
        )
        image = np.pad(image, [(0, rows.max()), (0, columns.max())], constant_values=NOTHING)
        places = image[rows[:, None, :, None], columns[None, :, None, :]]
        return places.reshape(-1, *places.shape[2:])

    def _outside(self, frame: Frame) -> tuple[Memory, Memory]:
        """One pixel to read in place of those outside an image, and one to write to."""
        longest = max(self.channels, self.filters)
        return frame.scratch("zeros", longest), frame.temporary(longest)

    def _of(self, name: str, back: bool = False) -> list[Matrix]:
        matrices = (getattr(each, name) for each in self._axes)
        return [each.T if back else each for each in matrices]

    @functools.cached_property
    def _axes(self) -> tuple[Algorithm, Algorithm]:
        real, window = np.reshape(self.pixels, self.window.image) != NOTHING, self.window

        def along(axis: int) -> Algorithm:
            outputs, length, stride = window.output[axis], window.extent[axis], window.stride[axis]
            lines = real.any(axis=1 - axis)
            used = [tap for tap in range(length) if lines[tap::stride][:outputs].any()]
            return fewest_products(outputs, length, stride, tuple(used) or (0,))

        return along(0), along(1)

    @property
    def _tiles(self) -> int:
        pairs = zip(self.window.output, self._axes, strict=True)
        return math.prod(-(-outputs // axis.outputs) for outputs, axis in pairs)

    @property
    def _products(self) -> int:
        return self._axes[0].products * self._axes[1].products

    @property
    def _weights(self) -> int:
        return math.prod(self.window.extent) * self.channels * self.filters

    @property
    def _block(self) -> int:
        """Tiles at a time. Few stay in the cache, but each block reads all of the filters."""
        return ROW_UNIT * (1 if self.channels * self.filters <= 64 * 64 else 4)


def _tile_of(
    code: Code, places: Indices, rows: Rows, tile: Value, outside: Memory, channels: int
) -> _Grid:
    tiles, down, across = places.shape
    example = tile // tiles
    table = code.table(places - NOTHING) + (tile - example * tiles) * (down * across)
    image = rows[example] + NOTHING

    def pixel(row: Index, column: Index) -> Callable[[Index], Memory]:
        place = table.index(row * across + column)
        if (places != NOTHING).all():
            return (image + place).__add__
        return (image + place).unless(place.compare("==", 0), outside).__add__

    return _Grid(pixel, channels)


def _transform(
    frame: Frame,
    matrices: list[Matrix],
    source: _Grid,
    target: _Grid,
    *,
    adds: bool = False,
    plus: Memory | None = None,
) -> None:
    """`down @ source @ across.T` for each channel, and `plus` that channel's number."""
    code, lanes, (down, across) = frame.code, frame.code.lanes, matrices
    rows, columns, depth = len(down), across.shape[1], round_up(source.channels, lanes)
    half_done = frame.temporary(rows * columns * depth)
    for column in code.loop(columns):
        pixels = [source.pixel(row, column) for row in range(down.shape[1])]
        for first, at, _ in _by_lines(code, depth):
            values = times(down, [each(first)[at, lanes] for each in pixels])
            for row, value in enumerate(values):
                (half_done + (column * depth + first))[row * columns * depth + at, lanes] = value
    for line in code.loop(rows):
        pixels = [target.pixel(line, each) for each in range(len(across))]
        for first, at, width in _by_lines(code, depth if target.is_padded else target.channels):
            here = half_done + (line * columns * depth + first)
            values = times(across, [here[each * depth + at, width] for each in range(columns)])
            for pixel, value in zip(pixels, values, strict=True):
                whole, place = value + plus[first + at, width] if plus else value, pixel(first)
                place[at, width] = whole + place[at, width] if adds else whole


def _by_lines(code: Code, channels: int) -> Iterator[tuple[Index, int, int]]:
    """Each vector's cache line, its start in that, and its width. A line needs one address."""
    for first, length in code.vectors(channels, WIDTH):
        for at in range(0, length, code.lanes):
            yield first, at, min(code.lanes, length - at)
