"""What a client's SGD does besides following the gradient. Every engine steps through here."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Sgd:
    """As `torch.optim.SGD`, with FedProx's μ·(w − start) added to the gradient."""

    momentum: float = 0.0
    weight_decay: float = 0.0
    proximal_mu: float = 0.0

    def descend(self, weights: Any, step: Any, rate: float, start: Any, velocity: Any) -> Any:
        """Move `weights` in place, and return the velocity, which is None before the first step.

        `step` is the gradient times `rate`, and is used up. NumPy arrays and tensors both do.
        """
        step = self.full_step(weights, step, rate, start, velocity)
        weights -= step
        return step if self.momentum else None

    def full_step(self, weights: Any, step: Any, rate: Any, start: Any, velocity: Any) -> Any:
        """What to subtract. This also generates the compiled engine's code."""
        if self.weight_decay:
            step += (rate * self.weight_decay) * weights
        if self.proximal_mu:
            step += (rate * self.proximal_mu) * (weights - start)
        if self.momentum and velocity is not None:
            step += self.momentum * velocity
        return step
