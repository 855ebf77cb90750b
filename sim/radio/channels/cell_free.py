"""Cell-free massive MIMO. This file uses only public names, so you can copy it and change it.

The model is that of Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive
MIMO. All access points send what they hear to one receiver.
"""

import dataclasses
from typing import Annotated

import numpy as np
from pydantic import Field

from sim import Channel, InputError, Site

_WAVES = 100  # that add up to one access point's shadowing


class CellFree(Channel):
    """Access points and clients lie on a square whose opposite edges are joined.

    The antennas fade independently, and each has the gain of its access point. β is their mean.
    """

    def __init__(
        self,
        site: Site,
        *,
        access_points: Annotated[int, Field(ge=1)] | None = None,
        side_m: Annotated[float, Field(gt=0, le=1e6)] = 1000.0,
        height_m: Annotated[float, Field(ge=0.1, le=1e6)] = 10.0,
        gain_at_1m_db: Annotated[float, Field(ge=-200, le=200)] = -30.5,
        path_loss_exponent: Annotated[float, Field(ge=0, le=10)] = 3.67,
        shadowing_db: Annotated[float, Field(ge=0, le=30)] = 4.0,
        shadowing_halves_m: Annotated[float, Field(gt=0, le=1e9)] = 9.0,
    ) -> None:
        antennas = site.config.antennas
        count = access_points or antennas
        if antennas % count:
            raise InputError(f"{count} access points cannot share {antennas} antennas equally")
        positions = site.positions
        if positions is None:
            if site.config.placement != "levels":
                raise InputError(
                    "a cell-free channel needs a placement that gives positions, such as "
                    '"square-cell"'
                )
            positions = side_m * (site.rng("clients").random((site.config.clients, 2)) - 0.5)
        self.access_points = side_m * (site.rng("access points").random((count, 2)) - 0.5)

        offsets = positions - self.access_points[:, None]
        wrapped = offsets - side_m * np.round(offsets / side_m)
        distances = np.sqrt(np.sum(wrapped**2, axis=2) + height_m**2)
        gains_db = gain_at_1m_db - 10 * path_loss_exponent * np.log10(distances)
        shadowing = _shadowing(site.rng("shadowing"), count, positions / shadowing_halves_m)
        gains = 10 ** ((gains_db + shadowing_db * shadowing) / 10)

        fading = gains.mean(axis=0)
        self._diagonals = np.repeat(gains / fading, antennas // count, axis=0)
        super().__init__(dataclasses.replace(site, fading=fading, positions=positions))

    def covariance(self, client: int) -> np.ndarray:
        return self._diagonals[:, client]


def _shadowing(rng: np.random.Generator, count: int, positions: np.ndarray) -> np.ndarray:
    """(count, clients): for each access point a map of variance 1, read at the positions.

    Plane waves whose wave vectors follow Cauchy's law give the correlation 2^(−distance). A map,
    unlike a draw for each client, lets a client that moves pass smoothly through the shadows.
    """
    vectors = np.log(2) * rng.normal(size=(count, _WAVES, 2)) / rng.normal(size=(count, _WAVES, 1))
    phases = rng.uniform(0, 2 * np.pi, (count, _WAVES, 1))
    return np.sqrt(2 / _WAVES) * np.cos(vectors @ positions.T + phases).sum(axis=1)
