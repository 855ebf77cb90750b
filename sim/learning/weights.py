"""A PyTorch module's weights and running statistics as one vector."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import nn

from sim.arrays import Real


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """Return the parameters that make up the weight vector, by name and in its order."""
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def values_of(module: nn.Module, statistics: Iterable[str] = (), out: Real | None = None) -> Real:
    """Return the weights and then those buffers, whatever their device and memory layout."""
    tensors = _tensors(module, statistics)
    values = np.empty(sum(x.numel() for x in tensors), np.float32) if out is None else out
    for part, tensor in zip(_pieces(values, tensors), tensors, strict=True):
        part[...] = tensor.detach().float().cpu().numpy()
    return values


def as_one_tensor(module: nn.Module) -> torch.Tensor:
    """The weights, in a form through which a gradient reaches the parameters."""
    return torch.cat([each.reshape(-1) for each in trainable(module).values()])


def gradient_of(module: nn.Module) -> Real:
    """In the order of the weights. A parameter that the loss did not reach has zeros."""
    parameters = trainable(module).values()
    slopes = (torch.zeros_like(x) if x.grad is None else x.grad.to_dense() for x in parameters)
    return np.concatenate([each.cpu().numpy().ravel() for each in slopes])


def set_values(module: nn.Module, values: Real, statistics: Iterable[str] = ()) -> None:
    """Undo `values_of`. A count of batches, once averaged, is rounded."""
    tensors = _tensors(module, statistics)
    pieces = _pieces(np.require(values, requirements="W"), tensors)  # as PyTorch wants them
    with torch.no_grad():
        for tensor, part in zip(tensors, map(torch.from_numpy, pieces), strict=True):
            tensor.copy_(part if tensor.is_floating_point() else part.round())


def unflattened(values: Real, like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """A vector's pieces, with the shapes and the devices of those tensors."""
    pairs = zip(_pieces(values, like), like, strict=True)
    return [torch.tensor(part, device=x.device) for part, x in pairs]


def _pieces(values: Real, like: Sequence[torch.Tensor]) -> list[Real]:
    """Views. A large model's vector takes as long to copy as several examples take to train on."""
    parts = np.split(values, np.cumsum([each.numel() for each in like])[:-1]) if like else []
    return [part.reshape(x.shape) for part, x in zip(parts, like, strict=True)]


def _tensors(module: nn.Module, statistics: Iterable[str]) -> list[torch.Tensor]:
    return [*trainable(module).values(), *map(module.get_buffer, statistics)]
