"""A user's model, as the manual of format 1 describes it."""

import math

from torch import nn


def perceptron(input_shape, classes, *, hidden: int = 8, dropout: float = 0.0):
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(math.prod(input_shape), hidden),
        nn.Tanh(),
        nn.Dropout(dropout),
        nn.Linear(hidden, classes),
    )
