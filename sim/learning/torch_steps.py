"""One client's SGD on the parameters of a PyTorch module."""

import numpy as np
import torch
from torch import nn

from sim.arrays import Real
from sim.jit import kernel
from sim.learning.sgd import Sgd
from sim.learning.weights import trainable, unflattened


class Steps:
    def __init__(self, module: nn.Module, sgd: Sgd, rate: float, correction: Real | None) -> None:
        self._parameters = list(trainable(module).values())
        self._corrections = [] if correction is None else unflattened(correction, self._parameters)
        self._sgd, self._rate, self._plain = sgd, rate, sgd == Sgd()
        self._starts = [x.detach().clone() if sgd.proximal_mu else None for x in self._parameters]
        self._velocities = [None] * len(self._parameters)
        module.zero_grad()

    def take(self) -> None:
        """Follow the gradients, and clear them."""
        for parameter, correction in zip(self._parameters, self._corrections, strict=False):
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
            parameter.grad = parameter.grad.to_dense().add_(correction)
        for index, parameter in enumerate(self._parameters):
            if (slope := parameter.grad) is None:
                continue
            weights, parameter.grad = parameter.data, None
            if self._plain and _lie_alike(weights, slope):
                _subtract(
                    weights.numpy().ravel("K"), slope.numpy().ravel("K"), np.float32(self._rate)
                )
                continue
            step = self._rate * slope
            step = step if self._plain else step.to_dense()  # an embedding's may be sparse
            self._velocities[index] = self._sgd.descend(
                weights, step, self._rate, self._starts[index], self._velocities[index]
            )


def _lie_alike(weights: torch.Tensor, slope: torch.Tensor) -> bool:
    """Whether both are one stretch of the CPU's memory, in one order."""
    if not weights.is_cpu or slope.is_sparse or weights.stride() != slope.stride():
        return False
    return weights.is_contiguous() or weights.is_contiguous(memory_format=torch.channels_last)


@kernel
def _subtract(weights: Real, slope: Real, rate: np.float32) -> None:
    """One pass. PyTorch's `add_` has that too, but rounds once where stored runs rounded twice."""
    for i in range(len(weights)):
        weights[i] -= rate * slope[i]
