"""Updates that the clients train."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from sim.arrays import Indices, Real, State
from sim.data import DataName, describe
from sim.data.dataset import Dataset
from sim.errors import Conflict, blaming_keys
from sim.facts import RunFacts
from sim.federation.clients import Federation
from sim.federation.schedules import factors_in
from sim.learning.building import model_of
from sim.learning.engine import make_engine
from sim.learning.inputs import Standardise, conversion
from sim.learning.sgd import Sgd
from sim.own_metrics import collecting
from sim.parts.chosen import Parts
from sim.parts.memory import Memory
from sim.parts.stage import Stage, Stages
from sim.streams import stream
from sim.updates.client_side import ClientSide
from sim.updates.evaluating import Evaluator
from sim.updates.in_a_step import LocalLoss
from sim.updates.run_batches import batch_sizes_of
from sim.updates.source import Evaluation, UpdateSource
from sim.updates.training_checks import training_conflicts

STATISTICS = "statistics/"  # before their names among a model's arrays


class Training(UpdateSource):
    """Running statistics stay out of the updates: the server gets them free and exact."""

    trains = True

    def __init__(
        self,
        stages: Stages,
        dataset: Dataset,
        engine: str,
        device: str,
        partition: Stage | None = None,
    ) -> None:
        """A `partition` stands in for the run's own, in a trial."""
        super().__init__(stages)
        self._stages = stages
        self._model, self._dataset = model_of(stages.parts), dataset
        self._model_code = stages.parts["model"].part.fingerprint
        dealing = partition or stages["partition"]
        federation = Federation(dealing, dataset.train_labels, dataset.client_ids)
        self.examples = federation.sizes
        self._convert = conversion(self.config.normalise, self._model, dataset, federation.kept)
        self._loss = LocalLoss(stages)
        self._start_engine(engine, device)
        self._clients = ClientSide(stages, federation, self.engine, self._model.traits)
        self._evaluator = Evaluator(
            stages, self._model, dataset, federation, self.engine, self._convert
        )
        self._optimiser = stages["server_optimiser"]
        self._global_factor = 1.0  # the schedule's, in this round

    @classmethod
    def start(cls, stages: Stages, dataset: Dataset | None, engine: str, device: str) -> Self:
        assert dataset is not None
        return cls(stages, dataset, engine, device)

    @classmethod
    def size_of(cls, parts: Parts) -> int:
        name = DataName.of(parts.config)
        options = (f"dataset_options.{key}" for key, _ in name.options)
        with blaming_keys("dataset", "task", *options):
            describe(name)
        with blaming_keys("model", "dataset", "task"):
            return model_of(parts).size

    @classmethod
    def conflicts(cls, run: RunFacts) -> Iterator[Conflict]:
        return training_conflicts(run)

    @collecting(None)  # how often a model's code runs depends on the engine, so it cannot log
    def _start_engine(self, engine: str, device: str) -> None:
        config, model = self.config, self._model
        self.engine = make_engine(
            engine,
            model,
            self._dataset,
            device=device,
            sgd=Sgd(config.local_momentum, config.weight_decay, config.proximal_mu),
            convert=self._convert,
            sizes=batch_sizes_of(self._stages.parts),
            loss=None if model.objective.plain_loss else self._loss,
        )
        self.engine_name = self.engine.name
        start = model.initial_weights(stream(config.seed, "initial weights"))
        self.weights, self.statistics = np.split(start, [model.size])

    def updates(self, clients: Indices, round_number: int) -> Real:
        self._global_factor, local_factor = factors_in(self._stages["schedule"], round_number)
        self._loss.round, rate = round_number, self.config.local_lr * local_factor
        model = self.weights, self.statistics
        made = self._clients.run_round(clients, round_number, rate, model, self.threads)
        moved = self.shares(clients) @ made.moved_statistics
        self.statistics = (self.statistics + moved).astype(np.float32)
        self.second_vectors = made.second_vectors
        return made.updates

    def learn(self, update: Real, round_number: int) -> None:
        step = self._optimiser(update, weights=self.weights.copy, round_number=lambda: round_number)
        if np.shape(step) != (self.size,) or np.iscomplexobj(step):
            raise self._optimiser.failure(f"must return a real array of the shape ({self.size},)")
        rate = self.config.global_lr / (1 + self.config.global_lr_decay * round_number)
        rate *= self._global_factor
        self.weights = self.weights + (rate * np.asarray(step)).astype(np.float32)

    def receive(self, estimate: Real, clients: Indices) -> None:
        share = float(self.examples[clients].sum() / self.examples.sum())
        algorithm: Any = self._stages["local_algorithm"].body
        algorithm.receive(estimate.astype(np.float32), share)

    def evaluate(self, round_number: int) -> Evaluation:
        self.engine.threads = self.threads
        return self._evaluator.evaluate(self.weights, self.statistics, round_number)

    @property
    def epsilon(self) -> float | None:
        return self._clients.epsilon

    def state(self) -> State:
        return self._clients.state()

    def restore(self, state: State) -> None:
        self._clients.restore(state)

    def changed_attributes(self) -> Memory:
        return self.engine.changed_attributes()

    def model_arrays(self) -> State:
        arrays, start, data = super().model_arrays(), 0, self._dataset
        arrays["input_shape"] = np.array(data.train_inputs.shape[1:])
        arrays["classes"] = np.array(data.outputs)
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
