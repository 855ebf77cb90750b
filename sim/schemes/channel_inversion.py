"""Truncated channel inversion along a beam that is not optimised."""

from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex
from sim.federation.merging import weighted_sum
from sim.parameters.values import Number
from sim.radio.air import Interval
from sim.radio.theory import linear
from sim.radio.transmitter import common_power
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, Estimate, Scheme, System


class ChannelInversion(Scheme):
    """Clients that know their channel undo it, so that whole updates add up in the air.

    The base station listens along its estimate of the sum channel, and each client is told its
    gain in that direction, exactly and for free. A client whose small-scale power gain is below
    `cutoff` sits the interval out, and the server averages over the others.
    """

    uses = CHANNEL | {"pilot_length"}

    def __init__(self, system: System, *, cutoff: Annotated[Number, Field(ge=0)] = 0.1) -> None:
        super().__init__(system)
        self._cutoff = cutoff

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        combined = np.empty(self.system.length, np.complex64)
        for interval in uplink.intervals(len(combined), self.system.config.pilot_length):
            combined[interval.span] = self._deliver(updates[:, interval.span], interval, uplink)
        return Estimate(combined, updates, weighted_sum(updates, uplink.weights), combined)

    def _deliver(self, symbols: Complex, interval: Interval, uplink: Uplink) -> Complex:
        snr, fading = linear(self.system.config.snr_db), uplink.fading
        beam = uplink.estimate_sum(interval).conj()
        beam /= np.linalg.norm(beam)
        gains = beam @ interval.channels

        weights = uplink.weights * (np.abs(gains) ** 2 >= self._cutoff * fading)
        power = common_power(symbols, weights, np.abs(gains) ** 2)
        received = interval.send_data((np.sqrt(power) * weights / gains)[:, None] * symbols)
        if not power:
            return np.zeros(symbols.shape[1], np.complex64)
        return beam @ received / (np.sqrt(snr * power) * weights.sum())
