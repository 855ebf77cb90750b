"""The clients' side of federated averaging: which examples each trains on, and who lies."""

import numpy as np

from sim.arrays import Indices, Real
from sim.data.dataset import Dataset
from sim.federation.partition import partition
from sim.parameters.config import Config
from sim.streams import stream


class Federation:
    def __init__(self, config: Config, dataset: Dataset) -> None:
        self._config = config
        self._examples = partition(config, dataset.train_labels, dataset.classes)
        self.sizes = np.array([len(examples) for examples in self._examples])

    def batches(self, client: int, round_number: int) -> Indices:
        """(steps, batch_size) indices into the training set, drawn anew for each step."""
        config = self._config
        rng = stream(config.seed, "batches", round_number, client)
        return np.stack(
            [
                rng.choice(self._examples[client], config.batch_size, replace=False, shuffle=False)
                for _ in range(config.local_steps)
            ]
        )

    def dropout_seeds(self, clients: Indices, round_number: int) -> list[int]:
        rng = stream(self._config.seed, "dropout", round_number)
        return rng.integers(2**31, size=self._config.clients)[clients].tolist()


def distortions(config: Config) -> Real:
    """What each client multiplies its update by: 1, unless it is an attacker."""
    factors = np.ones(config.clients, np.float32)
    if config.attack != "none":
        order = stream(config.seed, "attackers").permutation(config.clients)
        sign = -1 if config.attack == "flip" else 1
        factors[order[: config.attackers]] = sign * config.attack_scale
    return factors
