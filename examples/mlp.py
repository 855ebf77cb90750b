"""A model of your own: set `model = "mlp.py:mlp"` in a sweep file beside this one."""

import math

from torch import nn


def mlp(input_shape: tuple[int, ...], classes: int, *, hidden: int = 64) -> nn.Module:
    """A perceptron with one hidden layer. Keyword-only arguments are options that can be swept."""
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(math.prod(input_shape), hidden),
        nn.ReLU(),
        nn.Linear(hidden, classes),
    )
