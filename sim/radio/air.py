"""The air: block fading from K one-antenna clients to M antennas, with CN(0, 1) noise.

Every scheme sends through this module, which enforces the power limit and counts channel uses
and energy.
"""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.parts.traits import traits_of
from sim.radio.channels.base import Channel, checked_draw, covariances_of
from sim.radio.theory import linear
from sim.streams import complex_normal, stream

_ROUNDING = 1 + 1e-4


def draw_fading(channel: Channel, round_number: int, interval: int) -> Complex:
    """For all clients, so that one client's fading does not depend on who else is in."""
    rng = stream(channel.site.config.seed, "fading", round_number, interval)
    return checked_draw(channel, "draw", channel.draw(rng))


class Air:
    """One round's channel, for the clients that take part in it.

    `selection_draw` is the first interval's draw, if the selection has looked at it.
    """

    def __init__(
        self,
        channel: Channel,
        clients: Indices,
        round_number: int,
        selection_draw: Complex | None = None,
    ) -> None:
        self.channel = channel
        self.config = channel.site.config
        self.clients = clients
        self.round = round_number
        self.selection_draw = selection_draw
        self.snr = linear(self.config.snr_db)
        self.fading = channel.site.fading[clients]
        self.covariances = covariances_of(channel)[clients]
        self.uses = 0
        self.energy = 0.0
        self._intervals = 0

    @property
    def is_iid(self) -> bool:
        """Whether these clients' fading is independent Rayleigh, as the closed forms assume."""
        return traits_of(type(self.channel)).closed_form and self.selection_draw is None

    def intervals(self, length: int, pilot_length: int) -> Iterator["Interval"]:
        """The coherence intervals that `length` data symbols take, each with its own pilots.

        Over all of them together, a client may spend an energy of `length` on data.
        """
        room = self.config.coherence_length - pilot_length
        if room < 1:
            raise ValueError(f"{pilot_length} pilots leave no room in the coherence interval")
        budget = np.full(len(self.clients), length * _ROUNDING)
        for start in range(0, length, room):
            span = slice(start, min(start + room, length))
            self.uses += pilot_length + span.stop - span.start
            self._intervals += 1
            position = self.round, self._intervals
            yield Interval(self, *self._draw(), span, pilot_length, budget, position)

    def _draw(self) -> tuple[Complex, Complex]:
        """What the pilots meet, and what the data do."""
        channel, position = self.channel, (self.round, self._intervals)
        early = self.selection_draw if self._intervals == 1 else None
        early = draw_fading(channel, *position) if early is None else early
        amplitudes = np.sqrt(self.fading)
        for_pilots = early.T[self.clients].T * amplitudes
        if type(channel).change is Channel.change:
            return for_pilots, for_pilots
        late = channel.change(early.copy(), stream(self.config.seed, "change", *position))
        return for_pilots, checked_draw(channel, "change", late)[:, self.clients] * amplitudes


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
        position: tuple[int, int],
    ) -> None:
        # The true G, (M, K), as the pilots and the data meet it: for schemes that are granted it.
        self.channels, self.data_channels = channels, data_channels
        self.span = span  # which of the data symbols belong here
        self.pilot_length = pilot_length
        self._air = air
        self._position = position
        self._unsent = {
            "pilot": (pilot_length, np.full(channels.shape[1], pilot_length * _ROUNDING)),
            "data": (span.stop - span.start, data_budget),
        }

    def send_pilots(self, pilots: Complex) -> Complex:
        """What the antennas hear, (M, τp), of the clients' pilots, (K, τp)."""
        return self._send("pilot", pilots)

    def send_data(self, symbols: Complex) -> Complex:
        """What the antennas hear, (M, n), of the clients' symbols for this span, (K, n)."""
        return self._send("data", symbols)

    def _send(self, kind: str, signals: Complex) -> Complex:
        if kind not in self._unsent:
            raise ValueError(f"this interval has already carried its {kind} symbols")
        length, budget = self._unsent.pop(kind)
        if signals.shape != (len(budget), length):
            raise ValueError(
                f"{kind} symbols have shape {signals.shape}, not {len(budget), length}"
            )
        budget -= (spent := energy(signals))
        if (budget < 0).any():
            raise ValueError(
                f"the {kind} symbols in row {budget.argmin()} break the power limit: "
                "their mean square may be at most 1"
            )
        air = self._air
        air.energy += float(spent.sum())
        rng = stream(air.config.seed, f"{kind} noise", *self._position)
        received = complex_normal(rng, len(self.channels), length)
        gains = np.sqrt(air.snr) * (self.channels if kind == "pilot" else self.data_channels)
        received += gains.astype(np.complex64) @ signals.astype(np.complex64, copy=False)
        return received
