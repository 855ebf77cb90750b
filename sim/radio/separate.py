"""Pilots from which the base station tells the clients apart: end to end."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, Real, energy
from sim.parts.stage import Stage
from sim.radio import receiver, transmitter
from sim.radio.air import Air, Interval
from sim.radio.delivery import Delivery, Reception
from sim.radio.estimators import OwnPilotEstimator, SharedPilotEstimator
from sim.radio.theory import blue_sinr
from sim.streams import stream
from sim.trail import from_step

Estimator = Callable[[Interval], Complex]
NO_ZERO_FORCING = (
    "does not exist here: clients that share a pilot and have the same covariance up to a factor, "
    "as under Rayleigh fading or beside a RIS, get parallel channel estimates, which zero-forcing "
    "cannot tell apart. "
    'Use scheme = "blue" or "digital" with combiner = "lmmse", or give each client a pilot'
)


def known_channels(air: Air, interval: Interval) -> Complex:
    """Send each client's pilot. Returns the channels as the base station then knows them."""
    allocation, pilot_length = air.allocation, interval.pilot_length
    heard = interval.send_pilots(allocation.pilots(pilot_length))
    if air.config.channel_knowledge == "perfect":
        return interval.channels
    matched = heard @ allocation.pilots_at_full_power(pilot_length).conj().T
    return _estimator(air, pilot_length).estimate(matched)


def _estimator(air: Air, pilot_length: int) -> OwnPilotEstimator | SharedPilotEstimator:
    pilot_snr = np.full(len(air.clients), air.snr) * air.allocation.powers.pilots
    alone = OwnPilotEstimator(air.fading, air.covariances, pilot_snr, pilot_length)
    if not air.allocation.shares_pilots(pilot_length):
        return alone
    numbers = air.allocation.pilot_numbers(pilot_length)
    key = pilot_length, *(each.tobytes() for each in (air.clients, air.fading, pilot_snr, numbers))
    return air.environment.kept("estimator", key, lambda: SharedPilotEstimator(alone, numbers))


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
        if self.combiner.part.traits.inverts_the_channels and self._has_parallel_estimates():
            raise self.combiner.failure(NO_ZERO_FORCING)
        self._gains = np.sqrt(self.air.snr) * from_step("estimate", known)
        found = self.combiner(self._gains.copy(), power=self.power.copy, noise=lambda: self._noise)
        if np.shape(found) != self._gains.T.shape:
            raise self.combiner.failure(
                f"must return a matrix of shape (K, M) = {self._gains.T.shape}, "
                f"not {np.shape(found)}"
            )
        self.matrix: Complex = np.asarray(found)

    def expected_gains(self) -> Complex:
        """What the combiner leaves of each client's symbols, as the base station reckons it."""
        return np.vecdot(self.matrix.conj(), self._gains.T)

    def expected_error(self, gains: Complex | int = 1) -> Real:
        """Likewise each client's mean square error, against the symbols times `gains`."""
        return receiver.combining_error(self.matrix, self._gains, self.power, self._noise, gains)

    def true_error(self, gains: Complex | int = 1) -> Real:
        """The same for what the data really meet.

        No formula covers hardware that is not ideal, so the error is then measured on the air.
        """
        if self.air.is_ideal:
            true = np.sqrt(self.air.snr) * self.interval.data_channels
            return receiver.combining_error(self.matrix, true, self.power, 1.0, gains)
        sent, received = self.stand_in
        return energy(self.matrix @ received - np.reshape(gains, (-1, 1)) * sent) / sent.shape[1]

    def sinr(self) -> Real:
        """For a decoder that takes each gain as it was estimated, and all the rest as noise."""
        gains = self.expected_gains()
        rest, wanted = self.true_error(gains), self.power * np.abs(gains) ** 2
        return np.divide(wanted, rest, out=np.zeros_like(rest), where=wanted > 0)

    @functools.cached_property
    def stand_in(self) -> tuple[Complex, Complex]:
        """Symbols that carry nothing, as they are sent in this interval and as they are seen."""
        symbols = np.ones((len(self.power), _length(self)), np.complex64)
        if not self.air.is_ideal:
            rng = stream(self.air.config.seed, "stand-in symbols", *self.interval.moment.position)
            symbols *= np.exp(2j * np.pi * rng.random(symbols.shape))
        sent = np.sqrt(self.power)[:, None] * symbols
        return sent, self.interval.send_data(sent)

    @functools.cached_property
    def _noise(self) -> Complex | float:
        """I + ρ·Σ p_k·E_k, where E_k is the covariance of the error of client k's estimate."""
        air = self.air
        if air.config.channel_knowledge == "perfect":
            return 1.0
        leak = _estimator(air, self.interval.pilot_length).error_covariance(self.power)
        return (np.eye(air.config.antennas) if np.ndim(leak) else 1) + air.snr * leak

    def _has_parallel_estimates(self) -> bool:
        if self.air.config.channel_knowledge == "perfect":
            return False
        estimator = _estimator(self.air, self.interval.pilot_length)
        return isinstance(estimator, SharedPilotEstimator) and estimator.gives_parallel_estimates


