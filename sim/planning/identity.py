"""A run's id. It is part of the stored format: nothing here may ever change an existing one."""

import hashlib
import json
from typing import Any

from sim.facts import RunFacts
from sim.parameters.config import DEFAULTS
from sim.parts.chosen import ChosenPart
from sim.parts.references import label_of
from sim.parts.registry import DATA_FILES, KINDS

_MAY_NAME_A_FILE = frozenset({*DATA_FILES, *KINDS})


def labelled(run: RunFacts) -> dict[str, Any]:
    """The parameters other than options, with files named without their folders.

    If a part asks for the horizon, the run depends on `rounds`, and has that as `horizon` too.
    """
    given = vars(run.config)
    values = {key: None if key in run.unused else given[key] for key in DEFAULTS}
    if values["fading_db"] is not None:
        values["fading_db"] = list(values["fading_db"])
    for key in _MAY_NAME_A_FILE - run.unused:
        values[key] = label_of(key, values[key])
    if any(_needs_horizon(run.parts[key]) for key in run.kinds_in_use()):
        values["horizon"] = values["rounds"]
    return values


def _needs_horizon(chosen: ChosenPart) -> bool:
    part = chosen.part
    return "horizon" in part.asks and not part.traits.ignores_horizon(chosen.options)


def run_id(run: RunFacts) -> str:
    identity = {
        key: value
        for key, value in labelled(run).items()
        if key != "rounds" and value is not None and value != DEFAULTS.get(key)
    }
    for key in KINDS:
        identity |= run.parts[key].identity
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_json(value: Any) -> Any:
    """A set's own order differs from process to process."""
    return sorted(map(str, value)) if isinstance(value, set | frozenset) else str(value)
