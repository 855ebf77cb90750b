"""What follows from the large-scale fading alone. All quantities are linear, not in dB."""

import numpy as np

from sim.arrays import Real
from sim.parameters.config import Config


def linear(decibels: float) -> float:
    return 10 ** (decibels / 10)


def large_scale_fading(config: Config) -> Real:
    """β for each client: the levels go to equal groups of clients, in order."""
    levels = config.fading_db or np.linspace(
        config.fading_min_db, config.fading_max_db, min(config.clients, 10)
    )
    level_of_client = np.arange(config.clients) * len(levels) // config.clients
    return 10 ** (np.asarray(levels)[level_of_client] / 10)


def estimate_power(fading: Real, snr: float, pilot_length: int) -> Real:
    """γ_k, the mean square of a channel estimate from orthogonal pilots."""
    return snr * pilot_length * fading**2 / (1 + snr * pilot_length * fading)


def error_power(fading: Real, snr: float, pilot_length: int) -> Real:
    """β_k − γ_k, the mean square of that estimate's error, written so that nothing cancels."""
    return fading / (1 + snr * pilot_length * fading)


def sum_estimate_power(fading: Real, snr: float, pilot_length: int) -> float:
    """γ̄, the mean square of the estimate of the normalised sum channel."""
    gain = snr * pilot_length * float(fading.min())
    return gain * len(fading) ** 2 / (1 + gain * len(fading))


def data_power(config: Config, fading: Real) -> Real:
    """The share of full power at which each client sends data under BLUE."""
    if config.power_control == "full":
        return np.ones_like(fading)
    return np.minimum(1, linear(config.power_cap_db) * fading.min() / fading)


def blue_sinr(config: Config, fading: Real) -> Real:
    """‖x_k‖² over the mean square error of BLUE's estimate of x_k, for each client."""
    snr, power = linear(config.snr_db), data_power(config, fading)
    if config.channel_knowledge == "perfect":
        known, interference = fading, 0.0
    else:
        known = estimate_power(fading, snr, config.pilot_length)
        interference = snr * float(power @ error_power(fading, snr, config.pilot_length))
    return snr * power * known * (config.antennas - len(fading)) / (1 + interference)
