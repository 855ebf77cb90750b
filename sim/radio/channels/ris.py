"""A reconfigurable intelligent surface. This file uses only public names, so you can copy it."""

import dataclasses
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sim import Channel, Site

Level = Annotated[float, Field(ge=-200, le=200)]
_GAIN_AT_1M_DB, _PATH_LOSS_EXPONENT = -30, 2.2  # of a hop, which has few obstacles
_HOP_WITHOUT_POSITIONS_DB = -25


class Ris(Channel):
    """g_k = d_k + G·diag(e^{jθ})·r_k: the direct path, and two hops by way of the surface.

    All three are Rayleigh fading, new in each interval. Aligned phases θ make every element's path
    arrive in phase with the direct one. That can hold for one client and one antenna only: the
    client with the weakest direct path, and the first antenna.
    """

    def __init__(
        self,
        site: Site,
        *,
        elements: Annotated[int, Field(ge=1, le=100_000)] = 40,
        phases: Literal["aligned", "random"] = "aligned",
        position_m: tuple[float, float] = (50.0, 0.0),
        hops_db: tuple[Level, Level] | None = None,
        direct_db: Level = 0.0,
    ) -> None:
        to_station_db, to_clients_db = hops_db or _hops_db(site, np.array(position_m))
        self._elements = elements
        self._direct = site.fading * 10 ** (direct_db / 10)
        self._reflected = np.ones_like(site.fading) * 10 ** ((to_station_db + to_clients_db) / 10)
        self._served = int(site.fading.argmin()) if phases == "aligned" else None

        powers = np.tile(self._direct + elements * self._reflected, (site.config.antennas, 1))
        if (k := self._served) is not None:  # E|x| = √π/2 for each of the three paths
            powers[0, k] += self._reflected[k] * elements * (elements - 1) * np.pi**2 / 16
            both = np.sqrt(self._direct[k] * self._reflected[k])
            powers[0, k] += both * elements * np.pi**1.5 / 4
        fading = powers.mean(axis=0)
        self._diagonals = powers / fading
        super().__init__(dataclasses.replace(site, fading=fading))

    def covariance(self, client: int) -> np.ndarray:
        return self._diagonals[:, client]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        antennas, clients = self._diagonals.shape
        direct = _rayleigh(rng, antennas, clients) * np.sqrt(self._direct)
        to_station = _rayleigh(rng, antennas, self._elements)
        to_surface = _rayleigh(rng, self._elements, clients) * np.sqrt(self._reflected)
        if (k := self._served) is None:
            phases = rng.uniform(0, 2 * np.pi, self._elements)
        else:
            phases = np.angle(direct[0, k]) - np.angle(to_station[0] * to_surface[:, k])
        reflected = to_station * np.exp(1j * phases) @ to_surface
        return (direct + reflected) / np.sqrt(self.site.fading)


def _hops_db(site: Site, surface: np.ndarray) -> tuple[float, np.ndarray | float]:
    """From the surface to the base station, and to each client."""
    if site.positions is None:
        return _HOP_WITHOUT_POSITIONS_DB, _HOP_WITHOUT_POSITIONS_DB
    distances = np.linalg.norm(np.vstack([(0, 0), site.positions]) - surface, axis=1)
    gains_db = _GAIN_AT_1M_DB - 10 * _PATH_LOSS_EXPONENT * np.log10(np.maximum(distances, 1))
    return gains_db[0], gains_db[1:]


def _rayleigh(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    return rng.normal(scale=np.sqrt(0.5), size=(rows, 2 * columns)).view(complex)
