"""Channels from a file."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from sim.arrays import Complex, Real
from sim.data.recordings import Recording, axis_roles, describe_channels, read_channels
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.config import LEVELS, Config
from sim.parameters.values import Decibels
from sim.parts.traits import PartTraits
from sim.radio.channels.base import Channel, Site
from sim.radio.theory import linear


def _path(config: Config) -> Path:
    return Path(config.channel).expanduser().absolute()


def _recording(run: RunFacts) -> Recording:
    options = run.parts["channel"].options
    return describe_channels(_path(run.config), options["variable"], options["axes"])


def _mean_gains(recording: Recording, config: Config) -> Real:
    """Of each of the file's clients. Ray tracers give zeros for one that no path reaches."""
    assert recording.power is not None
    return recording.power[recording.drop_of(config.seed), : config.antennas].mean(axis=0)


def _too_small(run: RunFacts) -> Iterator[Conflict]:
    config, recording = run.config, _recording(run)
    _, antennas, clients = recording.shape
    heard = int(np.count_nonzero(_mean_gains(recording, config)))
    keys = ("scheme", "antennas", "clients", *run.keys_of("channel"))
    if config.antennas > antennas:
        problem = (
            f"antennas = {config.antennas}: {_path(config)} has only {antennas} antennas. Set "
            "antennas to that or fewer"
        )
        yield Conflict(keys, f"{problem}: {recording.account}")
    elif config.clients > heard:
        problem = f"clients = {config.clients}: {_path(config)} has only {heard} clients"
        if heard < clients and recording.drops > 1:
            problem += f" in the drop of seed = {config.seed}"
            keys += ("seed",)
        silent = f", and {clients - heard} whose channels are all zero"
        yield Conflict(keys, problem + (silent if heard < clients else f": {recording.account}"))


@PartTraits(
    steady=True,
    sets_fading=True,
    recording=_recording,
    conflicts=_too_small,
    replaces=lambda options: () if options["normalise"] else ("placement", *LEVELS),
)
class Recorded(Channel):
    """Each interval takes one of the file's draws at random, and each client a new phase.

    So the file's second moments are the exact covariances, and clients are uncorrelated, as the
    estimate of a sum needs. No client's SINR depends on such a phase. Of a file with several
    drops, a run sees only that of its seed.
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
        self._source = _path(config), variable, axes
        self.recording = describe_channels(*self._source)
        gains = _mean_gains(self.recording, config)
        heard = np.flatnonzero(gains)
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
        config = self.site.config
        drop = read_channels(*self._source)[self.recording.drop_of(config.seed)]
        draws = drop[:, : config.antennas, self._clients]
        return np.divide(draws, np.sqrt(self._gains), out=draws)
