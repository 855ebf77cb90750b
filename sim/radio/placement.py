"""Where the clients are. A placement gives each one's β in dB, and perhaps its angle in degrees."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sim.arrays import Real
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.config import LEVELS, Config
from sim.parameters.values import IN_DB, Decibels, Number
from sim.parts.stage import Stage
from sim.parts.traits import PartTraits
from sim.radio.channels.base import Site
from sim.streams import stream

Metres = Annotated[Number, Field(gt=0, le=1e9)]
_MOST_DB = 300  # float32 signals hold no more


def _impossible_levels(run: RunFacts) -> Iterator[Conflict]:
    config = run.config
    if config.fading_min_db > config.fading_max_db:
        yield Conflict(
            ("scheme", "fading_min_db", "fading_max_db"),
            f"fading_min_db = {config.fading_min_db:g}: must be at most fading_max_db = "
            f"{config.fading_max_db:g}",
        )
    if config.fading_db and config.clients % len(config.fading_db):
        yield Conflict(
            ("scheme", "fading_db", "clients"),
            f"fading_db has {len(config.fading_db)} values: give one for each of the "
            f"{config.clients} clients, or a number of levels that divides {config.clients}",
        )


@PartTraits(reads=LEVELS, conflicts=_impossible_levels, depends_on_seed=False)
def levels(clients: int, rng: np.random.Generator, config: Config) -> Real:
    """The levels go to equal groups of clients, in order."""
    levels_db = config.fading_db or np.linspace(
        config.fading_min_db, config.fading_max_db, min(clients, 10)
    )
    return np.asarray(levels_db)[np.arange(clients) * len(levels_db) // clients]


def _impossible_ring(run: RunFacts) -> Iterator[Conflict]:
    options = run.parts["placement"].options
    if options["min_distance_m"] > options["radius_m"]:
        yield Conflict(
            ("scheme", *run.keys_of("placement")),
            f"placement_options.min_distance_m = {options['min_distance_m']:g}: must be at most "
            f"radius_m = {options['radius_m']:g}",
        )


@PartTraits(conflicts=_impossible_ring)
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
    distances = np.sqrt(rng.uniform(min_distance_m**2, radius_m**2, clients))
    path_gain_db = gain_at_1m_db - 10 * path_loss_exponent * np.log10(distances)
    return path_gain_db + rng.normal(0, shadowing_db, clients), rng.uniform(-180, 180, clients)


def drop(placement: Stage) -> Site:
    """The run's clients. They follow from the seed alone, so all schemes meet the same."""
    config = placement.config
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
