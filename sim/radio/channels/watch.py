"""Noticing that a user's channel changes over time in a way that the base station is not told."""

import contextlib
import copy
import functools
import warnings
from collections import deque

import numpy as np

from sim.arrays import Complex
from sim.errors import SlipWarning
from sim.global_generators import GlobalGenerators
from sim.own_metrics import OwnMetrics, collecting
from sim.parts.memory import Memory, changes, digest
from sim.parts.ownership import is_ours
from sim.radio.channels.base import Channel, covariances_of
from sim.radio.covariance import itself
from sim.streams import complex_normal, stream

_ROUNDS_AVERAGED = 8
_ROUNDS_BETWEEN_CHECKS = 16  # a covariance may take long to work out
_BY_CHANCE = 1e-5
_LEAST_FACTOR = 5  # in mean square, which leaves room for heavier tails than Rayleigh's
_MEND = (
    "For a path loss that changes, let the placement or the channel's __init__ ask for "
    "round_number and give β. For a correlation that changes, let covariance ask for it"
)


class ChannelWatch:
    """It warns of each fault once, and changes no result."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._warned: set[str] = set()
        self._mean_squares: deque[float] = deque(maxlen=_ROUNDS_AVERAGED)
        self._next_client = 0
        self._as_made: Memory = {}

    def see_draw(self, draw: Complex) -> None:
        """A round's first. Only the clients count as independent, since nothing else need be."""
        from scipy.special import gammaincinv

        self._mean_squares.append(float(np.mean(np.abs(draw) ** 2)))
        clients, gain = draw.shape[1], np.mean(self._mean_squares)
        low, high = gammaincinv(clients, [_BY_CHANCE, 1 - _BY_CHANCE]) / clients
        is_usual = min(low, 1 / _LEAST_FACTOR) < gain < max(high, _LEAST_FACTOR)
        if len(self._mean_squares) == _ROUNDS_AVERAGED and not is_usual:
            side = "above" if gain > 1 else "below"
            self._warn(
                "gain",
                f"has for some rounds drawn channels whose mean square is far {side} 1, so the "
                f"base station estimates them with the wrong β. {_MEND}",
            )

    def check_covariance(self, channel: Channel, round_number: int) -> None:
        """After a round. It asks again for one client's matrix, or for all clients' numbers."""
        config = channel.site.config
        is_due = round_number in (2, 4, 8, config.rounds)
        is_due |= round_number % _ROUNDS_BETWEEN_CHECKS == 0
        if not is_due or is_ours(type(channel).covariance) or "covariance" in self._warned:
            return
        for _ in range(config.clients):
            client = self._next_client
            self._next_client = (client + 1) % config.clients
            now = _asked_again(channel, client)
            if now is not None and _differs(now, channel, client):
                self._warn(
                    "covariance",
                    f"later gives another covariance({client}) than at first. The base station "
                    f"asks only once, and keeps estimating with the first. {_MEND}",
                )
                return
            if now is None or now.ndim:
                return

    def note_attributes(self, channel: Channel) -> None:
        """Of one that has just been made for a round."""
        self._as_made = _attributes(channel)

    def check_attributes(self, channel: Channel) -> None:
        """Of the same one, after its round."""
        if lost := changes(self._as_made, _attributes(channel)):
            self._warn(
                "attributes",
                f"is made anew in each round, so it forgets its changes to {', '.join(lost)}. If "
                "later rounds need that, keep it in `state`",
            )

    def _warn(self, fault: str, problem: str) -> None:
        if fault not in self._warned:
            self._warned.add(fault)
            warnings.warn(f"channel = {self._label!r} {problem}", SlipWarning, stacklevel=2)


def _asked_again(channel: Channel, client: int) -> Complex | None:
    """Of a copy, in case that asking draws random numbers or changes `state`."""
    with contextlib.suppress(Exception), GlobalGenerators(0).in_use(), collecting(OwnMetrics()):
        other = copy.copy(channel)
        for name, value in vars(channel).items():
            if name == "state" or isinstance(value, np.random.Generator | np.random.RandomState):
                setattr(other, name, copy.deepcopy(value))
        return np.asarray(other.covariance(client), complex)
    return None


def _differs(covariance: Complex, channel: Channel, client: int) -> bool:
    """By what each makes of one random vector."""
    size = channel.site.config.antennas
    if covariance.shape not in ((), (size,), (size, size)):
        return True
    probe = complex_normal(stream(0, "probe"), size)
    first = covariances_of(channel)[np.array([client])].apply(itself, probe[:, None])[:, 0]
    now = covariance @ probe if covariance.ndim == 2 else covariance * probe
    return not np.linalg.norm(now - first) <= 0.02 * np.linalg.norm(first)


def _attributes(channel: Channel) -> Memory:
    """Without `state`, what is also in it, and cached properties."""
    state = getattr(channel, "state", None)
    kept = [state, *(state.values() if isinstance(state, dict) else ())]
    return {
        f"self.{name}": digest(value)
        for name, value in vars(channel).items()
        if not any(value is each and not np.isscalar(each) for each in kept)
        and not isinstance(getattr(type(channel), name, None), functools.cached_property)
    }
