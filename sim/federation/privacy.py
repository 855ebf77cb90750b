"""Differential privacy for each client's whole data, against a server that sees every update.

It is for simulation: the noise comes from a seeded generator, in floating point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real, State
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.values import Number
from sim.parts.traits import PartTraits

_USUAL_MULTIPLIER = 1.0
_FAR = 40  # deviations, past which Φ is 0 in double precision


@PartTraits(can_be_skipped=True)
def none(update: Real, rng: np.random.Generator) -> Real:
    return update


def _noise_given_twice(run: RunFacts) -> Iterator[Conflict]:
    return run.at_most_one_option("privacy", "noise_multiplier", "epsilon")


def _target_not_reached(run: RunFacts) -> Iterator[str]:
    config = run.config
    if run.parts["privacy"].options["epsilon"] and config.clients_per_round < config.clients:
        yield (
            "privacy_options.epsilon sets the noise for a client that takes part in every round. "
            "Here each sits some out, so the column epsilon ends below the target"
        )


@PartTraits(
    conflicts=_noise_given_twice,
    notes=_target_not_reached,
    ignores_horizon=lambda options: options["epsilon"] is None,
)
@dataclass(kw_only=True)
class GaussianMechanism:
    """Shrink the whole update to the norm `clip`, and add noise of z times that deviation."""

    clip: Annotated[Number, Field(gt=0, le=1e12)] = 1.0
    delta: Annotated[Number, Field(ge=1e-100, lt=1)] = 1e-5
    noise_multiplier: Annotated[Number, Field(ge=0, le=1e12)] | None = None  # z
    epsilon: Annotated[Number, Field(ge=1e-6, le=1e12)] | None = None  # sets z in its place
    state: State = field(default_factory=dict, init=False)

    def __call__(self, update: Real, rng: np.random.Generator, horizon: int) -> Real:
        if self.epsilon is None:
            z = _USUAL_MULTIPLIER if self.noise_multiplier is None else self.noise_multiplier
        else:
            z = math.sqrt(horizon) / _mu_for(self.epsilon, self.delta)
        self.state["multiplier"] = np.array(z)
        norm = np.linalg.norm(update.astype(np.float64))
        clipped = update * (self.clip / np.maximum(norm, self.clip))
        return clipped + z * self.clip * rng.standard_normal(len(update))

    def epsilon_after(self, uploads: int) -> float | None:
        """n uploads together are one Gaussian mechanism with μ = √n/z. None without noise."""
        if self.noise_multiplier == 0:
            return None
        if not uploads:
            return 0.0
        return _epsilon_for(math.sqrt(uploads) / float(self.state["multiplier"]), self.delta)


def delta_of(epsilon: float, mu: float) -> float:
    """Exactly, by Balle and Wang, arXiv 1805.06530. e^ε alone would overflow above ε = 709."""
    from scipy.special import log_ndtr

    above, below = log_ndtr(mu / 2 - epsilon / mu), log_ndtr(-mu / 2 - epsilon / mu)
    return math.exp(above) * -math.expm1(min(0.0, epsilon + below - above))


@lru_cache(maxsize=4096)
def _epsilon_for(mu: float, delta: float) -> float:
    from scipy.optimize import brentq

    if delta_of(0, mu) <= delta:
        return 0.0
    return float(brentq(lambda x: delta_of(x, mu) - delta, 0, mu * (mu / 2 + _FAR), maxiter=500))


@lru_cache(maxsize=64)
def _mu_for(epsilon: float, delta: float) -> float:
    from scipy.optimize import brentq

    return math.exp(brentq(lambda x: delta_of(epsilon, math.exp(x)) - delta, -_FAR, _FAR))
