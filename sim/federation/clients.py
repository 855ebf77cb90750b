"""The clients' side of federated averaging: which examples each trains on, and who lies."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sim.arrays import Indices, Real
from sim.data.splitting import hold_out
from sim.parameters.config import Config
from sim.parts.stage import Stage
from sim.streams import stream


class Federation:
    """The training set, less the examples held out for validation, dealt to the clients."""

    def __init__(self, partition: Stage, labels: Indices, client_ids: Indices | None) -> None:
        config = self._config = partition.config
        self.kept, self.held_out = hold_out(labels, config.validation_fraction, "validation")
        dealt = partition(
            labels[self.kept],
            config.clients,
            rng=lambda: stream(config.seed, "partition"),
            client_ids=lambda: np.asarray(client_ids)[self.kept],
        )
        self.examples = [self.kept[each] for each in _checked(partition, dealt, len(self.kept))]
        self.sizes = np.array([len(examples) for examples in self.examples])

    def batches(self, client: int, round_number: int) -> list[Indices]:
        """Indices into the training set. Steps are drawn anew, and epochs are shuffled anew."""
        config, examples = self._config, self.examples[client]
        rng = stream(config.seed, "batches", round_number, client)
        size = min(config.batch_size, len(examples))
        if config.local_epochs is None:
            steps = range(config.local_steps)
            return [rng.choice(examples, size, replace=False, shuffle=False) for _ in steps]
        epochs = (rng.permutation(examples) for _ in range(config.local_epochs))
        return [each[at : at + size] for each in epochs for at in range(0, len(each), size)]

    def dropout_seeds(self, clients: Indices, round_number: int) -> list[int]:
        rng = stream(self._config.seed, "dropout", round_number)
        return rng.integers(2**31, size=self._config.clients)[clients].tolist()


def _checked(partition: Stage, dealt: Any, examples: int) -> list[Indices]:
    clients = partition.config.clients
    found = [np.asarray(each) for each in dealt] if isinstance(dealt, Iterable) else []
    if len(found) != clients or any(each.ndim != 1 for each in found):
        raise partition.failure(f"must return a list of {clients} arrays of indices")
    held = [each for each in found if each.size]
    if any(x.dtype.kind not in "iu" or not 0 <= x.min() <= x.max() < examples for x in held):
        raise partition.failure(f"must return whole numbers from 0 to {examples - 1}")
    if not held:
        raise partition.failure("gives no client an example: at least one client needs data")
    return [each.astype(np.int64) for each in found]


def distortions(config: Config) -> Real:
    """What each client multiplies its update by: 1, unless it is an attacker."""
    factors = np.ones(config.clients, np.float32)
    if config.attack != "none":
        order = stream(config.seed, "attackers").permutation(config.clients)
        sign = -1 if config.attack == "flip" else 1
        factors[order[: config.attackers]] = sign * config.attack_scale
    return factors
