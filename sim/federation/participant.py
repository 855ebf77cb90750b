"""A client in one round, as the code of a local algorithm sees it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.arrays import Indices, Real
from sim.learning.assignments import Batch
from sim.learning.engine import Engine
from sim.own_metrics import collecting
from sim.parameters.config import Config
from sim.parts.in_memory import as_numpy
from sim.parts.stage import PartError
from sim.streams import stream

_STEP_BITS = 24  # of a step's seed


@dataclass(frozen=True)
class LocalRound:
    """What the clients of a round have in common."""

    config: Config
    engine: Engine
    number: int
    rate: float
    statistics: Real  # the server's running statistics
    # From a client, the number of a step and its stored inputs, to those that it trains on.
    augment: Callable[["Client", int, Any], Any] | None


class Client:
    """One client in one round, as a `local_algorithm` is handed it.

    Weights are one float32 vector, (d,), in the order of the model's trainable parameters.

    Attributes:
        index: The client's number, from 0.
        examples: (n,), all of its examples, as indices into the training set.
        batches: A list with an array of such indices for each of this round's steps.
        rate: The round's local learning rate: `local_lr`, times the schedule's factor.
        delay: The age in rounds of the model that it trains from.
        state: A dict of its own, empty at first, that lasts from round to round. It is saved in
            checkpoints.
    """

    def __init__(
        self,
        shared: LocalRound,
        index: int,
        examples: Indices,
        batches: list[Indices],
        seed: int,
        received: Real,
        delay: int,
        state: dict[Any, Any],
    ) -> None:
        self.index, self.examples, self.batches = index, examples.view(), list(batches)
        self.examples.flags.writeable = False
        self.rate, self.delay, self.state = shared.rate, delay, state
        self._shared, self._seed, self._received = shared, seed, received
        self._moved_statistics = np.zeros_like(shared.statistics)
        # By id, each batch that it has met with its number. Keeping the batch keeps the id its own.
        self._steps = {id(batch): (step, batch) for step, batch in enumerate(batches)}

    def rng(self, name: str) -> np.random.Generator:
        """A generator that depends only on the seed, `name`, the round and the client."""
        return stream(self._shared.config.seed, f"client {name}", self._shared.number, self.index)

    def sgd(self, weights: Real, correction: Real | None = None) -> Real:
        """The built-in local training: a step on each of `batches`, at `rate`.

        Args:
            weights: (d,), where to start. They stay as they are.
            correction: (d,), to be added to each gradient.

        Returns:
            (d,), the update: the weights after the last step, minus `weights`.
        """
        start, batches = self._values(weights), self._engine_batches()
        extra = None if correction is None else self._vector("a correction", correction)
        # An engine pulls towards where it starts, and FedProx towards what was received.
        if (mu := self._shared.config.proximal_mu) and (
            away := start[: len(self._received)] - self._received
        ).any():
            extra = mu * away + (0 if extra is None else extra)
        with collecting(None):
            (change,) = self._shared.engine.train(start, [batches], self.rate, [self._seed], extra)
        return self._without_statistics(change)

    def gradient(self, weights: Real, batch: Indices) -> Real:
        """A batch's mean gradient, plus the terms of `weight_decay` and `proximal_mu`.

        Args:
            weights: (d,), the point at which to take it.
            batch: One of `batches`, or any other of its `examples`. The same object gets the
                same augmentation and dropout each time.

        Returns:
            (d,), the gradient of the mean loss on the batch.
        """
        config, values, step = self._shared.config, self._values(weights), self._step_of(batch)
        seed = (self._seed << _STEP_BITS) + step
        with collecting(None):
            found = self._shared.engine.gradient(values, self._for_the_engine(batch), seed)
        gradient = self._without_statistics(found)
        if config.weight_decay:
            gradient += config.weight_decay * values[: len(gradient)]
        if config.proximal_mu:
            gradient += config.proximal_mu * (values[: len(gradient)] - self._received)
        return gradient

    def _engine_batches(self) -> list[Batch]:
        return list(map(self._for_the_engine, self.batches))

    def _for_the_engine(self, batch: Indices) -> Batch:
        augment, step = self._shared.augment, self._step_of(batch)
        return Batch(np.asarray(batch), augment and functools.partial(augment, self, step))

    def _step_of(self, batch: Any) -> int:
        if id(batch) not in self._steps:
            indices = np.asarray(batch)
            is_a_list = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
            if not (is_a_list and np.isin(indices, self.examples).all()):
                raise PartError(
                    f"client {self.index} is given the batch {batch!r:.60}, which is not a list of "
                    "its own examples: take one of client.batches, or a part of client.examples"
                )
            self._steps[id(batch)] = len(self._steps), batch
        return self._steps[id(batch)][0]

    def _vector(self, what: str, given: Any) -> Real:
        vector = as_numpy(given)
        if vector.shape != self._received.shape or vector.dtype.kind not in "buif":
            raise PartError(
                f"a client is given {what} of the shape {vector.shape} and the type "
                f"{vector.dtype}, and needs real numbers of the shape {self._received.shape}"
            )
        return vector.astype(np.float32, copy=False)

    def _values(self, weights: Real) -> Real:
        """As an engine takes them, with the running statistics."""
        vector, statistics = self._vector("weights", weights), self._shared.statistics
        if not statistics.size:
            return vector
        return np.concatenate([vector, statistics + self._moved_statistics])

    def _without_statistics(self, found: Real) -> Real:
        size = len(self._received)
        self._moved_statistics += found[size:]
        return found[:size]


def sgd_of_all(clients: list[Client]) -> Real:
    """Each one's `sgd` from what it has received, (K, d), in one call of the engine."""
    first, shared = clients[0], clients[0]._shared
    if all(each._received is first._received for each in clients):
        starts = first._values(first._received)
    else:
        starts = np.stack([each._values(each._received) for each in clients])
    batches, seeds = [x._engine_batches() for x in clients], [x._seed for x in clients]
    with collecting(None):
        changes = shared.engine.train(starts, batches, shared.rate, seeds)
    for client, change in zip(clients, changes, strict=True):
        client._without_statistics(change)
    return changes[:, : len(first._received)]


def moved_statistics(clients: list[Client]) -> Real:
    """How far each has moved the running statistics, in a row of its own."""
    return np.stack([each._moved_statistics for each in clients])
