"""The [tune] table of a sweep file: the axes along which the report shows only the best."""

from collections.abc import Sequence
from typing import Any

from pipeline.sweeps.axis import canonical_key, is_parameter, nearest_key
from sim.hints import suggestion
from sim.planning.prepare import Setup

NO_VALIDATION = (
    "[tune] chooses on the test set, which flatters the results, since there is no validation "
    "split: set validation_fraction, as to 0.1"
)
_NEVER_TUNED = ("seed", "scheme", "rounds", "eval_every", "validation_fraction", "dataset", "task")


def read_tune(table: dict[str, Any], mistakes: list[str]) -> list[str]:
    mistakes += (
        f"[tune] has only the key over, not {key!r}{suggestion(key, ['over'])}"
        for key in table
        if key != "over"
    )
    over = table.get("over", [])
    keys = [canonical_key(str(key)) for key in (over if isinstance(over, list) else [over])]
    if not keys:
        mistakes.append('[tune] needs the axes to choose along, as in over = ["global_lr"]')
    for key in keys:
        if not is_parameter(key):
            mistakes.append(f"[tune] over: {key!r} is not a parameter{nearest_key(key)}")
        elif key in _NEVER_TUNED:
            mistakes.append(f"[tune] over: {key} cannot be tuned")
    return list(dict.fromkeys(keys))


def tune_notes(tuned: Sequence[str], setups: Sequence[Setup]) -> list[str]:
    """Before the night's work, and not only in its report."""
    lacks = any(setup.dataset and not setup.config.validation_fraction for setup in setups)
    return [NO_VALIDATION] if tuned and lacks else []
