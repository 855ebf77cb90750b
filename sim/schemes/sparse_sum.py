"""Sparse SUM: Algorithm 2 of Becirovic, Chen and Larsson, arXiv 2203.12957."""

import numpy as np

from sim.arrays import Complex
from sim.federation.merging import weighted_sum
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, MEASURING, SPARSIFYING, Estimate
from sim.schemes.sparse import SparseScheme

_USES = CHANNEL | {"pilot_length"} | SPARSIFYING | MEASURING


class SumSame(SparseScheme):
    """A client drawn anew each round sets the pattern for all, so the sum has S entries."""

    uses = _USES

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        leader = int(uplink.rng("pattern").integers(len(updates)))
        sparse = self.sparsify_alike(updates, uplink.clients, leader)
        return _deliver_sum(sparse, uplink, self.system.sparsity)


class SumDiff(SparseScheme):
    """Each client picks its own pattern, so the sum has up to K·S entries."""

    uses = _USES

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        sparse = self.sparsify(updates, uplink.clients, self.system.sparsity)
        entries = min(len(updates) * self.system.sparsity, self.system.length)
        return _deliver_sum(sparse, uplink, entries)


def _deliver_sum(sparse: Complex, uplink: Uplink, entries: int) -> Estimate:
    matrix = uplink.matrix()
    symbols = np.stack([matrix.forward(x) for x in sparse])
    combined = uplink.send_sum(symbols)
    recovered = uplink.recover([matrix], combined[None], entries)[0]
    wanted = weighted_sum(symbols, uplink.weights)
    return Estimate(recovered, sparse, wanted, combined, uplink.predicted_nmse)
