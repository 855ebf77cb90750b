"""The interface of a channel."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim.arrays import Complex, Real, State
from sim.own_metrics import collecting
from sim.parameters.config import Config
from sim.parts.signatures import asked_of
from sim.radio.covariance import Covariances
from sim.streams import complex_normal, stream
from sim.trail import marked

_OF_A_DRAW = ("round_number", "interval", "round_rng")
METHOD_EXTRAS = {"covariance": ("round_number",), "draw": _OF_A_DRAW, "change": _OF_A_DRAW}


@dataclass(frozen=True)
class Site:
    """The base station and its clients, as the parts of the radio are told of them.

    The base station has M antennas on a line, half a wavelength apart. Each client has one.

    Attributes:
        config: The run's parameters.
        fading: (clients,), each client's large-scale fading β, linear.
        angles: (clients,), each client's direction, in radians from the array's broadside.
        positions: (clients, 2), in metres, or None if the placement gives none. The base station
            is at (0, 0), and its broadside is the first axis.
    """

    config: Config
    fading: Real
    angles: Real
    positions: Real | None = None

    @functools.cached_property
    def steering(self) -> Complex:
        """(M, clients), the array's response: exp(jπn·sin φ) at antenna n for the angle φ."""
        return np.exp(1j * np.pi * np.outer(np.arange(self.config.antennas), np.sin(self.angles)))

    def rng(self, name: str) -> np.random.Generator:
        """A generator that depends only on the seed and `name`, for what is drawn once a run."""
        return stream(self.config.seed, f"site {name}")


class Channel(ABC):
    """A model of small-scale fading. Subclass it, and write `covariance` and perhaps `draw`.

    Client k's channel is √β_k·g_k, where g_k is a vector over the M antennas. This class gives
    g_k, whose entries must have a mean of zero and a mean square of 1. The run multiplies by √β_k.
    The channel is constant within a coherence interval, and each interval takes a new draw. A
    round may have one interval or many, depending on the scheme.

    `draw` and `change` may have the further parameters `round_number` and `interval`, both from 1,
    and `round_rng`, a generator that starts alike in all of a round's intervals. If `__init__` or
    `covariance` has `round_number`, or if the clients move, the channel is made anew in each round.

    The keyword-only arguments of a subclass's `__init__` are its `channel_options`. To set β too,
    call `super().__init__(dataclasses.replace(site, fading=…))`.

    Attributes:
        site: The run's `Site`, which is the first argument of `__init__`.
        state: A dict for all that the channel remembers. It is saved in checkpoints, and handed
            on when the channel is made anew.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.state: State = {}

    @abstractmethod
    def covariance(self, client: int) -> Complex | float:
        """The covariance E[g·gᴴ] of one client's fading, with which the base station estimates it.

        It is asked for once after the channel is made. A later change does not reach the estimates.

        Args:
            client: The client's number, from 0.

        Returns:
            A matrix, (M, M); or its diagonal, (M,); or 1 for the identity.
        """

    def draw(self, rng: np.random.Generator) -> Complex:
        """Draw the fading of one coherence interval. By default it is Gaussian, with `covariance`.

        Args:
            rng: A generator of this interval's own.

        Returns:
            (M, clients), complex, with a column for every client of the run.
        """
        config = self.site.config
        white = complex_normal(rng, config.clients, config.antennas).T
        return covariances_of(self).apply(lambda values, _: np.sqrt(values), white)

    def change(self, channels: Complex, rng: np.random.Generator) -> Complex:
        """Let the fading change between an interval's pilots and its data. By default it does not.

        Args:
            channels: (M, clients), the draw that the pilots met.
            rng: A generator of this interval's own.

        Returns:
            (M, clients), what the data meet. The base station does not know of the change.
        """
        return channels

    @functools.cached_property
    def _known(self) -> "_Statistics":
        return _Statistics()


@dataclass
class _Statistics:
    round_number: int = 0  # for which the channel was made
    covariances: Covariances | None = None


def set_round(channel: Channel, round_number: int) -> None:
    channel._known.round_number = round_number


def covariances_of(channel: Channel) -> Covariances:
    known, config = channel._known, channel.site.config
    if known.covariances is None:
        each = (checked_covariance(channel, client) for client in range(config.clients))
        known.covariances = Covariances.of(each, config.antennas)
    return known.covariances


@functools.lru_cache(maxsize=256)
def extras_of(channel: type, method: str) -> tuple[str, ...]:
    """Those that one of its methods asks for."""
    return asked_of(channel, method, 2 if method == "change" else 1, METHOD_EXTRAS[method])


def call_method(channel: Channel, method: str, *arguments: Any, **offers: Callable[[], Any]) -> Any:
    extras = (offers[name]() for name in extras_of(type(channel), method))
    return getattr(channel, method)(*arguments, *extras)


@collecting(None)  # a resumed run asks again, so it would log twice
def checked_covariance(channel: Channel, client: int) -> Complex | float:
    size, made_in = channel.site.config.antennas, channel._known.round_number
    found = np.asarray(call_method(channel, "covariance", client, round_number=lambda: made_in))
    if not found.ndim and found == 1:
        return 1.0
    name = f"{type(channel).__name__}.covariance({client})"
    if found.shape not in ((), (size,), (size, size)) or found.dtype.kind not in "iufc":
        raise ValueError(
            f"{name} must be 1 or a matrix of shape {size, size}, or its diagonal, "
            f"not {found.shape}"
        )
    if not np.allclose(found, found.conj().T, atol=1e-4):
        raise ValueError(f"{name} must be finite and Hermitian")
    if found.ndim == 1 and found.real.min() < 0:
        raise ValueError(f"{name} is a diagonal with the negative entry {found.real.min():.3g}")
    if abs((gain := (found.diagonal() if found.ndim == 2 else found).real.mean()) - 1) > 0.01:
        raise ValueError(
            f"{name} has a mean square of {gain:.3g}, which must be 1: β is the placement's, "
            "unless __init__ hands on dataclasses.replace(site, fading=…)"
        )
    return found if found.ndim else 1.0


def checked_draw(channel: Channel, method: str, found: Complex) -> Complex:
    config = channel.site.config
    shape = config.antennas, config.clients
    if np.shape(found) != shape or not np.isfinite(found).all():
        fault = "NaN or infinity" if np.shape(found) == shape else f"the shape {np.shape(found)}"
        raise ValueError(
            f"{type(channel).__name__}.{method} must return finite numbers of shape "
            f"(antennas, clients) = {shape}, and returned {fault}"
        )
    return marked("channel", method, np.asarray(found))
