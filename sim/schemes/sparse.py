"""Sparsification with error feedback, which most schemes share."""

from collections.abc import Callable

import numpy as np

from sim.arrays import Complex, Indices
from sim.radio.transmitter import largest, quantise
from sim.schemes.base import Scheme, System


class SparseScheme(Scheme):
    """Each client keeps what it has not sent in a residual, and adds that to its next update."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.state["residuals"] = np.zeros((system.config.clients, system.length), np.complex64)
        self._bits = system.config.quantisation_bits

    def sparsify(self, updates: Complex, clients: Indices, counts: Indices | int) -> Complex:
        """Each client takes its own largest entries, as many as `counts` says."""
        each = np.broadcast_to(counts, len(clients))
        return self._take(updates, clients, lambda full: list(map(largest, full, each)))

    def sparsify_alike(self, updates: Complex, clients: Indices, leader: int) -> Complex:
        """All clients take the entries that are largest in row `leader`."""
        count = self.system.sparsity
        return self._take(updates, clients, lambda full: [largest(full[leader], count)] * len(full))

    def _take(
        self, updates: Complex, clients: Indices, patterns: Callable[[Complex], list[Indices]]
    ) -> Complex:
        full = updates + self.state["residuals"][clients]
        sparse = np.zeros_like(full)
        for row, pattern in enumerate(patterns(full)):
            sparse[row, pattern] = quantise(full[row, pattern], self._bits)
        self.state["residuals"][clients] = full - sparse
        return sparse
