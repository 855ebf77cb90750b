"""How the learning rates change with the round. Each returns the factors (global, local)."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from sim.facts import RunFacts
from sim.parameters.declared import Count
from sim.parameters.values import Number
from sim.parts.in_memory import as_numpy
from sim.parts.stage import Stage
from sim.parts.traits import PartTraits

Rates = Literal["global", "local", "both"]
Share = Annotated[Number, Field(ge=0, le=1)]
Factors = tuple[float, float]


def constant(round_number: int) -> Factors:
    return 1.0, 1.0


def _never_warm(run: RunFacts) -> Iterator[str]:
    if (rounds := run.parts["schedule"].options["rounds"]) > run.config.rounds:
        yield (
            f"the warm-up takes {rounds} rounds and the run has {run.config.rounds}, so the "
            "learning rate never reaches its full value: lower schedule_options.rounds"
        )


@PartTraits(notes=_never_warm)
def warm_up(round_number: int, *, rounds: Count = 50, rate: Rates = "global") -> Factors:
    """Rises in a line, and is 1 from round `rounds` on."""
    return _on(rate, min(1.0, round_number / rounds))


def step(
    round_number: int, *, every: Count = 100, factor: Share = 0.1, rate: Rates = "global"
) -> Factors:
    """As PyTorch's StepLR."""
    return _on(rate, factor ** ((round_number - 1) // every))


def cosine(
    round_number: int, horizon: int, *, final: Share = 0.0, rate: Rates = "global"
) -> Factors:
    """As PyTorch's CosineAnnealingLR: 1 in the first round, and `final` just after the last."""
    wave = (1 + math.cos(math.pi * (round_number - 1) / horizon)) / 2
    return _on(rate, final + (1 - final) * wave)


def _on(rate: Rates, factor: float) -> Factors:
    return 1.0 if rate == "local" else factor, 1.0 if rate == "global" else factor


def factors_in(schedule: Stage, round_number: int) -> Factors:
    """What any schedule gives for a round, checked."""
    given = schedule(round_number)
    try:
        numbers = as_numpy(given).astype(float, casting="same_kind")
        on_global, on_local = numbers.tolist() if numbers.ndim else (float(numbers), 1.0)
        if 0 <= on_global < math.inf and 0 <= on_local < math.inf:
            return on_global, on_local
    except (TypeError, ValueError):
        pass
    raise schedule.failure(
        "must return a factor of at least 0, or a pair of them for the global and the local rate, "
        f"and returns {given!r:.60} in round {round_number}"
    )
