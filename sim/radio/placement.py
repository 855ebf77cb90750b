"""Where the clients are. A placement gives each one's β in dB, and perhaps its angle in degrees."""

from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real
from sim.errors import InputError
from sim.parameters.config import Config
from sim.parameters.values import IN_DB, Decibels, Number
from sim.parts.stage import Stage
from sim.radio.channels.base import Site
from sim.streams import stream

Metres = Annotated[Number, Field(gt=0, le=1e9)]
_MOST_DB = 300  # float32 signals hold no more


def levels(clients: int, rng: np.random.Generator, config: Config) -> Real:
    """The levels go to equal groups of clients, in order."""
    levels_db = config.fading_db or np.linspace(
        config.fading_min_db, config.fading_max_db, min(clients, 10)
    )
    return np.asarray(levels_db)[np.arange(clients) * len(levels_db) // clients]


def cell(
    clients: int,
    rng: np.random.Generator,
    *,
    radius_m: Metres = 250.0,
    min_distance_m: Metres = 35.0,
    shadowing_db: Annotated[Number, Field(ge=0, le=30), IN_DB] = 10.0,
    gain_at_1m_db: Decibels = -35.3,
    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)] = 3.76,
) -> tuple[Real, Real]:
    """Uniform over a ring around the base station, with log-normal shadowing.

    The defaults are those of Björnson, Hoydis and Sanguinetti, Massive MIMO Networks.
    """
    if min_distance_m > radius_m:
        raise InputError(
            f"placement_options.min_distance_m = {min_distance_m:g}: must be at most "
            f"radius_m = {radius_m:g}"
        )
    distances = np.sqrt(rng.uniform(min_distance_m**2, radius_m**2, clients))
    path_gain_db = gain_at_1m_db - 10 * path_loss_exponent * np.log10(distances)
    return path_gain_db + rng.normal(0, shadowing_db, clients), rng.uniform(-180, 180, clients)


def drop(config: Config, placement: Stage) -> Site:
    """The run's clients. They follow from the seed alone, so all schemes meet the same."""
    found = np.asarray(placement(config.clients, stream(config.seed, "placement")))
    if found.shape == (config.clients,):
        found = np.stack([found, stream(config.seed, "angles").uniform(-180, 180, config.clients)])
    if found.shape != (2, config.clients) or found.dtype.kind not in "iuf":
        raise placement.failure(
            f"must return each client's β in dB, ({config.clients},), or a pair of that and "
            f"their angles in degrees, not {found.dtype} of shape {found.shape}"
        )
    if not (np.isfinite(found).all() and (np.abs(found[0]) <= _MOST_DB).all()):
        raise placement.failure(f"must give finite angles, and β within ±{_MOST_DB} dB")
    return Site(config, 10 ** (found[0] / 10), np.radians(found[1]))
