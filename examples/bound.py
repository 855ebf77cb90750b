"""A bound from your theory, reported as a metric: set `evaluation = "bound.py:Bound"`."""

import numpy as np

import airsweep


class Bound:
    """Gradient descent at a rate η ≤ 1/L has a gap of at most L/2·(1 − ημ)^2t·‖w₀ − w*‖²."""

    def __init__(self, *, smoothness: float, convexity: float) -> None:
        self.smoothness, self.convexity = smoothness, convexity
        self.state: dict[str, float] = {}

    def __call__(
        self,
        outputs: np.ndarray,
        targets: np.ndarray,
        round_number: int,
        weights: np.ndarray,
        optimum: np.ndarray,
        config: airsweep.Config,
    ) -> dict[str, float]:
        start = self.state.setdefault("start", float(np.sum((weights - optimum) ** 2)))
        shrinking = (1 - config.local_lr * config.global_lr * self.convexity) ** (2 * round_number)
        return {"bound": self.smoothness / 2 * shrinking * start}
