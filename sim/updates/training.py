"""Updates that the clients train."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real, State
from sim.data import DataName, describe
from sim.data.dataset import Dataset
from sim.errors import Conflict, blaming_keys
from sim.facts import RunFacts
from sim.federation.clients import Federation
from sim.learning.building import model_of
from sim.learning.engine import make_engine
from sim.learning.inputs import Standardise, conversion
from sim.learning.sgd import Sgd
from sim.own_metrics import collecting
from sim.parts.chosen import Parts
from sim.parts.memory import Memory
from sim.parts.stage import Stages
from sim.streams import stream
from sim.updates.run_batches import batch_sizes_of
from sim.updates.source import Evaluation, Predictions, UpdateSource
from sim.updates.training_checks import training_conflicts

STATISTICS = "statistics/"  # before their names among a model's arrays
# How often a model's code runs depends on the engine, so what it logged would too.
_without_metrics = collecting(None)


class Training(UpdateSource):
    """Running statistics stay out of the updates: the server gets them free and exact."""

    trains = True

    def __init__(self, stages: Stages, dataset: Dataset, engine: str, device: str) -> None:
        super().__init__(stages)
        self._model, self._dataset = model_of(stages.parts), dataset
        self._model_code = stages.parts["model"].part.fingerprint
        self._federation = Federation(stages["partition"], dataset.train_labels, dataset.client_ids)
        self.examples = self._federation.sizes
        self._start_engine(engine, device, stages.parts)
        self._optimiser = stages["server_optimiser"]

    @classmethod
    def start(cls, stages: Stages, dataset: Dataset | None, engine: str, device: str) -> Self:
        assert dataset is not None
        return cls(stages, dataset, engine, device)

    @classmethod
    def size_of(cls, parts: Parts) -> int:
        name = DataName.of(parts.config)
        with blaming_keys("dataset", *(f"dataset_options.{key}" for key, _ in name.options)):
            describe(name)
        with blaming_keys("model", "dataset"):
            return model_of(parts).size

    @classmethod
    def conflicts(cls, run: RunFacts) -> Iterator[Conflict]:
        return training_conflicts(run)

    @_without_metrics
    def _start_engine(self, engine: str, device: str, parts: Parts) -> None:
        config, model, dataset = self.config, self._model, self._dataset
        self._convert = conversion(config.normalise, model, dataset, self._federation.kept)
        sgd = Sgd(config.local_momentum, config.weight_decay, config.proximal_mu)
        sizes = batch_sizes_of(parts)
        self.engine = make_engine(
            engine, model, dataset, device=device, sgd=sgd, convert=self._convert, sizes=sizes
        )
        self.engine_name = self.engine.name
        start = model.initial_weights(stream(config.seed, "initial weights"))
        self.weights, self.statistics = np.split(start, [model.size])

    @_without_metrics
    def updates(self, clients: Indices, round_number: int) -> Real:
        federation = self._federation
        batches = [federation.batches(client, round_number) for client in clients]
        seeds = federation.dropout_seeds(clients, round_number)
        self.engine.threads = self.threads
        changes = self.engine.train(self._values(), batches, self.config.local_lr, seeds)
        moved = self.shares(clients) @ changes[:, self.size :]
        self.statistics = (self.statistics + moved).astype(np.float32)
        return changes[:, : self.size]

    def learn(self, update: Real, round_number: int) -> None:
        step = self._optimiser(update, weights=self.weights.copy, round_number=lambda: round_number)
        if np.shape(step) != (self.size,) or np.iscomplexobj(step):
            raise self._optimiser.failure(f"must return a real array of the shape ({self.size},)")
        rate = self.config.global_lr / (1 + self.config.global_lr_decay * round_number)
        self.weights = self.weights + (rate * np.asarray(step)).astype(np.float32)

    @_without_metrics
    def evaluate(self) -> Evaluation:
        self.engine.threads = self.threads
        values, data, held_out = self._values(), self._dataset, self._federation.held_out
        test = Predictions(self.engine.logits(values), data.test_labels)
        if not len(held_out):
            return Evaluation(test, None)
        logits = self.engine.logits(values, held_out)
        return Evaluation(test, Predictions(logits, data.train_labels[held_out]))

    def changed_attributes(self) -> Memory:
        return self.engine.changed_attributes()

    def model_arrays(self) -> State:
        arrays, start, data = super().model_arrays(), 0, self._dataset
        arrays["input_shape"] = np.array(data.train_inputs.shape[1:])
        arrays["classes"] = np.array(data.classes)
        if self._model_code:
            arrays["model_code"] = np.array(self._model_code)
        if frozen := self._model.traits.frozen:
            arrays["frozen"] = np.array(frozen)
        for name, shape in self._model.traits.statistics.items():
            values = self.statistics[start : (start := start + math.prod(shape))]
            arrays[STATISTICS + name] = values.reshape(shape)
        if isinstance(scale := self._convert, Standardise):
            arrays |= {"input_mean": scale.mean, "input_deviation": scale.deviation}
        return arrays

    def _values(self) -> NDArray[np.float32]:
        return np.concatenate([self.weights, self.statistics])
