"""The two references that have no radio."""

from sim.arrays import Complex
from sim.radio.uplink import Uplink
from sim.schemes.base import MERGING, SPARSIFYING, Estimate, Scheme
from sim.schemes.sparse import SparseScheme


class Genie(Scheme):
    """The server gets every update whole and exact."""

    uses = MERGING

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        return Estimate(uplink.merge(updates))


class SparseGenie(SparseScheme):
    """The server gets each client's S largest entries exactly: the cost of sparsifying alone."""

    uses = MERGING | SPARSIFYING

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        return Estimate(uplink.merge(self.sparsify(updates, uplink)))
