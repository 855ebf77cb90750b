"""Orthogonal pilots, from which the base station tells the clients apart: end to end."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, Real
from sim.parts.stage import Stage
from sim.radio import receiver, transmitter
from sim.radio.air import Air, Interval
from sim.radio.delivery import Delivery
from sim.radio.theory import blue_sinr, data_power
from sim.trail import from_step

Estimator = Callable[[Interval], Complex]


def known_channels(air: Air, interval: Interval) -> Complex:
    """Send orthogonal pilots. Returns the channels as the base station then knows them."""
    clients = len(air.clients)
    if interval.pilot_length < clients:
        raise ValueError(f"{clients} clients need at least as many pilots to be told apart")
    pilots = transmitter.orthogonal_pilots(clients, interval.pilot_length)
    heard = interval.send_pilots(pilots)
    if air.config.channel_knowledge == "perfect":
        return interval.channels
    return receiver.estimate_channels(heard, pilots, air.fading, air.snr, air.covariances)


@dataclass
class Separation:
    """What the base station makes of one interval's pilots, when the clients send with `power`."""

    air: Air
    interval: Interval
    power: Real
    combiner: Stage
    estimator: Estimator | None = None

    def __post_init__(self) -> None:
        known = (self.estimator or functools.partial(known_channels, self.air))(self.interval)
        if np.shape(known) != (wanted := self.interval.channels.shape):
            raise ValueError(f"the estimate of G must be (M, K) = {wanted}, not {np.shape(known)}")
        self._gains = np.sqrt(self.air.snr) * from_step("estimate", known)
        found = self.combiner(self._gains.copy(), power=self.power.copy, noise=lambda: self._noise)
        if np.shape(found) != self._gains.T.shape:
            raise self.combiner.failure(
                f"must return a matrix of shape (K, M) = {self._gains.T.shape}, "
                f"not {np.shape(found)}"
            )
        self.matrix: Complex = np.asarray(found)

    def expected_error(self) -> Real:
        """Each client's mean square error, as the base station reckons it."""
        return receiver.combining_error(self.matrix, self._gains, self.power, self._noise)

    def true_error(self) -> Real:
        """The same for the channel that the data really meet."""
        return receiver.combining_error(self.matrix, self._true_gains, self.power, 1.0)

    def sinr(self) -> Real:
        """For a decoder that takes each gain as it was estimated, and all the rest as noise."""
        gains = np.vecdot(self.matrix.conj(), self._gains.T)
        rest = receiver.combining_error(self.matrix, self._true_gains, self.power, 1.0, gains)
        wanted = self.power * np.abs(gains) ** 2
        return np.divide(wanted, rest, out=np.zeros_like(rest), where=wanted > 0)

    @property
    def _true_gains(self) -> Complex:
        return np.sqrt(self.air.snr) * self.interval.data_channels

    @functools.cached_property
    def _noise(self) -> Complex | float:
        air = self.air
        if air.config.channel_knowledge == "perfect":
            return 1.0
        return receiver.noise_covariance(
            self.power, air.fading, air.snr, self.interval.pilot_length, air.covariances
        )


def send_separately(
    air: Air, combiner: Stage, symbols: Complex, estimator: Estimator | None = None
) -> Delivery:
    """Each client's symbols, (K, T), as the base station estimates them."""
    power = data_power(air.config, air.fading)
    amplitude = np.sqrt(power * transmitter.full_power(symbols))[:, None]
    sent, speaking = amplitude * symbols, amplitude != 0
    used = power * speaking[:, 0]

    estimates = np.empty(symbols.shape, complex)
    separations = []
    for interval in air.intervals(symbols.shape[1], air.config.pilot_length):
        separations.append(Separation(air, interval, used, combiner, estimator))
        received = interval.send_data(sent[:, interval.span])
        estimates[:, interval.span] = separations[-1].matrix @ received
    unscaled = np.divide(estimates, amplitude, out=np.zeros_like(estimates), where=speaking)

    def noise_variance() -> Real:
        errors = sum(_length(each) * each.expected_error() for each in separations)
        scale = amplitude[:, 0] ** 2 * symbols.shape[1]
        return np.divide(errors, scale, out=np.zeros_like(scale), where=speaking[:, 0])

    predicted = None
    if has_closed_form(air, combiner) and used.any() and not estimator:
        predicted = float(np.mean(1 / blue_sinr(air.config, air.fading, used)[used > 0]))
    return Delivery(unscaled.astype(np.complex64), noise_variance, predicted)


def send_coded(air: Air, combiner: Stage, length: int, speaking: Real) -> Real:
    """The bits that each client's `length` symbols carry with an ideal code."""
    power = data_power(air.config, air.fading) * speaking
    bits = np.zeros(len(power))
    for interval in air.intervals(length, air.config.pilot_length):
        separation = Separation(air, interval, power, combiner)
        # No code is simulated. These symbols stand for it in the count of energy.
        interval.send_data(np.outer(np.sqrt(power), np.ones(_length(separation), np.complex64)))
        bits += _length(separation) * np.log2(1 + separation.sinr())
    return bits


def has_closed_form(air: Air, combiner: Stage) -> bool:
    enough_antennas = air.config.antennas > len(air.clients)
    return air.is_iid and combiner.part.traits.closed_form and enough_antennas


def _length(separation: Separation) -> int:
    return separation.interval.span.stop - separation.interval.span.start
