"""What is known of a run before it starts. A part's traits are asked about these."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sim.data import DataName, describe
from sim.data.dataset import DataInfo
from sim.data.splitting import held_counts
from sim.errors import Conflict, InputError
from sim.parameters.resolved import RunConfig
from sim.parts.chosen import Parts
from sim.parts.registry import KINDS

PAPER_SIZE = 12_810


@dataclass(frozen=True, slots=True)
class RunFacts:
    config: RunConfig
    parts: Parts  # its `config` has the same values, and is the one that parts are handed
    unused: frozenset[str]  # the parameters that are at their defaults and out of the id
    size: int  # d, the number of real entries in an update

    @property
    def length(self) -> int:
        """N = ⌈d/2⌉, the number of complex entries in an update."""
        return (self.size + 1) // 2

    @property
    def numbers_against_the_paper(self) -> float:
        """The entries of all of a round's updates, with those of the paper's round as 1."""
        return self.config.clients_per_round / 20 * self.size / PAPER_SIZE

    @property
    def dataset(self) -> DataName | None:
        """None if nothing is trained."""
        return None if "dataset" in self.unused else DataName.of(self.config)

    @property
    def data(self) -> DataInfo:
        return describe(DataName.of(self.config))

    @property
    def kept_counts(self) -> tuple[int, ...]:
        """Each class's training examples that are not held out for validation."""
        return _kept(self.data.class_counts, self.config.validation_fraction)

    @property
    def vectors_sent(self) -> int:
        """By a client in a round. An algorithm that can `receive` a second one sends two."""
        return 2 if self.has_method("local_algorithm", "receive") else 1

    @property
    def has_optimum(self) -> bool:
        """Whether its data set gives the best weights of a model of this size."""
        optimum = self.data.optimum if self.dataset else None
        return optimum is not None and len(optimum) == self.size

    def has_method(self, kind: str, name: str) -> bool:
        with contextlib.suppress(InputError):  # code that does not load is refused for that
            return hasattr(self.parts[kind].part.target, name)
        return False

    def kinds_in_use(self) -> list[str]:
        return [key for key in KINDS if key not in self.unused]

    def is_in_own_code(self, key: str) -> bool:
        """Whether one of the user's parts may read this parameter."""
        return any(key in self.parts[kind].part.mentions for kind in self.kinds_in_use())

    def keys_of(self, kind: str) -> tuple[str, ...]:
        """A part's parameter and the options that it was given, to blame in a Conflict."""
        table = f"{kind}_options"
        return kind, *(f"{table}.{name}" for name in getattr(self.config, table))

    def at_most_one_option(self, kind: str, first: str, second: str) -> Iterator[Conflict]:
        """For two options of a part that set the same thing."""
        if None not in map(self.parts[kind].options.get, (first, second)):
            message = f"{kind}_options.{first} and .{second} set the same thing: keep one"
            yield Conflict(self.keys_of(kind), message)


@functools.lru_cache(maxsize=256)
def _kept(counts: tuple[int, ...], fraction: float) -> tuple[int, ...]:
    return tuple(np.subtract(counts, held_counts(counts, fraction)).tolist())
