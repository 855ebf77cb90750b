"""Channels from a file."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from sim.arrays import Complex
from sim.data.recordings import axis_roles, describe_channels, read_channels
from sim.errors import InputError
from sim.parameters.values import Decibels
from sim.radio.channels.base import Channel, Site
from sim.radio.theory import linear


class Recorded(Channel):
    """Each interval takes one of the file's draws at random, and each client a new phase.

    So the file's second moments are the exact covariances, and clients are uncorrelated, as the
    estimate of a sum needs. No client's SINR depends on such a phase.
    """

    def __init__(
        self,
        site: Site,
        *,
        axes: Annotated[str, BeforeValidator(axis_roles)] | None = None,
        variable: str | None = None,
        normalise: bool = False,
        gain_db: Decibels = 0.0,
    ) -> None:
        config = site.config
        self._source = Path(config.channel).expanduser().absolute(), variable, axes
        self.recording = describe_channels(*self._source)
        assert self.recording.power is not None
        gains = self.recording.power[: config.antennas].mean(axis=0)
        heard = np.flatnonzero(gains)  # ray tracers give zeros for a client that no path reaches
        _, antennas, clients = self.recording.shape
        for key, count in (("antennas", antennas), ("clients", len(heard))):
            if getattr(config, key) > count:
                silent = f", and {clients - count} whose channels are all zero"
                raise InputError(
                    f"{key} = {getattr(config, key)}: {self._source[0]} has only {count} {key}"
                    + silent * (key == "clients" and count < clients)
                )
        self._clients = np.sort(site.rng("clients").choice(heard, config.clients, replace=False))
        self._gains = gains[self._clients]
        fading = (site.fading if normalise else self._gains) * linear(gain_db)
        super().__init__(dataclasses.replace(site, fading=fading))

    def draw(self, rng: np.random.Generator) -> Complex:
        channels = self._draws[rng.integers(len(self._draws))]
        return channels * np.exp(2j * np.pi * rng.random(channels.shape[1]))

    def covariance(self, client: int) -> Complex:
        draws = self._draws[:, :, client].astype(complex)
        return draws.T @ draws.conj() / len(draws)

    @functools.cached_property
    def _draws(self) -> Complex:
        draws = read_channels(*self._source)[:, : self.site.config.antennas, self._clients]
        return np.divide(draws, np.sqrt(self._gains), out=draws)
