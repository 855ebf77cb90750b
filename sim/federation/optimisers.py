"""How the server turns its estimate D of the mean update into a step, before the global rate.

D points downhill, so these are PyTorch's optimisers on the gradient −D.
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real, State
from sim.parameters.values import Number
from sim.parts.traits import PartTraits

Memory = Annotated[Number, Field(ge=0, lt=1)]


@PartTraits(memory_bytes=lambda run: 0)
def sgd(update: Real) -> Real:
    return update


@dataclass(kw_only=True)
class Momentum:
    """FedAvgM: Hsu, Qi and Brown, arXiv 1909.06335."""

    beta: Memory = 0.9
    state: State = field(default_factory=dict, init=False)

    def __call__(self, update: Real) -> Real:
        self.state["velocity"] = self.beta * self.state.get("velocity", 0) + update
        return self.state["velocity"]


@PartTraits(memory_bytes=lambda run: 16 * run.length)
@dataclass(kw_only=True)
class Adam:
    """FedAdam (Reddi et al., arXiv 2003.00295) has no `bias_correction`, and `initial_v` ≥ ε²."""

    beta1: Memory = 0.9
    beta2: Memory = 0.99
    epsilon: Annotated[Number, Field(ge=1e-30)] = 1e-3
    bias_correction: bool = True
    # None is 0. Older runs lack the option, and a report must take them for the same setting.
    initial_v: Annotated[Number, Field(ge=0)] | None = None
    state: State = field(default_factory=dict, init=False)

    def __call__(self, update: Real) -> Real:
        state = self.state
        steps = int(state.get("steps", 0)) + 1  # not the round: one with no clients takes no step
        mean = self.beta1 * state.get("mean", 0) + (1 - self.beta1) * update
        before = state.get("square", self.initial_v or 0)
        square = self.beta2 * before + (1 - self.beta2) * update**2
        state.update(steps=np.array(steps), mean=mean, square=square)
        if self.bias_correction:
            mean, square = mean / (1 - self.beta1**steps), square / (1 - self.beta2**steps)
        return mean / (np.sqrt(square) + self.epsilon)
