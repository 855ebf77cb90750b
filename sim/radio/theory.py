"""Closed forms for independent Rayleigh fading, g_k ~ CN(0, β_k·I), and noise of variance 1.

`fading` is (K,) and holds the β_k. Each function of it returns (K,). Quantities are linear.
"""

from sim.arrays import Real
from sim.parameters.config import Config


def linear(decibels: float) -> float:
    return 10 ** (decibels / 10)


def estimate_power(fading: Real, snr: Real | float, pilot_length: int) -> Real:
    """The mean square of one entry of an MMSE channel estimate: γ_k = ρτp·β_k² / (1 + ρτp·β_k).

    Each client is alone on a pilot of τp symbols, which it sends at the SNR ρ = `snr`.
    """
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
    """Each client's SINR under zero-forcing: ρ·p_k·γ_k·(M − K) / (1 + ρ·Σ p_j·(β_j − γ_j)).

    This is the power of the client's symbols over the mean square error of their estimate, with
    the mean taken over channels and noise. It needs M > K and a pilot for each client. With
    perfect channel knowledge, γ_k is β_k.

    Args:
        config: Gives ρ, M, τp and the channel knowledge.
        fading: (K,), the β_k.
        power: (K,), p_k: each client's share of full power for its data.
        pilot_power: The same for its pilot: a number, or (K,).

    Returns:
        (K,).
    """
    snr, interference = linear(config.snr_db), 0.0
    if config.channel_knowledge != "perfect":
        errors = error_power(fading, snr * pilot_power, config.pilot_length)
        interference = snr * float(power @ errors)
    known = known_power(config, fading, pilot_power)
    return snr * power * known * (config.antennas - len(fading)) / (1 + interference)
