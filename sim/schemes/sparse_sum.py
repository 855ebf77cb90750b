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
        """Send the symbols, (K, T), and return the estimate of their weighted sum, (T,)."""
        return uplink.send_sum(symbols)

    def recover(self, combined: Complex, matrix: Matrix, uplink: Uplink) -> Complex:
        """From the estimated symbols, (T,), to the sparse sum of the updates, (N,)."""
        return uplink.recover([matrix], combined[None], self._entries(len(uplink.clients)))[0]

    def _entries(self, clients: int) -> int:
        return min(clients * self.system.sparsity, self.system.length)


class SumDiff(_SparseSum):
    """Sparse SUM, in which each client picks its own S entries.

    The K clients compress their entries into T symbols with one shared matrix, and send them so
    that they add up in the air. The base station estimates only the sum of the channels. It must
    recover up to K·S of the N complex entries from the T symbols.

    Each client knows its own large-scale fading, and all know a common power factor. A subclass may
    replace `choose`, `sparsify`, `transmit` or `recover`.
    """


class SumSame(_SparseSum):
    """Sparse SUM, in which all clients send the same S entries.

    In each round one client is drawn at random, and its choice of positions reaches the other
    clients at no cost. The base station is not told it, and recovers S of the N complex entries.
    All else is as in `SumDiff`, and a subclass may replace the same steps.
    """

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
