"""Who sends on which pilot in a round, and how loudly. Both ends of the link know it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sim.arrays import Complex, Indices, Real
from sim.parts.in_memory import returned_array
from sim.parts.stage import Stage, Stages
from sim.radio.channels.base import Site
from sim.radio.transmitter import orthogonal_pilots
from sim.streams import stream

_ROUNDING = 1 + 1e-6


class Powers(NamedTuple):
    """Each client's shares of full power."""

    pilots: Real | float
    data: Real


class PilotsAndPower:
    """It calls `power_control` and `pilots` once in a round, if the scheme needs them at all."""

    def __init__(
        self, stages: Stages, site: Site, clients: Indices, weights: Real, round_number: int
    ) -> None:
        self._stages, self._round = stages, round_number
        self._fading = site.fading[clients]
        self._offers: dict[str, Callable[[], Any]] = {
            "clients": clients.copy,
            "weights": weights.copy,
            "round_number": lambda: round_number,
            "site": lambda: site,
        }
        self._pilot_numbers: dict[int, Indices] = {}  # by the pilots' length

    @functools.cached_property
    def powers(self) -> Powers:
        found = self._call("power_control", self._fading.copy())
        return checked_powers(self._stages["power_control"], found, len(self._fading))

    def pilot_numbers(self, pilot_length: int) -> Indices:
        if pilot_length not in self._pilot_numbers:
            found = self._call("pilots", self._fading.copy(), pilot_length)
            self._pilot_numbers[pilot_length] = self._checked_numbers(found, pilot_length)
        return self._pilot_numbers[pilot_length]

    def shares_pilots(self, pilot_length: int) -> bool:
        return len(set(self.pilot_numbers(pilot_length).tolist())) < len(self._fading)

    def pilots_at_full_power(self, pilot_length: int) -> Complex:
        """(K, τp)."""
        numbers = self.pilot_numbers(pilot_length)
        if numbers.max() >= pilot_length:
            raise ValueError(
                f"{len(numbers)} clients need at least as many pilots to be told apart, unless "
                'pilots = "reused"'
            )
        return orthogonal_pilots(int(numbers.max()) + 1, pilot_length)[numbers]

    def pilots(self, pilot_length: int) -> Complex:
        """(K, τp), as they are sent."""
        amplitudes = np.reshape(np.sqrt(self.powers.pilots), (-1, 1))
        return amplitudes * self.pilots_at_full_power(pilot_length)

    def _call(self, key: str, *arguments: Any) -> Any:
        rng = functools.partial(stream, self._stages.config.seed, key, self._round)
        return self._stages[key](*arguments, rng=rng, **self._offers)

    def _checked_numbers(self, found: Any, pilot_length: int) -> Indices:
        stage, numbers = self._stages["pilots"], returned_array(found)
        if stage.part.traits.needs_pilot_per_client:  # a scheme may have its own estimate, and none
            return numbers
        is_whole = numbers.shape == self._fading.shape and numbers.dtype.kind in "iu"
        if not (is_whole and 0 <= numbers.min() <= numbers.max() < pilot_length):
            raise stage.failure(
                f"must return a whole number from 0 to {pilot_length - 1} for each of the round's "
                f"{len(self._fading)} clients, not {_in_short(numbers)}"
            )
        return numbers.astype(np.int64)


def checked_powers(stage: Stage, found: Any, clients: int) -> Powers:
    shares = returned_array(found)
    if shares.shape not in ((clients,), (2, clients)) or shares.dtype.kind not in "buif":
        raise stage.failure(
            f"must return a share of full power for each of the round's clients, ({clients},), or "
            f"a pair of those for the pilots and the data, not {_in_short(shares)}"
        )
    if not 0 <= shares.min() <= shares.max() <= _ROUNDING:
        raise stage.failure(
            f"must return shares of full power from 0 to 1, not in dB or watts: it returned "
            f"{shares.min():.3g} to {shares.max():.3g}"
        )
    shares = shares.astype(shares.dtype if shares.dtype.kind == "f" else float)
    if shares.ndim == 1:
        return Powers(1.0, shares)
    if not shares[0].all():
        raise stage.failure(
            "gives a pilot no power, so that client's channel cannot be estimated. To leave a "
            "client out, give only its data no power, or use a selection"
        )
    return Powers(*shares)


def _in_short(array: Any) -> str:
    if array.dtype.kind not in "buif" or not array.size:
        return "what it returned, which is no array of real numbers"
    return f"{array.dtype} of the shape {array.shape}, from {array.min():.3g} to {array.max():.3g}"
