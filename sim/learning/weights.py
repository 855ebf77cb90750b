"""A PyTorch module's weights and running statistics as one vector."""

from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """Return the parameters that make up the weight vector, by name and in its order."""
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def values_of(module: nn.Module, statistics: Iterable[str] = ()) -> NDArray[np.float32]:
    """Return the weights and then those buffers, whatever their device and memory layout."""
    tensors = _tensors(module, statistics)
    return np.concatenate([each.detach().float().cpu().numpy().ravel() for each in tensors])


def set_values(
    module: nn.Module, values: NDArray[np.float32], statistics: Iterable[str] = ()
) -> None:
    """Undo `values_of`. A count of batches, once averaged, is rounded."""
    tensors = _tensors(module, statistics)
    parts = torch.tensor(values).split([tensor.numel() for tensor in tensors])
    with torch.no_grad():
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_((part if tensor.is_floating_point() else part.round()).view(tensor.shape))


def _tensors(module: nn.Module, statistics: Iterable[str]) -> list[torch.Tensor]:
    return [*trainable(module).values(), *map(module.get_buffer, statistics)]
