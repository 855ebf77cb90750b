"""Sparse SUM: Algorithm 2 of Becirovic, Chen and Larsson, arXiv 2203.12957."""

import numpy as np

from sim.arrays import Complex, Indices
from sim.federation.merging import weighted_sum
from sim.radio.recovery.matrices import Matrix
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, MEASURING, SPARSIFYING, Estimate
from sim.schemes.sparse import SparseScheme
from sim.trail import from_step


class _SparseSum(SparseScheme):
    uses = CHANNEL | {"pilot_length"} | SPARSIFYING | MEASURING

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        sparse = from_step("sparsify", self.sparsify(updates, uplink))
        matrix = uplink.matrix()
        symbols = np.stack([matrix.forward(x) for x in sparse])
        combined = from_step("transmit", self.transmit(symbols, uplink))
        recovered = from_step("recover", self.recover(combined, matrix, uplink))
        wanted = weighted_sum(symbols, uplink.weights)
        return Estimate(recovered, sparse, wanted, combined, uplink.predicted_nmse)

    def transmit(self, symbols: Complex, uplink: Uplink) -> Complex:
        """From the clients' (K, T) symbols to the estimate of their weighted sum, (T,)."""
        return uplink.send_sum(symbols)

    def recover(self, combined: Complex, matrix: Matrix, uplink: Uplink) -> Complex:
        """From that estimate to the sparse sum, (N,)."""
        return uplink.recover([matrix], combined[None], self._entries(len(uplink.clients)))[0]

    def _entries(self, clients: int) -> int:
        return min(clients * self.system.sparsity, self.system.length)


class SumDiff(_SparseSum):
    """Each client picks its own pattern, so the sum has up to K·S entries."""


class SumSame(_SparseSum):
    """A client drawn anew each round sets the pattern for all, so the sum has S entries."""

    def sparsify(
        self, updates: Complex, uplink: Uplink, counts: Indices | int | None = None
    ) -> Complex:
        leader, rng = int(uplink.rng("pattern").integers(len(updates))), uplink.rng("choose")
        each = np.broadcast_to(self.system.sparsity if counts is None else counts, len(updates))
        return self._take(
            updates,
            uplink.clients,
            lambda full: [self.choose(full[leader], int(each[leader]), rng)] * len(full),
        )

    def _entries(self, clients: int) -> int:
        return self.system.sparsity
