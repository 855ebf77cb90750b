"""Uniform forcing with an optimised beam: Yang, Jiang, Shi and Ding, arXiv 1812.11750."""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, energy
from sim.errors import Conflict
from sim.federation.merging import weighted_sum
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.radio.beam import max_min_beam
from sim.radio.theory import linear
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, Estimate, Scheme, too_few_pilots


class UniformForcing(Scheme):
    """Clients send whole, standardised updates, and undo their gain along the server's beam.

    The server chooses the beam from what it knows of the channels. Each client's mean and
    variance reach the server, and its gain reaches the client, exactly and for free.
    """

    uses = CHANNEL | {"pilot_length", "channel_knowledge"}

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        config, length = self.system.config, updates.shape[1]
        means = updates.mean(axis=1, dtype=complex)
        centred = updates - means[:, None]
        spreads = uplink.weights * np.sqrt(energy(centred) / length)  # w_k·√v_k
        speaking, rng = spreads > 0, uplink.rng("beam")

        combined, error = np.full(length, uplink.weights @ means), 0.0
        for interval in uplink.intervals(length, config.pilot_length):
            known = uplink.estimate_channels(interval)
            if not speaking.any():
                continue
            beam = max_min_beam(known[:, speaking] / spreads[speaking], rng).conj()
            gains = beam @ interval.channels
            level = np.min(np.abs(gains[speaking]) / spreads[speaking])  # √η
            sent = (level * uplink.weights / gains)[:, None] * centred[:, interval.span]
            scale = np.sqrt(linear(config.snr_db)) * level
            combined[interval.span] += beam @ interval.send_data(sent) / scale
            error += sent.shape[1] / scale**2

        wanted, combined = weighted_sum(updates, uplink.weights), combined.astype(np.complex64)
        # Given the gains the error is noise alone, unless the channel changes under them.
        holds = Parts(config).traits("channel").steady and wanted.any()
        predicted = float(error / energy(wanted)) if holds else None
        return Estimate(combined, updates, wanted, combined, predicted)

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        return too_few_pilots(config)
