"""The parts that a Config names, each loaded and with its options checked, once."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from sim.parts.code import UserCode
from sim.parts.loading import Part, code_of, load_part
from sim.parts.references import is_code, label_of
from sim.parts.registry import KINDS
from sim.parts.traits import NO_TRAITS, PartTraits


@dataclass(frozen=True, eq=False)
class ChosenPart:
    """A part with its options. Runs that choose alike share one."""

    part: Part
    given: Mapping[str, Any]

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        """As the code gets them, defaults included. Raises an InputError."""
        return self.part.check_options(self.given)

    @functools.cached_property
    def stored_options(self) -> dict[str, Any]:
        """As results hold them."""
        return self.part.stored_options(self.given, self.options)

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """What it adds to a run's id, besides its name."""
        key, declared = self.part.key, self.part.options
        found = {
            f"{key}_options.{name}": self.stored_options[name]
            for name, value in self.options.items()
            if declared[name].is_in_the_id(value, was_given=name in self.part.spelled(self.given))
        }
        return found | ({f"{key}_code": self.part.fingerprint} if self.part.is_own else {})


class Parts:
    """By kind. Each is loaded when it is first asked for, also after a trip to a worker."""

    __slots__ = ("_chosen", "_values", "config")

    def __init__(self, config: Any) -> None:
        self.config, self._values = config, vars(config)
        self._chosen: dict[str, ChosenPart] = {}

    def __getitem__(self, key: str) -> ChosenPart:
        if key not in self._chosen:
            given = tuple(self._values[f"{key}_options"].items())
            self._chosen[key] = _choose(load_part(key, self._values[key]), given, repr(given))
        return self._chosen[key]

    def narrowed_to(self, config: Any, unused: Collection[str]) -> "Parts":
        """For the same Config with its `unused` parameters back at their defaults."""
        parts = Parts(config)
        parts._chosen = {key: each for key, each in self._chosen.items() if key not in unused}
        return parts

    def is_own(self, key: str) -> bool:
        """Whether it is the user's code. This loads nothing."""
        value = self._values[key]
        return value not in KINDS[key].built_in and is_code(value)

    def own_in_the_rounds(self) -> list[str]:
        """The kinds whose code is the user's and runs in a worker, as a data set's does not."""
        return [key for key in KINDS if key != "dataset" and self.is_own(key)]

    def own_modules(self) -> dict[str, UserCode]:
        """By kind, the loaded code of those. A notebook's object has none."""
        found = ((key, code_of(key, self._values[key])) for key in self.own_in_the_rounds())
        return {key: code for key, code in found if code}

    def words_for(self, key: str) -> str:
        return f"{key} = {label_of(key, self._values[key])!r}"

    def traits(self, key: str) -> PartTraits:
        """This does not load the user's code either."""
        return _traits(key, self._values[key])

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self.config,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parts) and self.config == other.config


@functools.lru_cache(maxsize=4096)
def _choose(part: Part, given: tuple[tuple[str, Any], ...], _typed: str) -> ChosenPart:
    """`_typed` keeps 1, 1.0 and True apart, which are equal as keys."""
    return ChosenPart(part, dict(given))


@functools.lru_cache(maxsize=1024)
def _traits(key: str, value: str) -> PartTraits:
    return NO_TRAITS if is_code(value) else load_part(key, value).traits
