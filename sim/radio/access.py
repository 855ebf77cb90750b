"""The paper's two ways to share the air: pilots, data, estimation and combining, end to end."""

import numpy as np

from sim.arrays import Complex, Real
from sim.radio import receiver, transmitter
from sim.radio.channel import Channel, Interval
from sim.radio.theory import data_power, error_power


def send_separately(channel: Channel, symbols: Complex) -> Complex:
    """Each client's symbols, (K, T), as the base station estimates them with orthogonal pilots."""
    config = channel.config
    if config.pilot_length < len(symbols):
        raise ValueError(f"{len(symbols)} clients need at least as many pilots to be told apart")
    pilots = transmitter.orthogonal_pilots(len(symbols), config.pilot_length)
    power = data_power(config, channel.fading)
    amplitude = np.sqrt(power * transmitter.full_power(symbols))[:, None]
    sent, speaking = amplitude * symbols, amplitude != 0

    estimates = np.empty(symbols.shape, complex)
    for interval in channel.intervals(symbols.shape[1], config.pilot_length):
        known, error = _channel_knowledge(channel, interval, pilots)
        received = interval.send_data(sent[:, interval.span])
        gains = np.sqrt(channel.snr) * known
        if config.combiner == "lmmse":
            used = power * speaking[:, 0]
            noise = 1 + channel.snr * float(used @ error)
            estimates[:, interval.span] = receiver.combine_lmmse(received, gains, used, noise)
        else:
            estimates[:, interval.span] = receiver.combine_blue(received, gains)
    unscaled = np.divide(estimates, amplitude, out=np.zeros_like(estimates), where=speaking)
    return unscaled.astype(np.complex64)


def send_sum(channel: Channel, symbols: Complex, weights: Real) -> Complex:
    """Σ w_k·x_k, (T,), as the base station estimates it with a common pilot."""
    fading, snr, pilot_length = channel.fading, channel.snr, channel.config.pilot_length
    pilots = transmitter.common_pilot(fading, pilot_length)
    power = transmitter.common_power(symbols, weights, fading)
    sent = (weights * np.sqrt(power / fading))[:, None] * symbols

    estimate = np.empty(symbols.shape[1], complex)
    for interval in channel.intervals(symbols.shape[1], pilot_length):
        sum_channel = receiver.estimate_sum_channel(interval.send_pilots(pilots), fading, snr)
        received = interval.send_data(sent[:, interval.span])
        estimate[interval.span] = receiver.combine_sum(
            received, sum_channel, fading, snr, pilot_length
        )
    return (estimate * (power**-0.5 if power else 0)).astype(np.complex64)


def _channel_knowledge(
    channel: Channel, interval: Interval, pilots: Complex
) -> tuple[Complex, Real]:
    """The channels as the base station knows them, and the variance of their errors."""
    if channel.config.channel_knowledge == "perfect":
        return interval.channels, np.zeros_like(channel.fading)
    heard = interval.send_pilots(pilots)
    return (
        receiver.estimate_channels(heard, pilots, channel.fading, channel.snr),
        error_power(channel.fading, channel.snr, pilots.shape[1]),
    )
