"""The [tune] table of a sweep file: the axes to choose along, and how to search them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipeline.sweeps.axis import Axis, canonical_key, is_parameter, nearest_key
from sim.errors import InputError
from sim.hints import suggestion
from sim.parameters.config import check_value
from sim.planning.prepare import Setup

NO_VALIDATION = (
    "[tune] chooses on the test set, which flatters the results, since there is no validation "
    "split: set validation_fraction = 0.1, for example"
)
SAME_SEEDS = (
    "[tune] chooses on the seeds that it reports, which flatters the results: give it seeds of "
    'its own, as in seeds = "100..101"'
)
_NEVER_TUNED = ("seed", "scheme", "rounds", "eval_every", "validation_fraction", "dataset", "task")


@dataclass(frozen=True)
class Tune:
    over: list[str] = field(default_factory=list)
    seeds: Axis | None = None  # those that choose
    halving: list[int] = field(default_factory=list)  # the rungs
    samples: int | None = None

    def to_toml(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if value}
        return values | ({"seeds": self.seeds.to_toml()} if self.seeds else {})


def read_tune(written: dict[str, Any], mistakes: list[str]) -> Tune:
    """What is wrong goes to `mistakes`, and is left out."""
    table, known = {canonical_key(key): x for key, x in written.items()}, list(vars(Tune()))
    mistakes += (
        f"[tune] has only the keys {', '.join(known)}, not {key!r}{suggestion(key, known)}"
        for key in table
        if key not in known
    )
    problems: list[str] = []
    seeds = Axis.read("seed", table["seeds"], Path(), problems, True) if "seeds" in table else None
    mistakes += (f"[tune] seeds: {problem}" for problem in problems)
    rungs = table.get("halving", [])
    rungs = [*map(_count, rungs if isinstance(rungs, list) else [rungs])]
    if not all(rungs) or rungs != sorted(set(rungs)):
        mistakes.append(
            f"[tune] halving = {table['halving']!r:.80}: must be rounds in rising order, as in "
            "[30, 90, 270]"
        )
        rungs = []
    samples = _count(table.get("samples")) or None
    if "samples" in table and not samples:
        mistakes.append(f"[tune] samples = {table['samples']!r:.80}: must be a whole number from 1")
    over = _read_over(table, mistakes)
    return Tune(over, None if problems else seeds, rungs, samples)


def _count(value: Any) -> int:
    """Read as `rounds` is, or 0 if it is no count."""
    with contextlib.suppress(InputError):
        return int(check_value("rounds", value))
    return 0


def _read_over(table: dict[str, Any], mistakes: list[str]) -> list[str]:
    over = table.get("over", [])
    keys = [canonical_key(str(key)) for key in (over if isinstance(over, list) else [over])]
    if not keys:
        mistakes.append('[tune] needs the parameters to tune, as in over = ["global_lr"]')
    for key in keys:
        if not is_parameter(key):
            mistakes.append(f"[tune] over: {key!r} is not a parameter{nearest_key(key)}")
        elif key in _NEVER_TUNED:
            mistakes.append(f"[tune] over: {key} cannot be tuned")
    return list(dict.fromkeys(keys))


def tune_notes(tune: Tune, setups: Sequence[Setup]) -> list[str]:
    """Before the night's work, and not only in its report."""
    lacks = any(setup.dataset and not setup.config.validation_fraction for setup in setups)
    notes = [NO_VALIDATION] if tune.over and lacks else []
    return notes + [SAME_SEEDS] * bool(tune.halving and not tune.seeds)
