"""The air: block fading from K one-antenna clients to M antennas, with CN(0, 1) noise.

Every scheme sends through this module. It passes each signal through the transmitter, the channel
and the front end, enforces the power limit, and counts channel uses and energy.
"""

import copy
from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.parts.chosen import Parts
from sim.parts.in_memory import returned_array
from sim.radio.allocation import PilotsAndPower
from sim.radio.channels.base import covariances_of
from sim.radio.environment import Environment, Moment
from sim.radio.theory import linear
from sim.streams import complex_normal, stream
from sim.trail import marked

HARDWARE = ("transmitter", "front_end")
_ROUNDING = 1 + 1e-4


def has_ideal_hardware(parts: Parts) -> bool:
    return all(parts.traits(key).can_be_skipped for key in HARDWARE)


class Air:
    """One round's channel, for the clients that take part in it.

    `selection_draw` is the first interval's draw, if the selection has looked at it.
    """

    def __init__(
        self,
        environment: Environment,
        clients: Indices,
        weights: Real,
        round_number: int,
        selection_draw: Complex | None = None,
    ) -> None:
        stages, site = environment.stages, environment.site
        self.environment, self.config = environment, environment.config
        self.clients, self.weights = clients, weights
        self.round = round_number
        self.selection_draw = selection_draw
        self.snr = linear(self.config.snr_db)
        self.fading = site.fading[clients]
        self.covariances = covariances_of(environment.channel)[clients]
        self.allocation = PilotsAndPower(stages, site, clients, weights, round_number)
        self.is_ideal = has_ideal_hardware(stages.parts)
        self.uses = 0
        self.energy = 0.0
        self._last = Moment(round_number, 0)

    @property
    def has_closed_forms(self) -> bool:
        """Whether these clients meet independent Rayleigh fading and white noise, and no more."""
        is_rayleigh = self.environment.stages.parts.traits("channel").closed_form
        return is_rayleigh and self.is_ideal and self.selection_draw is None

    def trial(self, number: int) -> "Air":
        """The same round with other random numbers. What is sent through it is not counted."""
        other = copy.copy(self)
        other._last = Moment(self.round, 0, number)
        return other

    def intervals(self, length: int, pilot_length: int) -> Iterator["Interval"]:
        """The coherence intervals that `length` data symbols take, each with its own pilots.

        Over all of them together, a client may spend an energy of `length` on data.
        """
        room = self.config.coherence_length - pilot_length
        if room < 1:
            raise ValueError(
                f"{pilot_length} pilots leave no room in the coherence interval: use fewer, or "
                "raise coherence_length"
            )
        budget = np.full(len(self.clients), length * _ROUNDING)
        for start in range(0, length, room):
            span = slice(start, min(start + room, length))
            self.uses += pilot_length + span.stop - span.start
            moment = self._last = self._last._replace(interval=self._last.interval + 1)
            yield Interval(self, *self._draw(moment), span, pilot_length, budget, moment)

    def _draw(self, moment: Moment) -> tuple[Complex, Complex]:
        """What the pilots meet, and what the data do."""
        early = self.selection_draw if moment.interval == 1 else None
        early = self.environment.draw(moment) if early is None else early
        amplitudes = np.sqrt(self.fading)
        for_pilots = early.T[self.clients].T * amplitudes
        late = self.environment.changed(early, moment)
        return for_pilots, for_pilots if late is None else late[:, self.clients] * amplitudes


class Interval:
    """One coherence interval, which carries pilots once and data once."""

    def __init__(
        self,
        air: Air,
        channels: Complex,
        data_channels: Complex,
        span: slice,
        pilot_length: int,
        data_budget: Real,
        moment: Moment,
    ) -> None:
        # The true G, (M, K), as the pilots and the data meet it: for schemes that are granted it.
        self.channels, self.data_channels = channels, data_channels
        self.span = span  # which of the data symbols belong here
        self.pilot_length = pilot_length
        self.moment = moment
        self._air = air
        self._stages = air.environment.stages
        self._unsent = {
            "pilot": (pilot_length, np.full(channels.shape[1], pilot_length * _ROUNDING)),
            "data": (span.stop - span.start, data_budget),
        }

    def send_pilots(self, pilots: Complex) -> Complex:
        """What the receiver sees, (M, τp), of the clients' pilots, (K, τp)."""
        return self._send("pilot", pilots)

    def send_data(self, symbols: Complex) -> Complex:
        """What the receiver sees, (M, n), of the clients' symbols for this span, (K, n)."""
        return self._send("data", symbols)

    def _send(self, kind: str, signals: Complex) -> Complex:
        if kind not in self._unsent:
            raise ValueError(
                f"this interval has already carried its {kind} symbols. Take a new one from "
                "uplink.intervals"
            )
        length, budget = self._unsent.pop(kind)
        if signals.shape != (len(budget), length):
            raise ValueError(
                f"{kind} symbols have shape {signals.shape}, not {len(budget), length}"
            )
        air, radiated = self._air, self._through("transmitter", kind, signals)
        budget -= (spent := energy(radiated))
        if (budget < 0).any():
            raise self._too_loud(kind, int(budget.argmin()), signals, radiated)
        air.energy += float(spent.sum())
        rng = stream(air.config.seed, f"{kind} noise", *self.moment.position)
        received = complex_normal(rng, len(self.channels), length)
        gains = np.sqrt(air.snr) * (self.channels if kind == "pilot" else self.data_channels)
        received += gains.astype(np.complex64) @ radiated.astype(np.complex64, copy=False)
        return self._through("front_end", kind, received)

    def _through(self, key: str, kind: str, signals: Complex) -> Complex:
        """What the transmitter or the front end makes of them."""
        stage, air, position = self._stages[key], self._air, self.moment.position
        if stage.part.traits.can_be_skipped or not signals.size:
            return signals
        returned = stage.off_the_trail(
            np.array(signals, np.complex64, order="C"),
            stream(air.config.seed, f"{key} for {kind}", *position),
            clients=air.clients.copy,
            round_number=lambda: air.round,
            site=lambda: air.environment.site,
            is_pilot=lambda: kind == "pilot",
            interval_rng=lambda: stream(air.config.seed, key, *position),
        )
        found = returned_array(returned)
        if found.shape != signals.shape or found.dtype.kind != "c":
            raise stage.failure(
                f"must return complex numbers of the shape that it is handed, {signals.shape}, "
                f"not {found.dtype} of the shape {found.shape}"
            )
        found = np.array(found, np.complex64, order="C")
        # The trail would keep every interval's signals, so it gets only those at fault.
        is_at_fault = not np.isfinite(found).all() and np.isfinite(signals).all()
        return marked(key, "", found) if is_at_fault else found

    def _too_loud(self, kind: str, row: int, signals: Complex, radiated: Complex) -> ValueError:
        problem = f"the {kind} symbols in row {row} break the power limit"
        handed, sent = energy(signals[row]), energy(radiated[row])
        if sent <= handed * _ROUNDING:
            return ValueError(
                f"{problem}: their mean square may be at most 1, and is "
                f"{sent / signals.shape[1]:.4g} in this interval"
            )
        return self._stages["transmitter"].failure(
            f"raises their mean square from {handed / signals.shape[1]:.4g} to "
            f"{sent / signals.shape[1]:.4g}, so that {problem} of 1: scale its output down"
        )
