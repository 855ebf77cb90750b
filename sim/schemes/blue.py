"""Sparse BLUE: Algorithm 1 of Becirovic, Chen and Larsson, arXiv 2203.12957."""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Real
from sim.errors import Conflict
from sim.parameters.config import Config
from sim.parts.chosen import Parts
from sim.parts.stage import Stages
from sim.radio.air import Interval
from sim.radio.allocation import checked_powers
from sim.radio.recovery.matrices import Matrix
from sim.radio.theory import blue_sinr
from sim.radio.uplink import Uplink
from sim.schemes.base import (
    CHANNEL,
    MEASURING,
    MERGING,
    SEPARATING,
    SPARSIFYING,
    Estimate,
    inseparable,
)
from sim.schemes.sparse import SparseScheme
from sim.trail import from_step


class Blue(SparseScheme):
    """Sparse BLUE: the base station estimates each client's channel, and separates the clients.

    Each of the K clients keeps S of the N complex entries of its update, and compresses them into
    T symbols with a matrix of its own. All send at once, after orthogonal pilots. The base station
    combines its M antennas, recovers each client's entries, and takes their weighted sum.

    The clients know nothing of the channel, and their power factors reach the base station exactly.
    With the default pilots and combiner, it needs at least K pilot symbols and K antennas.

    A subclass may replace any step: `choose`, `sparsify`, `transmit`, `estimate`, `recover` or
    `merge`.
    """

    uses = CHANNEL | {"pilot_length"} | SPARSIFYING | MEASURING | SEPARATING | MERGING

    def aggregate(self, updates: Complex, uplink: Uplink) -> Estimate:
        sparse = from_step("sparsify", self.sparsify(updates, uplink))
        matrices = [uplink.matrix(client) for client in uplink.clients]
        symbols = np.stack([matrix.forward(x) for matrix, x in zip(matrices, sparse, strict=True)])
        combined = from_step("transmit", self.transmit(symbols, uplink))
        recovered = from_step("recover", self.recover(combined, matrices, uplink))
        update = from_step("merge", self.merge(recovered, uplink))
        return Estimate(update, sparse, symbols, combined, uplink.predicted_nmse)

    def transmit(self, symbols: Complex, uplink: Uplink) -> Complex:
        """Send the clients' symbols, (K, T), and return the estimate of each row, (K, T)."""
        own = (lambda each: self.estimate(each, uplink)) if self._has_own("estimate") else None
        return uplink.send_separately(symbols, own)

    def estimate(self, interval: Interval, uplink: Uplink) -> Complex:
        """Send this interval's pilots, and return the channels to combine with, (M, K)."""
        return uplink.estimate_channels(interval)

    def recover(self, combined: Complex, matrices: list[Matrix], uplink: Uplink) -> Complex:
        """From the estimated symbols, (K, T), to each client's sparse update, (K, N)."""
        return uplink.recover(matrices, combined, self.system.sparsity)

    def merge(self, recovered: Complex, uplink: Uplink) -> Complex:
        """Merge the recovered updates, (K, N), into the server's estimate, (N,)."""
        return uplink.merge(recovered)

    @classmethod
    def conflicts(cls, config: Config) -> Iterator[Conflict]:
        return inseparable(config)

    def predicted_sinr(self) -> Real | None:
        config = self.system.config
        everyone = config.clients_per_round == config.clients
        stages, fading = Stages(Parts(config)), self.system.fading
        traits = stages.parts.traits
        usual = traits("combiner").closed_form and traits("power_control").closed_form
        usual &= traits("pilots").needs_pilot_per_client
        usual &= not any(map(self._has_own, ("transmit", "estimate")))
        if not (usual and everyone and config.antennas > config.clients):
            return None
        rule = stages["power_control"]
        powers = checked_powers(rule, rule(fading), config.clients)
        return blue_sinr(config, fading, powers.data, powers.pilots)

    def _has_own(self, step: str) -> bool:
        return getattr(type(self), step) is not getattr(Blue, step)
