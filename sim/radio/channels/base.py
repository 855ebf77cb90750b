"""The interface of a channel."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sim.arrays import Complex, Real, State
from sim.own_metrics import collecting
from sim.parameters.config import Config
from sim.radio.covariance import Covariances
from sim.streams import complex_normal, stream
from sim.trail import marked


@dataclass(frozen=True)
class Site:
    """The base station and its clients, as the placement has dropped them.

    Attributes:
        config: The run's parameters.
        fading: (clients,), the linear β of every client.
        angles: (clients,), in radians from the array's broadside.
    """

    config: Config
    fading: Real
    angles: Real

    @functools.cached_property
    def steering(self) -> Complex:
        """(M, clients): exp(jπn·sin φ), for a line of antennas half a wavelength apart."""
        return np.exp(1j * np.pi * np.outer(np.arange(self.config.antennas), np.sin(self.angles)))

    def rng(self, name: str) -> np.random.Generator:
        """Randomness that depends only on the seed and `name`, for what is drawn once a run."""
        return stream(self.config.seed, f"site {name}")


class Channel(ABC):
    """Small-scale fading with a mean of zero and a mean square of 1. The run multiplies by √β.

    The keyword-only arguments of a subclass's `__init__` are its `channel_options`.

    Attributes:
        site: The run's `Site`, which `__init__` is given first.
        state: Arrays by name: all that lasts from draw to draw. It is checkpointed.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.state: State = {}

    @abstractmethod
    def covariance(self, client: int) -> Complex | float:
        """E[g·gᴴ], (M, M), which the base station knows. 1 stands for the identity."""

    def draw(self, rng: np.random.Generator) -> Complex:
        """(M, clients), for one coherence interval. By default Gaussian, with the covariances."""
        config = self.site.config
        white = complex_normal(rng, config.clients, config.antennas).T
        return covariances_of(self).apply(lambda values, _: np.sqrt(values), white)

    def change(self, channels: Complex, rng: np.random.Generator) -> Complex:
        """What the data meet, where the pilots met the draw `channels`. By default the same."""
        return channels

    @functools.cached_property
    def _known(self) -> Covariances:
        config = self.site.config
        each = (checked_covariance(self, client) for client in range(config.clients))
        return Covariances.of(each, config.antennas)


def covariances_of(channel: Channel) -> Covariances:
    return channel._known


@collecting(None)  # a resumed run asks again, so it would log twice
def checked_covariance(channel: Channel, client: int) -> Complex | float:
    size, found = channel.site.config.antennas, np.asarray(channel.covariance(client))
    if not found.ndim and found == 1:
        return 1.0
    name = f"{type(channel).__name__}.covariance({client})"
    if found.shape not in ((), (size, size)) or found.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be 1 or a matrix of shape {size, size}, not {found.shape}")
    if not np.allclose(found, found.conj().T, atol=1e-4):
        raise ValueError(f"{name} must be finite and Hermitian")
    if abs((gain := np.atleast_2d(found).diagonal().real.mean()) - 1) > 0.01:
        raise ValueError(
            f"{name} has a mean square of {gain:.3g}, which must be 1: β is the placement's"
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
