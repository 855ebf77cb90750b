"""A chain of layers, joined into the functions that the engine calls."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from llvmlite import ir

from sim.learning.compiled.convolution import Convolution
from sim.learning.compiled.dense import Dense
from sim.learning.compiled.elementwise import Activation, exponential
from sim.learning.compiled.emitter import BYTE, FLOAT, INDEX, Code, Memory, Variable
from sim.learning.compiled.layer import NOTHING, ROWS, Frame, Layer, Rows, round_up, stride_of
from sim.learning.compiled.pooling import MaxPool

_CACHE_LINE = 64  # bytes
_GROUP_NUMBERS = 2**15
_LARGEST_GROUP = 65
_ARGUMENTS = [[FLOAT], [FLOAT], [FLOAT], [INDEX], [INDEX], [BYTE], INDEX, INDEX, FLOAT]


@dataclass(frozen=True)
class Network:
    inputs: int  # numbers in an example
    layers: tuple[Layer, ...]
    size: int  # d
    real_targets: bool = False  # its loss is then half the squared error, and not the cross-entropy
    ends_in_log_softmax: bool = False  # which `layers` leave out

    @property
    def multiplications(self) -> int:
        return sum(layer.multiplications for layer in self.layers)

    @property
    def group(self) -> int:
        """How many examples go through a layer together.

        With few, their activations stay in the cache. With many, dense weights are read less often.
        """
        numbers = self.inputs + sum(each.size for each in self.layers if not each.elementwise)
        dense = sum(each.multiplications for each in self.layers if isinstance(each, Dense))
        return min(_LARGEST_GROUP, round_up(1 + max(_GROUP_NUMBERS, dense // 2) // numbers, ROWS))

    def with_pooling_joined(self) -> "Network":
        """Each max pooling moves ahead of the activation before it, and into its convolution."""
        layers: list[Layer] = []
        for layer in self.layers:
            waiting: list[Layer] = []
            if isinstance(layer, MaxPool):
                while layers and isinstance(layers[-1], Activation):
                    waiting.insert(0, type(layers.pop())(layer.size))  # type: ignore[call-arg]
                last = layers[-1] if layers else None
                if isinstance(last, Convolution) and last.pool == layer.of_one_pixel():
                    layers.pop()
                    layer = dataclasses.replace(last, pool=layer)
            layers += [layer, *waiting]
        return dataclasses.replace(self, layers=tuple(layers))


class Program:
    """A network's code, and where its numbers lie.

    The functions `prepare`, `infer` and `learn` all take (weights, gradient, work, indices, labels,
    inputs, an input's itemsize, count, scale). `learn` adds to `gradient` that of the summed
    loss of `count` examples, times `scale`. `work` must start as zeros.
    """

    def __init__(self, network: Network, lanes: int) -> None:
        self.network, self.group = network, network.group
        self.module = ir.Module()
        self.work_size = 0
        self.places: dict[tuple[int, str], int] = {}  # in `work`, by layer and name
        self._lanes = lanes

        blocks = [layer.packing(lanes) for layer in network.layers]
        self._first_to_learn = next(index for index, block in enumerate(blocks) if len(block))
        rooms = [stride_of(len(block)) for block in blocks]
        self._starts = [0, *itertools.accumulate(rooms)]
        self.packed_size = self._starts[-1]
        # Where each weight is packed. One that no layer uses is led to a zero, and so never moves.
        self.targets = np.full(network.size, self.packed_size - 1)
        for start, block in zip(self._starts, blocks, strict=False):
            (used,) = np.nonzero(block != NOTHING)
            self.targets[block[used]] = start + used

        indices = range(len(network.layers))
        forward = [self._function("read", self._read), *(self._pass("forward", i) for i in indices)]
        backward = [self._pass("backward", i) for i in reversed(indices[self._first_to_learn :])]
        self._join("prepare", [self._pass("prepare", i) for i in indices])
        self._join("infer", forward)
        loss = self._squared_error if network.real_targets else self._cross_entropy
        self._join("learn", [*forward, self._function("loss", loss), *backward])
        self.logits = self.places[self._owner(indices[-1], "y"), "y"]

    def _function(self, name: str, body: Callable[[Code], None]) -> Code:
        code = Code(self.module, name, _ARGUMENTS, self._lanes)
        body(code)
        code.end()
        return code

    def _join(self, name: str, parts: list[Code]) -> None:
        self._function(name, lambda code: code.call(parts))

    def _pass(self, name: str, index: int) -> Code:
        emit = getattr(self.network.layers[index], name)
        return self._function(f"{name}{index}", lambda code: emit(self._frame(code, index)))

    def _frame(self, code: Code, index: int) -> Frame:
        weights, gradient, *_, count, _ = code.arguments
        return Frame(
            code,
            count,
            self._output(code, index - 1, "y"),
            self._output(code, index, "y"),
            self._output(code, index - 1, "dy") if index > self._first_to_learn else None,
            self._output(code, index, "dy"),
            weights + self._starts[index],
            gradient + self._starts[index],
            functools.partial(self._scratch, code, index),
            functools.partial(self._rows, code, index),
        )

    def _output(self, code: Code, index: int, name: str) -> Rows:
        size = self.network.layers[index].size if index >= 0 else self.network.inputs
        return self._rows(code, self._owner(index, name), name, size)

    def _owner(self, index: int, name: str) -> int:
        """Elementwise layers work in place, but not on an output that another will need."""
        layers = self.network.layers
        if index < 0 or not layers[index].elementwise:
            return index
        needed = name == "y" and index > 0 and layers[index - 1].elementwise
        return index if needed else self._owner(index - 1, name)

    def _rows(self, code: Code, index: int, name: str, size: int) -> Rows:
        return Rows(self._scratch(code, index, name, self.group * stride_of(size)), size)

    def _scratch(self, code: Code, index: int, name: str, size: int) -> Memory:
        if (index, name) not in self.places:
            self.places[index, name] = self.work_size
            self.work_size += stride_of(size)
        return code.arguments[2] + self.places[index, name]

    def _read(self, code: Code) -> None:
        *_, indices, _, inputs, itemsize, count, _ = code.arguments
        size, x = self.network.inputs, self._output(code, -1, "y")
        for example in code.loop(count):
            for at in code.loop(size * itemsize, _CACHE_LINE):
                (inputs + (indices[example] * size * itemsize + at)).prefetch()
        # One of these loops makes no pass.
        for example in code.loop(itemsize.compare("==", 4).choose(0, count)):
            pixels = inputs + indices[example] * size
            for vector in code.vectors(size):
                x[example][vector] = pixels[vector].cast("uitofp", FLOAT) / 255.0
        for example in code.loop(itemsize.compare("==", 1).choose(0, count)):
            numbers = inputs.of(FLOAT) + indices[example] * size
            for vector in code.vectors(size):
                x[example][vector] = numbers[vector]

    def _squared_error(self, code: Code) -> None:
        *_, labels, _, _, count, scale = code.arguments
        last, size = len(self.network.layers) - 1, self.network.layers[-1].size
        for example in code.loop(count):
            outputs, slopes = (self._output(code, last, name)[example] for name in ("y", "dy"))
            targets = labels.of(FLOAT) + example * size
            for at in code.loop(size):
                slopes[at] = (outputs[at] - targets[at]) * scale

    def _cross_entropy(self, code: Code) -> None:
        *_, labels, _, _, count, scale = code.arguments
        last, classes = len(self.network.layers) - 1, self.network.layers[-1].size
        for example in code.loop(count):
            logits, slopes = (self._output(code, last, name)[example] for name in ("y", "dy"))
            largest, total = Variable(logits[0]), Variable(code.number(0.0))
            for label in code.loop(classes):
                largest.value = largest.value.at_least(logits[label])
            for vector in code.vectors(classes):
                power, rest = exponential(logits[vector] - largest.value)
                slopes[vector] = power + rest
            for label in code.loop(classes):
                total.value += slopes[label]
            slopes[labels[example]] -= total.value
            for vector in code.vectors(classes):
                slopes[vector] *= scale / total.value
