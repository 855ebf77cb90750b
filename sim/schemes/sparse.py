"""Sparsification with error feedback, which most schemes share."""

from collections.abc import Callable

import numpy as np

from sim.arrays import Complex, Indices
from sim.radio.transmitter import largest, quantise
from sim.radio.uplink import Uplink
from sim.schemes.base import Scheme, System


class SparseScheme(Scheme):
    """A base class for schemes that send only some entries of each update, with error feedback.

    Each client keeps what it has not sent in a residual, and adds that to its next update. A
    subclass writes `aggregate`, and calls `sparsify` once in it.

    Attributes:
        state: Has the residuals, complex (clients, N), as `state["residuals"]`.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.state["residuals"] = np.zeros((system.config.clients, system.length), np.complex64)
        self._bits = system.config.quantisation_bits

    def choose(self, update: Complex, count: int, rng: np.random.Generator) -> Indices:
        """Pick the entries that one client sends. By default they are the largest in magnitude.

        Args:
            update: (N,), complex: the client's update plus its residual.
            count: How many entries to pick.
            rng: A generator for this round.

        Returns:
            (count,), different positions in `update`.
        """
        return largest(update, count)

    def sparsify(
        self, updates: Complex, uplink: Uplink, counts: Indices | int | None = None
    ) -> Complex:
        """Add the residuals, keep the entries that `choose` picks, and store the rest.

        Args:
            updates: (K, N), complex.
            uplink: This round's link, which says who the K clients are.
            counts: How many entries each client keeps: a number, or (K,). By default it is S.

        Returns:
            (K, N), with zeros where nothing is sent.
        """
        each = np.broadcast_to(self.system.sparsity if counts is None else counts, len(updates))
        rng = uplink.rng("choose")
        return self._take(
            updates,
            uplink.clients,
            lambda full: [self.choose(x, int(n), rng) for x, n in zip(full, each, strict=True)],
        )

    def _take(
        self, updates: Complex, clients: Indices, patterns: Callable[[Complex], list[Indices]]
    ) -> Complex:
        # Each copy of all the rows is a trip through main memory, once a model is large.
        residuals = self.state["residuals"]
        rows = slice(None) if np.array_equal(clients, range(len(residuals))) else clients
        full = updates + residuals[rows]
        sparse = np.zeros(full.shape, full.dtype)
        chosen = patterns(full)
        residuals[rows] = full
        for row, pattern in enumerate(chosen):
            sparse[row, pattern] = quantise(full[row, pattern], self._bits)
            residuals[clients[row], pattern] = full[row, pattern] - sparse[row, pattern]
        return sparse
