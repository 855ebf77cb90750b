"""Where a round's updates come from: training, or a stand-in when the link is studied alone."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sim.arrays import Indices, Real, State
from sim.data.dataset import Dataset
from sim.data.recordings import read_updates
from sim.learning.engine import make_engine
from sim.learning.inputs import Standardise, conversion
from sim.learning.sgd import Sgd
from sim.measures import learning_metrics
from sim.parameters.config import Config
from sim.planning.resolve import federation_of, model_of, part_of, stage
from sim.streams import stream

STATISTICS = "statistics/"  # before their names among a model's arrays


class UpdateSource:
    """Independent N(0, 1) updates from clients of equal weight. Nothing is learnt from them."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.size = config.update_size
        self.examples: Real | Indices = np.ones(config.clients)  # which give the weights w_k
        self.weights = np.empty(0, np.float32)  # the model's
        self.statistics = np.empty(0, np.float32)  # its running statistics, one after another
        self.parts: dict[str, Any] = {}  # whose state is checkpointed
        self.threads = 1
        self.engine_name: str | None = None

    def shares(self, clients: Indices) -> Real:
        """w_k among these clients."""
        return self.examples[clients] / self.examples[clients].sum()

    def updates(self, clients: Indices, round_number: int) -> Real:
        """(K, d)."""
        streams = (stream(self.config.seed, "updates", round_number, each) for each in clients)
        return np.stack([rng.standard_normal(self.size, np.float32) for rng in streams])

    def learn(self, update: Real, round_number: int) -> None:
        """Take the server's estimate, (d,)."""

    def evaluate(self) -> dict[str, Any] | None:
        """Fields of a Record, or None if the model's outputs are not finite."""
        return {}

    def model_arrays(self) -> State:
        """All that it takes to use the trained model."""
        return {"weights": self.weights}


class Replay(UpdateSource):
    """A file's rounds in order, and from its first again after its last."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._rounds, self.examples = read_updates(Path(config.updates).expanduser())
        self.size = self._rounds.shape[2]

    def updates(self, clients: Indices, round_number: int) -> Real:
        return self._rounds[(round_number - 1) % len(self._rounds), clients]


class Training(UpdateSource):
    """Running statistics stay out of the updates: the server gets them free and exact."""

    def __init__(self, config: Config, dataset: Dataset, engine: str, device: str) -> None:
        super().__init__(config)
        model = self._model = model_of(config)
        self._dataset = dataset
        self._federation = federation_of(config, dataset.train_labels, dataset.client_ids)
        self._convert = conversion(config.normalise, model, dataset, self._federation.kept)
        sgd = Sgd(config.local_momentum, config.weight_decay, config.proximal_mu)
        self.engine = make_engine(
            engine, model, dataset, device=device, sgd=sgd, convert=self._convert
        )
        self.engine_name = self.engine.name
        self.size, self.examples = model.size, self._federation.sizes
        start = model.initial_weights(stream(config.seed, "initial weights"))
        self.weights, self.statistics = np.split(start, [model.size])
        self._optimiser = stage(config, "server_optimiser")
        self.parts = {"server_optimiser": self._optimiser.body}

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

    def evaluate(self) -> dict[str, Any] | None:
        self.engine.threads = self.threads
        logits = self.engine.logits(self._values())
        if not np.isfinite(logits).all():
            return None
        found = learning_metrics(logits, self._dataset.test_labels)
        if len(held_out := self._federation.held_out):
            chosen = self.engine.logits(self._values(), held_out).argmax(axis=1)
            right = chosen == self._dataset.train_labels[held_out]
            found["validation_accuracy"] = float(right.mean())
        return found

    def model_arrays(self) -> State:
        arrays, start, data = super().model_arrays(), 0, self._dataset
        arrays["input_shape"] = np.array(data.train_inputs.shape[1:])
        arrays["classes"] = np.array(data.classes)
        if code := part_of(self.config, "model").fingerprint:
            arrays["model_code"] = np.array(code)
        for name, shape in self._model.traits.statistics.items():
            values = self.statistics[start : (start := start + math.prod(shape))]
            arrays[STATISTICS + name] = values.reshape(shape)
        if isinstance(scale := self._convert, Standardise):
            arrays |= {"input_mean": scale.mean, "input_deviation": scale.deviation}
        return arrays

    def _values(self) -> NDArray[np.float32]:
        return np.concatenate([self.weights, self.statistics])


def source_of(config: Config, dataset: Dataset | None, engine: str, device: str) -> UpdateSource:
    if config.updates != "trained":
        return UpdateSource(config) if config.updates == "gaussian" else Replay(config)
    assert dataset is not None
    return Training(config, dataset, engine, device)
