"""What the base station works out. It is given only what it hears and the channel's statistics."""

from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.radio.covariance import Covariances, itself


def combining_error(
    combiner: Complex,
    channels: Complex,
    power: Real,
    noise: Complex | float,
    wanted: Complex | int = 1,
) -> Real:
    """Each client's mean square error after combining: that of row k of W·(H·S + noise) − wanted·S.

    The rows of S are taken to be uncorrelated with each other and with the noise.

    Args:
        combiner: (K, M), the matrix W.
        channels: (M, K), the matrix H.
        power: (K,), the mean square of each row of S.
        noise: Its covariance: (M, M), or a number for that multiple of the identity.
        wanted: The gain that each client should have: a number, or (K,).

    Returns:
        (K,).
    """
    leaks = combiner @ channels - wanted * np.eye(len(power))
    if np.ndim(noise):
        return np.abs(leaks) ** 2 @ power + np.vecdot(combiner, combiner @ noise).real
    return np.abs(leaks) ** 2 @ power + noise * energy(combiner)


@dataclass(frozen=True)
class SumReceiver:
    """The receiver of SUM, which estimates only the sum channel h = Σ g_k/√β_k.

    All clients send one pilot, each so that it arrives as strongly as the weakest. Their channels
    are taken to be uncorrelated.

    Attributes:
        total: Σ R_k, the covariance of h.
        clients: K.
        snr: ρ, linear.
        weakest: The least β_k, linear.
        pilot_length: τp.
    """

    total: Covariances
    clients: int
    snr: float
    weakest: float
    pilot_length: int

    def estimate(self, heard: Complex) -> Complex:
        """The linear MMSE estimate ĥ, (M,), from the received common pilot, (M, τp)."""
        gain, summed = self.snr * self.weakest, heard.sum(axis=1, dtype=complex)[:, None]
        return self.total.apply(
            lambda v, _: np.sqrt(gain) * v / (1 + gain * self.pilot_length * v), summed
        )[:, 0]

    def combine(self, received: Complex, estimate: Complex) -> Complex:
        """Combine the antennas as K·ĥᴴY / (E‖ĥ‖²·√ρ).

        On average over the channels, that is Σ √β_k·s_k for the sent symbols s_k. In any one
        interval each client has another gain, and the gains come closer to 1 as M grows.

        Args:
            received: (M, n), the data signal Y.
            estimate: (M,), the estimate ĥ.

        Returns:
            (n,).
        """
        scale = self._mean_gain() * np.sqrt(self.snr)
        return (estimate.conj() / scale).astype(np.complex64) @ received

    def error(self, arriving: Real, covariances: Covariances) -> float:
        """The mean square error of one symbol of `combine`. It is exact for Rayleigh fading.

        Args:
            arriving: (K,), β_k times the mean square of client k's symbols.
            covariances: The K matrices R_k.
        """
        known = self.total.mix(self._estimate_power, np.ones(1))
        others = covariances.mix(itself, arriving)
        if np.ndim(known) and np.ndim(others):
            spread = np.vdot(known, others).real
        else:
            mean = np.atleast_2d(others).diagonal().real.mean()
            spread = mean * self.clients * self._mean_gain()
        return float(
            (spread + self.clients * self._mean_gain() / self.snr) / self._mean_gain() ** 2
        )

    def _mean_gain(self) -> float:
        return float(self.total.trace(self._estimate_power)[0]) / self.clients

    def _estimate_power(self, values: Real, _rows: slice) -> Real:
        gain = self.snr * self.pilot_length * self.weakest
        return gain * values**2 / (1 + gain * values)
