"""Handing each option of a sweep to the parts that declare it."""

from collections.abc import Collection, Iterator
from typing import Any

from pipeline.parameters import OPTION_TABLES, option_of
from pipeline.sweeps.exclusions import value_of
from pipeline.sweeps.spec import Findings, Point, Spec
from sim.parameters.config import Config
from sim.parts.loading import load_part


def drop_stranded_options(spec: Spec, findings: Findings) -> None:
    """`--set scheme=genie` must work on a file that has options for other schemes."""
    for key, (owner, name) in _options(spec).items():
        chosen = (spec.base | spec.grid).get(owner)
        replaced = owner in spec.overridden and key not in spec.overridden
        parts = [load_part(owner, code) for code in chosen.items] if chosen else []
        if replaced and parts and all(name not in part.options for part in parts):
            findings.notes.append(
                f"{key} is left out, since the {owner} that --set gives has no such option"
            )
            spec.remove(key)


class OptionRouter:
    def __init__(self, spec: Spec) -> None:
        self._options = _options(spec)
        # For each option, the code that it was offered to, with the options that this declares.
        self._offers: dict[str, dict[str, Collection[str]]] = {key: {} for key in self._options}

    def config(self, point: Point) -> Config:
        # Empty tables spare pydantic a deep copy of each default.
        values: dict[str, Any] = {table: {} for table in OPTION_TABLES} | point
        for key, (owner, name) in self._options.items():
            if key in point:
                value, code, offers = values.pop(key), value_of(point, owner), self._offers[key]
                if code not in offers:
                    offers[code] = load_part(owner, code).options
                if name in offers[code]:
                    values[f"{owner}_options"][name] = value
        return Config(**values)

    def unclaimed(self, faulty: Collection[str]) -> Iterator[str]:
        """A message for each option that nothing took, once every point has been seen."""
        for key, (owner, name) in self._options.items():
            offers = self._offers[key]
            known = dict.fromkeys(option for declared in offers.values() for option in declared)
            if offers and name not in known and owner not in faulty:
                parts = [load_part(owner, code) for code in offers]
                listed = f"; the options are {', '.join(known)}" if known else ""
                hint = next(filter(None, (part.hint(name) for part in parts)), listed)
                yield f"{key} is not an option of {' or '.join(p.label for p in parts)}{hint}"


def _options(spec: Spec) -> dict[str, tuple[str, str]]:
    return {axis.key: found for axis in spec.axes() if (found := option_of(axis.key))}