def send_separately(
    air: Air, combiner: Stage, symbols: Complex, estimator: Estimator | None = None
) -> Delivery:
    """Send all clients' symbols at once, and separate them with the base station's antennas.

    Each client scales its row to its power, and the base station knows that factor. In each
    coherence interval it estimates the channels, combines, and undoes the scaling.

    Args:
        air: The round's channel.
        combiner: The run's combiner.
        symbols: (K, T), a row for each client.
        estimator: Gives an interval's channels, (M, K), in place of `known_channels`.

    Returns:
        A `Delivery` with the estimate of each row, (K, T).
    """
    pilot_power, power = air.allocation.powers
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

    def noise_variance(gains: Complex | int = 1) -> Real:
        errors = sum(_length(each) * each.expected_error(gains) for each in separations)
        scale = amplitude[:, 0] ** 2 * symbols.shape[1]
        return np.divide(errors, scale, out=np.zeros_like(scale), where=speaking[:, 0])

    def reception() -> Reception:
        length = symbols.shape[1]
        gains = np.sum([_length(x) * x.expected_gains() for x in separations], axis=0) / length
        return Reception(gains * speaking[:, 0], energy(symbols) / length, noise_variance(gains))

    predicted = None
    if has_closed_form(air, combiner) and used.any() and not estimator:
        sinr = blue_sinr(air.config, air.fading, used, pilot_power)
        silenced = np.count_nonzero((power == 0) & symbols.any(axis=1))  # each loses all it has
        predicted = float(np.mean(np.append(1 / sinr[used > 0], np.ones(silenced, sinr.dtype))))
    return Delivery(unscaled.astype(np.complex64), noise_variance, predicted, reception)


def send_coded(air: Air, combiner: Stage, length: int, speaking: Real) -> Real:
    """The bits that `length` symbols of an ideal code carry, (K,): log₂(1 + SINR_k) for each."""
    power = air.allocation.powers.data * speaking
    bits = np.zeros(len(power))
    for interval in air.intervals(length, air.config.pilot_length):
        separation = Separation(air, interval, power, combiner)
        _ = separation.stand_in  # no code is simulated, but its energy counts
        bits += _length(separation) * np.log2(1 + separation.sinr())
    return bits


def has_closed_form(air: Air, combiner: Stage) -> bool:
    config = air.config
    usual = air.has_closed_forms and combiner.part.traits.closed_form
    is_known = config.channel_knowledge == "perfect"
    apart = is_known or not air.allocation.shares_pilots(config.pilot_length)
    return usual and apart and config.antennas > len(air.clients)


def _length(separation: Separation) -> int:
    return separation.interval.span.stop - separation.interval.span.start
