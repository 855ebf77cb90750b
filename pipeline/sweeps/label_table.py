"""The [labels] table of a sweep file: what figures and tables call a value, an axis or a metric."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from pipeline.markup import checked_label
from pipeline.parameters import value_text
from pipeline.sweeps.axis import canonical_key, values_in
from sim.errors import InputError
from sim.parameters.config import DEFAULTS
from sim.parts.references import label_of


def read_labels(table: Mapping[str, Any], mistakes: list[str]) -> dict[str, str]:
    labels = {}
    for written, text in _entries(table):
        try:
            if not isinstance(text, str):
                raise ValueError("must be text")
            labels[_as_stored(written)] = checked_label(text)
        except ValueError as error:
            mistakes.append(f"[labels] {written} = {text!r:.80}: {error}")
    return labels


def _entries(table: Mapping[str, Any], outer: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads metrics.hits as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _entries(value, f"{outer}{key}.")
        else:
            yield f"{outer}{key}", value


def _as_stored(written: str) -> str:
    """In KEY=VALUE, the value may have any spelling that the grid takes."""
    name, equals, text = written.partition("=")
    if not equals or (key := canonical_key(name)) not in DEFAULTS:
        return written.strip()
    with contextlib.suppress(InputError):
        if (value := values_in(key, text.strip(), 1)[0]) is not None:
            return f"{key}={value_text(label_of(key, value))}"
    return f"{key}={text.strip()}"
