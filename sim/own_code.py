"""What a run does only for the sake of the user's code. With built-in parts it costs nothing."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from sim.arrays import State, arrays_under
from sim.global_generators import GlobalGenerators
from sim.parts.float_errors import ignored_outside_the_users_code
from sim.parts.memory import Memory, changes
from sim.parts.saving import StateSaver
from sim.parts.stage import Stages
from sim.streams import stream

UNSAVED = "unsaved"  # in a checkpoint, the digests of `OwnCode.unsaved`
_GENERATORS = "generators/"


class OwnCode:
    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        self._is_there = bool(stages.parts.own_in_the_rounds())
        self._seed = stages.config.seed
        self._as_built: Memory = {}
        self.changed_in_the_model: Callable[[], Memory] = dict  # only an engine has its modules

    @functools.cached_property
    def _generators(self) -> GlobalGenerators:
        return GlobalGenerators(int(stream(self._seed, "global generators").integers(2**63)))

    @functools.cached_property
    def _float_errors(self) -> dict[str, Any]:
        modules = self._stages.parts.own_modules().values()
        return {error: mode for code in modules for error, mode in code.float_errors.items()}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """An overflow in our own code shows as divergence."""
        if not self._is_there:
            with np.errstate(all="ignore"):
                yield
            return
        with self._generators.in_use(), ignored_outside_the_users_code(self._float_errors):
            yield

    @contextlib.contextmanager
    def building(self) -> Iterator[None]:
        with self.generators_in_use():
            yield
        self._as_built = self._stages.memory()

    def generators_in_use(self) -> contextlib.AbstractContextManager[None]:
        return self._generators.in_use() if self._is_there else contextlib.nullcontext()

    def unsaved(self) -> Memory:
        """The variables outside `state` that have changed since the parts were built."""
        now = self._stages.memory()
        found = {name: now.get(name, "") for name in changes(self._as_built, now)}
        return found | {f"model/{name}": x for name, x in self.changed_in_the_model().items()}

    def needs_more_than_flat_arrays(self) -> bool:
        """Whether checkpoints without a layout, as earlier releases wrote them, lose something."""
        return bool(self._generators.moved()) or not self._stages.has_only_flat_state()

    def state(self) -> State:
        if not self._is_there:
            return {}
        generators = StateSaver(SimpleNamespace(state=self._generators.moved())).save()
        arrays = {_GENERATORS + name: array for name, array in generators.items()}
        return arrays | {UNSAVED: np.array(json.dumps(self.unsaved()))}

    def restore(self, state: State) -> None:
        if arrays := arrays_under(_GENERATORS, state):
            StateSaver(generators := SimpleNamespace(state={})).restore(arrays)
            self._generators.restore(generators.state)
