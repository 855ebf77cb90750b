"""Uniform forcing with an optimised beam: Yang, Jiang, Shi and Ding, arXiv 1812.11750."""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.errors import Conflict
from sim.federation.merging import weighted_sum
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.radio.air import has_ideal_hardware
from sim.radio.beam import max_min_beam
from sim.radio.theory import linear
from sim.radio.uplink import Uplink
from sim.schemes.base import CHANNEL, ESTIMATING, Estimate, Scheme, System, too_few_pilots


class UniformForcing(Scheme):
    """Clients send whole, standardised updates, and undo their gain along the server's beam.

    The server chooses the beam from what it knows of the channels. Each client's mean and
    variance reach the server, and its gain reaches the client, exactly and for free. With
    `optimal_power`, the weakest clients send at full power and no longer hold the others back.
    """

    uses = CHANNEL | ESTIMATING | {"pilot_length"}

    def __init__(self, system: System, *, optimal_power: bool = False) -> None:
        super().__init__(system)
        self._optimal_power = optimal_power

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        config, length = self.system.config, updates.shape[1]
        means = updates.mean(axis=1, dtype=complex)
        centred = updates - means[:, None]
        spreads = uplink.weights * np.sqrt(energy(centred) / length)  # w_k·√v_k
        speaking, rng, snr = spreads > 0, uplink.rng("beam"), linear(config.snr_db)

        combined, error = np.full(length, uplink.weights @ means), 0.0
        for interval in uplink.intervals(length, config.pilot_length):
            known = uplink.estimate_channels(interval)
            if not speaking.any():
                continue
            beam = max_min_beam(known[:, speaking] / spreads[speaking], rng).conj()
            gains = beam @ interval.channels
            reach = np.abs(gains[speaking]) / spreads[speaking]  # the most √η that each can give
            level, weights = reach.min(), uplink.weights.copy()  # √η, and those that arrive
            symbols = centred[:, interval.span]
            if self._optimal_power:
                level = optimal_level(reach, spreads[speaking], 1 / snr)
                weights[speaking] *= np.minimum(1, reach / level)
                error += float(energy((weights - uplink.weights) @ symbols))
            sent, scale = (level * weights / gains)[:, None] * symbols, np.sqrt(snr) * level
            combined[interval.span] += beam @ interval.send_data(sent) / scale
            error += sent.shape[1] / scale**2

        wanted, combined = weighted_sum(updates, uplink.weights), combined.astype(np.complex64)
        # The gains give the error, unless the channel changes under them or the hardware adds some.
        parts = Parts(config)
        holds = parts.traits("channel").steady and has_ideal_hardware(parts) and wanted.any()
        predicted = float(error / energy(wanted)) if holds else None
        return Estimate(combined, updates, wanted, combined, predicted)

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        return too_few_pilots(config)


def optimal_level(reach: Real, spreads: Real, noise: float) -> float:
    """The √η of least error for uncorrelated updates: Cao et al., doi 10.1109/TWC.2020.3012287.

    The error is Σ a_k²·(min(1, reach_k/√η) − 1)² + noise/η, with the spreads a_k. Each candidate
    is the best √η if just the i weakest clients send at full power, and the least of them is right.
    """
    order = np.argsort(reach)
    reach, variances = reach[order], spreads[order] ** 2
    return float(np.min((noise + np.cumsum(variances * reach**2)) / np.cumsum(variances * reach)))
