"""The parts of one run at work: how each is built, called and checkpointed."""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.arrays import Real, State, arrays_under
from sim.parts.chosen import Parts
from sim.parts.in_memory import as_numpy
from sim.parts.loading import Part
from sim.parts.memory import Memory, memory_of
from sim.parts.registry import KINDS
from sim.parts.saving import LAYOUT, StateError, StateSaver
from sim.trail import marked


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
        key = self.part.key
        if KINDS[key].needs == "link" and not KINDS[key].only_at_the_start:
            marked("scheme", f"what it handed to the {key}", arguments)
        return marked(key, "", self.off_the_trail(*arguments, **offers))

    def off_the_trail(self, *arguments: Any, **offers: Callable[[], Any]) -> Any:
        """The same call, for a part that runs in every step: the trail would keep each output."""
        offers |= {"config": lambda: self.config, "horizon": lambda: self.config.rounds}
        return self.body(*arguments, *(offers[name]() for name in self.part.asks))

    def real_array(self, returned: Any, shape: tuple[int, ...], meaning: str) -> Real:
        """What it has returned, as float32. NumPy would broadcast another shape in silence."""
        try:
            array = as_numpy(returned)
        except ValueError:
            array = np.array(None)
        if array.shape == shape and array.dtype.kind in "buif":
            with np.errstate(over="ignore"):
                return array.astype(np.float32, copy=False)
        found = f"{array.dtype} of the shape {array.shape}"
        found = found if array.dtype.kind in "buifc" else type(returned).__name__
        raise self.failure(f"must return {meaning}, real and of the shape {shape}, not {found}")

    def failure(self, problem: str) -> PartError:
        return PartError(f"{self.part.key} = {self.part.label!r} {problem}")


class Stages:
    """By kind. Each is built when it is first asked for, and its `state` is then checkpointed."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.config = parts, parts.config
        self._stages: dict[str, Stage] = {}
        self._made: dict[str, Any] = {}
        self.made_in_each_round: set[str] = set()  # so their attributes are no memory

    def __getitem__(self, key: str) -> Stage:
        if key not in self._stages:
            chosen = self.parts[key]
            # Checked anew, since runs share `chosen.options` and code may change a value in place.
            body = chosen.part.bind(chosen.part.check_options(chosen.given))
            self._stages[key] = Stage(chosen.part, _with_own_state(body), self.config)
        return self._stages[key]

    def make(self, key: str, argument: Any, **offers: Callable[[], Any]) -> Any:
        """The instance of a part that extends a base class, as a scheme does."""
        self._made[key] = self[key](argument, **offers)
        return self._made[key]

    def make_anew(self, key: str, argument: Any, **offers: Callable[[], Any]) -> Any:
        """Another in its place, which takes over its `state` just as a resumed run's would."""
        saved = self.saved_state([key])
        made = self.make(key, argument, **offers)
        if key in self._savers:
            self._savers[key] = StateSaver(made)
        self.restore_state(saved, [key])
        return made

    @contextlib.contextmanager
    def keeping_state(self, keys: Collection[str]) -> Iterator[None]:
        """For a trial, which the parts must not remember."""
        saved = self.saved_state(keys)
        yield
        self.restore_state(saved, keys)

    def build_the_rest(self, keys: Collection[str] = KINDS) -> None:
        """So that a checkpoint finds every part, whether or not a round has called it yet."""
        for key in keys:
            if KINDS[key].is_called and not KINDS[key].only_at_the_start:
                self[key]
        _ = self._savers

    def saved_state(self, keys: Collection[str] = KINDS) -> State:
        """What the parts remember, as the arrays of a checkpoint: `<key>/<name>`."""
        saved: State = {}
        for key, owner in self._with_state(keys).items():
            arrays = self._savers[key].save() if key in self._savers else owner.state
            saved |= {f"{key}/{name}": np.array(value) for name, value in arrays.items()}
        return saved

    def restore_state(self, saved: State, keys: Collection[str] = KINDS) -> None:
        """Raises a StateError."""
        for key in keys:
            arrays = arrays_under(f"{key}/", saved)
            if LAYOUT in arrays:
                try:
                    self._savers[key].restore(arrays)
                except StateError as error:
                    raise StateError(f"{self.parts.words_for(key)} {error}") from None
            elif owner := self._with_state([key]).get(key):  # a built-in, or an older checkpoint
                owner.state.clear()
                owner.state.update({name: array.copy() for name, array in arrays.items()})

    def has_state(self, keys: Collection[str]) -> bool:
        states = (owner.state for owner in self._with_state(keys).values())
        return any(not isinstance(state, dict) or state for state in states)

    def has_only_flat_state(self) -> bool:
        return all(saver.is_flat() for saver in self._savers.values())

    def memory(self) -> Memory:
        """What the user's parts hold outside `state`, as `<key>/<variable>`."""
        built = {k: each for k, each in self._built().items() if k not in self.made_in_each_round}
        return {
            f"{key}/{name}": digest
            for key in self.parts.own_in_the_rounds()
            for name, digest in memory_of(self.parts[key].part.target, built.get(key)).items()
        }

    @functools.cached_property
    def _savers(self) -> dict[str, StateSaver]:
        """Also for a part that makes its `state` only when it is first called."""
        return {
            key: StateSaver(each) for key, each in self._built().items() if self.parts.is_own(key)
        }

    def _built(self) -> dict[str, Any]:
        return {key: stage.body for key, stage in self._stages.items()} | self._made

    def _with_state(self, keys: Collection[str]) -> dict[str, Any]:
        return {
            key: each
            for key, each in self._built().items()
            if key in keys and hasattr(each, "state") and not self[key].part.only_at_the_start
        }


def _with_own_state(body: Any) -> Any:
    """A `state = {}` in the body of a class would be shared by all its runs."""
    if isinstance(getattr(type(body), "state", None), dict) and "state" not in vars(body):
        body.state = copy.deepcopy(body.state)
    return body
