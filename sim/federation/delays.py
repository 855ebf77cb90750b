"""How many rounds old the model is that each client trains from, and the models kept for that."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Indices, Real
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parameters.values import Number, Whole
from sim.parts.chosen import Parts
from sim.parts.stage import Stage
from sim.parts.traits import PartTraits
from sim.streams import stream

_RARE = 1e-3


@PartTraits(can_be_skipped=True, longest_delay=lambda options: 0)
def none(clients: Indices, rng: np.random.Generator) -> Indices:
    return np.zeros(len(clients), np.int64)


def _past_the_limit(run: RunFacts) -> Iterator[Conflict]:
    ((name, rounds),) = run.parts["delay"].options.items()
    if rounds > run.config.max_delay:
        yield Conflict(
            (*run.keys_of("delay"), "max_delay"),
            f"delay_options.{name} = {rounds:g} is past max_delay = {run.config.max_delay}, the "
            "most past models that a run keeps: raise that",
        )


@PartTraits(conflicts=_past_the_limit, longest_delay=lambda options: options["rounds"])
def fixed(
    clients: Indices, rng: np.random.Generator, *, rounds: Annotated[Whole, Field(ge=0)] = 1
) -> Indices:
    return np.full(len(clients), rounds)


def _often_cut(run: RunFacts) -> Iterator[str]:
    mean, limit = run.parts["delay"].options["mean"], run.config.max_delay
    if (share := (mean / (1 + mean)) ** (limit + 1)) > _RARE and run.config.rounds > limit + 1:
        yield (
            f"{100 * share:.2g}% of the delays with the mean {mean:g} are cut off at max_delay = "
            f"{limit}, which lowers that mean: raise max_delay"
        )


@PartTraits(conflicts=_past_the_limit, notes=_often_cut)
def geometric(
    clients: Indices,
    rng: np.random.Generator,
    config: Config,
    *,
    mean: Annotated[Number, Field(ge=0)] = 1.0,
) -> Indices:
    """From 0 on. It is drawn for all clients, so that one's delay does not depend on who is in."""
    delays = rng.geometric(1 / (1 + mean), config.clients)[clients] - 1
    return np.minimum(delays, config.max_delay)


def longest_delay(parts: Parts) -> int:
    declared = parts.traits("delay").longest_delay
    return declared(parts["delay"].options) if declared else int(parts.config.max_delay)


def delays_in(delay: Stage, clients: Indices, round_number: int) -> Indices:
    """What any delay gives for a round, checked."""
    rng, limit = stream(delay.config.seed, "delay", round_number), delay.config.max_delay
    given = delay(clients.copy(), rng, round_number=lambda: round_number)
    found = delay.real_array(given, clients.shape, "a delay for each of the round's clients")
    if wrong := [x for x in found.tolist() if not (0 <= x <= limit and x.is_integer())]:
        raise delay.failure(
            f"returns the delay {wrong[0]:g} in round {round_number}. Each must be a whole number "
            f"from 0 to max_delay = {limit}, the most past models that a run keeps"
        )
    return found.astype(np.int64)


class PastModels:
    """The weights with which the last rounds began. A round with no clients changed none."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self.by_round: dict[int, Real] = {}

    def add(self, round_number: int, weights: Real) -> None:
        kept = (each for each in self.by_round.items() if each[0] >= round_number - self._longest)
        self.by_round = dict(kept) | {round_number: weights}

    def of_round(self, round_number: int) -> Real:
        """For one before the first, those of the first."""
        return self.by_round[min(each for each in self.by_round if each >= round_number)]
