"""What the base station does. It is given only what it hears and the channel's statistics."""

import numpy as np

from sim.arrays import Complex, Real
from sim.radio.theory import sum_estimate_power


def estimate_channels(heard: Complex, pilots: Complex, fading: Real, snr: float) -> Complex:
    """The MMSE estimate Ĝ, (M, K), from what was heard, (M, τp), of orthogonal pilots, (K, τp)."""
    pilot_length = pilots.shape[1]
    return (heard @ pilots.conj().T) * (np.sqrt(snr) * fading / (1 + snr * pilot_length * fading))


def estimate_sum_channel(heard: Complex, fading: Real, snr: float) -> Complex:
    """The MMSE estimate of Σ g_k/√β_k, (M,), from what was heard of the common pilot."""
    gain, clients = snr * fading.min(), len(fading)
    scale = np.sqrt(gain) * clients / (1 + gain * heard.shape[1] * clients)
    return heard.sum(axis=1, dtype=complex) * scale


def combine_blue(received: Complex, channels: Complex) -> Complex:
    """(HᴴH)⁻¹HᴴY: the best linear unbiased estimate of S, (K, T), in Y = HS + noise."""
    # Unit columns keep the solve well conditioned, however far apart the clients' strengths are.
    norms = np.linalg.norm(channels, axis=0)
    unit = (channels / norms).conj().T
    return (np.linalg.solve(unit @ unit.conj().T, unit) / norms[:, None]) @ received


def combine_lmmse(received: Complex, channels: Complex, power: Real, noise: float) -> Complex:
    """The linear MMSE estimate of S in Y = HS + noise, where row k of S has variance power[k]."""
    amplitude = np.sqrt(power)
    scaled = (channels * amplitude).conj().T
    covariance = scaled @ scaled.conj().T + noise * np.eye(len(power))
    return (amplitude[:, None] * np.linalg.solve(covariance, scaled)) @ received


def combine_sum(
    received: Complex, sum_channel: Complex, fading: Real, snr: float, pilot_length: int
) -> Complex:
    """K·ĥᴴY / (M·γ̄·√ρ): on average over channels, the sum of what arrives from the clients."""
    mean_gain = len(sum_channel) * sum_estimate_power(fading, snr, pilot_length) / len(fading)
    return (sum_channel.conj() / (mean_gain * np.sqrt(snr))).astype(np.complex64) @ received
