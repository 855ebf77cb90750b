"""What follows from the large-scale fading alone. Quantities are linear unless named _db."""

import numpy as np

from sim.arrays import Real
from sim.parameters.config import Config


def linear(decibels: float) -> float:
    return 10 ** (decibels / 10)


def estimate_power(fading: Real, snr: float, pilot_length: int) -> Real:
    """γ_k, the mean square of a channel estimate from orthogonal pilots."""
    return snr * pilot_length * fading**2 / (1 + snr * pilot_length * fading)


def error_power(fading: Real, snr: float, pilot_length: int) -> Real:
    """β_k − γ_k, the mean square of that estimate's error, written so that nothing cancels."""
    return fading / (1 + snr * pilot_length * fading)


def data_power(config: Config, fading: Real) -> Real:
    """The share of full power at which each client sends data under BLUE."""
    if config.power_control == "full":
        return np.ones_like(fading)
    return np.minimum(1, linear(config.power_cap_db) * fading.min() / fading)


def blue_sinr(config: Config, fading: Real, power: Real | None = None) -> Real:
    """‖x_k‖² over the mean square error of BLUE's estimate of x_k, under Rayleigh fading."""
    snr, power = linear(config.snr_db), data_power(config, fading) if power is None else power
    if config.channel_knowledge == "perfect":
        known, interference = fading, 0.0
    else:
        known = estimate_power(fading, snr, config.pilot_length)
        interference = snr * float(power @ error_power(fading, snr, config.pilot_length))
    return snr * power * known * (config.antennas - len(fading)) / (1 + interference)
