"""A model that is given as a PyTorch module."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sim.learning.module_checks import check_module
from sim.learning.weights import trainable, values_of


class TorchModel:
    """A module with its own initialisation.

    `build` takes no arguments and returns a new module each time. Frozen parameters and constant
    buffers are no part of the weights, and are the same in every run.
    """

    def __init__(
        self, build: Callable[[], nn.Module], input_shape: Sequence[int], classes: int
    ) -> None:
        self._build, self.input_shape = build, tuple(input_shape)
        module = self.module()
        self.traits = check_module(module, self.input_shape, classes)
        self.size = sum(parameter.numel() for parameter in trainable(module).values())

    def initial_weights(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Run the module's own initialisation, seeded from `rng`."""
        return values_of(self._seeded_module(int(rng.integers(2**63))), self.traits.statistics)

    def module(self) -> nn.Module:
        return self._seeded_module(0)

    def _seeded_module(self, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self._build()
