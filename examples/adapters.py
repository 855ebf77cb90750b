"""Low-rank adapters on a frozen backbone (LoRA: Hu et al., arXiv 2106.09685).

Only trainable parameters are in the update, so the radio carries the adapters and the head.
"""

import math

from torch import Tensor, nn


class Adapted(nn.Module):
    """A frozen layer, plus a trained product of two thin matrices that starts at zero."""

    def __init__(self, frozen: nn.Linear, rank: int) -> None:
        super().__init__()
        self.frozen = frozen.requires_grad_(False)
        self.down = nn.Linear(frozen.in_features, rank, bias=False)
        self.up = nn.Linear(rank, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.frozen(inputs) + self.up(self.down(inputs))


def adapted(input_shape: tuple[int, ...], classes: int, *, rank: int = 4) -> nn.Module:
    # This backbone is random. Load your pretrained weights into these layers instead.
    first, second = nn.Linear(math.prod(input_shape), 256), nn.Linear(256, 256)
    return nn.Sequential(
        nn.Flatten(),
        *(Adapted(first, rank), nn.ReLU()),
        *(Adapted(second, rank), nn.ReLU()),
        nn.Linear(256, classes),
    )
