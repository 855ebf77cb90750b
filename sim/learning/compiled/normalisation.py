"""BatchNorm and GroupNorm, with the ReLU after them.

Both first take sums over the pixels, for each example and channel. They differ only in which of
those they then average.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sim.arrays import Indices
from sim.learning.compiled.elementwise import Relu
from sim.learning.compiled.emitter import FLOAT, Index, Value, Variable
from sim.learning.compiled.layer import Frame, Layer, Rows, bias_places

Vector = tuple[Index, int]
_WEIGHT, _BIAS, _MEAN, _VARIANCE = range(4)  # as they lie in memory


@dataclass(frozen=True, kw_only=True)
class Normalisation(Layer):
    pixels: int
    channels: int
    epsilon: float
    weight: int | None  # where they start in the model's vector
    bias: int | None
    rectified: bool = False
    overwrites_dy = True

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.pixels * self.channels

    def packing(self, lanes: int) -> Indices:
        return np.concatenate([bias_places(x, self.channels, self.channels) for x in self._starts])

    def forward(self, frame: Frame) -> None:
        self._find_moments(frame, self._kept(frame, "mean"), self._kept(frame, "variance"))
        for example, vector in self._channels(frame):
            mean, _, scale, bias = self._factors(frame, example, vector)
            for at in self._pixels(frame, vector):
                y = bias.plus_product(frame.x[example][at] - mean, scale)
                frame.y[example][at] = Relu.value(y) if self.rectified else y

    def backward(self, frame: Frame) -> None:
        # The means of the gradient by the normalised input, and of its product with that input.
        plain, weighted = self._kept(frame, "plain"), self._kept(frame, "weighted")
        for example, vector in self._channels(frame):
            _, inverse, *_ = factors = self._factors(frame, example, vector)
            first, second = (Variable(inverse.zero()) for _ in range(2))
            for _, centred, dy in self._slopes(frame, example, vector, factors):
                first.value += dy
                second.add_product(dy, centred)
            sums = (_BIAS, plain, first.value), (_WEIGHT, weighted, second.value * inverse)
            for row, means, total in sums:
                (frame.gradient + row * self.channels)[vector] += total
                means[example][vector] = total * self._weight(frame, vector) * (1 / self.pixels)
        if not frame.dx:
            return
        self._share(frame, plain)
        self._share(frame, weighted)
        for example, vector in self._channels(frame):
            _, inverse, scale, _ = factors = self._factors(frame, example, vector)
            shift = plain[example][vector] * inverse * -1
            tilt = weighted[example][vector] * inverse * inverse * -1
            for at, centred, dy in self._slopes(frame, example, vector, factors):
                frame.dx[example][at] = shift.plus_product(centred, tilt).plus_product(dy, scale)

    @property
    def _starts(self) -> tuple[int | None, ...]:
        return self.weight, self.bias

    def _share(self, frame: Frame, rows: Rows) -> None:
        """Replace each number by its mean over those that are normalised together."""
        raise NotImplementedError

    def _find_moments(self, frame: Frame, means: Rows, variances: Rows) -> None:
        own = self._kept(frame, "own mean")
        for example, vector in self._channels(frame):
            # Sums about one of the numbers lose no digits to a large mean, nor to blank pixels.
            origin = frame.x[example][vector]
            first, second = (Variable(origin.zero()) for _ in range(2))
            for at in self._pixels(frame, vector):
                x = frame.x[example][at] - origin
                first.value += x
                second.add_product(x, x)
            offset = first.value * (1 / self.pixels)
            own[example][vector] = means[example][vector] = origin + offset
            variances[example][vector] = second.value * (1 / self.pixels) - offset * offset
        self._share(frame, means)
        for example, vector in self._channels(frame):
            apart = own[example][vector] - means[example][vector]
            variances[example][vector] += apart * apart
        self._share(frame, variances)

    def _factors(self, frame: Frame, example: Value, vector: Vector) -> tuple[Value, ...]:
        """The mean, one over the deviation, that times the weight, and the bias."""
        mean, variance = (self._kept(frame, x)[example][vector] for x in ("mean", "variance"))
        inverse = frame.code.number(1.0) / (variance + self.epsilon).root()
        bias = (frame.weights + _BIAS * self.channels)[vector]
        bias = bias.zero() if self.bias is None else bias
        return mean, inverse, inverse * self._weight(frame, vector), bias

    def _weight(self, frame: Frame, vector: Vector) -> Value | float:
        return 1.0 if self.weight is None else frame.weights[vector]

    def _slopes(
        self, frame: Frame, example: Value, vector: Vector, factors: tuple[Value, ...]
    ) -> Iterator[tuple[Vector, Value, Value]]:
        """Each pixel's place, its input less the mean, and the gradient ahead of the ReLU."""
        mean, _, scale, bias = factors
        for at in self._pixels(frame, vector):
            centred, dy = frame.x[example][at] - mean, frame.dy[example][at]
            if self.rectified:  # computing the output again is faster than reading it
                dy = Relu.slope(bias.plus_product(centred, scale), dy)
            yield at, centred, dy

    def _channels(self, frame: Frame) -> Iterator[tuple[Value, Vector]]:
        for example in frame.code.loop(frame.count):
            for vector in frame.code.vectors(self.channels, 2 * frame.code.lanes):
                yield example, vector

    def _pixels(self, frame: Frame, vector: Vector) -> Iterator[Vector]:
        for at in frame.code.loop(self.size, self.channels):
            yield at + vector[0], vector[1]

    def _kept(self, frame: Frame, name: str) -> Rows:
        return frame.kept(name, self.channels)


