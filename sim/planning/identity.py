"""A run's id. It is part of the stored format: nothing here may ever change an existing one."""

import hashlib
import json
from typing import Any

from sim.parameters.config import DEFAULTS, Config
from sim.parts.references import label_of
from sim.parts.registry import DATA_FILES, KINDS
from sim.planning.resolve import part_of


def labelled(config: Config, unused: frozenset[str]) -> dict[str, Any]:
    """The parameters other than options, with files named without their folders."""
    values = {key: None if key in unused else getattr(config, key) for key in DEFAULTS}
    if values["fading_db"] is not None:
        values["fading_db"] = list(values["fading_db"])
    for key in {*DATA_FILES, *KINDS} - unused:
        values[key] = label_of(key, values[key])
    return values


def run_id(config: Config, unused: frozenset[str], options: dict[str, dict[str, Any]]) -> str:
    identity = {
        key: value
        for key, value in labelled(config, unused).items()
        if key != "rounds" and value is not None and value != DEFAULTS[key]
    }
    for key in KINDS:
        part = part_of(config, key)
        if part.fingerprint is not None:
            identity[f"{key}_code"] = part.fingerprint
        for name, value in options[key].items():
            if not part.options[name].is_default(value):
                identity[f"{key}_options.{name}"] = value
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_json(value: Any) -> Any:
    """A set's own order differs from process to process."""
    return sorted(map(str, value)) if isinstance(value, set | frozenset) else str(value)
