"""The field's small networks. Each is a function of the form that a user's model has."""

import itertools
import math
from collections.abc import Callable
from typing import Annotated, Literal

import torch
from pydantic import BeforeValidator, Field
from torch import nn

from sim.learning.models import image_shape
from sim.parameters.values import Whole, as_list

Shape = tuple[int, ...]
Widths = Annotated[list[Annotated[Whole, Field(ge=1, le=2**14)]], BeforeValidator(as_list)]


def mlp(input_shape: Shape, classes: int, *, hidden: Widths = [200, 200]) -> nn.Module:  # noqa: B006
    """By default the "2NN" of McMahan et al., arXiv 1602.05629."""
    return nn.Sequential(*_dense(math.prod(input_shape), *hidden, classes))


def linear(input_shape: Shape, classes: int, *, bias: bool = True) -> nn.Module:
    """Logistic regression for classes, and linear regression for real targets."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), classes, bias))


def lenet(input_shape: Shape, classes: int) -> nn.Module:
    """LeNet-5 with ReLU and max pooling, as in NIID-Bench, arXiv 2102.02079."""
    channels, *sides = image_shape("lenet", input_shape, 16)
    features = 16 * math.prod(((side - 4) // 2 - 4) // 2 for side in sides)
    return nn.Sequential(
        *(nn.Conv2d(channels, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *_dense(features, 120, 84, classes),
    )


def resnet(
    input_shape: Shape,
    classes: int,
    *,
    blocks: Annotated[Whole, Field(ge=1, le=32)] = 1,
    width: Annotated[Whole, Field(ge=1, le=256)] = 16,
    norm: Literal["batch", "group"] = "batch",
) -> nn.Module:
    """The CIFAR network of He et al., arXiv 1512.03385, with 6·blocks + 2 layers."""

    def convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
        return nn.Sequential(
            nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False),
            nn.BatchNorm2d(outputs)
            if norm == "batch"
            else nn.GroupNorm(math.gcd(outputs, 2), outputs),
        )

    widths = [width, *(width * 2**stage for stage in range(3) for _ in range(blocks))]
    return nn.Sequential(
        convolution(image_shape("resnet", input_shape, 1)[0], width, 3, 1),
        nn.ReLU(),
        *(_Residual(*pair, convolution) for pair in itertools.pairwise(widths)),
        _MeanOverPixels(),
        nn.Linear(widths[-1], classes),
    )


def _dense(*widths: int) -> list[nn.Module]:
    pairs = itertools.pairwise(widths)
    layers = [layer for pair in pairs for layer in (nn.Linear(*pair), nn.ReLU())]
    return [nn.Flatten(), *layers[:-1]]


class _Residual(nn.Module):
    """Where the channels double, the sides halve and the shortcut is a projection."""

    def __init__(self, inputs: int, outputs: int, convolution: Callable[..., nn.Module]) -> None:
        super().__init__()
        stride = outputs // inputs
        self.body = nn.Sequential(
            convolution(inputs, outputs, 3, stride), nn.ReLU(), convolution(outputs, outputs, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else convolution(inputs, outputs, 1, stride)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.body(images) + self.shortcut(images))


class _MeanOverPixels(nn.Module):
    """PyTorch lists the gradient of its adaptive pooling as not deterministic on a GPU."""

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images.mean((2, 3))
