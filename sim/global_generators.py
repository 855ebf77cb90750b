"""The global random generators of NumPy, Python and PyTorch, from which users' code may draw."""

import contextlib
import importlib
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np


class _Access(NamedTuple):
    seed: Callable[[Any, int], object]
    get: Callable[[Any], Any]
    set: Callable[[Any, Any], object]


# By the module that has the generator. One that nobody has imported cannot be in use.
_GENERATORS = {
    "numpy": _Access(
        lambda numpy, seed: numpy.random.seed(divmod(seed, 2**32)),
        lambda numpy: numpy.random.get_state(legacy=False),
        lambda numpy, state: numpy.random.set_state(state),
    ),
    "random": _Access(
        lambda _, seed: random.seed(seed + 1),  # the same seed could give NumPy's numbers
        lambda _: random.getstate(),
        lambda _, state: random.setstate(state),
    ),
    "torch": _Access(
        lambda torch, seed: torch.default_generator.manual_seed(seed),
        lambda torch: torch.get_rng_state().numpy(),
        lambda torch, state: torch.set_rng_state(torch.from_numpy(state.copy())),
    ),
}


class GlobalGenerators:
    """A seeded set of their states, which stands in for the caller's while `in_use` lasts."""

    def __init__(self, seed: int) -> None:
        """`seed` is from 0 to 2⁶⁴ − 1."""
        self._seed = int(seed)
        self._seeded: dict[str, Any] = {}
        self._states: dict[str, Any] = {}

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Each use goes on where the last one ended. It holds for all threads of the process."""
        callers = current_states()
        for name in callers:
            access, module = _GENERATORS[name], sys.modules[name]
            if name not in self._seeded:
                access.seed(module, self._seed)
                self._seeded[name] = access.get(module)
            access.set(module, self._states.get(name, self._seeded[name]))
        try:
            yield
        finally:
            for name, state in callers.items():
                self._states[name] = _GENERATORS[name].get(sys.modules[name])
                _GENERATORS[name].set(sys.modules[name], state)

    def moved(self) -> dict[str, Any]:
        """The states of those that have been drawn from or seeded again, by their modules."""
        return {
            name: state
            for name, state in self._states.items()
            if not same_state(state, self._seeded.get(name))
        }

    def restore(self, moved: dict[str, Any]) -> None:
        for name in moved:
            importlib.import_module(name)
        self._states = dict(moved)


def current_states() -> dict[str, Any]:
    present = (name for name in _GENERATORS if name in sys.modules)
    return {name: _GENERATORS[name].get(sys.modules[name]) for name in present}


def same_state(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same_state(first[k], second[k]) for k in first)
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else bool(first == second)
