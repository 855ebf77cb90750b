"""A common pilot, from which the base station learns only the sum of the channels: end to end."""

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.radio import transmitter
from sim.radio.air import Air, Interval
from sim.radio.delivery import Delivery
from sim.radio.receiver import SumReceiver


def known_sum(air: Air, interval: Interval) -> Complex:
    """Send the common pilot. Returns the estimate of Σ g_k/√β_k."""
    heard = interval.send_pilots(transmitter.common_pilot(air.fading, interval.pilot_length))
    return _receiver(air, interval.pilot_length).estimate(heard)


def send_sum(air: Air, symbols: Complex, weights: Real) -> Delivery:
    """Send the clients' symbols so that they add up in the air, and estimate their weighted sum.

    Args:
        air: The round's channel.
        symbols: (K, T), the rows x_k.
        weights: (K,), the w_k.

    Returns:
        A `Delivery` with the estimate of Σ w_k·x_k, (T,).
    """
    length, pilot_length = symbols.shape[1], air.config.pilot_length
    receiver = _receiver(air, pilot_length)
    power = transmitter.common_power(symbols, weights, air.fading)
    sent = (weights * np.sqrt(power / air.fading))[:, None] * symbols

    estimate = np.empty(length, complex)
    for interval in air.intervals(length, pilot_length):
        sum_channel = known_sum(air, interval)
        received = interval.send_data(sent[:, interval.span])
        estimate[interval.span] = receiver.combine(received, sum_channel)

    def noise_variance() -> Real:
        arriving = air.fading * energy(sent) / length
        return np.array([receiver.error(arriving, air.covariances) / power if power else 0.0])

    predicted = None
    if air.has_closed_forms and (wanted := float(energy(weights @ symbols))):
        predicted = float(length * noise_variance()[0] / wanted)
    unscaled = estimate * (power**-0.5 if power else 0)
    return Delivery(unscaled.astype(np.complex64), noise_variance, predicted)


def _receiver(air: Air, pilot_length: int) -> SumReceiver:
    total = air.environment.kept("total", air.clients.tobytes(), air.covariances.total)
    return SumReceiver(total, len(air.clients), air.snr, float(air.fading.min()), pilot_length)
