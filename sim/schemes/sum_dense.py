"""Blind federated edge learning: Amiri, Duman, Gündüz, Kulkarni and Poor, arXiv 2010.10030."""

from sim.arrays import Complex
from sim.federation.merging import weighted_sum
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, Estimate, Scheme


class SumDense(Scheme):
    """Whole updates, uncoded, combined with the estimate of the sum channel."""

    uses = CHANNEL | {"pilot_length"}

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        combined = uplink.send_sum(updates)
        wanted = weighted_sum(updates, uplink.weights)
        return Estimate(combined, updates, wanted, combined, uplink.predicted_nmse)
