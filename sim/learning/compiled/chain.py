"""The layers that stand for each of PyTorch's functions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from sim.arrays import Indices
from sim.learning.compiled.convolution import Convolution
from sim.learning.compiled.dense import Dense
from sim.learning.compiled.elementwise import Dropout, Move, Relu, Tanh
from sim.learning.compiled.layer import NOTHING, Layer
from sim.learning.compiled.pooling import AveragePool, MaxPool, Pair, Window

Sizes = int | Sequence[int]
_LARGEST_OUTPUT = 2**18  # numbers for one example
_REARRANGEMENTS = {
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "permute", "transpose"),
    *("contiguous", "clone", "float", "to", "pad", "getitem"),
}


class NotUnderstood(Exception):
    """Why a model cannot be compiled."""


class Chain:
    """A method `_on_f` takes the arguments of PyTorch's f, f1d and f2d, other than the input.

    Reshaping moves nothing. It only changes `_places`, which has the shape that PyTorch sees, and
    says where each number of an example is in the last layer's output.
    """

    def __init__(self, input_shape: tuple[int, ...], starts: dict[int, int]) -> None:
        """`starts` is where each trainable parameter is in the model's vector, by its id."""
        self._layers: list[Layer] = []
        self._unused, self._size, self.ends_in_log_softmax = starts, math.prod(input_shape), False
        self._places: Indices = np.arange(self._size).reshape(input_shape)

    def step(self, name: str, function: Callable[..., Any], result: Any) -> Callable[..., None]:
        """What to call with the arguments. `function` repeats the call on another input."""
        method = getattr(self, f"_on_{name.removesuffix('1d').removesuffix('2d')}", None)
        if not (method or name in _REARRANGEMENTS):
            raise NotUnderstood(f"calls `{name}`")
        if self.ends_in_log_softmax:
            raise NotUnderstood("goes on after `log_softmax`")
        self._name, self._result = name, result
        return method or functools.partial(self._rearrange, function)

    def finished(self) -> list[Layer]:
        self._arrange(self._places)
        return self._layers

    def _rearrange(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> None:
        """The function is tried on the places themselves, counted from 1 so that 0 is padding."""
        count, numbers = len(self._result), self._places + 1
        offsets = self._size * np.arange(count).reshape(-1, *[1] * numbers.ndim)
        batch = np.where(numbers, numbers + offsets, 0).astype(np.float32, order="C")
        moved = function(torch.from_numpy(batch)).reshape(count, -1).numpy()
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

    def _add_image(self, layer: Layer) -> None:
        self._add(layer)
        _, channels, *sides = self._result.shape
        self._places = np.moveaxis(np.arange(self._size).reshape(*sides, channels), -1, 0)

    def _whole(self) -> Indices:
        """The places in a row, after seeing to it that each number in memory has exactly one."""
        if not np.array_equal(np.sort(self._places, axis=None), np.arange(self._size)):
            self._arrange(self._places)
            self._places = np.arange(self._size).reshape(self._places.shape)
        return self._places.ravel()

    def _arrange(self, places: Indices) -> None:
        if not np.array_equal(places.ravel(), np.arange(self._size)):
            self._add(Move(tuple(places.ravel().tolist())))

    def _add(self, layer: Layer) -> None:
        if not 0 < layer.size <= _LARGEST_OUTPUT:
            raise NotUnderstood(f"has a layer with {layer.size:,} outputs")
        self._layers.append(layer)
        self._size = layer.size

    def _claim(self, weight: torch.Tensor, bias: torch.Tensor | None) -> tuple[int, int | None]:
        take = self._unused.pop
        try:
            return take(id(weight)), None if bias is None else take(id(bias))
        except KeyError:
            raise NotUnderstood("has frozen or shared weights") from None

    def _pair(self, sizes: Sizes, neutral: int = 1) -> Pair:
        """A signal is an image of one row."""
        given = np.ravel(sizes).tolist()
        return (neutral if self._name.endswith("1d") else given[0]), given[-1]

    def _require(self, condition: Any, otherwise: str) -> None:
        if not condition:
            raise NotUnderstood(f"calls `{self._name}` {otherwise}")
