"""Where a round's updates come from: training, or a stand-in when the link is studied alone."""

from pathlib import Path
from typing import Any

import numpy as np

from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.data.recordings import read_updates
from sim.federation.clients import Federation
from sim.learning.engine import make_engine
from sim.measures import learning_metrics
from sim.parameters.config import Config
from sim.planning.resolve import model_of
from sim.streams import stream


class Source:
    """Independent N(0, 1) updates from clients of equal weight. Nothing is learnt from them."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.size = config.update_size
        self.examples: Real | Indices = np.ones(config.clients)  # which give the weights w_k
        self.weights = np.empty(0, np.float32)  # the model's
        self.threads = 1

    def updates(self, clients: Indices, round_number: int) -> Real:
        """(K, d)."""
        streams = (stream(self.config.seed, "updates", round_number, each) for each in clients)
        return np.stack([rng.standard_normal(self.size, np.float32) for rng in streams])

    def learn(self, update: Real, round_number: int) -> None:
        """Take the server's estimate, (d,)."""

    def evaluate(self) -> dict[str, Any] | None:
        """Fields of a Record, or None if the model's outputs are not finite."""
        return {}


class Replay(Source):
    """A file's rounds in order, and from its first again after its last."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._rounds, self.examples = read_updates(Path(config.updates).expanduser())
        self.size = self._rounds.shape[2]

    def updates(self, clients: Indices, round_number: int) -> Real:
        return self._rounds[(round_number - 1) % len(self._rounds), clients]


class Training(Source):
    def __init__(self, config: Config, dataset: Dataset, engine: str, device: str) -> None:
        super().__init__(config)
        model = model_of(config)
        self.engine = make_engine(engine, model, dataset, device=device)
        self.size = model.size
        self.weights = model.initial_weights(stream(config.seed, "initial weights"))
        self._test_labels = dataset.test_labels
        self._federation = Federation(config, dataset)
        self.examples = self._federation.sizes

    def updates(self, clients: Indices, round_number: int) -> Real:
        federation = self._federation
        batches = np.stack([federation.batches(client, round_number) for client in clients])
        seeds = federation.dropout_seeds(clients, round_number)
        self.engine.threads = self.threads
        return self.engine.train(self.weights, batches, self.config.local_lr, seeds)

    def learn(self, update: Real, round_number: int) -> None:
        rate = self.config.global_lr / (1 + self.config.global_lr_decay * round_number)
        self.weights = self.weights + (rate * update).astype(np.float32)

    def evaluate(self) -> dict[str, Any] | None:
        self.engine.threads = self.threads
        logits = self.engine.logits(self.weights)
        return learning_metrics(logits, self._test_labels) if np.isfinite(logits).all() else None


def source_of(config: Config, dataset: Dataset | None, engine: str, device: str) -> Source:
    if config.updates != "trained":
        return Source(config) if config.updates == "gaussian" else Replay(config)
    assert dataset is not None
    return Training(config, dataset, engine, device)
