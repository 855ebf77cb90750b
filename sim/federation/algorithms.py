"""How a client turns the weights that it has received into its update."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sim.arrays import Real, State
from sim.facts import RunFacts
from sim.federation.optimisers import Memory
from sim.federation.participant import Client
from sim.parameters.values import Number
from sim.parts.traits import PartTraits


@PartTraits(can_be_skipped=True, steps_itself=False, memory_bytes=lambda run: 0)
def sgd(weights: Real, client: Client) -> Real:
    return client.sgd(weights)


@PartTraits(replaces=lambda options: {"local_momentum"}, memory_bytes=lambda run: 12 * run.size)
def adam(
    weights: Real,
    client: Client,
    *,
    beta1: Memory = 0.9,
    beta2: Memory = 0.999,
    epsilon: Annotated[Number, Field(ge=1e-30)] = 1e-8,
) -> Real:
    """As a `torch.optim.Adam` that is made anew in each round."""
    moved, mean, square = weights.copy(), np.zeros_like(weights), np.zeros_like(weights)
    for steps, batch in enumerate(client.batches, 1):
        gradient = client.gradient(moved, batch)
        mean += (1 - beta1) * (gradient - mean)
        square += (1 - beta2) * (gradient**2 - square)
        deviation = np.sqrt(square / (1 - beta2**steps))
        moved -= client.rate / (1 - beta1**steps) * mean / (deviation + epsilon)
    return moved - weights


def _doubts(run: RunFacts) -> Iterator[str]:
    config = run.config
    if config.local_momentum:
        yield (
            f"scaffold assumes plain SGD. With local_momentum = {config.local_momentum:g}, it "
            "overestimates each client's gradient, and may diverge: set local_momentum = 0"
        )
    is_whole = run.parts["local_algorithm"].options["send"] == "whole"
    if is_whole and config.clients_per_round < config.clients:
        yield (
            "with send = 'whole' and only some clients in a round, scaffold's c is a moving "
            "average of the controls that were sent, so the model settles near the optimum and "
            "not at it. send = 'change' is exact on a link without noise"
        )


def _controls_bytes(run: RunFacts) -> int:
    """One vector for each client that can have taken part, and its copies in a checkpoint."""
    config = run.config
    return 4 * 4 * run.size * min(config.clients, config.rounds * config.clients_per_round)


@PartTraits(notes=_doubts, steps_itself=False, memory_bytes=_controls_bytes)
@dataclass(kw_only=True)
class Scaffold:
    """Karimireddy et al., arXiv 1910.06378, with their option II.

    Client k's control c_k is its mean gradient when it last took part, and c is the server's
    estimate of the weighted mean of all c_k. Adding c − c_k to each gradient undoes the drift.

    The paper sends the change of c_k, so that the errors of a noisy uplink add up in c. If the
    whole c_k is sent, each round's estimate replaces the last one's error.
    """

    send: Literal["change", "whole"] = "change"
    state: State = field(default_factory=dict, init=False)

    def __call__(self, weights: Real, client: Client) -> tuple[Real, Real]:
        before = client.state.get("control", np.zeros_like(weights))
        correction = self.state.get("control", 0) - before
        update = client.sgd(weights, correction)
        distance = len(client.batches) * client.rate
        after = client.state["control"] = update / -distance - correction if distance else before
        return update, after if self.send == "whole" else after - before

    def receive(self, estimate: Real, share: float) -> None:
        kept = 1 - share if self.send == "whole" else 1
        self.state["control"] = kept * self.state.get("control", 0) + share * estimate
