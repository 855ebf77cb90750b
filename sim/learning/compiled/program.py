"""A network's layers, given their memory and joined into the functions that the engine calls."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from sim.learning.compiled import ends
from sim.learning.compiled.elementwise import Sum
from sim.learning.compiled.emitter import BYTE, FLOAT, INDEX, Code, Memory, Value
from sim.learning.compiled.layer import NOTHING, Rows, stride_of
from sim.learning.compiled.network import INPUT, Network, readers
from sim.learning.compiled.passes import Area, LayerPass, PassArguments, Passes


class Arguments(NamedTuple):
    """Those of `prepare`, `infer` and `learn`."""

    weights: Memory
    gradient: Memory  # `learn` adds that of the summed loss, times `scale`
    scratch: Memory  # the layers' own. It and `rows` must start as zeros.
    temporary: Memory
    rows: Memory  # what is kept for each example
    indices: Memory
    labels: Memory
    capacity: Value  # how many examples `rows` has room for
    inputs: Memory
    itemsize: Value  # of an input
    examples: Value
    scale: Value


_TYPES = [*[[FLOAT]] * 5, [INDEX], [INDEX], INDEX, [BYTE], INDEX, INDEX, FLOAT]


class _Stored(NamedTuple):
    """The rows of an output or of a gradient. A gradient's are used again once it is passed on."""

    name: Hashable
    size: int


class _Call(NamedTuple):
    node: int
    code: LayerPass
    rows: tuple[_Stored | None, ...]  # x, other, y, dy, dx and d_other, or the first of them


class Program:
    """A network's code, and where its numbers lie. The starts of `rows` are for one example."""

    def __init__(self, network: Network, lanes: int) -> None:
        self.network, self._lanes = network, lanes
        self.module, self.scratch, self.rows = ir.Module(), Area(), Area()
        self.passes, self._readers = Passes(self.module, lanes), readers(network.nodes)
        self._layers = [layer.without_places() for layer in network.layers]
        self._pack()

        indices = range(len(network.nodes))
        preparing, inferring, forward = (
            [self._call(index, method) for index in indices]
            for method in ("prepare", "infer", "forward")
        )
        backward = list(self._backward())
        for call in (*preparing, *inferring, *forward, *backward):
            self.passes.function(call.code)
        with self._function("prepare") as code:
            self._make(code, preparing)
        with self._function("infer") as code:
            self._read(code)
            self._make(code, inferring)
        with self._function("learn") as code:
            self._read(code)
            self._make(code, forward)
            self._loss(code)
            self._make(code, backward)
        self.logits = self.rows.start(self._output(indices[-1]))

    def start_of_kept(self, index: int, name: str) -> int:
        return self.rows.start(index) + self.passes.kept[self._layers[index]].start(name)

    def _pack(self) -> None:
        network = self.network
        blocks = [layer.packing(self._lanes) for layer in network.layers]
        blocks.append(np.array(network.counters, np.int64))
        self._starts = [0, *itertools.accumulate(stride_of(len(block)) for block in blocks)]
        self.packed_size = self._starts[-1]
        # Where each number is packed. One that no layer uses is led to a zero, and so never moves.
        length = network.size + network.statistics + len(network.constants)
        self.targets = np.full(length, self.packed_size - 1)
        for start, block in zip(self._starts, blocks, strict=False):
            (used,) = np.nonzero(block != NOTHING)
            self.targets[block[used]] = start + used

    def _backward(self) -> Iterator[_Call]:
        nodes, numbers = self.network.nodes, itertools.count(1)
        visited = self.network.with_a_gradient()
        free: defaultdict[int, list[_Stored]] = defaultdict(list)

        def take(index: int) -> _Stored:
            size = self._output(index).size
            return free[size].pop() if free[size] else _Stored(("dy", next(numbers)), size)

        found = {len(nodes) - 1: self._of_the_loss}
        for index in sorted(visited, reverse=True):
            (layer, sources), dy = nodes[index], found.pop(index)
            dxs = [
                (dy if layer.overwrites_dy and not at else take(x)) if x in visited else None
                for at, x in enumerate(sources)
            ]
            yield self._call(index, "backward", dy, *dxs)
            if dy not in dxs:
                free[dy.size].append(dy)
            for source, dx in zip(sources, dxs, strict=True):
                if dx and (total := found.setdefault(source, dx)) != dx:  # from another reader
                    yield _Call(
                        index, LayerPass(Sum(dx.size), "forward", dx.size), (total, dx, total)
                    )
                    free[dx.size].append(dx)

    def _call(self, index: int, method: str, *gradients: _Stored | None) -> _Call:
        """`gradients` are those by the node's output, and by each of its inputs."""
        layer, sources = self._layers[index], self.network.nodes[index].sources
        x, other, y = map(self._output, (sources[0], sources[-1], index))
        if method == "infer" and layer.in_evaluation() == layer:
            method = "forward"
        wanted = tuple(each is not None for each in gradients[1:])
        learns = bool(gradients) and self.network.nodes[index].layer.learns(self.network.size)
        return _Call(
            index, LayerPass(layer, method, x.size, learns, wanted), (x, other, y, *gradients)
        )

    def _output(self, index: int) -> _Stored:
        """Elementwise layers work in place, but not on an output that another will need."""
        if index == INPUT:
            return _Stored("inputs", self.network.inputs)
        layer, (source, *_) = self.network.nodes[index]
        is_kept = source != INPUT and self._layers[source].keeps_its_output
        if layer.elementwise and not is_kept and self._readers[source] == 1:
            return self._output(source)
        return _Stored(("y", index), layer.size)

    @property
    def _of_the_loss(self) -> _Stored:
        return _Stored(("dy", 0), self._layers[-1].size)

    @contextlib.contextmanager
    def _function(self, name: str) -> Iterator[Code]:
        yield (code := Code(self.module, name, _TYPES, self._lanes))
        code.end()

    def _make(self, code: Code, calls: list[_Call]) -> None:
        given, passes = Arguments(*code.arguments), self.passes
        for index, each, stored in calls:
            layer, start = self._layers[index], self._starts[index]
            rows = [self._rows(code, x).memory if x else given.rows for x in stored]
            arguments = PassArguments._make(
                [
                    *(*rows, *[given.rows] * (6 - len(rows))),
                    *(given.weights + start, given.gradient + start),
                    given.scratch + self.scratch.start(index, passes.scratch[layer].size),
                    given.rows + given.capacity * self.rows.start(index, passes.kept[layer].size),
                    *(given.temporary, given.capacity, given.examples),
                ]
            )
            code.call(passes.function(each), arguments)

    def _rows(self, code: Code, stored: _Stored) -> Rows:
        given, start = Arguments(*code.arguments), self.rows.start(stored, stored.size)
        return Rows(given.rows + given.capacity * start, stored.size)

    def _read(self, code: Code) -> None:
        given, x = Arguments(*code.arguments), self._rows(code, self._output(INPUT))
        ends.read(code, given.inputs, given.itemsize, given.indices, given.examples, x)

    def _loss(self, code: Code) -> None:
        given, last = Arguments(*code.arguments), self._output(len(self._layers) - 1)
        loss = ends.squared_error if self.network.real_targets else ends.cross_entropy
        y, dy = self._rows(code, last), self._rows(code, self._of_the_loss)
        loss(code, given.examples, y, dy, given.labels, given.scale)
