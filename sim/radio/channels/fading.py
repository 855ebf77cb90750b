"""The built-in fading models, for a line of antennas half a wavelength apart."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.values import Decibels, Number
from sim.parts.traits import PartTraits
from sim.radio.channels.base import Channel, Site
from sim.radio.theory import linear
from sim.streams import complex_normal

Angles = tuple[Number, ...] | None
_REACH = 8  # deviations, beyond which a Gaussian weighs 1e-14


def _angles_missing(run: RunFacts) -> Iterator[Conflict]:
    angles_deg, clients = run.parts["channel"].options["angles_deg"], run.config.clients
    if angles_deg is not None and len(angles_deg) != clients:
        yield Conflict(
            ("scheme", "clients", *run.keys_of("channel")),
            f"channel_options.angles_deg has {len(angles_deg)} values: give one for each of the "
            f"{clients} clients",
        )


def _covariance_bytes(run: RunFacts, kept: int) -> int:
    """`kept` matrices of eigenvectors, and room to find them."""
    return (8 * kept + 160) * run.config.antennas**2


@PartTraits(closed_form=True, steady=True, diagonal=True, memory_bytes=lambda run: 0)
class Rayleigh(Channel):
    """Independent Rayleigh fading: g ~ CN(0, I), over the M antennas."""

    def covariance(self, client: int) -> float:
        return 1.0


@PartTraits(
    steady=True,
    conflicts=_angles_missing,
    memory_bytes=lambda run: _covariance_bytes(run, kept=run.config.clients),
)
class Correlated(Channel):
    """Correlated Rayleigh fading, g ~ CN(0, R), from scatterers around the client.

    The paths arrive at the client's angle plus a Gaussian deviation of `angular_spread_deg`. This
    is the local scattering model of Björnson, Hoydis and Sanguinetti, Massive MIMO Networks.
    """

    def __init__(
        self,
        site: Site,
        *,
        angular_spread_deg: Annotated[Number, Field(ge=0, le=180)] = 10.0,
        angles_deg: Angles = None,
    ) -> None:
        super().__init__(_facing(site, angles_deg))
        self._spread = np.radians(angular_spread_deg)

    def covariance(self, client: int) -> Complex:
        """Toeplitz, with the first column r(n) = E exp(jπn·sin(φ + δ)) for δ ~ N(0, spread²).

        The trapezoid rule is exact to rounding once its step resolves the fastest phase, πM·δ,
        with a margin for the tail of its spectrum.
        """
        distances = np.arange(self.site.config.antennas)
        points = int(_REACH * self._spread * (1.2 * len(distances) + 20)) + 4 * _REACH
        deviations = np.linspace(-_REACH, _REACH, points)
        weights = np.exp(-(deviations**2) / 2)
        sines = np.sin(self.site.angles[client] + self._spread * deviations)
        column = np.array([np.exp(1j * np.pi * n * sines) @ weights for n in distances])
        both_ways = np.concatenate([column, column[:0:-1].conj()]) / weights.sum()
        return both_ways[distances[:, None] - distances]


@PartTraits(
    steady=True, conflicts=_angles_missing, memory_bytes=lambda run: _covariance_bytes(run, kept=0)
)
class Rician(Channel):
    """A line of sight over Rayleigh fading: g = √(κ/(κ+1))·e^{jψ}·a + √(1/(κ+1))·w.

    κ is the K-factor, a is the client's steering vector, (M,), and w ~ CN(0, I). The phase ψ is
    uniform and new in each interval, so the mean is 0.
    """

    def __init__(
        self, site: Site, *, k_factor_db: Decibels = 10.0, angles_deg: Angles = None
    ) -> None:
        super().__init__(_facing(site, angles_deg))
        self._scattered = 1 / (1 + linear(k_factor_db))

    def draw(self, rng: np.random.Generator) -> Complex:
        steering = self.site.steering
        scattered = complex_normal(rng, *steering.T.shape).T
        direct = steering * np.exp(2j * np.pi * rng.random(steering.shape[1]))
        return np.sqrt(1 - self._scattered) * direct + np.sqrt(self._scattered) * scattered

    def covariance(self, client: int) -> Complex:
        steering = self.site.steering[:, client]
        direct = np.outer(steering, steering.conj())
        return (1 - self._scattered) * direct + self._scattered * np.eye(len(steering))


def _facing(site: Site, angles_deg: Angles) -> Site:
    return site if angles_deg is None else dataclasses.replace(site, angles=np.radians(angles_deg))
