"""A PyTorch module's weights and running statistics as one vector."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from sim.arrays import Real


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """Return the parameters that make up the weight vector, by name and in its order."""
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def values_of(module: nn.Module, statistics: Iterable[str] = ()) -> NDArray[np.float32]:
    """Return the weights and then those buffers, whatever their device and memory layout."""
    tensors = _tensors(module, statistics)
    return np.concatenate([each.detach().float().cpu().numpy().ravel() for each in tensors])


def as_one_tensor(module: nn.Module) -> torch.Tensor:
    """The weights, in a form through which a gradient reaches the parameters."""
    return torch.cat([each.reshape(-1) for each in trainable(module).values()])


def gradient_of(module: nn.Module) -> NDArray[np.float32]:
    """In the order of the weights. A parameter that the loss did not reach has zeros."""
    parameters = trainable(module).values()
    slopes = (torch.zeros_like(x) if x.grad is None else x.grad.to_dense() for x in parameters)
    return np.concatenate([each.cpu().numpy().ravel() for each in slopes])


def set_values(module: nn.Module, values: Real, statistics: Iterable[str] = ()) -> None:
    """Undo `values_of`. A count of batches, once averaged, is rounded."""
    tensors = _tensors(module, statistics)
    with torch.no_grad():
        for tensor, part in zip(tensors, unflattened(values, tensors), strict=True):
            tensor.copy_(part if tensor.is_floating_point() else part.round())


def unflattened(values: Real, like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """A vector's pieces, with the shapes and the devices of those tensors."""
    parts = torch.tensor(values).split([tensor.numel() for tensor in like])
    return [part.view(x.shape).to(x.device) for part, x in zip(parts, like, strict=True)]


def _tensors(module: nn.Module, statistics: Iterable[str]) -> list[torch.Tensor]:
    return [*trainable(module).values(), *map(module.get_buffer, statistics)]
