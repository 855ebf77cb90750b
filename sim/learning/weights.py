"""A PyTorch module's weights as one vector."""

import numpy as np
from numpy.typing import NDArray
from torch import nn


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    """Return the parameters that make up the weight vector, by name and in its order."""
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def weights_of(module: nn.Module) -> NDArray[np.float32]:
    """Return a module's weight vector, whatever its device and memory layout."""
    parameters = trainable(module).values()
    return np.concatenate([each.detach().cpu().numpy().ravel() for each in parameters])