@dataclass(frozen=True, kw_only=True)
class GroupNorm(Normalisation):
    groups: int

    def _share(self, frame: Frame, rows: Rows) -> None:
        code, members = frame.code, self.channels // self.groups
        for example in code.loop(frame.count):
            for first in code.loop(self.channels, members):
                group, total = rows[example] + first, Variable(code.number(0.0))
                for member in code.loop(members):
                    total.value += group[member]
                for member in code.loop(members):
                    group[member] = total.value * (1 / members)


@dataclass(frozen=True, kw_only=True)
class BatchNorm(Normalisation):
    mean: int  # where the running statistics start in the model's vector
    variance: int
    momentum: float | None  # None if it goes by those, as in evaluation or when it is frozen

    @property
    def needs_the_whole_batch(self) -> bool:
        return self.momentum is not None

    def in_evaluation(self) -> Layer:
        return replace(self, momentum=None)

    @property
    def _starts(self) -> tuple[int | None, ...]:
        return self.weight, self.bias, self.mean, self.variance

    def _find_moments(self, frame: Frame, means: Rows, variances: Rows) -> None:
        running = [frame.weights + row * self.channels for row in (_MEAN, _VARIANCE)]
        if self.momentum is None:
            for example, vector in self._channels(frame):
                means[example][vector], variances[example][vector] = (x[vector] for x in running)
            return
        super()._find_moments(frame, means, variances)
        numbers = (frame.count * self.pixels).cast("sitofp", FLOAT)
        for vector in frame.code.vectors(self.channels):
            unbiased = variances[0][vector] * (numbers / (numbers - 1))
            for old, new in zip(running, (means[0][vector], unbiased), strict=True):
                old[vector] = old[vector] * (1 - self.momentum) + new * self.momentum

    def _share(self, frame: Frame, rows: Rows) -> None:
        code = frame.code
        for vector in code.vectors(self.channels):
            origin = rows[0][vector]
            mean = origin.zero()  # no gradient flows through running statistics
            if self.momentum is not None:
                total = Variable(origin.zero())
                for example in code.loop(frame.count):
                    total.value += rows[example][vector] - origin
                mean = origin + total.value / frame.count.cast("sitofp", FLOAT)
            for example in code.loop(frame.count):
                rows[example][vector] = mean
