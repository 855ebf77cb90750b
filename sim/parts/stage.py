"""The parts of one run at work: how each is built, called and checkpointed."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.arrays import State
from sim.parts.chosen import Parts
from sim.parts.loading import Part
from sim.parts.registry import KINDS


class PartError(ValueError):
    """A part has returned what it must not."""


@dataclass(frozen=True)
class Stage:
    """A part with its options bound."""

    part: Part
    body: Callable[..., Any]
    config: Any

    def __call__(self, *arguments: Any, **offers: Callable[[], Any]) -> Any:
        """Each of `offers` computes one of the kind's extras, if the part asks for that."""
        offers |= {"config": lambda: self.config, "horizon": lambda: self.config.rounds}
        return self.body(*arguments, *(offers[name]() for name in self.part.asks))

    def failure(self, problem: str) -> PartError:
        return PartError(f"{self.part.key} = {self.part.label!r} {problem}")


class Stages:
    """By kind. Each is built when it is first asked for, and its `state` is then checkpointed."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.config = parts, parts.config
        self._stages: dict[str, Stage] = {}
        self._made: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Stage:
        if key not in self._stages:
            chosen = self.parts[key]
            # Checked anew, since runs share `chosen.options` and code may change a value in place.
            body = chosen.part.bind(chosen.part.check_options(chosen.given))
            self._stages[key] = Stage(chosen.part, body, self.config)
        return self._stages[key]

    def make(self, key: str, argument: Any) -> Any:
        """The instance of a part that extends a base class, as a scheme does."""
        self._made[key] = self[key](argument)
        return self._made[key]

    def build_the_rest(self) -> None:
        """So that a checkpoint finds every part, whether or not a round has called it yet."""
        for key, kind in KINDS.items():
            if kind.is_called and not kind.only_at_the_start:
                self[key]

    def saved_state(self, keys: Collection[str] = KINDS) -> State:
        """What the parts remember, as the arrays of a checkpoint: `<key>/<name>`."""
        saved = {}
        for key, state in self._states(keys).items():
            for name, value in state.items():
                array = saved[f"{key}/{name}"] = np.array(value)
                if array.dtype.hasobject:
                    raise TypeError(f"state[{name!r}] must be an array of numbers")
        return saved

    def restore_state(self, saved: State, keys: Collection[str] = KINDS) -> None:
        for key, state in self._states(keys).items():
            own = (name for name in saved if name.startswith(f"{key}/"))
            state.clear()
            state.update({name.partition("/")[2]: saved[name].copy() for name in own})

    def _states(self, keys: Collection[str]) -> dict[str, Any]:
        built = {key: stage.body for key, stage in self._stages.items()} | self._made
        return {
            key: each.state
            for key, each in built.items()
            if key in keys and hasattr(each, "state") and not KINDS[key].only_at_the_start
        }
