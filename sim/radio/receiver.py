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
    """The mean square of each row of W·(H·S + noise) − wanted·S."""
    leaks = combiner @ channels - wanted * np.eye(len(power))
    if np.ndim(noise):
        return np.abs(leaks) ** 2 @ power + np.vecdot(combiner, combiner @ noise).real
    return np.abs(leaks) ** 2 @ power + noise * energy(combiner)


@dataclass(frozen=True)
class SumReceiver:
    """For h = Σ g_k/√β_k, whose covariance is `total`. `weakest` is the least β_k."""

    total: Covariances
    clients: int
    snr: float
    weakest: float
    pilot_length: int

    def estimate(self, heard: Complex) -> Complex:
        """The linear MMSE estimate ĥ, (M,), from what was heard of the common pilot."""
        gain, summed = self.snr * self.weakest, heard.sum(axis=1, dtype=complex)[:, None]
        return self.total.apply(
            lambda v, _: np.sqrt(gain) * v / (1 + gain * self.pilot_length * v), summed
        )[:, 0]

    def combine(self, received: Complex, estimate: Complex) -> Complex:
        """K·ĥᴴY / (E‖ĥ‖²·√ρ): on average over channels, the sum of what the clients send."""
        scale = self._mean_gain() * np.sqrt(self.snr)
        return (estimate.conj() / scale).astype(np.complex64) @ received

    def error(self, arriving: Real, covariances: Covariances) -> float:
        """The mean square error of that sum, when client k arrives with `arriving[k]` in it.

        It is exact for independent Rayleigh fading.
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
