"""Max and average pooling. Padding is a layer of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sim.learning.compiled.emitter import INT, Code, Index, Memory, Value, Variable
from sim.learning.compiled.layer import Frame, Layer

Pair = tuple[int, int]


@dataclass(frozen=True)
class Window:
    """A window that slides over an image. Each pair is (down, across)."""

    image: Pair
    extent: Pair = (1, 1)
    stride: Pair = (1, 1)

    @property
    def output(self) -> Pair:
        return self._stops(0), self._stops(1)

    @property
    def covered(self) -> Pair:
        """The part of the image that any window sees."""
        down, across = (
            (stops - 1) * stride + extent
            for stops, stride, extent in zip(self.output, self.stride, self.extent, strict=True)
        )
        return down, across

    @property
    def pixels(self) -> int:
        return self.output[0] * self.output[1]

    def corner(self, row: Index, column: Index) -> Index:
        """The first pixel of the window at that stop."""
        return row * (self.stride[0] * self.image[1]) + column * self.stride[1]

    def taps(self, code: Code) -> Iterator[tuple[Index, Index]]:
        for down in code.unrolled(self.extent[0], 2):
            for across in code.unrolled(self.extent[1], 2):
                yield down, across

    def _stops(self, axis: int) -> int:
        return (self.image[axis] - self.extent[axis]) // self.stride[axis] + 1


@dataclass(frozen=True)
class Pool(Layer):
    window: Window
    channels: int

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.window.pixels * self.channels


class MaxPool(Pool):
    def of_one_pixel(self) -> "MaxPool":
        return MaxPool(Window(self.window.image), self.channels)

    def forward(self, frame: Frame) -> None:
        def place(row: Index, column: Index) -> Index:
            return (row * self.window.image[1] + column) * self.channels

        for example in frame.code.loop(frame.count):
            self.pool(frame, example, frame.x[example], self.channels, place)

    def backward(self, frame: Frame) -> None:
        assert frame.dx
        code, window = frame.code, self.window
        for example in code.loop(frame.count):
            dx, dy, winners = frame.dx[example], frame.dy[example], self.winners(frame, example)
            if window.stride != window.extent or window.covered != window.image:
                code.clear(dx, frame.dx.size)
            for row, column in code.grid(*window.output):
                at, corner = row * window.output[1] + column, window.corner(row, column)
                for vector in code.vectors(self.channels):
                    slope, winner = ((x + at * self.channels)[vector] for x in (dy, winners))
                    for down, across in window.taps(code):
                        place = (corner + down * window.image[1] + across) * self.channels
                        lost = winner.compare("!=", code.narrow(place))
                        share = lost.choose(0.0, slope)
                        overlaps = window.stride != window.extent
                        (dx + place)[vector] = (dx + place)[vector] + share if overlaps else share

    def winners(self, frame: Frame, example: Value) -> Memory:
        """For each output, the `place` of the pixel that it came from."""
        return frame.kept("winners", self.size)[example].of(INT)

    def pool(
        self,
        frame: Frame,
        example: Value,
        image: Memory,
        depth: int,
        place: Callable[[Index, Index], Index],
    ) -> None:
        """A pixel of `image` takes `depth` numbers. As in PyTorch, the first of equals wins."""
        code, window = frame.code, self.window
        y, winners = frame.y[example], self.winners(frame, example)
        for row, column in code.grid(*window.output):
            corner = image + window.corner(row, column) * depth
            origin = code.narrow(place(row * window.stride[0], column * window.stride[1]))
            for channel, width in code.vectors(self.channels):
                best = Variable(corner[channel, code.lanes])
                winner = Variable(code.number(0, code.lanes, INT))
                for down, across in window.taps(code):
                    pixel = corner + (down * window.image[1] + across) * depth
                    value = pixel[channel, code.lanes]
                    wins = value.compare(">", best.value)
                    winner.value = wins.choose(code.narrow(place(down, across)), winner.value)
                    # Adding it times zero keeps a NaN, which would otherwise hide a divergence.
                    best.value = best.value.at_least(value).plus_product(value, 0.0)
                at = (row * window.output[1] + column) * self.channels + channel
                y[at, width], winners[at, width] = best.value, winner.value + origin


class AveragePool(Pool):
    def forward(self, frame: Frame) -> None:
        code, window = frame.code, self.window
        for example in code.loop(frame.count):
            for row, column in code.grid(*window.output):
                y = frame.y[example] + (row * window.output[1] + column) * self.channels
                for vector in code.vectors(self.channels):
                    total = Variable(code.number(0.0, vector[1]))
                    for tap in window.taps(code):
                        total.value += (frame.x[example] + self._at(row, column, *tap))[vector]
                    y[vector] = total.value * self._share

    def backward(self, frame: Frame) -> None:
        assert frame.dx
        code, window = frame.code, self.window
        for example in code.loop(frame.count):
            code.clear(frame.dx[example], frame.dx.size)
            for row, column in code.grid(*window.output):
                dy = frame.dy[example] + (row * window.output[1] + column) * self.channels
                for vector in code.vectors(self.channels):
                    part = dy[vector] * self._share
                    for tap in window.taps(code):
                        (frame.dx[example] + self._at(row, column, *tap))[vector] += part

    @property
    def _share(self) -> float:
        return 1 / (self.window.extent[0] * self.window.extent[1])

    def _at(self, row: Value, column: Value, down: Index, across: Index) -> Index:
        pixel = self.window.corner(row, column) + down * self.window.image[1] + across
        return pixel * self.channels
