"""Comparing two makings of the same rounds, and saying what their difference means."""

import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pipeline.scores import OWN
from pipeline.store.verdicts import readers_of_rounds
from sim.arrays import State
from sim.measures import CONVERSIONS, EVALUATED
from sim.own_code import UNSAVED
from sim.parts.memory import Memory, digest
from sim.planning.prepare import Setup

Digests = dict[str, str]  # by the name of a column, or of an array of the checkpoint
IF_ROUNDS_MATTER = (
    "Your code reads config.rounds. If that affects its results, they are wrong: ask for the "
    "argument `horizon` instead"
)
_SHOWN = 3  # variables in a message


def digests_of(rows: Iterable[Mapping[str, Any]], state: State) -> Digests:
    """Without the evaluations, which depend on where a run ends. The weights stand for them.

    Without what is only converted to other units too, since older checkpoints lack that.
    """
    columns: dict[str, list[Any]] = {}
    for row in rows:
        for name, value in row.items():
            if value is not None and name not in (*EVALUATED, *CONVERSIONS):
                columns.setdefault(name, []).append((row["round"], value))
    arrays = {f"state {name}": array for name, array in state.items() if name != UNSAVED}
    return {name: digest(value) for name, value in (columns | arrays).items()}


def without_parts(state: State) -> State:
    """Once restored, a part's state may be laid out in another way, as a set's order is."""
    return {name: array for name, array in state.items() if "/" not in name}


def is_a_result(name: str) -> bool:
    """The parts' own metrics and states may hold a timing, which never repeats."""
    return not name.startswith(OWN) and "/" not in name


def unsaved_in(state: State) -> Memory:
    return dict(json.loads(str(state[UNSAVED]))) if UNSAVED in state else {}


def describe_variables(setup: Setup, names: Collection[str]) -> str:
    """From names such as `scheme/self.count`."""
    by_part: dict[str, list[str]] = {}
    for key, _, variable in (name.partition("/") for name in names):
        by_part.setdefault(key, []).append(variable)
    return ", and ".join(
        f"{setup.parts.words_for(key)} changes {', '.join(variables[:_SHOWN])}"
        + " and more" * (len(variables) > _SHOWN)
        for key, variables in by_part.items()
    )


def memory_fault(setup: Setup, lost: Collection[str], suspect: str | None = None) -> str:
    if lost:
        found = f"{describe_variables(setup, lost)} from round to round, which no checkpoint saves"
    else:
        found = f"{_one_of(setup, [suspect])} gives other results after a checkpoint is restored"
    kinds = {name.partition("/")[0] for name in lost} or {str(suspect)}
    if kinds == {"model"}:
        return f"{found}. In a model, keep what must last in a buffer, by self.register_buffer"
    if kinds == {"channel"} and not lost:
        found += ", as it would if its covariance changed without asking for round_number"
    return (
        f"{found}. Keep what must last in the dict `state` of a class, as in "
        'self.state["count"] = self.state.get("count", 0) + 1'
    )


def horizon_fault(setup: Setup, suspect: str | None = None) -> str:
    return (
        f"{_one_of(setup, readers_of_rounds(setup) or [suspect])} gives other results for another "
        "number of rounds. In place of reading config.rounds, ask for the argument `horizon`, by "
        "adding that parameter to your function, or to the __init__ of a scheme or a channel"
    )


def chance_fault(setup: Setup, suspect: str | None = None) -> str:
    return (
        f"{_one_of(setup, [suspect])} gives other results each time, with the same seed. Take "
        'random numbers from the run\'s `rng`, as in uplink.rng("noise"), and not from a generator '
        "without a seed, from the time, from hash(), or as the file is imported"
    )


def _one_of(setup: Setup, suspects: Collection[str | None]) -> str:
    own = setup.parts.own_in_the_rounds()
    return " or ".join(map(setup.parts.words_for, [key for key in own if key in suspects] or own))
