"""A loss of your own: set `local_loss = "focal.py:focal"`."""

from torch import Tensor
from torch.nn.functional import cross_entropy


def focal(outputs: Tensor, targets: Tensor, *, gamma: float = 2.0) -> Tensor:
    """Examples that are already right count less (Lin et al., arXiv 1708.02002)."""
    losses = cross_entropy(outputs, targets, reduction="none")
    return ((1 - (-losses).exp()) ** gamma * losses).mean()
