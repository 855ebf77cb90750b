"""Which of a sweep's parameters vary, and how a value reads."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pipeline.console import printable
from sim.parameters.config import ONLY_IF, READ_BY
from sim.parameters.resolved import MEASUREMENTS_PER_ENTRY
from sim.parts.registry import KINDS

OPTION_TABLES = [f"{key}_options" for key in KINDS]
_IN_ITS_PLACE = {
    "fading_db": ("fading_min_db", "range"),
    "transmit_power_dbm": ("snr_db", "by SNR"),
    "local_epochs": ("local_steps", "by steps"),
}
_LEFT_OUT = "default"  # an option whose default is None

Columns = Mapping[str, list[Any]]  # each parameter's stored values, one for each run


def option_of(key: str) -> tuple[str, str] | None:
    """("scheme", "gain") for scheme_options.gain."""
    table, _, name = key.partition(".")
    return (table.removesuffix("_options"), name) if name and table in OPTION_TABLES else None


def parents_of(key: str) -> list[str]:
    """The parameters whose values decide whether `key` has an effect."""
    option = option_of(key)
    marks: list[tuple[str, Any]] = [*READ_BY.items(), *ONLY_IF]
    return [option[0]] if option else [mark.key for marked, mark in marks if marked == key]


def is_tuned(key: str, over: Collection[str], columns: Columns) -> bool:
    """A part's options are tuned with it, and so is a number of symbols that follows sparsity."""
    named = key in over or any(parent in over for parent in parents_of(key))
    return named or follows_tuned_sparsity(key, over, columns)


def follows_tuned_sparsity(key: str, over: Collection[str], columns: Columns) -> bool:
    """Whether this is the number of symbols, at its default for each sparsity that is tried."""
    if key != "measurements" or "sparsity" not in over or key in over:
        return False
    pairs = zip(columns.get("sparsity", ()), columns.get(key, ()), strict=False)
    return all(
        symbols == MEASUREMENTS_PER_ENTRY * entries
        for entries, symbols in pairs
        if entries and symbols
    )


def columns_of(rows: Iterable[Mapping[str, Any]], count: int) -> Columns:
    """A row that lacks a key has None for it."""
    columns: dict[str, list[Any]] = defaultdict(lambda: [None] * count)
    for index, row in enumerate(rows):
        for key, value in row.items():
            columns[key][index] = value
    return dict(columns)


def comparable(columns: Columns, key: str) -> list[Any]:
    """A column that can be hashed, and is None only where the parameter has no effect.

    A stored None is a value in two cases: where the run has another parameter in its place, and
    for an option left at a default of None by code that has it.
    """
    values = [tuple(value) if isinstance(value, list) else value for value in columns[key]]
    if key in _IN_ITS_PLACE:
        other, word = _IN_ITS_PLACE[key]
        pairs = zip(values, columns[other], strict=True)
        return [value if instead is None else word for value, instead in pairs]
    if option := option_of(key):
        # A default of NaN would differ from itself, and infinity has no place on an axis.
        values = [str(v) if isinstance(v, float) and not math.isfinite(v) else v for v in values]
        owned = list(zip(values, columns[option[0]], strict=True))
        owners = {owner for value, owner in owned if value is not None}
        return [_LEFT_OUT if value is None and owner in owners else value for value, owner in owned]
    return values


def stands_for_none(key: str, value: Any) -> bool:
    """Whether this is the word that `comparable` has for a default of None."""
    if key in _IN_ITS_PLACE:
        return bool(value == _IN_ITS_PLACE[key][1])
    return bool(option_of(key) and value == _LEFT_OUT)


def varying(columns: Columns) -> list[str]:
    """The parameters that have several values among the runs on which they have an effect."""
    keys = (key for key in columns if key != "run_id")
    return [key for key in keys if len({*comparable(columns, key)} - {None}) > 1]


def value_text(value: Any, *, exact: bool = False, between: str = " ") -> str:
    """30, not 30.0. Unless it is `exact`, a number has eight digits and text is on one line."""
    if isinstance(value, list | tuple):
        return f"[{between.join(value_text(item, exact=exact) for item in value)}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0") if exact else f"{value:.8g}"
    text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return text if exact else printable(text)


def exact_text(value: Any) -> str:
    """As a user would type it. MLflow has stored params in this form, so it must not change."""
    return value_text(value, exact=True, between=", ")


def describe_values(parameters: Mapping[str, Any], keys: Iterable[str]) -> str:
    """Such as `scheme=blue seed=3`, without the keys that have no effect on this run."""
    values = ((key, parameters.get(key)) for key in keys)
    return " ".join(f"{key}={exact_text(value)}" for key, value in values if value is not None)
