"""The interface of a source of updates."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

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
    outputs: Real  # (examples, logits or real targets)
    answers: NDArray[Any]  # the labels, or the real targets


class Evaluation(NamedTuple):
    """What is found of the model in an evaluated round."""

    test: Predictions
    held_out: Predictions | None = None
    train_loss: float | None = None
    optimality_gap: float | None = None


class UpdateSource(ABC):
    """Planning makes no instance, and asks the class."""

    trains: ClassVar[bool] = False

    def __init__(self, stages: Stages) -> None:
        self.config = stages.config
        self.size = self.size_of(stages.parts)
        self.examples: Real | Indices = np.ones(self.config.clients)  # which give the weights w_k
        self.weights = np.empty(0, np.float32)  # the model's
        self.statistics = np.empty(0, np.float32)  # its running statistics, one after another
        self.second_vectors: Real | None = None  # beside the last updates, if any are sent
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

    def receive(self, estimate: Real, clients: Indices) -> None:  # noqa: B027
        """Take the server's estimate of the weighted mean of these clients' second vectors."""

    def evaluate(self, round_number: int) -> Evaluation | None:
        """None if there is no model."""
        return None

    @property
    def epsilon(self) -> float | None:
        """The most privacy that a client has lost so far, where that is accounted for."""
        return None

    def state(self) -> State:
        """What the clients remember, for a checkpoint."""
        return {}

    def restore(self, state: State) -> None:  # noqa: B027
        """Raises a StateError."""

    def changed_attributes(self) -> Memory:
        """Those of the user's model that its own code has changed."""
        return {}

    def model_arrays(self) -> State:
        """All that it takes to use the trained model."""
        return {"weights": self.weights}


def source_of(config: Config) -> type[UpdateSource]:
    return UPDATES.get(config.updates, UPDATES_FROM_A_FILE).load()
