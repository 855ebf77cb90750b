"""What follows from the large-scale fading alone. Quantities are linear unless named _db."""

from sim.arrays import Real
from sim.parameters.config import Config


def linear(decibels: float) -> float:
    return 10 ** (decibels / 10)


def estimate_power(fading: Real, snr: Real | float, pilot_length: int) -> Real:
    """γ_k, the mean square of a channel estimate from orthogonal pilots that are sent at `snr`."""
    return snr * pilot_length * fading**2 / (1 + snr * pilot_length * fading)


def error_power(fading: Real, snr: Real | float, pilot_length: int) -> Real:
    """β_k − γ_k, the mean square of that estimate's error, written so that nothing cancels."""
    return fading / (1 + snr * pilot_length * fading)


def known_power(config: Config, fading: Real, pilot_power: Real | float = 1.0) -> Real:
    """The mean square of each channel as the base station knows it: γ_k, or β_k if perfectly."""
    if config.channel_knowledge == "perfect":
        return fading
    return estimate_power(fading, linear(config.snr_db) * pilot_power, config.pilot_length)


def blue_sinr(config: Config, fading: Real, power: Real, pilot_power: Real | float = 1.0) -> Real:
    """‖x_k‖² over the mean square error of BLUE's estimate of x_k, under Rayleigh fading.

    `power` and `pilot_power` are each client's shares of full power, for data and for pilots.
    """
    snr, interference = linear(config.snr_db), 0.0
    if config.channel_knowledge != "perfect":
        errors = error_power(fading, snr * pilot_power, config.pilot_length)
        interference = snr * float(power @ errors)
    known = known_power(config, fading, pilot_power)
    return snr * power * known * (config.antennas - len(fading)) / (1 + interference)
