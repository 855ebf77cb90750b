"""What the engines need of a model, and the paper's CNN.

A model's weights travel as one float32 vector: its trainable parameters, in the order of
`torch.nn.utils.parameters_to_vector`. In an engine, its running statistics follow them in the same
vector. Importing this module does not import torch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sim.errors import InputError

if TYPE_CHECKING:
    from torch import nn

# Two rounds of 3x3 convolution and 2x2 pooling leave one pixel of ten.
_SMALLEST_SIDE = 10
_FROZEN_TOLERANCE = 1e-5  # about the relative change of one frozen parameter that is noticed
Tokens = Literal["int64", "float32"] | None


@dataclass(frozen=True)
class Traits:
    """How a model differs from a plain map of each example to its logits."""

    # The buffers that training changes, such as BatchNorm's running statistics, with their shapes.
    statistics: dict[str, tuple[int, ...]] = field(default_factory=dict)
    tokens: Tokens = None  # if it looks up its inputs, the type that it wants them in, unscaled
    needs_pairs: bool = False  # it cannot train on a batch of one
    minds_order: bool = False  # an evaluation depends on how the examples are batched
    spare: int = 0  # how many more logits it gives than there are classes
    frozen: str | None = None  # a signature of its frozen parameters and constant buffers, if any


class Objective(NamedTuple):
    """What a model is trained to do."""

    real_targets: bool = False  # and not classes
    plain_loss: bool = True  # the task's own, which the engines compute themselves


CLASSIFYING = Objective()


def same_frozen(a: str, b: str) -> bool:
    """Whether two values of `Traits.frozen` are of the same tensors, but for rounding."""
    pairs = zip(a.split(), b.split(), strict=True)
    return all(abs(float(x) - float(y)) <= _FROZEN_TOLERANCE for x, y in pairs)


class Model(Protocol):
    """A network with `size` trainable parameters (the paper's d)."""

    input_shape: tuple[int, ...]
    objective: Objective
    size: int
    traits: Traits
    trusted: bool  # it is built in, so the engines' shortcuts are known to leave it as it is
    shares_weights: bool  # its code hands out the same parameters each time, so they are copied

    @property
    def notes(self) -> tuple[str, ...]:
        """What its author should know, in words that follow its name."""

    @property
    def follows_numpy_or_python(self) -> bool:
        """Whether it depends on the seed of either's global generator."""

    @property
    def remembers_inputs(self) -> bool:
        """Whether a pass in training changes what it gives later, as with a running mean."""

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Draw the weights that training starts from, and then the running statistics."""

    def module(self) -> nn.Module:
        """Build a new PyTorch module that maps a batch of inputs to logits."""

    def as_written(self) -> nn.Module:
        """The same, but with all of its outputs."""


class Cnn:
    """The paper's network, for images of any shape (channels, height, width).

    Two blocks of 3x3 convolution (16, then 32 filters), ReLU and 2x2 max pooling, then one dense
    layer. It has 12,810 parameters on MNIST.
    """

    trusted, shares_weights, follows_numpy_or_python = True, False, False
    remembers_inputs = False
    notes: tuple[str, ...] = ()

    def __init__(
        self, input_shape: Sequence[int], classes: int, objective: Objective = CLASSIFYING
    ) -> None:
        self.input_shape = tuple(int(length) for length in input_shape)
        self.classes, self.objective = classes, objective
        self.traits = Traits()
        channels, height, width = image_shape("the CNN", self.input_shape, _SMALLEST_SIDE)
        features = 32 * _pooled(_pooled(height)) * _pooled(_pooled(width))
        self._layers = ((16, channels, 3, 3), (32, 16, 3, 3), (classes, features))
        self.size = sum(math.prod(shape) + shape[0] for shape in self._layers)

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Draw Glorot-uniform weights, with zero biases."""
        parts = []
        for outputs, inputs, *window in self._layers:
            taps = math.prod(window)
            limit = math.sqrt(6 / ((inputs + outputs) * taps))
            parts += [rng.uniform(-limit, limit, outputs * inputs * taps), np.zeros(outputs)]
        return np.concatenate(parts).astype(np.float32)

    def module(self) -> nn.Module:
        import torch
        from torch import nn

        with torch.random.fork_rng(devices=[]):
            return nn.Sequential(
                nn.Conv2d(self.input_shape[0], 16, 3),
                nn.ReLU(),
                nn.MaxPool2d(2),
                nn.Conv2d(16, 32, 3),
                nn.ReLU(),
                nn.MaxPool2d(2),
                nn.Flatten(),
                nn.Linear(self._layers[-1][1], self.classes),
            )

    as_written = module


def image_shape(model: str, shape: tuple[int, ...], smallest_side: int) -> tuple[int, ...]:
    """`shape`, if it is that of images which are large enough."""
    if len(shape) != 3:
        raise InputError(
            f"{model} needs images of shape (channels, height, width), but the inputs have shape "
            f'{shape}: set model = "mlp", or make images of them with dataset_options.shape'
        )
    if min(shape[1:]) < smallest_side:
        raise InputError(
            f"{model} needs images of at least {smallest_side} x {smallest_side} pixels, but these "
            f'have {shape[1]} x {shape[2]}: pad them, or set model = "mlp"'
        )
    return shape


def _pooled(side: int) -> int:
    return (side - 2) // 2
