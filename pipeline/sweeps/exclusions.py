"""[[exclude]] tables: matching them, and proposing ones that drop impossible runs."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from pipeline.parameters import option_of
from pipeline.sweeps.axis import Axis
from pipeline.sweeps.spec import Point, table_text
from sim.parameters.config import DEFAULTS

Rule = Mapping[str, Sequence[Any]]  # matches a point that has one of the values for every key
_ABSENT = object()  # an option that a point leaves alone; no table can ask for that
_MOST_PROPOSED = 20


class Matcher:
    """Tries all rules at once. A set of rules is an integer, with a bit for each."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self._all = (1 << len(rules)) - 1
        self._silent: dict[str, int] = {}  # the rules that do not mention a key
        self._accepting: dict[tuple[str, Any], int] = {}
        for index, rule in enumerate(rules):
            for key, values in rule.items():
                self._silent[key] = self._silent.get(key, self._all) & ~(1 << index)
                for value in values:
                    self._accepting[key, value] = self._accepting.get((key, value), 0) | 1 << index

    def matching(self, point: Point) -> int:
        rules = self._all
        for key, silent in self._silent.items():
            rules &= silent | self._accepting.get((key, value_of(point, key)), 0)
        return rules


def value_of(point: Point, key: str) -> Any:
    return point.get(key, DEFAULTS.get(key, _ABSENT))


def propose(
    impossible: Sequence[tuple[Point, Collection[str]]], possible: Sequence[Point]
) -> str | None:
    """TOML that drops every impossible point and no possible one, if a few tables can.

    Each impossible point comes with the keys that are blamed for it.
    """
    points = [*possible, *(point for point, _ in impossible)]
    keys = dict.fromkeys(key for point in points for key in point)
    varying = [key for key in keys if len({value_of(point, key) for point in points}) > 1]

    @functools.cache
    def needed(chosen: tuple[str, ...]) -> set[tuple[Any, ...]]:
        return {tuple(value_of(point, key) for key in chosen) for point in possible}

    rows: dict[tuple[str, ...], dict[tuple[Any, ...], None]] = {}
    for point, blamed in impossible:
        for chosen in _widening(blamed, [k for k in varying if value_of(point, k) is not _ABSENT]):
            row = tuple(value_of(point, key) for key in chosen)
            if row not in needed(chosen):
                rows.setdefault(chosen, {})[row] = None
                break
        else:
            return None
    rules = [rule for chosen, found in rows.items() for rule in _merged(chosen, found)]
    if len(rules) > _MOST_PROPOSED:
        return None
    return "\n".join(map(_as_toml, rules)).rstrip()


def _widening(blamed: Collection[str], varying: list[str]) -> Iterable[tuple[str, ...]]:
    """The blamed keys are usually enough, but a user's scheme may blame too few."""
    yield tuple(key for key in varying if key in blamed)
    yield tuple(key for key in varying if key in blamed or key == "scheme" or option_of(key))
    yield tuple(key for key in varying if key in blamed or key != "seed")
    yield tuple(varying)


def _merged(keys: tuple[str, ...], rows: Iterable[tuple[Any, ...]]) -> list[Rule]:
    """Rules that differ in one key become one rule with a list."""
    rules = [tuple((value,) for value in row) for row in rows]
    for column in reversed(range(len(keys))):
        joined: dict[tuple[Any, ...], list[Any]] = {}
        for rule in rules:
            joined.setdefault(rule[:column] + rule[column + 1 :], []).extend(rule[column])
        rules = [(*rest[:column], tuple(found), *rest[column:]) for rest, found in joined.items()]
    return [dict(zip(keys, rule, strict=True)) for rule in rules]


def _as_toml(rule: Rule) -> str:
    return table_text("[[exclude]]", {key: Axis(key, tuple(found)) for key, found in rule.items()})
