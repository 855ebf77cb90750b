"""Sparse BLUE: Algorithm 1 of Becirovic, Chen and Larsson, arXiv 2203.12957."""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Real
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.radio.theory import blue_sinr
from sim.radio.uplink import Uplink
from sim.schemes.base import (
    CHANNEL,
    MEASURING,
    MERGING,
    SEPARATING,
    SPARSIFYING,
    Estimate,
    inseparable,
)
from sim.schemes.sparse import SparseScheme


class Blue(SparseScheme):
    """The base station tells the clients apart, so each has its own pattern, matrix and power."""

    uses = CHANNEL | {"pilot_length"} | SPARSIFYING | MEASURING | SEPARATING | MERGING

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        sparse = self.sparsify(updates, uplink.clients, self.system.sparsity)
        matrices = [uplink.matrix(client) for client in uplink.clients]
        symbols = np.stack([matrix.forward(x) for matrix, x in zip(matrices, sparse, strict=True)])
        combined = uplink.send_separately(symbols)
        recovered = uplink.recover(matrices, combined, self.system.sparsity)
        return Estimate(uplink.merge(recovered), sparse, symbols, combined, uplink.predicted_nmse)

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        return inseparable(config)

    def predicted_sinr(self) -> Real | None:
        config = self.system.config
        everyone = config.clients_per_round == config.clients
        if config.combiner == "blue" and everyone and config.antennas > config.clients:
            return blue_sinr(config, self.system.fading)
        return None
