"""The models that clients train: the paper's CNN, or a user's PyTorch module.

A model's weights travel as one float32 vector: its trainable parameters, in the order of
`torch.nn.utils.parameters_to_vector`. Importing this module does not import torch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from sim.errors import InputError

if TYPE_CHECKING:
    from torch import nn

# Two rounds of 3x3 convolution and 2x2 pooling leave one pixel of ten.
_SMALLEST_SIDE = 10


class Model(Protocol):
    """A classifier with `size` trainable parameters (the paper's d)."""

    size: int

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Draw the weights that training starts from."""

    def module(self) -> nn.Module:
        """Build a new PyTorch module that maps a batch of inputs to logits."""


class Cnn:
    """The paper's network, for images of any shape (channels, height, width).

    Two blocks of 3x3 convolution (16, then 32 filters), ReLU and 2x2 max pooling, then one dense
    layer. It has 12,810 parameters on MNIST.
    """

    def __init__(self, input_shape: Sequence[int], classes: int) -> None:
        self.input_shape = tuple(int(length) for length in input_shape)
        self.classes = classes
        if len(self.input_shape) != 3:
            raise InputError(
                "the CNN needs images of shape (channels, height, width), but the inputs have "
                f"shape {self.input_shape}: reshape them, or set `model` to a model of your own"
            )
        channels, height, width = self.input_shape
        if min(height, width) < _SMALLEST_SIDE:
            raise InputError(
                f"the CNN needs images of at least {_SMALLEST_SIDE} x {_SMALLEST_SIDE} pixels, but "
                f"these have {height} x {width}: pad them, or set `model` to a model of your own"
            )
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


def _pooled(side: int) -> int:
    return (side - 2) // 2


class TorchModel:
    """A user's model, with its own initialisation.

    `build` takes no arguments and returns a new module each time. Frozen parameters and constant
    buffers are no part of the weights, and are the same in every run.
    """

    def __init__(
        self, build: Callable[[], nn.Module], input_shape: Sequence[int], classes: int
    ) -> None:
        from sim.learning.module_checks import check_module
        from sim.learning.weights import trainable

        self._build = build
        module = self.module()
        check_module(module, tuple(input_shape), classes)
        self.size = sum(parameter.numel() for parameter in trainable(module).values())

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Run the module's own initialisation, seeded from `rng`."""
        from sim.learning.weights import weights_of

        return weights_of(self._seeded_module(int(rng.integers(2**63))))

    def module(self) -> nn.Module:
        return self._seeded_module(0)

    def _seeded_module(self, seed: int) -> nn.Module:
        import torch

        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self._build()
