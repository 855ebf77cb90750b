"""The interface of a source of updates."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sim.arrays import Indices, Real, State
from sim.data.dataset import Dataset
from sim.data.recordings import Recording
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.parts.memory import Memory
from sim.parts.registry import UPDATES, UPDATES_FROM_A_FILE
from sim.parts.stage import Stages


class Predictions(NamedTuple):
    logits: Real  # (examples, classes)
    labels: Indices


class Evaluation(NamedTuple):
    """What the model makes of the examples that it was not trained on."""

    test: Predictions
    held_out: Predictions | None


class UpdateSource(ABC):
    """Planning makes no instance, and asks the class."""

    trains: ClassVar[bool] = False

    def __init__(self, stages: Stages) -> None:
        self.config = stages.config
        self.size = self.size_of(stages.parts)
        self.examples: Real | Indices = np.ones(self.config.clients)  # which give the weights w_k
        self.weights = np.empty(0, np.float32)  # the model's
        self.statistics = np.empty(0, np.float32)  # its running statistics, one after another
        self.threads = 1
        self.engine_name: str | None = None

    @classmethod
    def start(cls, stages: Stages, dataset: Dataset | None, engine: str, device: str) -> Self:
        """The source for one run. Only one that trains needs more than the stages."""
        return cls(stages)

    @classmethod
    @abstractmethod
    def size_of(cls, parts: Parts) -> int:
        """The number of real entries in an update. Raises a ConflictError."""

    @classmethod
    def conflicts(cls, run: RunFacts) -> Iterable[Conflict]:
        return ()

    @classmethod
    def recording(cls, config: Config) -> Recording | None:
        """Describes the file that it reads."""
        return None

    @abstractmethod
    def updates(self, clients: Indices, round_number: int) -> Real:
        """(K, d)."""

    def shares(self, clients: Indices) -> Real:
        """w_k among these clients."""
        return self.examples[clients] / self.examples[clients].sum()

    def learn(self, update: Real, round_number: int) -> None:  # noqa: B027
        """Take the server's estimate, (d,)."""

    def evaluate(self) -> Evaluation | None:
        """None if there is no model."""
        return None

    def changed_attributes(self) -> Memory:
        """Those of the user's model that its own code has changed."""
        return {}

    def model_arrays(self) -> State:
        """All that it takes to use the trained model."""
        return {"weights": self.weights}


def source_of(config: Config) -> type[UpdateSource]:
    return UPDATES.get(config.updates, UPDATES_FROM_A_FILE).load()
