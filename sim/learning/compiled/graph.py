"""The layers that stand for each of PyTorch's functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from sim.arrays import Indices
from sim.learning.compiled.convolution import Convolution
from sim.learning.compiled.dense import Dense
from sim.learning.compiled.elementwise import Dropout, Move, Relu, Sum, Tanh
from sim.learning.compiled.layer import NOTHING, Layer, NotUnderstood
from sim.learning.compiled.model_vector import ModelVector
from sim.learning.compiled.network import INPUT, LayerNode, readers
from sim.learning.compiled.normalisation import BatchNorm, GroupNorm
from sim.learning.compiled.pooling import AveragePool, MaxPool, Pair, Window
from sim.learning.probing import name_of

Sizes = int | Sequence[int]
_LARGEST_OUTPUT = 2**18  # numbers for one example
_REARRANGEMENTS = {
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "permute", "transpose"),
    *("contiguous", "clone", "float", "to", "pad", "getitem"),
}
_QUESTIONS = {"size", "dim", "len", "numel", "get", "is_contiguous", "is_floating_point"}


class _Traced(NamedTuple):
    """A tensor that follows from the input."""

    tensor: torch.Tensor  # so that no other gets its id
    version: int  # PyTorch's count of the changes to its memory
    node: int
    places: Indices


class Graph:
    """A method `_on_f` takes the arguments of PyTorch's f, f1d and f2d, other than the input.

    Reshaping moves nothing. It only changes `_places`, which has the shape that PyTorch sees, and
    says where each number of an example is in the output of `_node`.
    """

    def __init__(self, inputs: torch.Tensor, vector: ModelVector) -> None:
        self.nodes: list[LayerNode] = []
        self.vector, self.ends_in_log_softmax = vector, False
        self._inputs = math.prod(inputs.shape[1:])
        self._node, self._places = INPUT, np.arange(self._inputs).reshape(inputs.shape[1:])
        self._traced: dict[int, _Traced] = {}
        self._note(inputs)

    def follow(self, function: Any, arguments: Any, named: dict[str, Any]) -> Any:
        """Make one of the module's calls, and add its layers."""
        self._name = name = name_of(function)
        # A change in place reaches every view of a tensor, but only that tensor is traced anew.
        self._traced = {k: x for k, x in self._traced.items() if x.tensor._version == x.version}
        self._result = result = function(*arguments, **named)
        method = getattr(self, f"_on_{name.removesuffix('1d').removesuffix('2d')}", None)
        if name in _QUESTIONS and not isinstance(result, torch.Tensor):
            return result
        if name == "add" and self.vector.counts(result, *arguments, **named):
            return result
        if not (method or name in _REARRANGEMENTS):
            raise NotUnderstood(_use_of(function))
        if self.ends_in_log_softmax:
            raise NotUnderstood("goes on after `log_softmax`")
        self._require(torch.is_grad_enabled() and torch.is_tensor(result), "without a gradient")
        first, *rest = arguments or [None]
        self._take(first)
        try:
            method(*rest, **named) if method else self._rearrange(function, *rest, **named)
        except TypeError:
            raise NotUnderstood(f"calls `{name}` with unusual arguments") from None
        self._note(result)
        return result

    def finish(self, output: Any) -> None:
        last = self._traced.get(id(output))
        if not last or last.tensor._version != last.version:
            raise NotUnderstood("is TorchScript, or returns something other than its last result")
        self._take(output)
        self._arrange(self._places)
        if len({self._node, *readers(self.nodes)}) <= len(self.nodes):
            raise NotUnderstood("computes a result that it does not use")

    @property
    def _size(self) -> int:
        return self._inputs if self._node == INPUT else self.nodes[self._node].layer.size

    @property
    def _is_whole(self) -> bool:
        """Whether each number in memory has exactly one place."""
        return np.array_equal(np.sort(self._places, axis=None), np.arange(self._size))

    def _take(self, tensor: Any) -> None:
        found = self._traced.get(id(tensor))
        self._require(found, "on a constant, a weight, or a view of what it has changed in place")
        assert found
        self._node, self._places = found.node, found.places

    def _note(self, tensor: torch.Tensor) -> None:
        self._traced[id(tensor)] = _Traced(tensor, tensor._version, self._node, self._places)

    def _rearrange(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> None:
        """The function is tried on the places themselves, counted from 1 so that 0 is padding."""
        count, numbers = len(self._result), self._places + 1
        offsets = self._size * np.arange(count).reshape(-1, *[1] * numbers.ndim)
        batch = np.where(numbers, numbers + offsets, 0).astype(np.float32, order="C")
        moved = function(torch.from_numpy(batch), *arguments, **named).reshape(count, -1).numpy()
        same = np.where(moved[0], moved[0] + offsets.reshape(-1, 1), 0)
        self._require(self._result.dtype == torch.float32, "for another type")
        self._require(self._name != "pad" or not named.get("value"), "with a value other than 0")
        self._require((moved == same).all() and moved[0].max() <= self._size, "across examples")
        self._places = moved[0].astype(np.int64).reshape(self._result.shape[1:]) - 1

    def _on_linear(self, weight: torch.Tensor, bias: torch.Tensor | None = None) -> None:
        self._require(self._places.ndim == 1 and weight.ndim == 2, "on more than one axis")
        features = tuple(np.argsort(self._whole()).tolist())
        self._add(Dense(features, len(weight), *self._claim(weight, bias)))
        self._places = np.arange(self._size)

    def _on_conv(
        self,
        weight: torch.Tensor,
        bias: torch.Tensor | None = None,
        stride: Sizes = 1,
        padding: Sizes | str = 0,
        dilation: Sizes = 1,
        groups: int = 1,
    ) -> None:
        self._require(groups == 1 and self._pair(dilation) == (1, 1), "with groups or dilation")
        extent = self._pair(weight.shape[2:])
        if isinstance(padding, str):
            sides = [((n - 1) // 2, n // 2) if padding == "same" else (0, 0) for n in extent]
        else:
            sides = [(n, n) for n in self._pair(padding, 0)]
        window, channels = self._slide(extent, self._pair(stride), sides)
        pool = MaxPool(Window(window.output), len(weight))
        self._add_image(Convolution(window, channels, pool, *self._claim(weight, bias)))

    def _on_max_pool(
        self,
        kernel_size: Sizes,
        stride: Sizes | None = None,
        padding: Sizes = 0,
        dilation: Sizes = 1,
        ceil_mode: bool = False,
        return_indices: bool = False,
    ) -> None:
        self._require(self._pair(dilation) == (1, 1), "with dilation")
        extent, steps = self._pair(kernel_size), self._pair(stride or kernel_size)
        stops, image = self._pair(self._result.shape[2:]), self._pair(self._places.shape[1:])
        # Repeating the edge changes no maximum. The far side gets what the last window needs.
        sides = [
            (before, max(0, (count - 1) * step + length - before - side))
            for before, count, step, length, side in zip(
                self._pair(padding, 0), stops, steps, extent, image, strict=True
            )
        ]
        self._add_image(MaxPool(*self._slide(extent, steps, sides, repeat=True)))

    def _on_avg_pool(
        self,
        kernel_size: Sizes,
        stride: Sizes | None = None,
        padding: Sizes = 0,
        ceil_mode: bool = False,
        count_include_pad: bool = True,
        divisor_override: int | None = None,
    ) -> None:
        sides = [(n, n) for n in self._pair(padding, 0)]
        plain = not (ceil_mode or divisor_override) and (count_include_pad or not np.any(sides))
        self._require(plain, "with a divisor other than the window's size")
        steps = self._pair(stride or kernel_size)
        self._add_image(AveragePool(*self._slide(self._pair(kernel_size), steps, sides)))

    def _on_adaptive_avg_pool(self, output_size: Any) -> None:
        sizes, rests = np.divmod(self._places.shape[1:], self._result.shape[2:])
        self._require(not rests.any(), "with windows of unequal sizes")
        self._on_avg_pool(sizes.tolist())

    def _on_mean(self, dim: Sizes, keepdim: bool = False) -> None:
        axes = sorted(each % (self._places.ndim + 1) - 1 for each in np.ravel(dim).tolist())
        self._require(axes and axes[0] >= 0, "across examples")
        places = np.moveaxis(self._places, axes, range(len(axes)))
        pixels = math.prod(places.shape[: len(axes)])
        self._arrange(places)
        self._add(AveragePool(Window((1, pixels), (1, pixels)), places.size // pixels))
        self._places = np.arange(self._size).reshape(self._result.shape[1:])

    def _on_batch_norm(
        self,
        running_mean: torch.Tensor | None,
        running_var: torch.Tensor | None,
        weight: torch.Tensor | None = None,
        bias: torch.Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> None:
        self._require(running_mean is not None, "without running statistics")
        mean, variance = (self.vector.claim(x, training) for x in (running_mean, running_var))
        own = {"mean": mean, "variance": variance, "momentum": momentum if training else None}
        self._normalise(BatchNorm, weight, bias, epsilon=eps, **own)

    def _on_group_norm(
        self,
        num_groups: int,
        weight: torch.Tensor | None = None,
        bias: torch.Tensor | None = None,
        eps: float = 1e-5,
    ) -> None:
        self._normalise(GroupNorm, weight, bias, epsilon=eps, groups=num_groups)

    def _on_add(self, other: Any, *, alpha: float = 1) -> None:
        first = self._node, self._places, self._is_whole
        self._take(other)
        self._require(
            alpha == 1 and self._places.shape == first[1].shape, "with `alpha`, or on two shapes"
        )
        # The sum has the layout of a term that needs no moving, if there is one.
        terms = sorted([first, (self._node, self._places, self._is_whole)], key=lambda x: not x[2])
        self._node, self._places, _ = terms[0]
        order, node, places = np.argsort(self._whole()), self._node, self._places
        self._node, self._places, _ = terms[1]
        self._arrange(self._places.ravel()[order])
        second, self._node, self._places = self._node, node, places
        self._add(Sum(self._size), second)

    def _on_relu(self, inplace: bool = False) -> None:
        self._add(Relu(self._size))

    def _on_tanh(self) -> None:
        self._add(Tanh(self._size))

    def _on_dropout(self, p: float = 0.5, training: bool = True, inplace: bool = False) -> None:
        order = np.argsort(self._whole())  # in either mode, so that the other layers are the same
        shape = self._places.shape
        if self._name != "dropout":  # of whole channels
            self._require(len(shape) == int(self._name[-2]) + 1, "without an axis of channels")
            shape = (shape[0], *[1] * (len(shape) - 1))
        if training and p:
            draws = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self._places.shape)
            self._add(Dropout(self._size, p, shape, tuple(draws.ravel()[order].tolist())))

    def _on_log_softmax(
        self, dim: int | None = None, _stacklevel: int = 3, dtype: Any = None
    ) -> None:
        """At the end it shifts an example's logits alike, which no loss or ranking can see."""
        self._require(self._places.ndim == 1 and dim in (None, 1, -1), "on another axis")
        self.ends_in_log_softmax = True

    def _slide(
        self, extent: Pair, stride: Pair, sides: list[Pair], repeat: bool = False
    ) -> tuple[Window, int]:
        """Lay out the padded image, and return a window on it and its number of channels."""
        self._require(self._places.ndim == int(self._name[-2]) + 1, "without an axis of channels")
        places = self._places.reshape(len(self._places), *self._pair(self._places.shape[1:]))
        how: dict[str, Any] = {"mode": "edge"} if repeat else {"constant_values": NOTHING}
        image = np.pad(places, [(0, 0), *sides], **how).transpose(1, 2, 0)
        self._arrange(image)
        return Window(image.shape[:2], extent, stride), image.shape[2]

    def _normalise(self, kind: type[Layer], weight: Any, bias: Any, **own: Any) -> None:
        self._require(self._places.ndim, "without an axis of channels")
        channels, pixels = len(self._places), self._places[0].size
        self._arrange(np.moveaxis(self._places, 0, -1))
        own["weight"], own["bias"] = self._claim(weight, bias)
        self._add_image(kind(**own | {"pixels": pixels, "channels": channels}))

    def _add_image(self, layer: Layer) -> None:
        self._add(layer)
        _, channels, *sides = self._result.shape
        self._places = np.moveaxis(np.arange(self._size).reshape(*sides, channels), -1, 0)

    def _whole(self) -> Indices:
        """The places in a row, after seeing to it that they are whole."""
        if not self._is_whole:
            self._arrange(self._places)
            self._places = np.arange(self._size).reshape(self._places.shape)
        return self._places.ravel()

    def _arrange(self, places: Indices) -> None:
        if not np.array_equal(places.ravel(), np.arange(self._size)):
            self._add(Move(tuple(places.ravel().tolist())))

    def _add(self, layer: Layer, *other_sources: int) -> None:
        if not 0 < layer.size <= _LARGEST_OUTPUT:
            raise NotUnderstood(f"has a layer with {layer.size:,} outputs")
        self.nodes.append(LayerNode(layer, (self._node, *other_sources)))
        self._node = len(self.nodes) - 1

    def _claim(self, *tensors: torch.Tensor | None) -> list[Any]:
        return [None if each is None else self.vector.claim(each) for each in tensors]

    def _pair(self, sizes: Sizes, neutral: int = 1) -> Pair:
        """A signal is an image of one row."""
        given = np.ravel(sizes).tolist()
        return (neutral if self._name.endswith("1d") else given[0]), given[-1]

    def _require(self, condition: Any, otherwise: str) -> None:
        if not condition:
            raise NotUnderstood(f"calls `{self._name}` {otherwise}")


def _use_of(function: Any) -> str:
    """In the words that its user wrote."""
    if (name := name_of(function)) == "get":
        return f"reads `.{name_of(function.__self__)}`"
    return "uses `no_grad` or the like" if name == "set_grad_enabled" else f"calls `{name}`"
