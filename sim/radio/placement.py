"""Where the clients are.

A placement returns each client's large-scale fading β in dB, (clients,). It may add their angles
in degrees, (clients,), and their positions in metres, (clients, 2).
"""

from collections.abc import Callable, Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sim.arrays import Indices, Real
from sim.errors import Conflict
from sim.facts import RunFacts
from sim.parameters.config import LEVELS, Config
from sim.parameters.values import IN_DB, Decibels, Number
from sim.parts.traits import PartTraits

Metres = Annotated[Number, Field(gt=0, le=1e9)]
Shadowing = Annotated[Number, Field(ge=0, le=30), IN_DB]
Exponent = Annotated[Number, Field(ge=0, le=10)]
_CELLS_ALONG_A_SIDE = 4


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
    shadowing_db: Shadowing = 10.0,
    gain_at_1m_db: Decibels = -35.3,
    path_loss_exponent: Exponent = 3.76,
) -> tuple[Real, Real, Real]:
    """Uniform over a ring around the base station, with log-normal shadowing."""
    distances = np.sqrt(rng.uniform(min_distance_m**2, radius_m**2, clients))
    path_gain_db = gain_at_1m_db - 10 * path_loss_exponent * np.log10(distances)
    fading_db = path_gain_db + rng.normal(0, shadowing_db, clients)
    angles = rng.uniform(-180, 180, clients)
    return fading_db, angles, distances[:, None] * _directions(np.radians(angles))


def _impossible_square(run: RunFacts) -> Iterator[Conflict]:
    options = run.parts["placement"].options
    if options["min_distance_m"] > options["side_m"] / 2:
        yield Conflict(
            ("scheme", *run.keys_of("placement")),
            f"placement_options.min_distance_m = {options['min_distance_m']:g}: must be at most "
            f"half of side_m = {options['side_m']:g}",
        )


@PartTraits(conflicts=_impossible_square, stands_still=lambda options: not options["speed_mps"])
def square_cell(
    clients: int,
    rng: np.random.Generator,
    round_number: int,
    *,
    side_m: Metres = 250.0,
    min_distance_m: Metres = 35.0,
    shadowing_db: Shadowing = 10.0,
    gain_at_1m_db: Decibels = -35.3,
    path_loss_exponent: Exponent = 3.76,
    speed_mps: Annotated[Number, Field(ge=0, le=1e6)] = 0.0,
    round_seconds: Annotated[Number, Field(gt=0, le=1e6)] = 1.0,
) -> tuple[Real, None, Real]:
    """The cell of Björnson, Hoydis and Sanguinetti, Massive MIMO Networks: one of 16 squares.

    A client belongs to it only if it hears this base station best. The motion is ours: a client
    goes straight on, is reflected at the cell's edges, and keeps its shadowing.
    """

    def path_gain_db(offsets: Real) -> Real:
        distances = np.maximum(np.linalg.norm(offsets, axis=-1), min_distance_m)
        return gain_at_1m_db - 10 * path_loss_exponent * np.log10(distances)

    start = _first_that_fits(
        lambda rows: side_m * (rng.random((len(rows), 2)) - 0.5),
        lambda drawn, _: np.linalg.norm(drawn, axis=1) >= min_distance_m,
        clients,
    )
    stations = side_m * np.indices([_CELLS_ALONG_A_SIDE] * 2).reshape(2, -1).T  # ours is the first
    gains_db = path_gain_db(_wrapped(start[:, None] - stations, _CELLS_ALONG_A_SIDE * side_m))
    shadowings_db = _first_that_fits(
        lambda rows: rng.normal(0, shadowing_db, (len(rows), len(stations))),
        lambda drawn, rows: (gains_db[rows] + drawn).argmax(axis=1) == 0,
        clients,
    )
    headings = _directions(rng.uniform(-np.pi, np.pi, clients))
    straight_on = start + speed_mps * round_seconds * round_number * headings
    positions = np.abs(_wrapped(straight_on + side_m / 2, 2 * side_m)) - side_m / 2
    return path_gain_db(positions) + shadowings_db[:, 0], None, positions


def _first_that_fits(
    draw: Callable[[Indices], Real], fits: Callable[[Real, Indices], Any], count: int
) -> Real:
    """A row for each client, drawn again until it fits."""
    rows = np.arange(count)
    found = draw(rows)
    while len(rows := rows[~fits(found[rows], rows)]):
        found[rows] = draw(rows)
    return found


def _wrapped(offsets: Real, period: float) -> Real:
    return offsets - period * np.round(offsets / period)


def _directions(angles: Real) -> Real:
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)
