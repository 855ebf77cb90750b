"""The built-in fading models, for a line of antennas half a wavelength apart."""

import dataclasses
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Complex
from sim.errors import InputError
from sim.parameters.values import Decibels, Number
from sim.radio.channels.base import Channel, Site
from sim.radio.theory import linear
from sim.streams import complex_normal

Angles = tuple[Number, ...] | None
_REACH = 8  # deviations, beyond which a Gaussian weighs 1e-14


class Rayleigh(Channel):
    """Independent CN(0, 1) entries."""

    def covariance(self, client: int) -> float:
        return 1.0


class Correlated(Channel):
    """Gaussian local scattering: Björnson, Hoydis and Sanguinetti, Massive MIMO Networks."""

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


class Rician(Channel):
    """A line of sight over Rayleigh fading. Its phase is new in each interval, so the mean is 0."""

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
    if angles_deg is None:
        return site
    if len(angles_deg) != site.config.clients:
        raise InputError(
            f"channel_options.angles_deg has {len(angles_deg)} values: give one for each of the "
            f"{site.config.clients} clients"
        )
    return dataclasses.replace(site, angles=np.radians(angles_deg))
