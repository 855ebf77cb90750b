"""A sweep's runs, grouped into settings, and the axes along which those differ.

A value is None where the parameter has no effect, and then it is compatible with any other.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pipeline.parameters import (
    Columns,
    columns_of,
    comparable,
    parents_of,
    stands_for_none,
    varying,
)
from pipeline.report.analysis.outcomes import Outcome, Tally
from pipeline.scores import tasks_of
from sim.parameters.config import DEFAULTS

KeyGroup = tuple[str, ...]  # an axis of the study: parameters that vary only together
Values = dict[str, Any]

# Tells apart runs whose parameters read the same, as with an option that is 1 and "1". In
# joined sweeps it is a parameter too.
VARIANT = "variant"
_MOST_VALUES_AS_LINES = 10
_WIDE_AXIS = 3


@dataclass(eq=False)
class Setting:
    """The runs that differ only in their seed. Nothing else is ever averaged."""

    outcomes: list[Outcome]
    values: Values  # of the scheme and of the parameters that vary

    @functools.cached_property
    def finished(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.status == "finished"]

    @functools.cached_property
    def tally(self) -> Tally:
        return Tally.of(self.outcomes)

    def at(self, keys: Iterable[str]) -> tuple[Any, ...]:
        return tuple(self.values.get(key) for key in keys)

    def stored(self, key: str) -> Any:
        """The value as summary.parquet has it."""
        parameters = {} if key == VARIANT else self.outcomes[0].parameters
        return parameters.get(key, self.values.get(key))


class Study:
    def __init__(
        self,
        outcomes: Sequence[Outcome],
        case_keys: Sequence[str],
        by_seed: bool = False,
        tuned: Collection[str] = (),
    ) -> None:
        """The parameters that are `tuned` have one value for each setting, and are no axes."""
        self.outcomes = outcomes
        self.tasks = tasks_of(run.parameters for run in outcomes)
        self.own = sorted({name for outcome in outcomes for name in outcome.own})
        columns = self.columns = columns_of((run.parameters for run in outcomes), len(outcomes))
        self.settings = _settings(outcomes, columns, by_seed, tuned)
        self.compared = list(self.settings[0].values) if self.settings else []
        self.keys = [key for key in varying(columns) if key in self.compared and key != VARIANT]
        self.keys += [VARIANT] if self._seen(VARIANT) else []
        self.case_keys = [key for key in self.keys if key in case_keys]
        self.values = {key: self._ordered(key) for key in dict.fromkeys(["scheme", *self.keys])}
        self._ranks = {
            key: {value: rank for rank, value in enumerate(values)}
            for key, values in self.values.items()
        }
        cases = dict.fromkeys(setting.at(self.case_keys) for setting in self.settings)
        self._case_ranks = {case: rank for rank, case in enumerate(cases)}
        self.settings.sort(key=lambda setting: self.rank(setting.values))
        self.axes = self._axes()

    def is_numeric(self, key: str) -> bool:
        return all(type(value) in (int, float) for value in self._seen(key))

    def rank(self, values: Values) -> list[int]:
        """Sorts numbers by size, and names and cases as the sweep lists them."""
        ranks = {key: self._ranks.get(key, {}).get(value, -1) for key, value in values.items()}
        if all(key in values for key in self.case_keys):
            case = tuple(values[key] for key in self.case_keys)
            ranks |= dict.fromkeys(self.case_keys, self._case_ranks[case])
        return list(ranks.values())

    def values_for_label(self, values: Values, with_unset: bool = False) -> Values:
        """The values that a label needs. Cases that set many parameters are named by changes."""
        wide = {key for axis in self.axes if len(axis) > _WIDE_AXIS for key in axis} - {"scheme"}

        def is_usual(key: str, value: Any) -> bool:
            return value == DEFAULTS.get(key) or (stands_for_none(key, value) and not with_unset)

        return {
            key: value
            for key, value in values.items()
            if value is not None and not (key in wide and is_usual(key, value))
        }

    def determines(self, key: str, other: str) -> bool:
        """Whether `other` follows from `key` wherever it has an effect."""
        follows: Values = {}
        for setting in self.settings:
            cause, effect = setting.values[key], setting.values[other]
            if effect is not None and (
                cause is None or follows.setdefault(cause, effect) != effect
            ):
                return False
        return True

    def companions(self, key: str) -> list[str]:
        """The parameters that change with `key` along a line, as `measurements` with `sparsity`."""
        others = (other for other in self.keys if other not in (key, "scheme"))
        if key == "scheme" or key not in self.keys:  # schemes are never joined by a line
            return []
        return [other for other in others if self.determines(key, other)]

    def line_axis(self, axes: Sequence[KeyGroup]) -> KeyGroup:
        """The schemes, or else the first short axis, names before numbers. Cases get panels."""
        short = [
            axis
            for axis in axes
            if not set(axis) & set(self.case_keys)
            and len({setting.at(axis) for setting in self.settings}) <= _MOST_VALUES_AS_LINES
        ]
        schemes = [axis for axis in axes if "scheme" in axis]
        return next(iter(schemes + sorted(short, key=lambda axis: self.is_numeric(axis[0]))), ())

    def cells(self, keys: Sequence[str]) -> list[tuple[Values, list[Setting]]]:
        """The combinations of `keys` that occur, each with every setting compatible with it."""
        by_used: dict[KeyGroup, list[Setting]] = defaultdict(list)
        for setting in self.settings:
            by_used[tuple(key for key in keys if setting.values[key] is not None)].append(setting)

        @functools.cache
        def index(used: KeyGroup, shared: KeyGroup) -> dict[tuple[Any, ...], list[Setting]]:
            found = defaultdict(list)
            for setting in by_used[used]:
                found[setting.at(shared)].append(setting)
            return found

        cells = []
        for used in by_used:
            shared = {other: tuple(key for key in used if key in other) for other in by_used}
            for first, *_ in index(used, used).values():
                matches = {o: index(o, shared[o]).get(first.at(shared[o]), []) for o in by_used}
                # The genie has no panel of its own where it can join more specific ones.
                if not any(found and set(other) > set(used) for other, found in matches.items()):
                    members = [setting for found in matches.values() for setting in found]
                    members.sort(key=lambda setting: self.rank(setting.values))
                    cells.append(({key: first.values[key] for key in keys}, members))
        return sorted(cells, key=lambda cell: self.rank(cell[0]))

    def _seen(self, key: str) -> list[Any]:
        values = dict.fromkeys(setting.values.get(key) for setting in self.settings)
        return [value for value in values if value is not None]

    def _ordered(self, key: str) -> list[Any]:
        by_size = self.is_numeric(key) and key not in self.case_keys
        return sorted(self._seen(key)) if by_size else self._seen(key)

    def _axes(self) -> list[KeyGroup]:
        axis_of: dict[str, KeyGroup] = {key: (key,) for key in self.keys}
        for key, other in itertools.permutations(self.keys, 2):
            in_cases = key in self.case_keys and other in self.case_keys
            if in_cases or key in parents_of(other) or self.determines(key, other):
                merged = tuple(k for k in self.keys if k in axis_of[key] + axis_of[other])
                axis_of |= dict.fromkeys(merged, merged)
        return list(dict.fromkeys(axis_of.values()))


def _settings(
    outcomes: Sequence[Outcome], columns: Columns, by_seed: bool, tuned: Collection[str]
) -> list[Setting]:
    keys = (key for key in columns if key not in tuned and (by_seed or key != "seed"))
    every = ((key, comparable(columns, key)) for key in keys)
    # A parameter that has an effect on only some of the runs parts them too, without varying.
    differing = {key: values for key, values in every if key == "scheme" or len({*values}) > 1}
    groups: dict[tuple[Any, ...], list[Outcome]] = defaultdict(list)
    repeats: Counter[tuple[Any, ...]] = Counter()
    for outcome, seed, *values in zip(outcomes, columns["seed"], *differing.values(), strict=True):
        row = tuple(values)
        repeats[row, seed] += 1
        groups[row, repeats[row, seed]].append(outcome)
    settings = []
    for (row, variant), members in groups.items():
        named = dict(zip(differing, row, strict=True))
        number = variant if (row, 2) in groups else members[0].parameters.get(VARIANT)
        settings.append(Setting(members, named | {VARIANT: number}))
    return settings
