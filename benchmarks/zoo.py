"""The field's networks with BatchNorm, for images of 3 × 32 × 32 in ten classes."""

import itertools
from collections.abc import Callable

from torch import Tensor, nn
from torchvision import models

from sim.learning.networks import resnet

SHAPE = (3, 32, 32)


def convolutional(*widths: int, kernel: int = 3, hidden: int = 0) -> nn.Module:
    layers: list[nn.Module] = []
    for channels, filters in itertools.pairwise((3, *widths)):
        layers += nn.Conv2d(channels, filters, kernel, padding=kernel // 2), nn.BatchNorm2d(filters)
        layers += nn.ReLU(), nn.MaxPool2d(2)
    features = widths[-1] * (32 >> len(widths)) ** 2
    middle = [nn.Linear(features, hidden), nn.ReLU()] if hidden else []
    return nn.Sequential(*layers, nn.Flatten(), *middle, nn.Linear(hidden or features, 10))


def resnet18(for_cifar: bool = False) -> nn.Module:
    """For CIFAR, people leave out the stem's stride and its pooling."""
    module: nn.Module = models.resnet18(num_classes=10)
    if for_cifar:
        module.conv1, module.maxpool = nn.Conv2d(3, 64, 3, 1, 1, bias=False), nn.Identity()
    return module


def with_silu(module: nn.Module) -> nn.Module:
    """The compiled engine does not know that function."""
    for name, child in module.named_children():
        setattr(module, name, nn.SiLU() if isinstance(child, nn.ReLU) else with_silu(child))
    return module


def with_adapters(input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """A frozen ResNet-18, in which a narrow layer after each stage learns."""
    module = models.resnet18(num_classes=classes)
    module.conv1 = nn.Conv2d(input_shape[0], 64, 7, 2, 3, bias=False)
    module.requires_grad_(False).fc.requires_grad_(True)
    for stage, width in enumerate((64, 128, 256, 512), 1):
        adapter = nn.Conv2d(width, 4, 1), nn.GELU(), nn.Conv2d(4, width, 1)
        getattr(module, f"layer{stage}").extend(adapter)
    return nn.Sequential(module)


def recurrent(input_shape: tuple[int, ...], classes: int) -> nn.Module:
    return _RowByRow(input_shape[-1], classes)


class _RowByRow(nn.Module):
    def __init__(self, width: int, classes: int) -> None:
        super().__init__()
        self.rows, self.head = nn.LSTM(width, 128, batch_first=True), nn.Linear(128, classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.rows(images.flatten(1, 2))[0][:, -1])


# With the steps of a lap.
NETWORKS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "CNN of 16, 32 and 64": (lambda: convolutional(16, 32, 64), 12),
    "CNN of 32 and 64, and a dense 128 †": (lambda: convolutional(32, 64, hidden=128), 6),
    "CNN of 10 and 20, 5 × 5 †": (lambda: convolutional(10, 20, kernel=5), 12),
    "`resnet`": (lambda: resnet(SHAPE, 10), 4),
    "`resnet`, `blocks = 3`": (lambda: resnet(SHAPE, 10, blocks=3), 2),
    "`resnet`, `width = 24`, GroupNorm †": (lambda: resnet(SHAPE, 10, width=24, norm="group"), 2),
    "torchvision's ResNet-18": (resnet18, 2),
    "the same, with CIFAR's stem": (lambda: resnet18(for_cifar=True), 1),
}
NOT_COMPILED: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "CNN of 16, 32 and 64, with SiLU": (lambda: with_silu(convolutional(16, 32, 64)), 12),
    "ResNet-18 with SiLU": (lambda: with_silu(resnet18()), 2),
    "a frozen ResNet-18 with adapters": (lambda: with_adapters(SHAPE, 10), 3),
    "MobileNetV2": (lambda: models.mobilenet_v2(num_classes=10, dropout=0), 2),
}
