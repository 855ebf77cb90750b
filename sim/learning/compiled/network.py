"""A network as a graph of layers, and the changes to it that make it faster."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sim.arrays import Real
from sim.learning.compiled.convolution import Convolution
from sim.learning.compiled.elementwise import Activation, Move, Relu
from sim.learning.compiled.layer import NOTHING, ROWS, Layer, round_up
from sim.learning.compiled.normalisation import Normalisation
from sim.learning.compiled.pooling import MaxPool
from sim.learning.compiled.tiled import TiledConvolution

INPUT = -1  # in place of a node's index
_LARGEST_GROUP = 65


class LayerNode(NamedTuple):
    layer: Layer
    sources: tuple[int, ...]  # the earlier nodes whose outputs it takes


@dataclass(frozen=True)
class Network:
    """Its layers name places in one vector: the d weights, the statistics, then the constants."""

    inputs: int  # numbers in an example
    nodes: tuple[LayerNode, ...]  # the last gives the logits
    size: int  # d
    statistics: int = 0  # how many numbers they are
    counters: tuple[int, ...] = ()  # the places of those that count the batches
    constants: Real = field(default_factory=lambda: np.empty(0, np.float32), compare=False)
    real_targets: bool = False  # its loss is then half the squared error, and not the cross-entropy
    ends_in_log_softmax: bool = False  # which `nodes` leave out
    # A small chain with no normalisation and nothing frozen. Stored runs fix its order of sums.
    is_plain: bool = True

    @property
    def layers(self) -> list[Layer]:
        return [node.layer for node in self.nodes]

    @property
    def multiplications(self) -> int:
        return sum(layer.multiplications for layer in self.layers)

    @property
    def activations(self) -> int:
        """The numbers that one example leaves in memory."""
        return self.inputs + sum(each.size for each in self.layers if not each.elementwise)

    @property
    def needs_the_whole_batch(self) -> bool:
        return any(layer.needs_the_whole_batch for layer in self.layers)

    @property
    def group(self) -> int:
        """How many examples go through a layer together, unless it needs the whole batch.

        With few, their activations stay in the cache. With many, weights are read less often.
        """
        weights = sum(layer.weights_read for layer in self.layers)
        numbers = max(2**15, weights // 2) if self.is_plain else max(2**21, 4 * weights)
        return min(_LARGEST_GROUP, round_up(1 + numbers // self.activations, ROWS))

    @property
    def needs_pairs(self) -> bool:
        """Whether a batch of one would leave BatchNorm with a single number to go by."""
        norms = (each for each in self.layers if isinstance(each, Normalisation))
        return any(each.needs_the_whole_batch and each.pixels == 1 for each in norms)

    def with_a_gradient(self) -> set[int]:
        """The nodes that the backward pass visits: those that learn, and all after them."""
        found: set[int] = set()
        for index, (layer, sources) in enumerate(self.nodes):
            if layer.learns(self.size) or found.intersection(sources):
                found.add(index)
        return found

    def with_constants(self, values: Real) -> Real:
        return np.append(values, self.constants) if len(self.constants) else values

    def simplified(self) -> "Network":
        nodes = _rewritten(self.nodes, _pool_first)
        if self.is_plain:
            nodes = _rewritten(nodes, _pool_in_convolution)
        else:
            nodes = tuple(node._replace(layer=_tiled(node.layer)) for node in nodes)
            nodes = _rewritten(_rewritten(nodes, _padding_in_tiles), _relu_in_normalisation)
        return dataclasses.replace(self, nodes=nodes)


def readers(nodes: Sequence[LayerNode]) -> Counter[int]:
    """How often each output is taken."""
    return Counter(source for node in nodes for source in node.sources)


def without(nodes: Sequence[LayerNode], unwanted: Container[int]) -> tuple[LayerNode, ...]:
    """What took the output of such a node takes its input."""
    kept: list[LayerNode] = []
    moved = {INPUT: INPUT}
    for index, (layer, sources) in enumerate(nodes):
        moved[index] = moved[sources[0]] if index in unwanted else len(kept)
        if index not in unwanted:
            kept.append(LayerNode(layer, tuple(moved[each] for each in sources)))
    return tuple(kept)


# Given a layer and the only one that takes its output, the one or two layers that replace them.
_Rule = Callable[[Layer, Layer], Iterator[Layer]]


def _rewritten(nodes: tuple[LayerNode, ...], rule: _Rule) -> tuple[LayerNode, ...]:
    while changed := _rewritten_once(list(nodes), rule):
        nodes = changed
    return nodes


def _rewritten_once(nodes: list[LayerNode], rule: _Rule) -> tuple[LayerNode, ...] | None:
    taken = readers(nodes)
    for index, (layer, (source, *others)) in enumerate(nodes):
        is_pair = not others and source != INPUT and taken[source] == 1
        if layers := list(rule(nodes[source].layer, layer)) if is_pair else []:
            nodes[source] = nodes[source]._replace(layer=layers[0])
            nodes[index] = nodes[index]._replace(layer=layers[-1])
            return tuple(nodes) if len(layers) == 2 else without(nodes, {source})
    return None


def _pool_first(first: Layer, second: Layer) -> Iterator[Layer]:
    if isinstance(first, Activation) and isinstance(second, MaxPool):
        yield from (second, dataclasses.replace(first, size=second.size))


def _pool_in_convolution(first: Layer, second: Layer) -> Iterator[Layer]:
    if not (isinstance(first, Convolution) and isinstance(second, MaxPool)):
        return
    if first.pool == second.of_one_pixel():
        yield dataclasses.replace(first, pool=second)


def _relu_in_normalisation(first: Layer, second: Layer) -> Iterator[Layer]:
    if isinstance(first, Normalisation) and isinstance(second, Relu):
        yield dataclasses.replace(first, rectified=True)


def _padding_in_tiles(first: Layer, second: Layer) -> Iterator[Layer]:
    """The tiles read any arrangement in which a pixel's channels stay together."""
    if not (isinstance(first, Move) and isinstance(second, TiledConvolution)):
        return
    pixels, sources = np.array(second.pixels), np.array(first.sources)
    found = sources[np.add.outer(pixels, np.arange(second.channels))]
    found[pixels == NOTHING] = NOTHING
    starts = found[:, :1]
    if (found == np.where(starts == NOTHING, NOTHING, starts + np.arange(second.channels))).all():
        yield dataclasses.replace(second, pixels=tuple(starts.ravel().tolist()))


def _tiled(layer: Layer) -> Layer:
    if not isinstance(layer, Convolution):
        return layer
    window, channels = layer.window, layer.channels
    pixels = tuple(range(0, window.image[0] * window.image[1] * channels, channels))
    return TiledConvolution(window, channels, layer.pool.channels, layer.weight, layer.bias, pixels)
