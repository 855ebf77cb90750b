"""The air: Rayleigh block fading from K one-antenna clients to M antennas, with CN(0, 1) noise.

Every scheme sends through this module, which enforces the power limit and counts channel uses.
"""

from collections.abc import Iterator

import numpy as np

from sim.arrays import Complex, Indices, Real, energy
from sim.parameters.config import Config
from sim.radio.theory import linear
from sim.streams import complex_normal, stream

_ROUNDING = 1 + 1e-4


class Channel:
    """The channel in one round, for the clients that take part in it."""

    def __init__(self, config: Config, fading: Real, clients: Indices, round_number: int) -> None:
        self.config = config
        self.snr = linear(config.snr_db)
        self.fading = fading[clients]
        self.uses = 0
        self._clients = clients
        self._round = round_number
        self._intervals = 0

    def intervals(self, length: int, pilot_length: int) -> Iterator["Interval"]:
        """The coherence intervals that `length` data symbols take, each with its own pilots.

        Over all of them together, a client may spend an energy of `length` on data.
        """
        room = self.config.coherence_length - pilot_length
        if room < 1:
            raise ValueError(f"{pilot_length} pilots leave no room in the coherence interval")
        budget = np.full(len(self._clients), length * _ROUNDING)
        for start in range(0, length, room):
            span = slice(start, min(start + room, length))
            self.uses += pilot_length + span.stop - span.start
            self._intervals += 1
            position = self._round, self._intervals
            yield Interval(self.config, self._draw(*position), span, pilot_length, budget, position)

    def _draw(self, *position: int) -> Complex:
        # Drawn for all clients, so that one client's fading does not depend on who else is in.
        rng = stream(self.config.seed, "fading", *position)
        small_scale = complex_normal(rng, self.config.clients, self.config.antennas)
        return small_scale[self._clients].T * np.sqrt(self.fading)


class Interval:
    """One coherence interval, which carries pilots once and data once."""

    def __init__(
        self,
        config: Config,
        channels: Complex,
        span: slice,
        pilot_length: int,
        data_budget: Real,
        position: tuple[int, int],
    ) -> None:
        self.channels = channels  # the true G, (M, K): only for schemes that are granted it
        self.span = span  # which of the data symbols belong here
        self._config = config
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
        budget -= energy(signals)
        if (budget < 0).any():
            raise ValueError(
                f"the {kind} symbols in row {budget.argmin()} break the power limit: "
                "their mean square may be at most 1"
            )
        rng = stream(self._config.seed, f"{kind} noise", *self._position)
        received = complex_normal(rng, len(self.channels), length)
        gains = np.sqrt(linear(self._config.snr_db)) * self.channels
        received += gains.astype(np.complex64) @ signals.astype(np.complex64, copy=False)
        return received
